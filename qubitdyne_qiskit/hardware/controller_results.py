"""Demultiplexing: each setting's shots, from the streams of a controller's program.

A stream's leading axes count shots, and its trailing axes run through every round of every setting.
"""

from __future__ import annotations

import math
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ..model.checks import warn
from ..protocols.interface import Protocol
from ..readers.arrays import Index, Lazy, NamedArray, Source, listing
from ..readers.layouts.layout import Layout
from ..readers.outcomes import PackedRows, read_numbers
from ..readers.packing import Packed, rearranged
from ..readers.reading import Classifier, Reader, dropped_by
from ..readers.shots import Batch, ShotOptions, without_any
from .controller_checks import warn_of_gaps, warn_of_heralds, warn_of_threshold
from .heralds import HERALD
from .manifest import Manifest

# The names of QUA's streams and of LabOne Q's handles, and their roles.
BITS = "bits"
POINTS = "iq"
IN_PHASE = "I"
QUADRATURE = "Q"
TIMES = "times"
READOUTS_SPAN = (
    "readouts_span"  # a manifest's note: seconds from a shot's first readout to its last
)
_ROLES = {BITS: "bits", POINTS: "points", IN_PHASE: "i", QUADRATURE: "q", HERALD: "herald"}
_UNITS = {POINTS: 1, IN_PHASE: 1, QUADRATURE: 1j}
_READOUTS_CHECKED = 200_000


class _Threshold(NamedTuple):
    """The controller's own discriminator, which takes I above `level` for bit 1."""

    level: float

    def classify(self, points: np.ndarray) -> np.ndarray:
        return points.real > self.level

    def check(self, points: np.ndarray, where: str) -> None:
        """There are no reference shots to compare them with."""


def holds_streams(source: Source, manifest: Manifest, options: ShotOptions) -> bool:
    """Whether these are the arrays of the export's own program, and the user says no otherwise."""
    if not manifest.controller or options.layout.columns or options.layout.axes or source.is_table:
        return False
    names = [each.name for each in source.arrays if not each.is_text]
    return any(
        name.rpartition("/")[2] in (BITS, POINTS) and "setting" not in name for name in names
    )


def read_streams(source: Source, manifest: Manifest, options: ShotOptions) -> list[Batch]:
    """A batch for each setting, without the shots whose herald found the qubit excited."""
    rounds = [each.protocol.rounds for each in manifest.settings]
    narrowed = source.narrowed(options.layout.dataset)
    streams = _streams_in(narrowed, manifest)
    # LabOne Q returns either bits or points, and its herald is of the same kind.
    threshold = None if BITS in streams else _threshold_of(manifest)
    used = [BITS if threshold is None else POINTS]
    shots = played = _read(source, streams, used, threshold)
    if options.classifier is not None:
        used = [IN_PHASE, QUADRATURE] if {IN_PHASE, QUADRATURE} <= {*streams} else [POINTS]
        if used[0] not in streams:
            raise ValueError(f"{source.where} holds no points; leave out the discriminator")
        shots = _read(source, streams, used, options.classifier)
    finished = _finished(played.unfinished | shots.unfinished, source.where)
    masked = (played.masked | shots.masked)[finished]
    excited = _heralded(streams.get(HERALD), threshold, options)
    _check_readouts(streams, manifest, None if excited is None else excited[finished])
    _check_times(narrowed, manifest)

    names = listing((streams[name] for name in used), shapes=False)
    words = f"{source.kind}, the program's {names}, parted into {len(rounds)} settings"
    batches = []
    differing = []
    for number, (count, end) in enumerate(zip(rounds, np.cumsum(rounds), strict=True)):
        bits = rearranged(shots.packed[finished], range(end - count, end))
        if shots is not played:
            differences = bits ^ rearranged(played.packed[finished], range(end - count, end))
            differing.append(int(np.bitwise_count(differences[~masked]).sum()))
        reasons = {"the array's mask": masked}
        if excited is not None:
            reasons["the herald"] = excited[finished, number]
        packed = Packed(options.oriented(bits, count, "left_to_right"), words)
        batches.append(Batch(without_any(packed, reasons), number))
    _warn_if_acted_on(manifest, differing)
    return batches


def _named(source: Source, name: str) -> list[NamedArray]:
    return [each for each in source.arrays if each.name.rpartition("/")[2] == name]


