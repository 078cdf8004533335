"""The search for the controls that maximise the growth G of `certification/scores.py`.

The controls and log e_b climb together. G is flat wherever some impostor cannot be told from the
target at all, so every start first rules out far impostors, and only then near ones. Starts are
many and short, and the best go on with feedback in ever more rounds.
"""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from ..._support.progress import Advance
from ...model.instruments import dagger
from ...model.operators import annihilation
from ..certification.scores import Claim
from .smooth_model import ANGLE, IMAG, REAL, TILT, Shot, SmoothModel

_FAR_INFIDELITY = 0.3
_FIRST_PRICE = 0.05
_COLDEST_PRICE = 0.03  # the temperature follows λ down to here
# Without it, rounds that seldom matter drift to large displacements, which take many levels.
_REGULARISATION = 2e-3
_MOMENTUM = 0.9
_MEMORY = 0.99
_WARM_UP_STEPS = 10


class Stage(NamedTuple):
    """A part of the search.

    Attributes:
        kept: How many of the best candidates take part.
        steps: For each.
        rate: Adam's.
        temperatures: At its start and its end, as shares of λ.
        depth: With feedback, how many rounds follow the bits. More than seven gain nothing.
        far: Whether it is against far impostors.
    """

    kept: int
    steps: int
    rate: float
    temperatures: tuple[float, float]
    depth: int
    far: bool = False


STAGES = (
    Stage(5, 140, 0.1, (0.15, 0.1), depth=4, far=True),
    Stage(2, 160, 0.05, (0.2, 0.1), depth=6),
    Stage(1, 400, 0.04, (0.15, 0.03), depth=7),
)


class Candidate(NamedTuple):
    """Each round's controls and the log scores, as `Shot` takes them; its λ; and its G."""

    controls: list[np.ndarray]
    log_scores: np.ndarray
    price: float = _FIRST_PRICE
    growth: float = -math.inf


