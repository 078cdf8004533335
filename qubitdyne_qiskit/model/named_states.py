"""The standard states of a cavity, from their closed forms."""

from __future__ import annotations

import math
from collections.abc import Sequence

import numpy as np

from .checks import MAX_CUTOFF, check_array, check_complex, check_integer, check_real
from .operators import hermite_functions
from .states import State
from .units import check_phase

_LEVELS = 2 * MAX_CUTOFF


def fock(n: int) -> State:
    """The number state |n⟩.

    Returns:
        A pure `State`.

    Example:
        >>> qd.fock(2).populations
        array([0., 0., 1.])
    """
    n = check_integer("n", n, 0, MAX_CUTOFF - 1)
    return State(np.eye(n + 1)[:, -1:], _label("fock", n))


def coherent(alpha: complex) -> State:
    """The coherent state |α⟩ = exp(−|α|²/2) Σ αⁿ|n⟩/√n!, centred on x + ip = √2 α.

    Returns:
        A pure `State`.

    Example:
        >>> round(qd.coherent(1 + 1j).mean_photons, 6)
        2.0
    """
    alpha = _check_amplitude(alpha)
    return State(_gaussian_amplitudes(alpha)[:, None], _label("coherent", alpha))


def cat(alpha: complex, phase: float | str = 0.0) -> State:
    """|α⟩ + e^{i·phase}|−α⟩, normalised. Phase 0 is the even cat and π the odd one.

    Returns:
        A pure `State`.

    Example:
        >>> qd.cat(2, phase=np.pi).populations[:4].round(3)
        array([0.   , 0.147, 0.   , 0.391])
    """
    alpha = _check_amplitude(alpha)
    phase = check_phase("phase", phase)
    parity_weights = np.array([np.cos(phase / 2), -1j * np.sin(phase / 2)])
    parity_weights[abs(parity_weights) < 1e-15] = 0
    amplitudes = _gaussian_amplitudes(alpha) * np.resize(parity_weights, _LEVELS)
    if not amplitudes.any():
        raise ValueError("alpha must not be 0 for an odd cat; its limit is fock(1)")
    return State(amplitudes[:, None], _label("cat", alpha, phase=phase))


def squeezed(r: float, phase: float | str = 0.0, alpha: complex = 0.0) -> State:
    """D(α) S(ξ)|0⟩ with S(ξ) = exp((ξ* a² − ξ a†²)/2) and ξ = r e^{i·phase}.

    The quadrature at θ = phase/2 has variance e^{−2r}/2.

    Returns:
        A pure `State`.

    Example:
        >>> round(qd.squeezed(0.5).mean_photons, 4)  # sinh² r
        0.2715
    """
    r = check_real("r", r, -3, 3)
    phase = check_phase("phase", phase)
    alpha = _check_amplitude(alpha)
    amplitudes = _gaussian_amplitudes(alpha, np.tanh(r) * np.exp(1j * phase))
    return State(amplitudes[:, None], _label("squeezed", r, phase=phase, alpha=alpha))


def thermal(mean_photons: float) -> State:
    """The thermal state, with populations proportional to (n̄/(n̄ + 1))ⁿ.

    Returns:
        A mixed `State`.

    Example:
        >>> qd.thermal(1).populations[:3].round(3)
        array([0.5  , 0.25 , 0.125])
    """
    mean = check_real("mean_photons", mean_photons, 0, MAX_CUTOFF)
    populations = (mean / (mean + 1)) ** np.arange(_LEVELS)
    return State(np.diag(np.sqrt(populations[populations > 1e-18])), _label("thermal", mean))


