"""Kraus operators of each noise source.

Aer's noise model, the trajectory kernel and the exact distribution are all built from these. A
channel is an array of shape (operators, levels, levels), the likeliest operator first.
"""

from __future__ import annotations

from functools import lru_cache

import numpy as np
from scipy.special import gammaln, xlog1py, xlogy

from .checks import read_only
from .noise import Noise, coherence_decay_rate, rate

_NEGLIGIBLE_PROBABILITY = 1e-14


@lru_cache(maxsize=16)
def cavity_channels(noise: Noise, cutoff: int, duration: float) -> tuple[np.ndarray, ...]:
    """The channels that act on the cavity, one after another, over `duration` seconds."""
    channels = []
    decay = -np.expm1(-duration * rate(noise.cavity_t1))
    # Relaxation towards a thermal state is exactly pure loss followed by pure gain.
    gain = 1 + decay * noise.thermal_photons
    if decay:
        channels.append(loss_channel(1 - (1 - decay) / gain, cutoff))
    if gain > 1:
        channels.append(_gain(gain, cutoff))
    if noise.cavity_tphi is not None:
        channels.append(_dephasing(duration / noise.cavity_tphi, cutoff))
    if noise.kerr:
        # Kerr and loss do not commute; half on each side is right to second order in time.
        n = np.arange(cutoff)
        half = np.diag(np.exp(-0.5j * np.pi * noise.kerr * duration * n * (n - 1)))
        channels = channels or [np.eye(cutoff)[None]]
        channels[0] = channels[0] @ half
        channels[-1] = half @ channels[-1]
    return tuple(read_only(channel.astype(complex)) for channel in channels)


def qubit_channel(noise: Noise, duration: float) -> np.ndarray:
    """Relaxation and dephasing of the qubit over `duration` seconds."""
    survival = np.exp(-duration * rate(noise.qubit_t1))
    coherence = np.exp(-duration * coherence_decay_rate(noise.qubit_t1, noise.qubit_t2))
    dephased = survival - coherence**2
    kraus = [
        np.diag([1, coherence]),
        np.array([[0, np.sqrt(1 - survival)], [0, 0]]),
        np.diag([0, np.sqrt(dephased if dephased > _NEGLIGIBLE_PROBABILITY else 0)]),
    ]
    return np.array([k for k in kraus if k.any()], complex)


def _binomial(n: np.ndarray, k: int, probability: float) -> np.ndarray:
    ways = gammaln(n + 1) - gammaln(k + 1) - gammaln(n - k + 1)
    return np.exp(ways + xlogy(k, probability) + xlog1py(n - k, -probability))


def loss_channel(probability: float, cutoff: int) -> np.ndarray:
    chances = [_binomial(np.arange(lost, cutoff), lost, probability) for lost in range(cutoff)]
    return np.array(
        [
            np.diag(np.sqrt(chance), lost)
            for lost, chance in enumerate(chances)
            if chance.max() > _NEGLIGIBLE_PROBABILITY
        ]
    )


def _gain(gain: float, cutoff: int) -> np.ndarray:
    chances = [_binomial(np.arange(k, cutoff), k, 1 - 1 / gain) / gain for k in range(cutoff)]
    # What would climb past the cutoff stays where it is, which keeps the trace.
    chances[0] = 1 - np.sum([np.pad(chances[k], (0, k)) for k in range(1, cutoff)], axis=0)
    return np.array(
        [
            np.diag(np.sqrt(chance), -gained)
            for gained, chance in enumerate(chances)
            if chance.max() > _NEGLIGIBLE_PROBABILITY
        ]
    )


def _dephasing(strength: float, cutoff: int) -> np.ndarray:
    n = np.arange(cutoff)
    weights, vectors = np.linalg.eigh(np.exp(-strength * (n[:, None] - n) ** 2))
    kept = np.flatnonzero(weights > _NEGLIGIBLE_PROBABILITY * cutoff)[::-1]
    return np.array([np.diag(np.sqrt(weights[k]) * vectors[:, k]) for k in kept])
