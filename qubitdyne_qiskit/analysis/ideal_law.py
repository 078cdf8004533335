"""What ideal detectors give: the Wigner marginal, the Q function and the photon distribution."""

from __future__ import annotations

from typing import Any

import numpy as np
from scipy.special import gammaln, xlogy

from ..model.operators import hermite_functions
from ..model.states import as_state, weight_beyond
from ..protocols.filters import quadrature_scale
from ..protocols.interface import Heterodyne, PhotonCounting, Protocol, check_protocol
from .laws import ComplexDistribution, Distribution, PlaneSeries, from_atoms, from_series

# The Q function's spectrum lies under exp(−k²/4), which is 1e-11 here.
_HIGHEST_Q_FREQUENCY = 10.0


def ideal_distribution(protocol: Protocol, state: Any, *, vacuum_variance: float = 0.5) -> Any:
    """The law of an ideal detector of the protocol's kind and angle.

    Homodyne gives the Wigner function's marginal along x_θ and photon counting the photon-number
    distribution, each as a `Distribution`. Heterodyne gives a `ComplexDistribution` in which
    J/√2 follows the Q function, at vacuum variance 1/2.
    """
    protocol, state = check_protocol(protocol), as_state(state)
    scale = quadrature_scale(vacuum_variance)
    if isinstance(protocol, PhotonCounting):
        return from_atoms(np.arange(len(state.populations), dtype=float), state.populations)
    factor = state._truncated_factor(int(np.argmax(weight_beyond(state.populations) < 1e-13)))
    theta = protocol.theta  # type: ignore[attr-defined]
    if not isinstance(protocol, Heterodyne):
        return _marginal(_turned(factor, theta), scale, 0.0)
    real, imag = (_marginal(_turned(factor, t), scale, 0.5) for t in (theta, theta + np.pi / 2))
    return ComplexDistribution(real, imag, lambda: _q_series(_turned(factor, theta), scale))


def _turned(factor: np.ndarray, theta: float) -> np.ndarray:
    """The state whose x is this one's x_θ."""
    return np.exp(-1j * theta * np.arange(len(factor)))[:, None] * factor


def _marginal(factor: np.ndarray, scale: float, added_variance: float) -> Distribution:
    reach = np.sqrt(2 * len(factor) + 1) + 8
    # The density's spectrum ends at 2·reach, so these samples hold all of it.
    samples = 2 * int(2 * reach**2 / np.pi + 1)
    x = np.linspace(-reach, reach, samples, endpoint=False)
    mass = (abs(factor.T @ hermite_functions(len(factor), x)) ** 2).sum(axis=0)
    mass /= mass.sum()
    k = np.pi / reach * np.arange(samples // 2 + 1)
    coefficients = np.fft.rfft(mass).conj() * np.exp(-1j * k * reach - added_variance * k**2 / 2)
    mean = float(mass @ x)
    variance = float(mass @ (x - mean) ** 2) + added_variance
    return from_series(
        coefficients, -reach * scale, 2 * reach * scale, mean * scale, variance * scale**2
    )


def coherent_overlaps(levels: int, alpha: np.ndarray) -> np.ndarray:
    """⟨n|α⟩, with shape (*alpha.shape, levels)."""
    n, alpha = np.arange(levels), alpha[..., None]
    size = xlogy(n, abs(alpha)) - abs(alpha) ** 2 / 2 - gammaln(n + 1) / 2
    return np.exp(size + 1j * n * np.angle(alpha))


def _q_series(factor: np.ndarray, scale: float) -> PlaneSeries:
    reach = np.sqrt(2 * len(factor)) + 7
    highest = int(_HIGHEST_Q_FREQUENCY * reach / np.pi) + 1
    x = np.linspace(-reach, reach, 2 * highest + 1, endpoint=False)
    rows = (coherent_overlaps(len(factor), (real + 1j * x) / np.sqrt(2)) for real in x)
    mass = np.array([(abs(row.conj() @ factor) ** 2).sum(axis=1) for row in rows])
    k = np.pi / reach * np.arange(-highest, highest + 1)
    waves = np.exp(1j * np.outer(k, x))
    corner = reach * scale * (1 + 1j)
    return PlaneSeries(waves @ mass @ waves.T / mass.sum(), (k / scale,) * 2, -corner, 2 * corner)
