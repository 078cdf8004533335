"""Numbers that describe a density matrix."""

from __future__ import annotations

from typing import Any

import numpy as np

from ..model.states import as_state


def fidelity(rho: np.ndarray, state: Any) -> float:
    """The squared Uhlmann fidelity. What `state` has beyond ρ's cutoff counts against it."""
    factor = as_state(state).factor[: len(rho)]
    overlaps = np.linalg.eigvalsh(factor.conj().T @ rho[: len(factor), : len(factor)] @ factor)
    return min(float(np.sqrt(overlaps[overlaps > 1e-15]).sum() ** 2), 1.0)


def purity(rho: np.ndarray) -> float:
    return min(float(np.vdot(rho, rho).real), 1.0)


def photon_distribution(rho: np.ndarray) -> np.ndarray:
    return np.maximum(rho.diagonal().real, 0)


def mean_photons(rho: np.ndarray) -> float:
    return float(photon_distribution(rho) @ np.arange(len(rho)))


def wigner(rho: np.ndarray, x: np.ndarray, p: np.ndarray) -> np.ndarray:
    """W at vacuum variance 1/2, with shape (len(p), len(x))."""
    import qutip

    return qutip.wigner(qutip.Qobj(rho), x, p, g=np.sqrt(2))


def wigner_negativity(rho: np.ndarray) -> float:
    """The volume under W's negative part."""
    turning_point = np.sqrt(2 * len(rho) + 1)
    step = min(0.45 / turning_point, 0.06)
    grid = np.arange(-turning_point - 1.5, turning_point + 1.5, step)
    return float(np.maximum(-wigner(rho, grid, grid), 0).sum() * step**2)