def binomial(logical: int | Sequence[complex] = 0, order: int = 1, spacing: int = 1) -> State:
    """A binomial code state, Σ_p √C(order + 1, p) |p (spacing + 1)⟩.

    Even p make logical 0 and odd p logical 1 (Michael et al., Phys. Rev. X 6, 031006). The
    defaults give the smallest code, (|0⟩ + |4⟩)/√2 and |2⟩.

    Args:
        logical: 0, 1, or the amplitudes of the two code words.
        order: The code's N.
        spacing: The code's S.

    Returns:
        A pure `State`.

    Example:
        >>> qd.binomial(0).populations.round(3)
        array([0.5, 0. , 0. , 0. , 0.5])
    """
    order = check_integer("order", order, 0, MAX_CUTOFF)
    spacing = check_integer("spacing", spacing, 0, (MAX_CUTOFF - 1) // (order + 1) - 1)
    words = np.zeros((_LEVELS, 2))
    for p in range(order + 2):
        words[p * (spacing + 1), p % 2] = math.sqrt(math.comb(order + 1, p))
    return _encode(words, logical, f"binomial({logical}, order={order}, spacing={spacing})")


def gkp(delta: float, logical: int | Sequence[complex] = 0) -> State:
    """A finite-energy square GKP state, exp(−Δ² n) Σ_s |x = (2s + logical)√π⟩.

    Args:
        delta: Δ. Each peak has variance close to Δ²/2, and n̄ is close to 1/(2Δ²) − 1/2.
        logical: 0, 1, or the amplitudes of the two normalised code words.

    Returns:
        A pure `State`.

    Example:
        >>> round(qd.gkp(0.3).mean_photons, 1)
        5.1
    """
    delta = check_real("delta", delta, 0.05, 2)
    peaks = np.arange(-28, 28)
    comb = hermite_functions(_LEVELS, np.sqrt(np.pi) * peaks)
    words = np.stack([comb[:, peaks % 2 == word].sum(axis=1) for word in (0, 1)], axis=1)
    words[1::2] = 0  # both combs are even in x
    words *= np.exp(-(delta**2) * np.arange(_LEVELS))[:, None]
    return _encode(words, logical, f"gkp({delta:g}, {logical})")


def _encode(words: np.ndarray, logical: int | Sequence[complex], label: str) -> State:
    if np.ndim(logical) == 0:
        amplitudes = np.eye(2)[check_integer("logical", logical, 0, 1)]
    else:
        amplitudes = check_array("logical", logical, complex)
        if amplitudes.shape != (2,) or not amplitudes.any():
            raise ValueError(f"logical must be 0, 1 or two amplitudes, not both 0; got {logical}")
    return State((words / np.linalg.norm(words, axis=0)) @ amplitudes[:, None], label)


def _check_amplitude(alpha: complex) -> complex:
    alpha = check_complex("alpha", alpha)
    if abs(alpha) > math.sqrt(MAX_CUTOFF):
        raise ValueError(
            f"alpha of size {abs(alpha):g} needs more than {MAX_CUTOFF} Fock levels, "
            "the largest cutoff; use a smaller alpha"
        )
    return alpha


def _gaussian_amplitudes(alpha: complex, squeezing: complex = 0.0) -> np.ndarray:
    """Unnormalised solution of (a + t a†)|ψ⟩ = (α + t α*)|ψ⟩, with t = `squeezing`.

    Row n reads √(n + 1) ψ_{n+1} + t √n ψ_{n−1} = eigenvalue·ψ_n.
    """
    eigenvalue = alpha + squeezing * alpha.conjugate()
    amplitudes = np.zeros(_LEVELS, complex)
    previous = 0j
    current = 1 + 0j
    for n in range(_LEVELS):
        amplitudes[n] = current
        following = (eigenvalue * current - squeezing * math.sqrt(n) * previous) / math.sqrt(n + 1)
        previous, current = current, following
    return amplitudes


def _label(name: str, first: complex, **optional: complex) -> str:
    def number(value: complex) -> str:
        return f"{value:.6g}" if value.imag else f"{value.real:.6g}"

    named = [f"{key}={number(value)}" for key, value in optional.items() if value]
    return f"{name}({', '.join([number(first), *named])})"
