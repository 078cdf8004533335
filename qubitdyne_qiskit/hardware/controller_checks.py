"""The faults of a first day on a controller: a wrong threshold, a gap in the timing, a wrong sign.

Each check warns only of what stands far clear of the shots' noise. Silence is no all-clear.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import scipy  # which loads a subpackage only when it is used
from numpy.typing import NDArray

from ..model.checks import warn
from ..model.round_models import Noise
from ..model.states import mean_amplitude
from ..protocols.swaps import SwapProtocol
from ..readers.packing import unpack
from ..records.record import Record

_SIGMAS = 5.0
_FEWEST_POINTS = 500
_CLEARLY_APART = 3.5  # widths; the halves of one Gaussian cloud are 2.7 apart
_AVOIDABLE_ERROR = 0.02
_LARGEST_BIAS = 0.1
_SHOTS_USED = 20_000
_ROUNDS_USED = 12
_RECORDS_USED = 20
_TURNS = np.linspace(-np.pi, np.pi, 360, endpoint=False)
_USUAL_TURN = 0.1  # radians a round; less is left to a calibration
_CONVINCING = 50.0  # of χ²
_WRONG_SIDE = (
    "a wrong threshold: {}, so g seems to lie above it. The controller then resets the qubit to e, "
    "which no polarity can undo; turn the integration weights by half a turn, and run again"
)
_MIRRORED = (
    "a wrong sign: the coherent states are seen as their complex conjugates, so every state would "
    "come out mirrored. The cavity's line and the qubit's or the pump's turn their phases opposite "
    "ways; check each mixer's sideband, and its I and Q cables"
)
_DOUBLED = (
    "a wrong sign: the coherent states turn and fade as if the frame change after a 1 doubled the "
    "cavity's turn, where it should undo it; check the sign of chi, and of all the lines' phases"
)
_SLIPPING = (
    "a gap in the timing, or a wrong frequency: the coherent states turn by {:.2f} rad in each "
    "round, which the program does not follow; check the readouts' times, and then the lines' "
    "frequencies"
)


def warn_of_threshold(points: NDArray[np.complex128], threshold: float) -> None:
    """Compare the errors at the threshold on I with those halfway between the two clouds."""
    points = points[np.isfinite(points)]
    clouds = _two_clouds(points) if len(points) >= _FEWEST_POINTS else None
    if clouds is None:
        return
    low, high = centres = [complex(cloud.mean()) for cloud in clouds]
    middle, direction = (low + high) / 2, (high - low) / abs(high - low)
    widths = [float((cloud / direction).real.std()) + 1e-12 * abs(high - low) for cloud in clouds]
    if abs(high - low) < _CLEARLY_APART * np.mean(widths):
        return
    tail = scipy.special.ndtr
    best = tail(-abs(high - low) / 2 / np.array(widths)).mean()
    beyond = [(low.real - threshold) / widths[0], (threshold - high.real) / widths[1]]
    if (found := tail(beyond).mean()) < 2 * best + _AVOIDABLE_ERROR:
        return
    remedy = f"set it to {middle.real:.3g}"
    if abs(direction.imag) > direction.real / 2:
        remedy = "turn the integration weights until they differ in I alone, and set it between"
    warn(
        f"a wrong threshold: the readout's clouds lie at {centres[0]:.3g} and {centres[1]:.3g}, so "
        f"I > {threshold:.3g} misreads about {found:.0%} where {best:.1%} is possible; {remedy}"
    )


def _two_clouds(points: NDArray[np.complex128]) -> list[NDArray[np.complex128]] | None:
    """Parted across their longest axis, halfway between the parts' means; the lower in I first."""
    offsets = points - points.mean()
    places = (offsets * np.exp(-0.5j * np.angle(np.sum(offsets**2)))).real
    middle = 0.0
    for _ in range(20):
        above = places > middle
        if not 0.05 < above.mean() < 0.95:
            return None
        middle = (places[above].mean() + places[~above].mean()) / 2
    return [points[~above], points[above]]


def warn_of_heralds(excited: NDArray[np.bool_]) -> None:
    if excited.mean() > 0.5 + _SIGMAS * 0.5 / np.sqrt(excited.size):
        seen = f"the herald reads 1 in {excited.mean():.0%} of the shots"
        warn(f"{_WRONG_SIDE.format(seen)}; or else the preparation leaves the qubit in e")


def warn_of_gaps(name: str, times: NDArray[np.int64], planned: float) -> bool:
    """Whether the readouts' times, in cycles of 4 ns, span other than the planned seconds."""
    late = 4 * ((times[:, -1] - times[:, 0]) % 2**32) - round(planned * 1e9)
    if not late.any():
        return False
    each = late[late != 0].mean() / (times.shape[1] - 1)
    warn(
        f"a gap in the timing: in {(late != 0).mean():.0%} of the shots of {name}, the rounds last "
        f"{each:+.3g} ns against the plan, so their phases are wrong; raise the wiring's latency "
        "by that much, or if that leaves the gap, set its fixed_amplitudes"
    )
    return True


def warn_of_faults(records: Sequence[Record]) -> bool:
    """Whether the records of known states show one of the three."""
    known = [r for r in records if r.state is not None and isinstance(r.protocol, SwapProtocol)]
    doubt = next(filter(None, map(_first_readout_doubt, known)), None) or _phase_doubt(known)
    if doubt:
        warn(doubt)
    return bool(doubt)


