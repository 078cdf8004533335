"""Fits that pay a price for the mean of an operator T.

The state σ that minimises −log-likelihood + price·tr(Tσ) is the likeliest of all those with its own
tr(Tσ). Varying the price thus traces the profile likelihood, one convex problem at a time.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from ...model.hermitian import to_vector
from .objectives import Likelihood, Objective
from .solver import Solution, solve

_TOLERANCE = 0.01  # nats
_MOST_ITERATIONS = 200


@dataclass(frozen=True, eq=False)
class _Priced(Likelihood):
    """Its last row of `effects` is T, which no shot has seen."""

    price: float = 0.0

    def derivatives(self, probabilities: np.ndarray) -> tuple[float, np.ndarray, np.ndarray]:
        value, slope, curvature = super().derivatives(probabilities)
        slope[-1] = self.price
        return value + self.price * float(probabilities[-1]), slope, curvature

    def longest_step(self, probabilities: np.ndarray, change: np.ndarray) -> float:
        return super().longest_step(np.append(probabilities[:-1], 1.0), change)


def priced_fit(likelihood: Objective, operator: np.ndarray, price: float) -> Solution:
    """The σ that minimises −log-likelihood + price·tr(operator·σ); the price may be negative."""
    priced = _Priced(
        np.vstack([likelihood.effects, to_vector(operator)]),
        np.append(likelihood.counts, 0.0),
        np.append(likelihood.setting, likelihood.setting[-1]),
        price,
    )
    return solve(priced, _TOLERANCE, _MOST_ITERATIONS)
