"""A fit to the data of given detectors, and the further fits that say how far to trust it."""

from __future__ import annotations

from abc import ABC, abstractmethod
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from ..._support.memory import require_memory
from ..._support.progress import Advance, hidden_progress, progress_bar
from ...model.checks import warn
from .detectors import Detectors
from .goodness import Goodness, assess
from .low_rank import solve_low_rank
from .negativity import Trough, clearest_trough
from .objectives import METHODS, Likelihood, Objective
from .observations import Expectation
from .sensitivity import Sensitivity
from .solver import Solution, solve

_TOLERANCE_OF_TESTS = 0.01
_TYPICAL_ITERATIONS = 12


@dataclass(frozen=True)
class Estimator:
    """The options of `reconstruct` that turn counts into a state."""

    method: str
    rank: int | None
    tolerance: float
    max_iterations: int

    def __call__(self, objective: Objective, advance: Advance = lambda _: None) -> Solution:
        solution = solve(objective, self.tolerance, self.max_iterations, advance)
        if self.rank is None:
            return solution
        return solve_low_rank(
            objective, solution.rho, self.rank, self.tolerance, self.max_iterations
        )


class Refit(NamedTuple):
    """The state that the data give under another detector, and what the two then predict."""

    rho: np.ndarray
    expectation: Expectation


class Solved(ABC):
    """The state that an estimator finds. Whatever else is asked for is computed once.

    A `stored` solution is kept as it is.
    """

    def __init__(
        self, objective: Objective, estimator: Estimator, stored: Solution | None = None
    ) -> None:
        self.objective = objective
        self.estimator = estimator
        with progress_bar("Fit", _TYPICAL_ITERATIONS) as advance:
            self.solution = stored or estimator(objective, advance)
        self._bootstraps: dict[tuple[int, int], np.ndarray] = {}
        self._refits: dict[float, list[tuple[Refit, Refit]]] = {}

    @abstractmethod
    def refits(self, deviations: float) -> list[tuple[Refit, Refit]]:
        """For each of a calibration's errors, fits with the detector moved both ways."""

    @abstractmethod
    def simulated(self, rho: np.ndarray, rng: np.random.Generator) -> Likelihood:
        """Of data that are drawn from ρ, with the real data's settings and shots."""

    def bootstrap(self, resamples: int, seed: int) -> np.ndarray:
        """Fits to the data redrawn with replacement, with shape (resamples, cutoff, cutoff)."""
        if (resamples, seed) not in self._bootstraps:
            size = 2 * resamples * self.solution.rho.nbytes
            require_memory(size, "the bootstrap", "use fewer resamples")
            rng = np.random.default_rng(seed)
            solutions = []
            with progress_bar("Bootstrap", resamples) as advance:
                for _ in range(resamples):
                    solutions.append(self.estimator(self.objective.resampled(rng)))
                    advance(1)
            warn_of_failures(solutions, "bootstrap fits")
            self._bootstraps[resamples, seed] = np.array([each.rho for each in solutions])
        return self._bootstraps[resamples, seed]


class Fit(Solved):
    """That of one cavity."""

    def __init__(
        self,
        detectors: Detectors,
        cutoff: int,
        estimator: Estimator,
        stored: Solution | None = None,
    ) -> None:
        self.detectors = detectors
        self.cutoff = cutoff
        self.observations = detectors.observe(cutoff)
        super().__init__(METHODS[estimator.method].of(self.observations), estimator, stored)
        # Another release may have had other bins, and then its state is not quite their optimum.
        self._is_optimum = stored is None

    @property
    def samples(self) -> int:
        """The shots or quadrature values of all the data."""
        return sum(each.samples for each in self.observations)

    @cached_property
    def negative_log_likelihood(self) -> float:
        """The mean over the samples of −log(probability density)."""
        total = sum(each.log_likelihood(self.solution.rho) for each in self.observations)
        return -total / self.samples

    def simulated(self, rho: np.ndarray, rng: np.random.Generator) -> Likelihood:
        settings = []
        for histogram in (histogram for each in self.observations for histogram in each.histograms):
            expected = histogram.expected(rho)
            counts = rng.multinomial(histogram.shots, expected / expected.sum())
            settings.append((histogram.bins.effects[counts > 0], counts[counts > 0]))
        return Likelihood.stacked(settings)

    def refits(self, deviations: float) -> list[tuple[Refit, Refit]]:
        """For each of a calibration's independent errors, fits with the detector moved both ways.

        It moves by this many standard deviations. There are none if it is taken to be exact.
        """
        if deviations not in self._refits:
            moves = deviations * np.eye(self.detectors.errors)
            solutions = []
            refits = []
            with progress_bar("Calibration's errors", 2 * len(moves)) as advance, hidden_progress():
                for steps in [*-moves, *moves]:
                    observations = self.detectors.observe(self.cutoff, steps)
                    solution = self.estimator(self.objective.of(observations))
                    solutions.append(solution)
                    refits.append(Refit(solution.rho, Expectation.of(observations, solution.rho)))
                    advance(1)
            warn_of_failures(solutions, "fits within the calibration's errors")
            down = refits[: len(moves)]
            up = refits[len(moves) :]
            self._refits[deviations] = list(zip(down, up, strict=True))
        return self._refits[deviations]

    @cached_property
    def _likeliest(self) -> tuple[np.ndarray, Sensitivity]:
        """The state at which tests are taken. Their laws hold at the likelihood's maximum only."""
        tolerance = min(self.estimator.tolerance, _TOLERANCE_OF_TESTS)
        estimator = replace(self.estimator, method="maximum_likelihood", tolerance=tolerance)
        if estimator == self.estimator and self._is_optimum:
            likelihood = self.objective
            rho = self.solution.rho
        else:
            likelihood = Likelihood.of(self.observations)
            rho = estimator(likelihood).rho
        return rho, Sensitivity.at(likelihood, rho, estimator.rank)

    @cached_property
    def _goodness_if_exact(self) -> Goodness:
        return assess(self.observations, *self._likeliest)

    @cached_property
    def goodness(self) -> Goodness:
        """The tests of the fit."""
        doubts = [up.expectation.half_way_from(down.expectation) for down, up in self.refits(1)]
        if not doubts:
            return self._goodness_if_exact
        return assess(self.observations, *self._likeliest, doubts)

    @property
    def rejected(self) -> bool:
        """That of `goodness`. A calibration's errors only ever excuse, so they can often wait."""
        return self._goodness_if_exact.rejected and self.goodness.rejected

    @cached_property
    def trough(self) -> Trough:
        """Where the Wigner function is most surely negative."""
        doubts = [(up.rho - down.rho) / 2 for down, up in self.refits(1)]
        return clearest_trough(*self._likeliest, doubts)


def warn_of_failures(solutions: list[Solution], what: str) -> None:
    failed = sum(not solution.converged for solution in solutions)
    if failed:
        warn(f"{failed} of {len(solutions)} {what} did not converge; raise max_iterations")
