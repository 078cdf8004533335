"""What the data say against the assumptions that every analysis makes.

Each test warns, and raises a false alarm in at most the share `SIGNIFICANCE` of experiments.
"""

from __future__ import annotations

import itertools
import math
from collections.abc import Iterator, Sequence
from functools import lru_cache

import numpy as np
from scipy.special import chdtrc, chndtr, ndtri

from ...model.checks import warn
from ...model.round_maps import round_maps
from ...model.round_models import Noise, RoundModel, check_noise
from ...protocols.filters import nearest_noise
from ...protocols.interface import Protocol, real_parts
from ...protocols.weights import Filter, weighted_sum
from ...readers.packing import Selection
from ...records.plausibility import warn_of_repeated_shots
from ...records.quadratures import Quadratures
from ...records.record import Record
from .data import Data
from .effects import lowest_levels
from .exact_detector import levels_followed, shared_protocol
from .ideal_detector import MAX_SEPARATE_PHASES

SIGNIFICANCE = 1e-3

LARGEST_MISFIT = 0.1
"""Beyond this a calibration is no small step from the machine, and no bound is given."""

_OTHER_ROUND_TIME = 0.05
_FEWEST_SHOTS_AT_AN_END = 50
_MOST_SHOTS_AT_AN_END = 100_000
_ROUNDS_COMPARED = 32
_SHOTS_COMPARED = 200_000
_SHOTS_AT_A_TIME = 20_000
_MOST_LEVELS = 30
_IDLE = 0.1  # standard errors that the state may add to the correlation of an idle mode


def warn_of_data(by_cavity: Sequence[Sequence[Data]]) -> None:
    """The doubts that came with the data, and those of how their shots were taken.

    Args:
        by_cavity: For each cavity, its part of each setting. Their shots are aligned.
    """
    everything = [each for own in by_cavity for each in own]
    for doubt in dict.fromkeys(doubt for each in everything for doubt in each.doubts):
        warn(doubt)
    records = [each for each in everything if isinstance(each, Record)]
    selections = [each for record in records for each in record.selections if _may_bias(each)]
    if selections:
        warn(
            f"the shots were selected ({selections[0]}). If that looked at their own bits or "
            "values, the result describes no state; if at a herald, it is of the heralded state"
        )
    warn_of_repeated_shots([each for each in by_cavity[0] if isinstance(each, Record)])
    _warn_of_drift(by_cavity)


def _may_bias(selection: Selection) -> bool:
    """A slice looks at nothing, and a herald precedes the shot. A mask may have looked at it."""
    return selection.kept < selection.total and selection.by.startswith(("a mask", "shot numbers"))


def warn_of_other_round_time(records: Sequence[Record], noise: Noise, whose: str) -> None:
    """If the records say that their rounds were longer or shorter than those of this noise."""
    stated = {(each.noise, each.protocol.representative()) for each in records if each.noise}
    for own in sorted({nearest_noise(*each).round_time for each in stated}):
        if abs(own / noise.round_time - 1) > _OTHER_ROUND_TIME:
            warn(
                f"the records' rounds last {own:.3g} s, and {whose} {noise.round_time:.3g} s, "
                "which misstates the loss and the turn in each; check round_time in both"
            )
            return


def chance_of(chi_squared: float, freedom: float, noncentrality: float = 0.0) -> float:
    """The p-value of a χ², if what the model is known to miss can add this much to its mean."""
    if not noncentrality:
        return float(chdtrc(freedom, chi_squared))
    return float(1 - chndtr(chi_squared, freedom, noncentrality))


# Drift


def _warn_of_drift(by_cavity: Sequence[Sequence[Data]]) -> None:
    """Compare each setting's early shots with its late ones, in their first and second moments.

    Drift may be common to the settings or in one alone, so their χ² are judged in sum and one by
    one, with Bonferroni's rule. Cavities are taken in twos, for the phase between them.
    """
    p_values = []
    for first in range(0, len(by_cavity), 2):
        settings = zip(*by_cavity[first : first + 2], strict=True)
        tests = [_two_sample_test(each) for setting in settings for each in _features(setting)]
        if tests := [(free, value) for free, value in tests if free]:
            freedoms, values = np.transpose(tests)
            p_values.append(chdtrc(freedoms.sum(), values.sum()))
            p_values.append(len(tests) * chdtrc(freedoms, values).min())
    if p_values and (p_value := len(p_values) * min(p_values)) < SIGNIFICANCE:
        warn(
            f"the early shots differ from the late ones ({shown_p_value(p_value)}), so the state "
            "or the detector drifted during the run. The result describes their average at best; "
            "interleave the settings, or analyse shorter stretches"
        )


