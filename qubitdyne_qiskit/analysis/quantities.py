"""Numbers that describe a density matrix ρ in the Fock basis, of shape (cutoff, cutoff)."""

from __future__ import annotations

import numpy as np
from scipy.special import eval_genlaguerre, gammaln, xlogy

from ..model.channels import loss_channel
from ..model.operators import hermite_functions
from ..model.states import StateLike, as_state


def fidelity(rho: np.ndarray, state: StateLike) -> float:
    """The squared fidelity. What `state` has beyond ρ's cutoff counts against it."""
    return fidelity_to_factor(rho, as_state(state).factor[: len(rho)])


def fidelity_to_factor(rho: np.ndarray, factor: np.ndarray) -> float:
    """Uhlmann's (tr √(F†ρF))², to the state FF†. F may have fewer rows than ρ."""
    overlaps = np.linalg.eigvalsh(factor.conj().T @ rho[: len(factor), : len(factor)] @ factor)
    return min(float(np.sqrt(overlaps[overlaps > 1e-15]).sum() ** 2), 1.0)


def purity(rho: np.ndarray) -> float:
    """tr ρ²."""
    return min(float(np.vdot(rho, rho).real), 1.0)


def photon_distribution(rho: np.ndarray) -> np.ndarray:
    """⟨n|ρ|n⟩, with shape (cutoff,)."""
    return np.maximum(rho.diagonal().real, 0)


def mean_photons(rho: np.ndarray) -> float:
    """Σ n·⟨n|ρ|n⟩."""
    return float(photon_distribution(rho) @ np.arange(len(rho)))


def parity(rho: np.ndarray) -> float:
    """Σ (−1)ⁿ⟨n|ρ|n⟩, which is π·W(0, 0)."""
    return float(photon_distribution(rho) @ (-1) ** np.arange(len(rho)))


def top_weight(rho: np.ndarray) -> float:
    """In the last two levels, since a state of one parity leaves every other level empty."""
    levels = 2 if len(rho) > 6 else 1
    return float(photon_distribution(rho)[-levels:].sum())


def after_loss(rho: np.ndarray, probability: float) -> np.ndarray:
    """Σ_k L_k ρ L_k†, when each photon is lost with this probability."""
    loss = loss_channel(probability, len(rho))
    return (loss @ rho @ loss.swapaxes(1, 2)).sum(axis=0)


def wigner(rho: np.ndarray, x: np.ndarray, p: np.ndarray) -> np.ndarray:
    """W at vacuum variance 1/2, with shape (len(p), len(x))."""
    import qutip

    return qutip.wigner(qutip.Qobj(rho), x, p, g=np.sqrt(2))


def wigner_everywhere(rho: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """A grid that resolves every state within the cutoff, and W on it, indexed [p, x].

    W(x, p) = (1/π) ∫ ⟨x − y|ρ|x + y⟩ exp(2ipy) dy. With x and y on one even grid that is a product
    of matrices, which a bootstrap can afford where it cannot afford `wigner`.
    """
    turning_point = np.sqrt(2 * len(rho) + 1)
    step = min(0.45 / turning_point, 0.06)
    half = int((turning_point + 1.5) / step)
    places = np.arange(-half, half + 1)
    grid = step * places

    offsets = np.arange(half + int(2 / step))[:, None]
    reach = half + len(offsets)
    functions = hermite_functions(len(rho), step * np.arange(-reach, reach + 1))
    in_position = functions.T @ rho @ functions
    chords = in_position[reach + places - offsets, reach + places + offsets]
    # Negative y gives the complex conjugate, so each positive one counts twice.
    chords[1:] *= 2
    angles = 2 * np.outer(grid, step * offsets)
    return grid, step / np.pi * (np.cos(angles) @ chords.real - np.sin(angles) @ chords.imag)


def wigner_negativity(rho: np.ndarray) -> float:
    """∫ max(−W, 0) dx dp."""
    grid, values = wigner_everywhere(rho)
    return float(np.maximum(-values, 0).sum() * (grid[1] - grid[0]) ** 2)


def wigner_kernel(point: complex, cutoff: int) -> np.ndarray:
    """The operator whose mean is W at x + ip = `point`: D(β)·(−1)ⁿ/π, with β = √2·point.

    For m ≥ n, ⟨m|D(β)|n⟩ = √(n!/m!) β^(m − n) exp(−|β|²/2) L_n^(m − n)(|β|²).
    """
    size = 2 * abs(point) ** 2
    m, n = np.tril_indices(cutoff)
    logarithm = (gammaln(n + 1) - gammaln(m + 1) + xlogy(m - n, size) - size) / 2
    phase = (-1) ** n * np.exp(1j * (m - n) * np.angle(point))
    elements = phase * np.exp(logarithm) * eval_genlaguerre(n, m - n, size) / np.pi
    kernel = np.zeros((cutoff, cutoff), complex)
    kernel[m, n] = elements
    kernel[n, m] = elements.conj()
    return kernel
