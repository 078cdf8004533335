"""The exact law of phase estimation's values.

Its rounds commute with x_θ, and loss and heating move x_θ without regard to the other quadrature.
So only the density of x_θ needs following, as a classical one would be, and no cutoff enters.
"""

from __future__ import annotations

from typing import Any

import numpy as np

from .._support.progress import progress_bar
from ..model.instruments import check_noise
from ..model.noise import Noise, coherence_decay_rate, rate, readout_matrix
from . import phase_rules as estimation
from .interface import PhaseEstimation

_MOST_ROUNDS = {"nonadaptive": 300, "iterative": 12, "adaptive": 12}
_MOST_POINTS = 4000


def obstacle(protocol: PhaseEstimation, noise: Any) -> str | None:
    """Why the exact law is out of reach, if it is."""
    noise = check_noise(noise)
    if not isinstance(noise, Noise):
        return "phase estimation has no exact law at pulse level"
    if noise.kerr or noise.cavity_tphi:
        return "phase estimation has no exact law with Kerr or cavity dephasing"
    if protocol.rounds > (most := _MOST_ROUNDS[protocol.strategy]):
        return f"{protocol.strategy} phase estimation has an exact law up to {most} rounds"
    return None


def grid(protocol: PhaseEstimation, noise: Noise, levels: int) -> np.ndarray:
    """Points close enough to follow the state's fringes and the likelihood's."""
    strengths, turning = protocol._strengths, np.sqrt(2 * levels + 1)
    highest = 2 * turning + 8 + min(strengths.sum(), 5 * np.linalg.norm(strengths))
    reach = turning + 4 * np.sqrt(1 + 2 * noise.thermal_photons)
    if 2 * reach * highest / np.pi > _MOST_POINTS:
        raise ValueError("this phase estimation is too fine for an exact law; use fewer rounds")
    return np.linspace(-reach, reach, 2 * int(reach * highest / np.pi) + 3)


def estimate_law(
    protocol: PhaseEstimation, noise: Noise, x: np.ndarray, density: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The values of the estimate of x_θ and their probabilities; it is linear in `density`."""
    relaxation, readout = _relaxation(noise, x), readout_matrix(noise.readout_error)
    coherence = np.exp(
        -noise._qubit_exposure * coherence_decay_rate(noise.qubit_t1, noise.qubit_t2)
    )
    counted = protocol.strategy == "nonadaptive"
    # Non-adaptive histories are indexed by the zeros in each part, and others by their bits.
    weights = (density * (x[1] - x[0]))[None, None] if counted else density[None] * (x[1] - x[0])
    bits = np.zeros((1, 0), int)
    with progress_bar("Exact distribution", protocol.rounds) as advance:
        for done, strength in enumerate(protocol._strengths):
            contrast = coherence * (1 - 2 * noise.reset_error * (done > 0))
            phases = estimation.next_phases(
                protocol.strategy, np.zeros((1, done)) if counted else bits
            )
            ground = (1 + contrast * np.cos(strength * x + phases[:, None])) / 2
            zero = weights * (ground * readout[0, 0] + (1 - ground) * readout[1, 0])
            if counted:
                ends = np.zeros((3, 2), int)
                ends[done % 2, 0] = 1
                weights = np.pad(zero, ends) + np.pad(weights - zero, ends[:, ::-1])
            else:
                weights = np.vstack([zero, weights - zero])
                bits = np.column_stack([np.vstack([bits, bits]), np.repeat([0, 1], len(bits))])
            if relaxation is not None:
                weights = (weights.reshape(-1, len(x)) @ relaxation).reshape(weights.shape)
            advance(1)
    if counted:
        real, imag = np.indices(weights.shape[:2])
        phases = estimation.phase_from_zeros(real, imag, protocol.rounds)
    else:
        phases = estimation.estimate_phases(protocol.strategy, bits)
    return phases.ravel() / protocol.epsilon, weights.sum(axis=-1).ravel()


def _relaxation(noise: Noise, x: np.ndarray) -> np.ndarray | None:
    """A round's step [from, to] of x → √η x + noise, by way of the characteristic function."""
    kept = np.exp(-noise.round_time * rate(noise.cavity_t1))
    if kept == 1:
        return None
    k = 2 * np.pi * np.fft.rfftfreq(len(x), x[1] - x[0])
    blur = np.exp(-(1 - kept) * (noise.thermal_photons + 0.5) * k**2 / 2)
    return np.fft.irfft(blur * np.exp(-1j * np.outer(np.sqrt(kept) * x - x[0], k)), len(x))
