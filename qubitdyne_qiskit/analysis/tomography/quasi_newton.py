"""L-BFGS on a square factor of ρ = F F†/tr(F F†). A step costs two products with the effects."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np
from scipy.linalg.blas import dtrsv

from .objectives import Objective

_STRETCH = 16
_MEMORY = 48
_TRIALS = 6

Scaling = Callable[[np.ndarray], np.ndarray]


class _Point(NamedTuple):
    """The objective for each sample, at one factor.

    Attributes:
        dual: The gradient by ρ less its mean, Z = (G − tr(Gρ))/tr(F F†).
        gradient: Z F, which is half the gradient by the real and imaginary parts of F.
    """

    factor: np.ndarray
    rho: np.ndarray
    value: float
    dual: np.ndarray
    gradient: np.ndarray


def quasi_newton_steps(objective: Objective) -> Iterator[np.ndarray]:
    """Ever better states, one for each stretch of steps, until a step fails."""
    identity = np.eye(objective.cutoff)
    samples = objective.samples

    def evaluate(factor: np.ndarray) -> _Point:
        trace = np.vdot(factor, factor).real
        rho = factor @ factor.conj().T / trace
        probabilities = objective.probabilities(rho)
        value, slope, _ = objective.derivatives(probabilities)
        dual = (objective.operator(slope) - slope @ probabilities * identity) / (samples * trace)
        return _Point(factor, rho, value / samples, dual, (dual @ factor).ravel().view(float))

    point = evaluate(identity.astype(complex) / np.sqrt(len(identity)))
    history = _History(2 * identity.size)
    far_from_optimum = True
    while True:
        scaled = _scaling(point.factor, point.dual)
        for _ in range(_STRETCH):
            step = -history.inverse_hessian_times(point.gradient, scaled)
            for _ in range(_TRIALS):
                reached = evaluate(point.factor + step.view(complex).reshape(identity.shape))
                if reached.value <= point.value + 1e-14 * abs(point.value):
                    break
                step /= 4
            else:
                yield point.rho
                return
            history.add(step, reached.gradient - point.gradient)
            point = reached
        if far_from_optimum:  # the curvature there would mislead
            history = _History(2 * identity.size)
            far_from_optimum = False
        yield point.rho


def _scaling(factor: np.ndarray, dual: np.ndarray) -> Scaling:
    """A first guess at the inverse Hessian.

    Between eigenvectors of the dual and of F†F, the curvature is roughly the sum of their
    eigenvalues. That is too low where an outcome is rare, so only its square root is trusted,
    within limits that were tuned on the states of `benchmarks/tomography.py`.
    """
    pressures, left = np.linalg.eigh(dual)
    sizes, right = np.linalg.eigh(factor.conj().T @ factor)
    curvature = np.sqrt(np.minimum(abs(pressures), 0.03)[:, None] + abs(sizes) + 1e-3)
    from_left = left.conj().T
    from_right = right.conj().T

    def scaled(vector: np.ndarray) -> np.ndarray:
        turned = from_left @ vector.view(complex).reshape(factor.shape) @ right
        return (left @ (turned / curvature) @ from_right).ravel().view(float)

    return scaled


class _History:
    """The latest steps S and the gradient's changes Y, in rows."""

    def __init__(self, size: int) -> None:
        self.steps = np.empty((_MEMORY, size))
        self.changes = np.empty((_MEMORY, size))
        self.kept = 0

    def add(self, step: np.ndarray, change: np.ndarray) -> None:
        if change @ step <= 0:
            return
        if self.kept == _MEMORY:
            self.kept //= 2
            self.steps[: self.kept] = self.steps[self.kept :]
            self.changes[: self.kept] = self.changes[self.kept :]
        self.steps[self.kept] = step
        self.changes[self.kept] = change
        self.kept += 1

    def inverse_hessian_times(self, gradient: np.ndarray, scaled: Scaling) -> np.ndarray:
        """In Byrd, Nocedal and Schnabel's compact form, which has no loop.

        With R the upper triangle of S Yᵀ and D its diagonal:

            first = R⁻¹ S·gradient
            guess = size·scaled(gradient − Yᵀ·first)
            result = guess + Sᵀ R⁻ᵀ (D·first − Y·guess)
        """
        if not self.kept:
            return 0.5 * scaled(gradient)
        steps = self.steps[: self.kept]
        changes = self.changes[: self.kept]
        products = steps @ changes.T
        first = dtrsv(products, steps @ gradient)
        size = products[-1, -1] / (changes[-1] @ scaled(changes[-1]))
        guess = size * scaled(gradient - first @ changes)
        second = dtrsv(products, products.diagonal() * first - changes @ guess, trans=1)
        return guess + second @ steps
