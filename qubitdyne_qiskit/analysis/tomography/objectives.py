"""What a fit minimises: a convex function of the outcomes' probabilities, in units of nats."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from .observations import Observations


@dataclass(frozen=True, eq=False)
class Objective(ABC):
    """Outcomes in rows. Those with the same `setting` share a fixed number of shots."""

    effects: np.ndarray
    counts: np.ndarray
    setting: np.ndarray

    @property
    def cutoff(self) -> int:
        return round(self.effects.shape[1] ** 0.5)

    @classmethod
    def _stacked(cls, settings: Sequence[tuple[np.ndarray, np.ndarray]]) -> Self:
        effects, counts = zip(*settings, strict=True)
        setting = np.repeat(np.arange(len(counts)), [len(each) for each in counts])
        return cls(np.concatenate(effects), np.concatenate(counts).astype(float), setting)

    @classmethod
    @abstractmethod
    def of(cls, observations: Sequence[Observations]) -> Self: ...

    @abstractmethod
    def derivatives(self, probabilities: np.ndarray) -> tuple[float, np.ndarray, np.ndarray]:
        """The value, and its first and second derivatives by each probability."""

    def longest_step(self, probabilities: np.ndarray, change: np.ndarray) -> float:
        return np.inf

    def resampled(self, rng: np.random.Generator) -> Self:
        """The same number of shots at each setting, drawn from the data with replacement."""
        parts = np.split(self.counts, np.flatnonzero(np.diff(self.setting)) + 1)
        counts = [rng.multinomial(round(part.sum()), part / part.sum()) for part in parts]
        return replace(self, counts=np.concatenate(counts).astype(float))


class Likelihood(Objective):
    """−Σ count·log p."""

    @classmethod
    def of(cls, observations: Sequence[Observations]) -> Self:
        settings = []
        for each in observations:
            if each.points is not None:
                settings.append((each.points, np.ones(len(each.points))))
            else:
                settings += [
                    (h.bins.effects[h.counts > 0], h.counts[h.counts > 0]) for h in each.histograms
                ]
        return cls._stacked(settings)

    def derivatives(self, probabilities: np.ndarray) -> tuple[float, np.ndarray, np.ndarray]:
        probabilities = np.maximum(probabilities, 1e-100)
        ratio = self.counts / probabilities
        return -float(self.counts @ np.log(probabilities)), -ratio, ratio / probabilities

    def longest_step(self, probabilities: np.ndarray, change: np.ndarray) -> float:
        # Newton's method climbs back from too small a probability by only a factor of two a step.
        fall = -(change / probabilities)[self.counts > 0].min()
        return 0.8 / fall if fall > 0 else np.inf


class LeastSquares(Objective):
    """Σ shots·(p − frequency)², divided by a typical frequency to make it about χ²/2."""

    @classmethod
    def of(cls, observations: Sequence[Observations]) -> Self:
        histograms = [histogram for each in observations for histogram in each.histograms]
        return cls._stacked([(h.bins.effects, h.counts) for h in histograms])

    def derivatives(self, probabilities: np.ndarray) -> tuple[float, np.ndarray, np.ndarray]:
        shots = np.bincount(self.setting, self.counts)[self.setting]
        frequencies = self.counts / shots
        weights = shots * self.counts.sum() / (self.counts @ frequencies)
        misfit = probabilities - frequencies
        return float(weights @ misfit**2 / 2), weights * misfit, weights


METHODS: dict[str, type[Objective]] = {
    "maximum_likelihood": Likelihood,
    "least_squares": LeastSquares,
}
