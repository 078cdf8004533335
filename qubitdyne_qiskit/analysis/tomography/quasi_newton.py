"""L-BFGS on a factor of ρ = F F†. A step costs two products with the effects."""

from __future__ import annotations

from collections.abc import Callable, Iterator

import numpy as np
from scipy.linalg.blas import dtrsv

from ...model.hermitian import to_matrix, to_vector
from .objectives import Objective

_STRETCH, _MEMORY = 16, 48

Scaling = Callable[[np.ndarray], np.ndarray]


def quasi_newton_steps(objective: Objective) -> Iterator[np.ndarray]:
    """Ever better states, one for each stretch of steps, until a step fails."""
    effects, samples, identity = objective.effects, objective.counts.sum(), np.eye(objective.cutoff)

    def evaluate(factor: np.ndarray) -> tuple[float, np.ndarray, np.ndarray]:
        """For each sample: the value, half its gradient, and the gradient by ρ less its mean."""
        state = to_vector(factor @ factor.conj().T)
        trace = state @ identity.ravel()
        probabilities = effects @ (state / trace)
        value, slope, _ = objective.derivatives(probabilities)
        dual = (to_matrix(slope @ effects) - slope @ probabilities * identity) / (samples * trace)
        return value / samples, (dual @ factor).ravel().view(float), dual

    factor = identity.astype(complex) / np.sqrt(len(identity))
    value, gradient, dual = evaluate(factor)
    steps, changes = np.empty((2, _MEMORY, 2 * identity.size))
    kept, warm = 0, False
    while True:
        scaled = _scaling(factor, dual)
        for _ in range(_STRETCH):
            step = -_inverse_hessian(gradient, steps[:kept], changes[:kept], scaled)
            for _ in range(6):
                moved = factor + step.view(complex).reshape(identity.shape)
                if (reached := evaluate(moved))[0] <= value + 1e-14 * abs(value):
                    break
                step /= 4
            else:
                yield factor @ factor.conj().T / np.vdot(factor, factor).real
                return
            if (change := reached[1] - gradient) @ step > 0:
                if kept == _MEMORY:
                    kept //= 2
                    steps[:kept], changes[:kept] = steps[kept:], changes[kept:]
                steps[kept], changes[kept] = step, change
                kept += 1
            factor, (value, gradient, dual) = moved, reached
        kept, warm = kept * warm, True  # the curvature far from the optimum would mislead
        yield factor @ factor.conj().T / np.vdot(factor, factor).real


def _scaling(factor: np.ndarray, dual: np.ndarray) -> Scaling:
    """A first guess at the inverse Hessian.

    Between eigenvectors of the dual and of F†F, the curvature is roughly the sum of their
    eigenvalues. That is too low where an outcome is rare, so only its square root is trusted,
    within limits that were tuned on the states of `benchmarks/tomography.py`.
    """
    (pressures, left), (sizes, right) = map(np.linalg.eigh, (dual, factor.conj().T @ factor))
    curvature = np.sqrt(np.minimum(abs(pressures), 0.03)[:, None] + abs(sizes) + 1e-3)
    from_left, from_right = left.conj().T, right.conj().T

    def scaled(vector: np.ndarray) -> np.ndarray:
        turned = from_left @ vector.view(complex).reshape(factor.shape) @ right
        return (left @ (turned / curvature) @ from_right).ravel().view(float)

    return scaled


def _inverse_hessian(
    gradient: np.ndarray, steps: np.ndarray, changes: np.ndarray, scaled: Scaling
) -> np.ndarray:
    """Times the gradient, in Byrd, Nocedal and Schnabel's compact form, which has no loop."""
    if not len(steps):
        return 0.5 * scaled(gradient)
    products = steps @ changes.T
    first = dtrsv(products, steps @ gradient)
    size = products[-1, -1] / (changes[-1] @ scaled(changes[-1]))
    guess = size * scaled(gradient - first @ changes)
    return guess + dtrsv(products, products.diagonal() * first - changes @ guess, trans=1) @ steps