def _features(setting: Sequence[Data]) -> Iterator[np.ndarray]:
    """For each run of like shots that is in the order of time: (features, early and late shots)."""
    first = setting[0]
    if isinstance(first, Quadratures):
        phases = np.zeros(len(first)) if first.phases is None else first.phases
        distinct = np.unique(phases)
        # In a scan, the late samples are at other phases than the early ones.
        for phase in distinct if len(distinct) <= MAX_SEPARATE_PHASES else ():
            values = first.values[phases == phase]
            parts = np.array(real_parts(values[_ends(len(values))]))
            if not _is_sorted(parts):
                yield _with_products(parts)
        return

    records = [each for each in setting if isinstance(each, Record)]
    ends = _ends(first.shots)
    if any(_is_sorted_record(each.packed_bits[ends], each.rounds) for each in records):
        return
    parts = np.array([part for each in records for part in real_parts(_values(each, ends))])
    totals = [weighted_sum(r.packed_bits[ends], Filter(np.ones(r.rounds))) for r in records]
    yield np.vstack([_with_products(parts), totals])


def _ends(shots: int) -> np.ndarray:
    """The first shots and as many of the last."""
    each = min(shots // 2, _MOST_SHOTS_AT_AN_END) * (shots >= 2 * _FEWEST_SHOTS_AT_AN_END)
    return np.r_[:each, shots - each : shots]


def _values(record: Record, shots: np.ndarray) -> np.ndarray:
    """Any fixed function of a shot will do, so this takes the cheapest."""
    weights = record.protocol.weights()
    if weights is None:
        return record.values[shots]
    return weighted_sum(record.packed_bits[shots], Filter(weights))


def _with_products(parts: np.ndarray) -> np.ndarray:
    i, j = np.triu_indices(len(parts))
    return np.vstack([parts, parts[i] * parts[j]])


def _is_sorted(rows: np.ndarray) -> bool:
    """Whether some row hardly changes from shot to shot, for how much it varies in all."""
    if not rows.size:
        return True
    changes = np.mean(np.diff(rows) ** 2, axis=1)
    return bool(np.any(changes < 0.2 * rows.var(axis=1)))


def _is_sorted_record(packed: np.ndarray, rounds: int) -> bool:
    """Shots from a table of counts come sorted, or at least with equal ones together."""
    outer_rounds = [packed[:, k // 8] >> k % 8 & 1 for k in (0, rounds - 1)]
    if _is_sorted(np.array(outer_rounds, np.float32)) or _is_sorted(packed[:, -1:].T.astype(float)):
        return True
    firsts = packed[np.append(True, (packed[1:] != packed[:-1]).any(axis=1))]
    if len(firsts) == len(packed):
        return False
    return not _has_repeats(firsts[:2000]) and not _has_repeats(firsts)


def _has_repeats(packed: np.ndarray) -> bool:
    return len(np.unique(np.ascontiguousarray(packed).view(f"V{packed.shape[1]}"))) < len(packed)


def _two_sample_test(features: np.ndarray) -> tuple[int, float]:
    """The degrees of freedom and Hotelling's χ² for the means of the two halves of the shots.

    With d their difference and V the covariance of all n shots, χ² = (n/4)·dᵀV⁻¹d. The halves are
    equal, which keeps its tail below that of a χ² distribution even where events are rare.
    """
    shots = features.shape[1]
    centred = features - features.mean(axis=1, keepdims=True)
    spreads = centred.std(axis=1)
    scaled = centred[spreads > 1e-9] / spreads[spreads > 1e-9, None]
    variances, axes = np.linalg.eigh(scaled @ scaled.T / (shots - 1))
    difference = scaled[:, : shots // 2].mean(axis=1) - scaled[:, shots // 2 :].mean(axis=1)
    varying = variances > 1e-9
    squares = (difference @ axes)[varying] ** 2 / variances[varying]
    return len(squares), float(shots / 4 * squares.sum())


# Cross-talk


def cross_talk(by_cavity: Sequence[Sequence[Record]], names: Sequence[int]) -> np.ndarray:
    """Warn if two cavities' outcomes X and Y are correlated within a round, beyond any state.

    The state shows in only a few combinations of a cavity's rounds. With P and Q the projectors on
    all the others, the idle modes, ⟨XᵀPQY⟩ vanishes for every state. A readout that adds κ to
    ⟨X_k Y_k⟩ makes it κ·tr(PQ).

    Returns:
        For each two cavities, the most that |κ| is likely to be; all 0 if none is evident.
    """
    count = len(by_cavity)
    weighted = np.zeros((count, count))  # Σ κ/variance over the settings
    precision = np.zeros((count, count))
    photons = [max(map(_rough_photons, own)) + 0.05 for own in by_cavity]
    for setting in zip(*by_cavity, strict=True):
        if any(
            each.protocol.settings() is None or each.protocol.weights() is None for each in setting
        ):
            continue
        rounds = min(_ROUNDS_COMPARED, *(each.rounds for each in setting))
        shots = min(setting[0].shots, _SHOTS_COMPARED)
        covariance = _covariance_of_outcomes(setting, rounds, shots)
        idle = [_idle_modes(r, n, rounds, shots) for r, n in zip(setting, photons, strict=True)]
        own = [p @ covariance[k, :, k] @ p for k, p in enumerate(idle)]
        for j, k in itertools.combinations(range(count), 2):
            gain = np.vdot(idle[j], idle[k])
            variance = np.vdot(own[j], own[k]) / shots
            if shots >= _FEWEST_SHOTS_AT_AN_END and gain > 0.5 and variance > 0:
                weighted[j, k] += (
                    gain * np.trace(idle[j] @ covariance[j, :, k] @ idle[k]) / variance
                )
                precision[j, k] += gain**2 / variance

    errors = np.where(precision > 0, precision, np.inf) ** -0.5
    sizes = abs(weighted) * errors**2
    deviations = abs(weighted) * errors
    if deviations.max() <= -ndtri(SIGNIFICANCE / max(count * (count - 1), 1)):
        return np.zeros((count, count))
    j, k = divmod(int(deviations.argmax()), count)
    warn(
        f"the bits of cavities {names[j]} and {names[k]} are correlated within a round, by "
        f"{sizes[j, k]:.2g} ± {errors[j, k]:.1g}, as no state can make them. That is readout "
        "cross-talk, which passes for a correlation of the cavities; read the qubits at different "
        "times, or discriminate them jointly"
    )
    largest = sizes + 2 * errors
    return largest + largest.T


def _covariance_of_outcomes(records: Sequence[Record], rounds: int, shots: int) -> np.ndarray:
    """Of X = 1 − 2·bit, indexed [cavity, round, cavity, round]."""
    size = len(records) * rounds
    sums = np.zeros(size)
    products = np.zeros((size, size))
    for first in range(0, shots, _SHOTS_AT_A_TIME):
        rows = slice(first, min(first + _SHOTS_AT_A_TIME, shots))
        bits = [np.unpackbits(r.packed_bits[rows], 1, rounds, "little") for r in records]
        outcomes = 1 - 2 * np.hstack(bits).astype(np.float32)
        sums += outcomes.sum(axis=0)
        products += outcomes.T @ outcomes
    covariance = products / shots - np.outer(sums, sums) / shots**2
    return covariance.reshape(len(records), rounds, len(records), rounds)


def _idle_modes(record: Record, photons: float, rounds: int, shots: int) -> np.ndarray:
    """The projector on them, among the first rounds.

    A mode of the rounds has an operator U on the cavity, and a state can correlate two modes by at
    most √(⟨U²⟩⟨V²⟩). ⟨U²⟩ is taken in a thermal state of so many photons.
    """
    ratio = photons / (1 + photons)
    levels = min(math.ceil(math.log(1e-5) / math.log(ratio)), _MOST_LEVELS)
    populations = (1 - ratio) * ratio ** np.arange(levels)
    noise = check_noise(record.noise)
    operators = _operators_of_outcomes(
        shared_protocol(record.protocol, noise), noise, levels, rounds
    )
    means = operators[:, :: levels + 1] @ populations
    centred = operators - np.outer(means, np.eye(levels))
    weights = np.add.outer(populations, populations).ravel() / 2
    squares, modes = np.linalg.eigh(centred * weights @ centred.T)
    idle = modes[:, squares * math.sqrt(shots) < _IDLE]
    return idle @ idle.T


def _rough_photons(record: Record) -> float:
    """From ⟨|J|²⟩ = Σ|f|²·(1 + photons), which holds for heterodyne and errs high otherwise."""
    weights = record.protocol.weights()
    if weights is None:
        return 0.0
    values = weighted_sum(record.packed_bits[:_SHOTS_AT_A_TIME], Filter(weights))
    return max(float(np.mean(abs(values) ** 2) / np.sum(abs(weights) ** 2)) - 1, 0.0)


@lru_cache(maxsize=8)
def _operators_of_outcomes(
    protocol: Protocol, noise: RoundModel, levels: int, rounds: int
) -> np.ndarray:
    """The effects whose means are ⟨X_k⟩ for the first rounds, with shape (rounds, levels²)."""
    followed = levels_followed(protocol, noise, levels)
    maps = round_maps(noise.instruments(protocol.outline()[:rounds], followed))
    later = np.zeros((maps[0].size, 0))
    for step in reversed(maps):
        total, signed = step.backward(np.column_stack([step.identity, later]))
        later = np.column_stack([signed[:, 0], total[:, 1:]])
    return lowest_levels(maps[0].on_cavity(later.T), levels)


# Words


def shown_p_value(p_value: float) -> str:
    """Such as "p = 0.02", or "p < 1e-12"."""
    return f"p = {p_value:.2g}" if p_value > 1e-12 else "p < 1e-12"
