"""What ideal detectors give: the Wigner marginal, the Q function and the photon distribution."""

from __future__ import annotations

from collections.abc import Callable
from typing import overload

import numpy as np
import scipy  # which loads a subpackage only when it is used

from ...model.checks import check_choice
from ...model.operators import hermite_functions
from ...model.states import State, StateLike, as_state, truncated_factor, weight_beyond
from ...protocols.filters import quadrature_scale
from ...protocols.interface import (
    AMPLITUDE,
    LOG_SCORE,
    PHOTON_NUMBER,
    QUADRATURE,
    Protocol,
    check_protocol,
)
from ...protocols.phase_estimation import PhaseEstimation
from ...protocols.swaps import Heterodyne, Homodyne, PhotonCounting
from .densities import (
    NO_IDEAL_SCORE,
    AnyDistribution,
    ComplexDistribution,
    Distribution,
    PlaneSeries,
    from_atoms,
    from_series,
)

# The Q function's spectrum lies under exp(−k²/4), which is 1e-11 here.
_HIGHEST_Q_FREQUENCY = 10.0


@overload
def ideal_distribution(
    protocol: Heterodyne, state: StateLike, *, vacuum_variance: float = 0.5
) -> ComplexDistribution: ...
@overload
def ideal_distribution(
    protocol: Homodyne | PhotonCounting | PhaseEstimation,
    state: StateLike,
    *,
    vacuum_variance: float = 0.5,
) -> Distribution: ...
@overload
def ideal_distribution(
    protocol: Protocol, state: StateLike, *, vacuum_variance: float = 0.5
) -> AnyDistribution: ...
def ideal_distribution(
    protocol: Protocol, state: StateLike, *, vacuum_variance: float = 0.5
) -> AnyDistribution:
    """The distribution of an ideal detector of the protocol's kind and angle.

    Homodyne gives the Wigner function's marginal, ⟨x_θ|ρ|x_θ⟩, and photon counting ⟨n|ρ|n⟩.
    For heterodyne, J/√2 follows the Q function, ⟨α|ρ|α⟩/π, at vacuum variance 1/2.

    Returns:
        A `Distribution`, or for heterodyne a `ComplexDistribution`.

    Example:
        >>> ideal = qd.ideal_distribution(qd.Homodyne(qd.Coupling.constant(0.1, 10)), qd.fock(1))
        >>> round(ideal.var(), 3)
        1.5
    """
    protocol = check_protocol(protocol)
    if protocol.measures == LOG_SCORE:
        raise ValueError(f"{NO_IDEAL_SCORE}; distribution gives its exact one")
    detector = _DETECTORS[check_choice("measures", protocol.measures, _DETECTORS)]
    return detector(as_state(state), protocol.theta, quadrature_scale(vacuum_variance))


def _photon_counter(state: State, theta: float, scale: float) -> Distribution:
    return from_atoms(np.arange(len(state.populations), dtype=float), state.populations)


def _homodyne(state: State, theta: float, scale: float) -> Distribution:
    return _marginal(_turned(state, theta), scale, 0.0)


def _heterodyne(state: State, theta: float, scale: float) -> ComplexDistribution:
    """Each part is the quadrature with the vacuum's variance added."""
    real, imag = (_marginal(_turned(state, t), scale, 0.5) for t in (theta, theta + np.pi / 2))
    return ComplexDistribution(real, imag, lambda: _q_series(_turned(state, theta), scale))


_DETECTORS: dict[str, Callable[[State, float, float], AnyDistribution]] = {
    QUADRATURE: _homodyne,
    AMPLITUDE: _heterodyne,
    PHOTON_NUMBER: _photon_counter,
}


def _turned(state: State, theta: float) -> np.ndarray:
    """F of the state whose x is this one's x_θ."""
    factor = truncated_factor(state, int(np.argmax(weight_beyond(state.populations) < 1e-13)))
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
    n = np.arange(levels)
    alpha = alpha[..., None]
    size = (
        scipy.special.xlogy(n, abs(alpha)) - abs(alpha) ** 2 / 2 - scipy.special.gammaln(n + 1) / 2
    )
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
