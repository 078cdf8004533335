"""Minimising a convex objective over density matrices.

The method is a primal-dual interior point with Nesterov-Todd scaling and Mehrotra's predictor and
corrector. It stops on the bound f(ρ) − min f ≤ tr(Gρ) − λ_min(G), where G is the gradient, which
holds for any convex f and owes nothing to how ρ was found.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy.linalg import LinAlgError, cho_factor, cho_solve

from ..._support.progress import Advance
from ..recursion import to_matrix, to_vector
from .objectives import Objective

_TO_BOUNDARY = 0.98
# The bound cannot be computed more finely than this many nats for each sample.
_RESOLUTION = 1e-9


@dataclass(frozen=True, eq=False)
class Solution:
    """A state, and how many nats above the minimum it can be at most."""

    rho: np.ndarray
    gap: float
    converged: bool
    iterations: int


def solve(
    objective: Objective, tolerance: float, max_iterations: int, advance: Advance = lambda _: None
) -> Solution:
    effects, samples = objective.effects, objective.counts.sum()
    cutoff = round(effects.shape[1] ** 0.5)
    tolerance = max(tolerance, _RESOLUTION * samples)
    rho, dual = np.eye(cutoff, dtype=complex) / cutoff, np.eye(cutoff, dtype=complex) * samples
    best, best_gap = rho, np.inf
    for iteration in range(max_iterations + 1):
        probabilities = effects @ to_vector(rho)
        _, slope, curvature = objective.derivatives(probabilities)
        gradient = to_matrix(slope @ effects)
        gap = max(slope @ probabilities - np.linalg.eigvalsh(gradient)[0], 0.0)
        if gap < best_gap:
            best, best_gap = rho, gap
        if gap <= tolerance or iteration == max_iterations:
            break
        try:
            newton = _Newton(rho, dual, gradient, _hessian(effects, curvature))
        except LinAlgError:  # rounding errors have caught up
            break
        change, dual_change, length = newton.step(floor=0.1 * tolerance / cutoff)
        length = min(length, objective.longest_step(probabilities, effects @ to_vector(change)))
        rho, dual = rho + length * change, dual + length * dual_change
        advance(1)
    best = (best + best.conj().T) / (2 * np.trace(best).real)
    return Solution(best, float(best_gap), bool(best_gap <= tolerance), iteration)


def _hessian(effects: np.ndarray, curvature: np.ndarray) -> np.ndarray:
    weighted = effects[curvature > 0] * np.sqrt(curvature[curvature > 0, None])
    return weighted.T @ weighted


def _sandwich(left: np.ndarray, right: np.ndarray) -> np.ndarray:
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
        hessian += _sandwich(metric, metric)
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


def fitted_parameters(objective: Objective, rho: np.ndarray) -> float:
    """How many degrees of freedom the fit takes from the data.

    This is the trace of its response to them. A direction counts for less than one where
    positivity holds it back, and for nothing where the data do not fix it.
    """
    probabilities = objective.effects @ to_vector(rho)
    _, slope, curvature = objective.derivatives(probabilities)
    sizes, vectors = np.linalg.eigh(to_matrix(slope @ objective.effects))
    dual = (vectors * (sizes - sizes[0])) @ vectors.conj().T
    sizes, vectors = np.linalg.eigh(rho)
    inverse = (vectors / np.maximum(sizes, 1e-9)) @ vectors.conj().T
    hessian = _hessian(objective.effects, curvature)
    # The identity keeps unfixed directions within the set of states.
    stiffness = _sandwich(inverse, dual) + _sandwich(dual, inverse) + np.eye(rho.size)
    return max(float(np.trace(np.linalg.solve(hessian + stiffness, hessian))) - 1, 0.0)
