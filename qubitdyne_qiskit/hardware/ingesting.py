"""Joining an exported experiment with the bits that came back."""

from __future__ import annotations

import os
from collections.abc import Iterable, Mapping, Sequence
from pathlib import Path
from typing import NamedTuple, cast

import numpy as np
from numpy.typing import ArrayLike

from .._support.files import PathLike
from ..model.checks import noting_warnings, warn
from ..protocols.interface import LOG_SCORE
from ..readers.arrays import Source
from ..readers.formats.opening import each_given, opened
from ..readers.layouts.layout import ColumnsLike
from ..readers.layouts.shots import SHOTS
from ..readers.packing import RegisterChoice
from ..readers.results import read_shots
from ..readers.settings import FileSetting, settings_of_files
from ..readers.shots import Batch, ShotOptions
from ..records.discriminator import Discriminator, check_discriminator
from ..records.joint_record import JointRecord
from ..records.plausibility import looks_inverted, reversed_among, warn_of_repeated_shots
from ..records.record import Record
from ..records.shots import RecordList
from .controller_checks import warn_of_faults
from .controller_results import holds_streams, read_streams
from .heralds import HERALD, read_heralded
from .manifest import Manifest, read_manifest


def ingest(
    folder: PathLike,
    results: PathLike | Iterable[PathLike] | ArrayLike | Mapping[str, ArrayLike] | object,
    *,
    bit_order: str | None = None,
    polarity: str = "normal",
    discriminator: Discriminator | None = None,
    columns: ColumnsLike | None = None,
    dataset: str | None = None,
    axes: str | Sequence[str] | None = None,
    register: RegisterChoice = None,
    skip_lines: int = 0,
) -> RecordList[Record] | RecordList[JointRecord]:
    """Join an export with the bits, or the readout points, that came back.

    Shots belong to the setting that their circuit, array, column or file names ("setting-3").
    Otherwise there must be one file for each setting, or one stack or list of them all, in order.
    If the export has a herald, only the shots in which it found g are kept.

    Args:
        folder: What `export` wrote, or its manifest.
        results: Files: text tables, JSON, `.npy`, `.npz`, `.mat`, HDF5 or netCDF. Or what is in
            memory: a provider's or a controller's result, an array of (shots, rounds) or
            (settings, shots, rounds), a list, a dictionary, a DataFrame or xarray data.
        bit_order: "left_to_right" if round 0 comes first, or "right_to_left". By default
            bitstrings run from right to left, as Qiskit's do, and tables from left to right.
        polarity: "normal" if the ground state is written 0 or +1, and otherwise "inverted".
        discriminator: Turns readout points into bits.
        columns: What the columns hold: in order, as "-,bits,count", or by name, as
            "bits=state,herald=h". The roles are bits, points, i, q, count, setting, shot, round,
            herald (keeps the shots that found g) and keep (keeps those with 1).
        dataset: The array, group or circuit to read from a file that has several.
        axes: What runs along each axis, such as "round,shot" or "shot,setting,round,iq".
        register: As for `Record.from_result`.
        skip_lines: How many lines to pass over at the top of a text file.

    Returns:
        A record for each setting that has results, in the manifest's order. Its
        `metadata["reading"]` says how its shots were read. If probes were exported with a
        measurement, `metadata["role"]` says which it is. For several cavities each is a
        `JointRecord`, and a shot has the rounds of cavity 0 first.

    Example:
        >>> protocol = qd.Homodyne(qd.Coupling.constant(0.5, 3))
        >>> _ = qd.export(protocol, qd.fock(0), "job")
        >>> (record,) = qd.ingest("job", {"shot": [0, 1], "bits": ["001", "110"]})
        >>> print(record.metadata["reading"])
        dictionary, bits from 'bits', round 0 on the right; skipped 'shot' (a counter)
    """
    classifier = None if discriminator is None else check_discriminator(discriminator)
    layout = SHOTS.layout(columns, axes, dataset)
    options = ShotOptions(layout, bit_order, polarity, classifier, register, skip_lines)
    if not isinstance(folder, str | os.PathLike):
        raise TypeError(
            f"folder must be the path of an export, got a {type(folder).__name__}; save a "
            "controller's program first, and give that folder"
        )
    listed = results if isinstance(results, list | tuple) else [results]
    if any(isinstance(each, Record | JointRecord) for each in listed[:1]):
        raise TypeError("results are records already; analyse them as they are, or give their bits")
    manifest = read_manifest(Path(folder).expanduser())
    parts = _read(each_given(results, "results"), manifest, options)
    if missing := [each.name for k, each in enumerate(manifest.settings) if k not in parts]:
        warn(f"there are no results for {', '.join(missing)}")

    records = [_record(manifest, k, parts[k], discriminator) for k in sorted(parts)]
    if doubts := _doubts(records, manifest, parts):  # one option, or one seed, made them all
        records = [_record(manifest, k, parts[k], discriminator, doubts) for k in sorted(parts)]
    return cast(RecordList[Record] | RecordList[JointRecord], RecordList(records))