class Search(NamedTuple):
    """For one claim on one machine.

    Attributes:
        turns: Each protocol is also played turned by the multiples of 2π/turns, which must leave
            the target as it is. That costs the search nothing.
        protocols: How many are chosen independently.
    """

    model: SmoothModel
    claim: Claim
    rounds: int
    feedback: bool
    turns: int
    protocols: int

    def best(self, seed: int, effort: float, advance: Advance) -> Candidate:
        """After all the stages, with their steps scaled by `effort`. The progress adds up to 1."""
        rng = np.random.default_rng(seed)
        candidates = [self._counting_start(rng)]
        candidates += [self._random_start(rng) for _ in range(STAGES[0].kept - 1)]
        for stage in STAGES:
            stage = stage._replace(steps=math.ceil(effort * stage.steps))
            candidates = [self._climbed(each, stage, advance) for each in candidates[: stage.kept]]
            candidates.sort(key=lambda each: -each.growth)
        return candidates[0]

    def _random_start(self, rng: np.random.Generator) -> Candidate:
        """Near angles that take equal shares of the photons."""
        shape = self.rounds, self.protocols, 1
        angles = equal_shares(self.rounds)[:, None, None] + 0.1 * rng.normal(size=shape)
        controls = [
            angles.clip(0, self.model.max_angle),
            rng.uniform(0, np.pi / 2, shape),
            rng.uniform(0, 2 * np.pi, shape),
            0.2 * rng.normal(size=shape),
            0.2 * rng.normal(size=shape),
        ]
        return Candidate(list(np.stack(controls, 1)), np.zeros((self.protocols, 2**self.rounds)))

    def _counting_start(self, rng: np.random.Generator) -> Candidate:
        """Undo the mean field, and count what is left with full swaps."""
        lowering = annihilation(self.model.levels)
        mean = np.trace(self.claim.projector @ lowering)
        photons = np.trace(lowering @ self.claim.projector @ lowering.T).real - abs(mean) ** 2
        start = self._random_start(rng)
        for k, controls in enumerate(start.controls):
            controls[ANGLE] = min(np.pi / 2 / max(photons - k, 1) ** 0.5, self.model.max_angle)
            controls[[TILT, REAL, IMAG]] *= 0.1
        start.controls[0][REAL] -= mean.real
        start.controls[0][IMAG] -= mean.imag
        return start

    def _climbed(self, start: Candidate, stage: Stage, advance: Advance) -> Candidate:
        claim = self.claim
        if stage.far:
            claim = claim._replace(fidelity=min(claim.fidelity, 1 - _FAR_INFIDELITY))
        controls = [
            np.tile(each, 2**k // each.shape[2] if self.feedback and k < stage.depth else 1)
            for k, each in enumerate(start.controls)
        ]
        logs = start.log_scores.copy()
        price = start.price
        hot, cold = stage.temperatures
        ascent = Ascent([*controls, logs], stage.steps, stage.rate)
        for done in ascent:
            shot, operator = self._shot(controls, logs)
            temperature = hot * (cold / hot) ** done * max(price, _COLDEST_PRICE)
            impostor, price = claim.soft_impostor(operator, price, temperature)
            ceiling = np.vdot(impostor, operator).real
            slopes, chances = shot.gradient(claim.projector + 1j * impostor / ceiling)
            for slope, each in zip(slopes, controls, strict=True):
                slope[REAL:] -= _REGULARISATION * (1 - claim.fidelity) * each[REAL:]
            ascent.climb([*slopes, chances.real - np.exp(logs) * chances.imag])
            logs -= math.log(ceiling)
            for each in controls:
                each[ANGLE] = each[ANGLE].clip(0, self.model.max_angle)
                each[TILT] = (each[TILT] + np.pi) % (2 * np.pi) - np.pi
            advance(1 / (len(STAGES) * stage.kept * stage.steps))

        shot, operator = self._shot(controls, logs)
        gain = np.vdot(shot.gradient(claim.projector)[1].real, logs) / self.protocols
        return Candidate(controls, logs, price, gain - math.log(claim.ceiling(operator)[0]))

    def _shot(self, controls: list[np.ndarray], logs: np.ndarray) -> tuple[Shot, np.ndarray]:
        """With Σ e_b E_b, averaged over the protocols and their turns."""
        shot = Shot(self.model, controls, logs + 1j * np.exp(logs))
        both = shot.operator.mean(axis=0, dtype=complex)
        n = np.arange(len(both))
        return shot, (both - dagger(both)) / 2j * ((n[:, None] - n) % self.turns == 0)


class Ascent:
    """Adam (Kingma and Ba, arXiv:1412.6980), at a rate that warms up and then falls as a cosine.

    It moves `arrays` in place. Iterating gives the share of the steps that is done; call `climb`
    once for each.
    """

    def __init__(self, arrays: Sequence[np.ndarray], steps: int, rate: float) -> None:
        self._arrays = arrays
        self._steps = steps
        self._rate = rate
        self._means = [np.zeros_like(each) for each in arrays]
        self._squares = [np.zeros_like(each) for each in arrays]
        self._done = 0

    def __iter__(self) -> Iterator[float]:
        return (done / self._steps for done in range(self._steps))

    def climb(self, slopes: Sequence[np.ndarray]) -> None:
        """One step, from the gradient by each array."""
        rate = self._rate * (1 + math.cos(math.pi * self._done / self._steps)) / 2
        self._done += 1
        rate *= min(self._done / _WARM_UP_STEPS, 1) / (1 - _MOMENTUM**self._done)
        for array, mean, square, slope in zip(
            self._arrays, self._means, self._squares, slopes, strict=True
        ):
            mean += (1 - _MOMENTUM) * (slope - mean)
            square += (1 - _MEMORY) * (slope**2 - square)
            array += rate * mean / (np.sqrt(square / (1 - _MEMORY**self._done)) + 1e-7)


def equal_shares(rounds: int) -> np.ndarray:
    """The angles at which each round takes the same share of a weak field."""
    return np.arcsin(np.arange(rounds, 0, -1) ** -0.5)