def _first_bits(record: Record) -> NDArray[np.int64]:
    return unpack(record.packed_bits[:_SHOTS_USED], min(record.rounds, _ROUNDS_USED)).astype(int)


def _first_readout_doubt(record: Record) -> str | None:
    """From the vacuum, the first bit is 0 when counting, and a fair coin after a rotation."""
    if record.state is None or record.state.mean_photons:
        return None
    ones = _first_bits(record)[:, 0].mean()
    chance = _SIGMAS * 0.5 / np.sqrt(min(record.shots, _SHOTS_USED))
    seen = f"the vacuum's first bit is 1 in {ones:.0%} of the shots of {record.metadata['setting']}"
    if not record.protocol.has_phase:
        return _WRONG_SIDE.format(seen) if ones > 0.5 + chance else None
    if abs(ones - 0.5) < _LARGEST_BIAS + chance:
        return None
    return (
        f"a wrong threshold, or a wrong basis rotation: {seen}, and should be in half; "
        f"{'raise' if ones > 0.5 else 'lower'} the threshold, or check the rotation's amplitude"
    )


class _Signals(NamedTuple):
    """Of coherent states α, in round k after m earlier 1s; each over its standard error.

    Attributes:
        seen: ⟨1 − 2·bit⟩, which should be Re(`fields` · `axes`).
        fields: sin(2φ_k|α_k|) α/|α|, where α_k = α Π_{j<k} cos φ_j is what is left.
        axes: exp(−iθ_k), with the turn that the record's noise expects of k and m.
        doubled_axes: The same, if the cavity turns the other way in e.
        rounds: k.
    """

    seen: NDArray[np.float64]
    fields: NDArray[np.complex128]
    axes: NDArray[np.complex128]
    doubled_axes: NDArray[np.complex128]
    rounds: NDArray[np.int64]

    def misfits(self, expected: NDArray[np.complex128]) -> NDArray[np.float64]:
        """χ² of Re(c · expected · exp(ikε)) at the best complex c, for each ε of `_TURNS`."""
        models = expected * np.exp(1j * np.outer(_TURNS, self.rounds))
        design = np.stack([models.real, models.imag], axis=-1)
        fitted = design @ (np.linalg.pinv(design, rcond=1e-6) @ self.seen)[..., None]
        return np.sum((fitted[..., 0] - self.seen) ** 2, axis=1)


def _coherent_signals(record: Record) -> _Signals | None:
    alpha = mean_amplitude(record.state) if record.state else 0j
    is_coherent = record.state and alpha and abs(alpha) ** 2 > 0.9 * record.state.mean_photons
    if not is_coherent or not record.protocol.has_phase:
        return None
    bits = _first_bits(record)
    count = bits.shape[1]
    cells = np.arange(count) * count + np.cumsum(bits, axis=1) - bits
    shots = np.bincount(cells.ravel())
    (filled,) = np.nonzero(shots)
    rounds, ones = np.divmod(filled, count)
    weights = np.sqrt(shots[filled])
    seen = np.bincount(cells.ravel(), 1 - 2 * bits.ravel())[filled] / weights

    settings = (record.protocol.settings() or [])[:count]
    angles = np.array([each.interaction.angle for each in settings])
    left = abs(alpha) * np.cumprod(np.append(1, np.cos(angles[:-1])))
    fields = weights * np.sin(2 * angles * left)[rounds] * alpha / abs(alpha)

    noise = record.noise if isinstance(record.noise, Noise) else Noise()
    thetas = np.array([each.theta for each in settings])[rounds]
    thetas += 2 * np.pi * noise.detuning * noise.round_time * rounds - noise.feed_forward * ones
    axes = [np.exp(-1j * (thetas + sign * noise.excited_rotation * ones)) for sign in (1, -1)]
    return _Signals(seen, fields, axes[0], axes[1], rounds)


def _phase_doubt(records: Sequence[Record]) -> str | None:
    """The first of the explanations, simplest first, that no later one clearly beats.

    A mirror shows only if two of the amplitudes differ in phase by neither 0 nor π.
    """
    each = [*filter(None, map(_coherent_signals, records))][:_RECORDS_USED]
    if not each:
        return None
    signals = _Signals(*map(np.concatenate, zip(*each, strict=True)))
    straight = signals.misfits(signals.fields * signals.axes)
    mirrored = signals.misfits(signals.fields.conj() * signals.axes)
    doubled = signals.misfits(signals.fields * signals.doubled_axes)
    both = signals.misfits(signals.fields.conj() * signals.doubled_axes)
    usual = abs(_TURNS) <= _USUAL_TURN
    explanations = [
        (straight[usual].min(), None),
        (mirrored[usual].min(), _MIRRORED),
        (doubled[usual].min(), _DOUBLED),
        (straight.min(), _SLIPPING.format(abs(_TURNS[straight.argmin()]))),
        (both[usual].min(), f"{_MIRRORED}. Also {_DOUBLED}"),
        (mirrored.min(), f"{_MIRRORED}. Also {_SLIPPING.format(abs(_TURNS[mirrored.argmin()]))}"),
    ]
    # The model is rough, so a rival must gain more than the misfit that it leaves beyond chance.
    best = min(misfit for misfit, _ in explanations)
    enough = best + max(best - len(signals.seen), 0) + _CONVINCING
    return next(doubt for misfit, doubt in explanations if misfit <= enough)