class _FileBatch(NamedTuple):
    """Some of a setting's shots, their file, its warnings, and whether their order is certain."""

    batch: Batch
    path: Path | None
    doubts: list[str]
    in_order: bool


def _doubts(
    records: Sequence[Record | JointRecord],
    manifest: Manifest,
    parts: Mapping[int, Sequence[_FileBatch]],
) -> list[str]:
    """The warnings that the records give together."""
    in_order = all(part.in_order for own in parts.values() for part in own)
    with noting_warnings() as doubts:
        for of_one_cavity in zip(*(each.cavities for each in records), strict=True):
            if not (manifest.controller and warn_of_faults(of_one_cavity)):
                _warn_of_contradictions(of_one_cavity, bool(manifest.controller), in_order)
            warn_of_repeated_shots(of_one_cavity)
    return doubts


def _read(
    inputs: list[object], manifest: Manifest, options: ShotOptions
) -> dict[int, list[_FileBatch]]:
    """The parts of each setting that has any."""
    expected = manifest.expected()
    paths = [each for each in inputs if isinstance(each, Path)]
    in_memory = FileSetting(0 if len(expected) == 1 else None)
    files = settings_of_files(paths, expected) if paths else [in_memory]
    parts: dict[int, list[_FileBatch]] = {}
    for given, file in zip(inputs, files, strict=True):
        path = given if isinstance(given, Path) else None
        with (
            noting_warnings() as doubts,
            opened(given, "the result", skip_lines=options.skip_lines) as found,
        ):
            in_order = False
            if isinstance(found, Source) and holds_streams(found, manifest, options):
                batches = read_streams(found, manifest, options)
                in_order = options.bit_order is None
            else:
                read = read_heralded if manifest.herald else read_shots
                batches = read(found, str(path or "the result"), expected, file, options)
                _warn_of_an_unused_herald(manifest, options)
            if isinstance(found, Source) and len(batches) == 1:
                _warn_of_a_header(found, batches[0], manifest.shots)
        for batch in batches:
            parts.setdefault(batch.setting or 0, []).append(
                _FileBatch(batch, path, doubts, in_order)
            )
    return parts


def _record(
    manifest: Manifest,
    index: int,
    parts: Sequence[_FileBatch],
    discriminator: Discriminator | None,
    doubts: Sequence[str] = (),
) -> Record | JointRecord:
    packed = [each.batch.packed for each in parts]
    circuit = parts[0].batch.circuit
    backend = circuit.origin.get("backend") if circuit else None
    return manifest.record(
        index,
        packed[0].bits if len(packed) == 1 else np.concatenate([each.bits for each in packed]),
        backend=manifest.target or (backend if isinstance(backend, str) else None),
        discriminator=discriminator,
        selections=tuple(selection for each in packed for selection in each.selections),
        doubts=(*(doubt for each in parts for doubt in each.doubts), *doubts),
        metadata={
            "setting": manifest.settings[index].name,
            "files": [each.path.name for each in parts if each.path],
            "reading": " | ".join(dict.fromkeys(each.found for each in packed)),
        },
    )


def _warn_of_an_unused_herald(manifest: Manifest, options: ShotOptions) -> None:
    """For a controller's results that are not its own streams."""
    is_selected = {HERALD, "keep"} & {*options.layout.roles}
    if manifest.controller and manifest.controller.herald and not is_selected:
        warn(
            "the program has a herald, and these shots are read without it; give the program's "
            'streams as they came, or name it in columns, as in "herald=h"'
        )


def _warn_of_a_header(source: Source, batch: Batch, shots_asked: int) -> None:
    """For one round or two, a header of numbers, such as pandas's "0,1", is a shot as well."""
    table = source.arrays[0]
    is_unheaded = source.is_table and table.is_text and not table.name and len(source.arrays) == 1
    if not is_unheaded or len(batch.packed.bits) != shots_asked + 1:
        return
    if table.data[0,].tolist() in ([b"0"], [b"1"], [b"0", b"1"]):
        warn(
            f"{source.where} has one shot more than the {shots_asked:,} asked for, and "
            f"{table.place(0)} may be a header that numbers the columns; if it is, give skip_lines"
        )


def _warn_of_contradictions(records: Sequence[Record], has_cables: bool, in_order: bool) -> None:
    if not in_order and (backwards := [r.metadata["setting"] for r in reversed_among(records)]):
        is_aimed = records[0].protocol.measures == LOG_SCORE
        sign = "the scores are poor" if is_aimed else "the signal grows toward the last round"
        warn(
            f"in {', '.join(backwards)} {sign}, as if the bits were in the other order; "
            "check bit_order"
        )
    elif inverted := [r.metadata["setting"] for r in records if looks_inverted(r)]:
        remedy = "which cloud is g" if records[0].discriminator else "polarity"
        remedy += ", and the cables' phase, which calibrate finds" if has_cables else ""
        warn(
            f"in {', '.join(inverted)} the values are opposite to what the state gives, as if 0 "
            f"and 1 were exchanged; check {remedy}"
        )
