"""Minimising over states of limited rank, ρ = F F† with F of shape (cutoff, rank).

The problem is not convex. Damped Newton steps lead from the full-rank optimum's leading
eigenvectors to the nearest minimum, and the gap is the Newton estimate of the distance to that one.
"""

from __future__ import annotations

import numpy as np

from .objectives import Objective, hessian_of
from .solver import Solution

_HALVINGS = 40


def solve_low_rank(
    objective: Objective, start: np.ndarray, rank: int, tolerance: float, max_iterations: int
) -> Solution:
    """The local minimum that is nearest to the state `start`."""
    factor = _leading_factor(start, rank)
    for iteration in range(max_iterations + 1):
        value, gradient, hessian = _expansion(objective, factor)
        step = -_downhill_inverse(hessian) @ gradient
        gap = float(-step @ gradient)
        if gap <= tolerance or iteration == max_iterations:
            break
        moved = _line_search(objective, factor, step, value, gap)
        if moved is None:
            break
        factor = moved
    return Solution(factor @ factor.conj().T, gap, gap <= tolerance)


def _leading_factor(rho: np.ndarray, rank: int) -> np.ndarray:
    sizes, vectors = np.linalg.eigh(rho)
    factor = np.ascontiguousarray(vectors[:, -rank:] * np.sqrt(np.maximum(sizes[-rank:], 1e-12)))
    return factor / np.linalg.norm(factor)


def _expansion(objective: Objective, factor: np.ndarray) -> tuple[float, np.ndarray, np.ndarray]:
    """The value, gradient and Hessian by the real and imaginary parts of F, which has norm one.

    p_i = tr(F† E_i F)/tr(F†F) has the derivative 2(E_i − p_i)F. Its second derivatives add
    2·tr(δF† Z δF) to the Hessian, with the dual Z = Σ_i slope_i·(E_i − p_i).
    """
    cutoff, rank = factor.shape
    probabilities = objective.probabilities(factor @ factor.conj().T)
    value, slope, curvature = objective.derivatives(probabilities)
    moved = objective.acting_on(factor)
    jacobian = 2 * (moved - np.outer(probabilities, factor)).view(float)
    dual = objective.operator(slope) - slope @ probabilities * np.eye(cutoff)
    on_columns = 2 * np.kron(dual, np.eye(rank))
    bending = np.kron(on_columns.real, np.eye(2)) + np.kron(on_columns.imag, [[0, -1], [1, 0]])
    return value, slope @ jacobian, hessian_of(jacobian, curvature) + bending


def _downhill_inverse(hessian: np.ndarray) -> np.ndarray:
    """The inverse with every curvature made positive, so that a step goes downhill."""
    sizes, vectors = np.linalg.eigh(hessian)
    return (vectors / (abs(sizes) + 1)) @ vectors.T


def _line_search(
    objective: Objective, factor: np.ndarray, step: np.ndarray, value: float, gain: float
) -> np.ndarray | None:
    """F after the step, halved until it keeps a tenth of the gain that it promises."""
    change = step.view(complex).reshape(factor.shape)
    for length in 0.5 ** np.arange(_HALVINGS):
        trial = factor + length * change
        trial /= np.linalg.norm(trial)
        if objective.value(trial @ trial.conj().T) < value - 0.1 * length * gain:
            return trial
    return None
