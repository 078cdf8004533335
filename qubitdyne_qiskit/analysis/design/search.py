"""Descending a merit by the angles, or by the weights."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.optimize import minimize

from ..._support.progress import Advance
from ...model.round_models import Noise
from ...protocols.couplings import Coupling
from ...protocols.filters import build_filter
from ...protocols.swaps import Homodyne
from .gradients import Merit, RoundFamily

_SMALLEST_ANGLE = 1e-3
# A descent may touch this many entries of effects, which takes about a second. Counting work, and
# not time, keeps the result the same on every run.
_WORK = 6e7


@dataclass(frozen=True)
class Search:
    family: RoundFamily
    merit: Merit
    noise: Noise
    filter: str
    advance: Advance

    def weights(self, angles: np.ndarray) -> np.ndarray:
        return build_filter(Homodyne(Coupling(angles)), self.filter, noise=self.noise).weights

    def effects(self, angles: np.ndarray, weights: np.ndarray | None = None) -> np.ndarray:
        weights = self.weights(angles) if weights is None else weights
        return self.family.effects(self.merit.frequencies, angles, weights)

    def value(self, angles: np.ndarray) -> float:
        return self.merit(self.effects(angles))[0]

    def best_angles(self, start: np.ndarray) -> np.ndarray:
        def cost(logarithms: np.ndarray) -> tuple[float, np.ndarray]:
            angles = np.exp(logarithms)
            weights = self.weights(angles)
            value, by_angle, by_weight = self.family.gradient(self.merit, angles, weights)
            moved = [self.weights(each) for each in angles - 1e-7 * np.eye(len(angles))]
            return value, angles * (by_angle + (weights - moved) @ by_weight / 1e-7)

        limits = np.log([min(_SMALLEST_ANGLE, self.family.max_angle), self.family.max_angle])
        found = self._descend(cost, np.clip(np.log(start), *limits), limits)
        return np.minimum(np.exp(found), self.family.max_angle)

    def best_weights(self, angles: np.ndarray) -> np.ndarray:
        start = self.weights(angles)

        def cost(factors: np.ndarray) -> tuple[float, np.ndarray]:
            value, _, by_weight = self.family.gradient(self.merit, angles, factors * start)
            return value, by_weight * start

        return start * self._descend(cost, np.ones(len(start)), np.array([0, 4]))

    def _descend(self, cost: Any, start: np.ndarray, limits: np.ndarray) -> np.ndarray:
        work = len(start) * self.family.size * len(self.merit.frequencies)
        steps = int(np.clip(_WORK / work, 3, 60))
        options = {"maxfun": steps, "maxiter": steps, "ftol": 1e-6, "gtol": 1e-7}
        found = minimize(
            cost, start, jac=True, method="L-BFGS-B", bounds=[limits] * len(start), options=options
        )
        self.advance(1)
        return found.x
