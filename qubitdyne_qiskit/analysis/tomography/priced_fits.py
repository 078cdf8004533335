"""Fits that pay a price for the mean of an operator T.

The state σ that minimises −log-likelihood + price·tr(Tσ) is the likeliest of all those with its own
tr(Tσ). Varying the price thus traces the profile likelihood, one convex problem at a time.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from .objectives import Likelihood, Objective
from .solver import Solution, solve

_TOLERANCE = 0.01  # nats
_MOST_ITERATIONS = 200


@dataclass(frozen=True, eq=False)
class _Priced(Likelihood):
    """The `plain` likelihood, with T as a last outcome that no shot has seen."""

    plain: Objective
    priced: np.ndarray
    price: float

    def probabilities(self, rho: np.ndarray) -> np.ndarray:
        return np.append(self.plain.probabilities(rho), np.vdot(self.priced, rho).real)

    def operator(self, weights: np.ndarray) -> np.ndarray:
        return self.plain.operator(weights[:-1]) + weights[-1] * self.priced

    def hessian(self, curvature: np.ndarray, directions: np.ndarray | None = None) -> np.ndarray:
        return self.plain.hessian(curvature[:-1], directions)

    def derivatives(self, probabilities: np.ndarray) -> tuple[float, np.ndarray, np.ndarray]:
        value, slope, curvature = super().derivatives(probabilities)
        slope[-1] = self.price
        return value + self.price * float(probabilities[-1]), slope, curvature

    def longest_step(self, probabilities: np.ndarray, change: np.ndarray) -> float:
        return super().longest_step(np.append(probabilities[:-1], 1.0), change)


def priced_fit(likelihood: Objective, operator: np.ndarray, price: float) -> Solution:
    """The σ that minimises −log-likelihood + price·tr(operator·σ); the price may be negative."""
    priced = _Priced(
        likelihood.effects,
        np.append(likelihood.counts, 0.0),
        np.append(likelihood.setting, likelihood.setting[-1]),
        likelihood,
        operator,
        price,
    )
    return solve(priced, _TOLERANCE, _MOST_ITERATIONS)
