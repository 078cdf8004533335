"""Weights that follow the cavity as it turns during a record.

To first order in the field z = x + ip, round k has the mean outcome Re(g_k*·z). The size of g_k is
the signal's envelope, and its phase is the quadrature that the round reads. In a cavity that stands
still those phases are the protocol's. Detuning, Kerr and a turn after each 1 make them wander, and
then Σ g_k X_k is the sum that keeps the signal. The g_k are taken from the rounds' own maps, so
they follow whatever the model does.
"""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
from scipy.special import gammaln

from ...model.round_maps import RoundMap
from ...protocols.weights import counted_sum

_NEGLIGIBLE_TURN = 0.03  # radians over the whole record; it costs 1e-4 of the signal
_PHOTON_NUMBERS = np.array([1e-4, 0.5, 1, 2, 3, 4, 6, 8, 11, 16, 23, 32, 45])
# Shares of the signal. Counting is slow, and once it is done a longer period adds little.
_JITTER_WORTH_COUNTING = 0.02
_JITTER_WHEN_COUNTING = 0.003
_AFFORDABLE_COUNTS = 6000  # summed over the rounds
# The imaginary part is worth ten times the bins once it has this share, or these many photons.
_SHARE_WORTH_AN_AXIS = 0.05
_PHOTONS_WORTH_AN_AXIS = 0.16
_CLEAR_AXIS = 0.2
_NO_SIGNAL = 1e-12


def cavity_turns(maps: Sequence[RoundMap]) -> bool:
    """Whether the first round turns a field, weak or strong, after either bit."""
    turns = np.angle(_kept_field(maps[0], _probes(maps[0], _PHOTON_NUMBERS[[0, 3]])))
    return bool(abs(turns).max() * len(maps) > _NEGLIGIBLE_TURN)


def following_weights(
    maps: Sequence[RoundMap], theta: float, packed_bits: np.ndarray
) -> np.ndarray | None:
    """Weights for `counted_sum`, with Σ|weights|² = 1/2, or `None` if there is no signal.

    They are real if one sum will do.

    Args:
        maps: Of the rounds.
        theta: The protocol's angle.
        packed_bits: Some shots. Kerr turns a field by its photon number, which these tell.
    """
    photons = _PHOTON_NUMBERS[maps[0].cutoff / 2 > _PHOTON_NUMBERS]
    probes = _probes(maps[0], photons)
    weak = probes[:, :1]
    after_zero, after_one = _kept_field(maps[0], weak)[:, 0]
    turn = float(np.angle(after_one * after_zero.conjugate()))
    envelope = abs(_responses(maps, weak, turn)[:, 0])
    if envelope.max() < _NO_SIGNAL:
        return None
    period, step = _counter(turn, envelope**2)

    responses = _responses(maps, probes, step)
    sizes = abs(responses[:, 0])
    by_count = np.exp(1j * step * np.arange(period))
    candidates = [np.outer(sizes * np.exp(1j * np.angle(g)), by_count) for g in responses.T]
    seen = max(_photons_seen(packed_bits, each) for each in candidates)
    # Losses and a saturated qubit hide some, so the next number up is nearer the truth.
    chosen = min(int(np.searchsorted(photons, seen)), len(photons) - 1)

    weights = _along_main_axis(candidates[chosen] * np.exp(-1j * theta))
    share = np.sum(weights.imag**2) / np.sum(abs(weights) ** 2)
    if share < _SHARE_WORTH_AN_AXIS and share * photons[chosen] < _PHOTONS_WORTH_AN_AXIS:
        weights = weights.real
    return weights * np.sqrt(period / 2) / np.linalg.norm(weights)


def _photons_seen(packed_bits: np.ndarray, weights: np.ndarray) -> float:
    """From ⟨|S|²⟩ = Σ|w|²·(1 + (1 + a²)·photons), where a = |Σw²|/Σ|w|², over all angles."""
    power = np.sum(abs(weights) ** 2)
    anisotropy = abs(np.sum(weights**2)) / power
    mean_square = np.mean(abs(counted_sum(packed_bits, weights)) ** 2)
    return float(mean_square * weights.shape[1] / power - 1) / (1 + anisotropy**2)


def _probes(step: RoundMap, photons: np.ndarray) -> np.ndarray:
    """Columns σ_x + iσ_p: the part of a coherent state that is linear in its phase factor.

    σ_x and σ_p are the elements next to the diagonal of |α⟩⟨α| and of |iα⟩⟨iα|, for α² = photons.
    """
    n = np.arange(step.cutoff)
    columns = []
    for mean in photons:
        amplitudes = np.exp((n * np.log(mean) - mean - gammaln(n + 1)) / 2)
        below = np.diag(amplitudes[1:] * amplitudes[:-1], -1)
        along_x = step.initial(below + below.T)
        along_p = step.initial(1j * (below - below.T))
        columns.append(along_x + 1j * along_p)
    return np.column_stack(columns)


def _kept_field(step: RoundMap, probes: np.ndarray) -> np.ndarray:
    """Each probe's overlap with what is left of it, indexed [bit, probe]. Its phase is the turn."""
    total, signed = step.split(probes)
    in_any_level = probes[step.elements]
    left = [step.finish(total + signed), step.finish(total - signed)]
    return np.sum(in_any_level.conj() * left, axis=1)


def _responses(maps: Sequence[RoundMap], probes: np.ndarray, step: float) -> np.ndarray:
    """g_k = tr(signed_k σ), indexed [round, probe], in a frame that turns by `step` after each 1.

    From round to round, σ ← M₀σ + exp(−i·step)·M₁σ.
    """
    back = np.exp(-1j * step)
    identity = maps[0].identity
    responses = []
    for each in maps:
        total, signed = each.split(probes)
        responses.append(identity @ signed)
        probes = each.finish((1 + back) / 2 * total + (1 - back) / 2 * signed)
    return np.array(responses)


def _counter(turn: float, power: np.ndarray) -> tuple[int, float]:
    """The shortest period that follows a `turn` after each 1, and the step that stands for it.

    A count modulo the period can follow a step of 2π/period or a multiple. The rest of the turn
    makes the phase of round k jitter with variance k·rest²/4, which is the share of `power` lost.
    """
    rounds = np.arange(len(power))
    mean_round = rounds @ power / power.sum()
    best = (np.inf, 1, 0.0)
    for period in range(1, len(power) + 1):
        if period > 1 and np.minimum(rounds + 1, period).sum() > _AFFORDABLE_COUNTS:
            break
        spacing = 2 * np.pi / period
        never_wraps = period == len(power)
        step = turn if never_wraps else spacing * round(turn / spacing)
        jitter = mean_round * (turn - step) ** 2 / 4
        if jitter < (_JITTER_WORTH_COUNTING if period == 1 else _JITTER_WHEN_COUNTING):
            return period, step
        best = min(best, (jitter, period, step))
    return best[1:]


def _along_main_axis(weights: np.ndarray) -> np.ndarray:
    """Turned so that the real part has the most signal, unless no direction stands out."""
    squares = np.sum(weights**2)
    if abs(squares) < _CLEAR_AXIS * np.sum(abs(weights) ** 2):
        return weights
    return weights * np.exp(-0.5j * np.angle(squares))
