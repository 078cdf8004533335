"""The cavity under phase estimation's kicks, averaged over the outcomes.

A kick of strength ε leaves x_θ alone, and multiplies ⟨x|ρ|x'⟩ by cos(ε(x − x')/2).
"""

from __future__ import annotations

import numpy as np

from ..model import channels
from ..model.checks import MAX_CUTOFF
from ..model.noise import rate, readout_matrix
from ..model.operators import phase_shift, position_eigenbasis
from ..model.round_models import Noise
from ..model.states import State, truncated_factor, weight_beyond

_STRETCHES = 8


def _dephasing(strengths: np.ndarray, x: np.ndarray) -> np.ndarray:
    """Π cos(ε(x − x')/2) over the kicks."""
    factors = np.ones((len(x), len(x)))
    for strength, count in zip(*np.unique(strengths, return_counts=True), strict=True):
        factors *= np.cos(strength * (x[:, None] - x) / 2) ** count
    return factors


def final_tail(strengths: np.ndarray, theta: float, state: State, noise: Noise) -> np.ndarray:
    """For each cutoff, the weight beyond it at the end of a run without loss."""
    spread = min(strengths.sum(), 4.5 * np.linalg.norm(strengths)) / np.sqrt(8)
    levels = int((np.sqrt(state.cutoff) + min(spread, MAX_CUTOFF) + 2) ** 2)
    if levels > 3 * MAX_CUTOFF:
        return np.ones(MAX_CUTOFF + 1)
    doubled, vectors = position_eigenbasis(levels)
    factor = vectors.T @ phase_shift(-theta, levels) @ truncated_factor(state, levels)
    rho = factor @ factor.conj().T * _dephasing(strengths, doubled / np.sqrt(2))
    populations = np.maximum(((vectors @ rho.real) * vectors).sum(axis=1), 0)
    # Heating h moves the amplitude √n by some √h, and by three times that too rarely to count.
    duration = len(strengths) * noise.round_time
    heat = noise.thermal_photons * min(duration * rate(noise.cavity_t1), 1)
    before_heating = np.maximum(np.sqrt(np.arange(MAX_CUTOFF + 1)) - 3 * np.sqrt(heat), 0) ** 2
    return np.interp(before_heating, np.arange(levels + 1), weight_beyond(populations))


def mean_quadrature(
    strengths: np.ndarray, theta: float, state: State, noise: Noise, cutoff: int
) -> tuple[float, float]:
    """The mean and variance of the x that the kicks probe, averaged over the run.

    The run is taken in a few stretches: all the kicks of one, and then all its noise.
    """
    doubled, vectors = position_eigenbasis(cutoff)
    x = doubled / np.sqrt(2)
    turn = phase_shift(-theta - noise.phase_offset, cutoff)
    rho = turn @ state.density_matrix(cutoff) @ turn.conj()
    after_readout = _readout_factors(noise, cutoff)
    density = np.zeros(cutoff)
    for kicks in np.array_split(strengths, min(_STRETCHES, len(strengths))):
        rho = vectors.T @ rho @ vectors
        density += len(kicks) / len(strengths) * rho.diagonal().real
        rho = vectors @ (rho * _dephasing(kicks, x)) @ vectors.T
        for channel in channels.cavity_channels(noise, cutoff, len(kicks) * noise.round_time):
            rho = _through(channel, rho)
        rho = rho * after_readout ** len(kicks)
    mean = float(density @ x)
    return mean, float(density @ (x - mean) ** 2)


def _through(channel: np.ndarray, rho: np.ndarray) -> np.ndarray:
    """Σ K ρ K†, at a cost that follows the few entries that the operators have."""
    from scipy.sparse import csr_array

    return sum((k @ (k @ rho).conj().T for k in map(csr_array, channel)), np.zeros_like(rho))


def _readout_factors(noise: Noise, cutoff: int) -> np.ndarray:
    """What the turns after one measurement multiply ρ_mn by, if g and e are equally likely."""
    frames = (np.ones(cutoff), channels.frame_change(noise, cutoff).diagonal())
    chances = readout_matrix(noise.readout_error)
    factors = np.zeros((cutoff, cutoff), complex)
    for (found, _), waiting in channels.waiting_channels(noise, cutoff).items():
        for bit in (0, 1):
            diagonals = frames[bit] * waiting.diagonal(axis1=1, axis2=2)
            factors += chances[found, bit] / 2 * diagonals.T @ diagonals.conj()
    return factors
