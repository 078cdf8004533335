"""Minimising over states of limited rank, ρ = F F†.

The problem is not convex. Damped Newton steps lead from the full-rank optimum's leading
eigenvectors to the nearest minimum, and the gap is the Newton estimate of the distance to that one.
"""

from __future__ import annotations

import numpy as np

from ...model.hermitian import to_matrix, to_vector
from .objectives import Objective
from .solver import Solution


def _leading_factor(rho: np.ndarray, rank: int) -> np.ndarray:
    sizes, vectors = np.linalg.eigh(rho)
    factor = np.ascontiguousarray(vectors[:, -rank:] * np.sqrt(np.maximum(sizes[-rank:], 1e-12)))
    return factor / np.linalg.norm(factor)


def _expansion(
    objective: Objective, matrices: np.ndarray, factor: np.ndarray
) -> tuple[float, np.ndarray, np.ndarray, np.ndarray]:
    """By the real and imaginary parts of F: value, gradient, the data's Hessian, and the rest."""
    cutoff, rank = factor.shape
    probabilities = objective.effects @ to_vector(factor @ factor.conj().T)
    value, slope, curvature = objective.derivatives(probabilities)
    moved = (matrices.reshape(-1, cutoff) @ factor).reshape(len(matrices), -1)
    jacobian = 2 * (moved - np.outer(probabilities, factor)).view(float)
    dual = to_matrix(slope @ objective.effects) - slope @ probabilities * np.eye(cutoff)
    dual = 2 * np.kron(dual, np.eye(rank))
    bending = np.kron(dual.real, np.eye(2)) + np.kron(dual.imag, [[0, -1], [1, 0]])
    return value, slope @ jacobian, (jacobian.T * curvature) @ jacobian, bending


def _inverse_sizes(hessian: np.ndarray) -> np.ndarray:
    """The inverse with every curvature made positive, so that a step goes downhill."""
    sizes, vectors = np.linalg.eigh(hessian)
    return (vectors / (abs(sizes) + 1)) @ vectors.T


def solve_low_rank(
    objective: Objective, start: np.ndarray, rank: int, tolerance: float, max_iterations: int
) -> Solution:
    factor, matrices = _leading_factor(start, rank), to_matrix(objective.effects)
    iterations = 0
    while True:
        value, gradient, information, bending = _expansion(objective, matrices, factor)
        step = -_inverse_sizes(information + bending) @ gradient
        gap = float(-step @ gradient)
        if gap <= tolerance or iterations == max_iterations:
            break
        for length in 0.5 ** np.arange(40):
            trial = factor + length * step.view(complex).reshape(factor.shape)
            trial /= np.linalg.norm(trial)
            reached = objective.derivatives(objective.effects @ to_vector(trial @ trial.conj().T))
            if reached[0] < value - 0.1 * length * gap:
                break
        else:
            break
        factor, iterations = trial, iterations + 1
    return Solution(factor @ factor.conj().T, gap, gap <= tolerance)


def low_rank_parameters(objective: Objective, rho: np.ndarray, rank: int) -> float:
    """The degrees of freedom that the fit takes, as in `solver.uncertainty`."""
    factor = _leading_factor(rho, rank)
    _, _, information, bending = _expansion(objective, to_matrix(objective.effects), factor)
    most = 2 * factor.size - rank**2 - 1
    return min(float(np.vdot(_inverse_sizes(information + bending), information)), most)