def _streams_in(source: Source, manifest: Manifest) -> dict[str, NamedArray]:
    """Each with a row for each shot, as far as they all reach."""
    has_herald = bool(manifest.controller and manifest.controller.herald)
    readouts = sum(each.protocol.rounds for each in manifest.settings)
    streams = {}
    for name in _ROLES:
        found = _named(source, name)
        if len(found) > 1:
            raise ValueError(
                f"{source.where} has several runs: {listing(found)}; name one's group with dataset"
            )
        if found and (has_herald or name != HERALD):
            streams[name] = (found[0], len(manifest.settings) if name == HERALD else readouts)
    if has_herald and HERALD not in streams:
        raise ValueError(f'the program has a herald, and {source.where} no "{HERALD}"; save it')
    if not {BITS, POINTS} & {*streams}:
        raise ValueError(f'{source.where} has neither "{BITS}" nor "{POINTS}"; save every stream')
    shots = min(array.size // width for array, width in streams.values())
    return {name: _by_shot(array, shots, width) for name, (array, width) in streams.items()}


def _by_shot(stream: NamedArray, shots: int, width: int) -> NamedArray:
    if width not in np.cumprod((1, *stream.shape[::-1])):
        raise ValueError(
            f"in {stream.where}, {stream.label} has shape {stream.shape}, and the program returns "
            f"{width} values a shot along the last axes; give the array as it came, with the "
            "export that it came from"
        )
    if not shots:
        raise ValueError(f"{stream.where} holds no shots")
    shots_a_row = math.prod(stream.shape[1:]) // width  # 0 if the array is a single shot

    def read(index: Index) -> np.ndarray:
        rows = index[0] if index and isinstance(index[0], slice) else slice(None)
        first, end, _ = rows.indices(shots)
        if not shots_a_row:
            return stream.data[()].reshape(1, width)
        piece = stream.data[slice(first // shots_a_row, -(-end // shots_a_row)),]
        return piece.reshape(-1, width)[first % shots_a_row :][: end - first]

    return replace(stream, data=Lazy((shots, width), stream.data.dtype, read), axes=())


def _threshold_of(manifest: Manifest) -> _Threshold:
    if manifest.controller is None or manifest.controller.threshold is None:
        raise ValueError(f'the results have no "{BITS}", and the manifest has no threshold')
    return _Threshold(manifest.controller.threshold)


def _read(
    source: Source, streams: dict[str, NamedArray], names: list[str], classifier: Classifier | None
) -> PackedRows:
    """All the settings' rounds, as if they were one protocol's."""
    layout = Layout(tuple((_ROLES[name], k) for k, name in enumerate(names)), ("shot", "round"))
    reader = Reader(replace(source, arrays=[streams[name] for name in names]), layout)
    data, _ = reader.data()
    rows = read_numbers(data, layout.axes, 0, data.shape[1], classifier)
    reader.check_end(data, rows.last_zeros)
    return rows


def _finished(unfinished: np.ndarray, where: str) -> slice:
    """LabOne Q leaves NaN where a run has not reached."""
    if unfinished.all():
        raise ValueError(f"{where} has no finished shots")
    if not unfinished.any():
        return slice(len(unfinished))
    warn(f"the last shots of {where} hold NaN, as a stopped run leaves, and are left out")
    return slice(int(unfinished.argmax()))


def _heralded(
    herald: NamedArray | None, threshold: _Threshold | None, options: ShotOptions
) -> np.ndarray | None:
    """For each shot and setting, whether the qubit was found excited before it."""
    if herald is None:
        return None
    if threshold is not None:
        herald = replace(herald, data=threshold.classify(np.ma.masked_invalid(herald.data[()])))
    return dropped_by("herald", herald, is_inverted=options.is_inverted)


def _first_shots(stream: NamedArray) -> np.ndarray:
    rows = max(1, _READOUTS_CHECKED // stream.shape[1])
    return np.ma.filled(np.ma.asarray(stream.data[slice(rows),]).astype(complex), np.nan)


def _check_readouts(
    streams: dict[str, NamedArray], manifest: Manifest, excited: np.ndarray | None
) -> None:
    if excited is not None:
        warn_of_heralds(excited)
    parts = [(streams[name], unit) for name, unit in _UNITS.items() if name in streams]
    level = manifest.controller.threshold if manifest.controller else None
    if parts and level is not None and {*streams} & {POINTS, IN_PHASE}:
        warn_of_threshold(np.ravel(sum(unit * _first_shots(each) for each, unit in parts)), level)


def _check_times(source: Source, manifest: Manifest) -> None:
    """QUA's times of the readouts, if they were saved. An older manifest has no plan."""
    ends = np.cumsum([each.protocol.rounds for each in manifest.settings])
    found = _named(source, TIMES)
    if len(found) != 1 or found[0].shape[1:] != (ends[-1],) or found[0].data.dtype.kind not in "iu":
        return
    times = _first_shots(found[0]).real
    times = times[(times > 0).all(axis=1)].astype(np.int64)  # a stopped run leaves the rest blank
    for setting, own in zip(manifest.settings, np.split(times, ends[:-1], axis=1), strict=True):
        planned = setting.notes.get(READOUTS_SPAN)
        if isinstance(planned, float) and warn_of_gaps(setting.name, own, planned):
            return


def _warn_if_acted_on(manifest: Manifest, differing: list[int]) -> None:
    """The model of a round with feedback takes the record's bit for the one that was acted on."""
    for setting, count in zip(manifest.settings, differing, strict=False):
        if count and any(map(_acts_on_bits, setting.protocol.per_cavity)):
            warn(
                f"in {setting.name}, {count:,} bits differ from those by which the controller "
                "reset the qubit or chose a round, which no model knows; leave out the "
                "discriminator"
            )
            return


def _acts_on_bits(protocol: Protocol) -> bool:
    fixed = protocol.settings()
    return fixed is None or any(each.reset == "feedback" for each in fixed)
