"""A primal-dual interior-point method, with Nesterov-Todd scaling and Mehrotra's corrector.

It takes about ten steps however ill-conditioned the problem is, each costing cutoff⁶.
"""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np
from scipy.linalg import LinAlgError, cho_factor, cho_solve

from ...model.hermitian import to_matrix, to_vector
from .objectives import Objective

_TO_BOUNDARY = 0.98


def interior_steps(objective: Objective, tolerance: float) -> Iterator[np.ndarray]:
    """Ever better states, until rounding errors catch up."""
    effects, cutoff = objective.effects, objective.cutoff
    rho = np.eye(cutoff, dtype=complex) / cutoff
    dual = np.eye(cutoff, dtype=complex) * objective.counts.sum()
    while True:
        probabilities = effects @ to_vector(rho)
        _, slope, curvature = objective.derivatives(probabilities)
        try:
            newton = _Newton(rho, dual, to_matrix(slope @ effects), hessian_of(effects, curvature))
        except LinAlgError:
            return
        change, dual_change, length = newton.step(floor=0.1 * tolerance / cutoff)
        length = min(length, objective.longest_step(probabilities, effects @ to_vector(change)))
        rho, dual = rho + length * change, dual + length * dual_change
        yield rho


def hessian_of(effects: np.ndarray, curvature: np.ndarray) -> np.ndarray:
    weighted = effects[curvature > 0] * np.sqrt(curvature[curvature > 0, None])
    return weighted.T @ weighted


def sandwich(left: np.ndarray, right: np.ndarray) -> np.ndarray:
    """The matrix of X → left·X·right† on `to_vector`, for terms whose sum keeps X Hermitian."""
    tensor = left[:, None, :, None] * right.conj()[:, None, :]
    return (tensor.real + tensor.imag.swapaxes(2, 3)).reshape(left.size, left.size)


class _Newton:
    """One iteration's linear system, in the basis where ρ and its dual are one diagonal matrix."""

    def __init__(
        self, rho: np.ndarray, dual: np.ndarray, gradient: np.ndarray, hessian: np.ndarray
    ) -> None:
        root, dual_root = np.linalg.cholesky(rho), np.linalg.cholesky(dual)
        left, self.diagonal, _ = np.linalg.svd(dual_root.conj().T @ root)
        self.scaling = (dual_root @ left / np.sqrt(self.diagonal)).conj().T
        metric = self.scaling.conj().T @ self.scaling
        hessian += sandwich(metric, metric)
        # Directions that the data do not fix would otherwise drown in rounding errors.
        hessian.flat[:: len(hessian) + 1] *= 1 + 1e-14
        self.factor = cho_factor(hessian.T, overwrite_a=True, check_finite=False)
        self.identity = np.eye(len(rho))
        self.along_trace = cho_solve(self.factor, self.identity.ravel(), check_finite=False)
        # A multiple of the identity moves nothing, and is better left out of the sums.
        self.gradient = gradient - np.vdot(rho, gradient).real * self.identity

    def _direction(self, aim: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The change of ρ, and the scaled changes of ρ and the dual, which add up to `aim` − Λ."""
        pull = self.scaling.conj().T @ aim @ self.scaling - self.gradient
        free = cho_solve(self.factor, to_vector(pull), check_finite=False)
        trace = self.identity.ravel()
        change = to_matrix(free - self.along_trace * (trace @ free) / (trace @ self.along_trace))
        scaled = self.scaling @ change @ self.scaling.conj().T
        return change, scaled, aim - np.diag(self.diagonal) - scaled

    def _length(self, *scaled_changes: np.ndarray) -> float:
        norms = np.sqrt(np.outer(self.diagonal, self.diagonal))
        fall = -np.linalg.eigvalsh(np.array(scaled_changes) / norms).min()
        return float(_TO_BOUNDARY / max(fall, _TO_BOUNDARY))

    def step(self, floor: float) -> tuple[np.ndarray, np.ndarray, float]:
        """The changes of ρ and the dual, and how much of them keeps both positive."""
        here, barrier = np.diag(self.diagonal), np.mean(self.diagonal**2)
        _, primal, dual = self._direction(0 * here)
        length = self._length(primal, dual)
        reached = np.vdot(here + length * primal, here + length * dual).real / len(here)
        target = max(barrier * (reached / barrier) ** 2, floor)
        aim = 2 * target * self.identity - length * (primal @ dual + dual @ primal)
        change, primal, dual = self._direction(aim / np.add.outer(self.diagonal, self.diagonal))
        return change, self.scaling.conj().T @ dual @ self.scaling, self._length(primal, dual)
