"""The likelihood of the probes' bits, a block of rounds at a time.

The bits b₁…b_w of a block have the probability

    P = e · ρ,   ρ = M_{b_m} ⋯ M_{b_1} ρ̄,   e = M_{b_{m+1}}ᵀ ⋯ M_{b_w}ᵀ 1,

where m is its middle round and ρ̄ the state before it, averaged over all earlier bits. So 2^m
states and as many effects give every P, however many shots there are.

A short record is one block. For a longer one, Σ log P over its blocks is a composite likelihood
(Varin, Reid and Firth, Statistica Sinica 21, 5 (2011)). It is unbiased, and loses little, since
the bits of a coherent state are nearly independent. Its covariance is the sandwich H⁻¹ J H⁻¹, with
H = Σ s sᵀ over the blocks' scores s = P′/P, and J the same over each shot's sum of scores.
"""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from functools import partial
from itertools import pairwise

import numpy as np

from ..._support.memory import require_memory
from ..._support.progress import Advance
from ..._support.threads import default_threads, single_threaded
from ...model.round_maps import RoundMap
from ...model.round_models import Noise
from ...model.states import weight_beyond
from .coordinates import Coordinates
from .runs import Family, Preparation, Run, shared_maps

MAX_CALIBRATION_CUTOFF = 48
LONGEST_BLOCK = 12
# A block is taken for a glitch, with bits at random, with this probability. That keeps one record
# which the model forbids from ruling the fit.
_GLITCH = 1e-7
# Bits that are expected less often than this would make a parameter on its limit look immovable.
_FEWEST_EXPECTED = 1e-3
_FEWEST_LEVELS = 3  # even the vacuum must have room for a photon that a derivative adds


@dataclass(frozen=True)
class Scores:
    """A log-likelihood near a point, as value + gradient · d − ½ dᵀ curvature d."""

    log_likelihood: float
    gradient: np.ndarray
    curvature: np.ndarray

    def gain(self, step: np.ndarray) -> float:
        """The rise that it expects of this step d."""
        return float(self.gradient @ step - step @ self.curvature @ step / 2)

    def __add__(self, other: Scores) -> Scores:
        return Scores(
            self.log_likelihood + other.log_likelihood,
            self.gradient + other.gradient,
            self.curvature + other.curvature,
        )


@dataclass(frozen=True, eq=False)
class Linearised:
    """The model at a point.

    Attributes:
        x: The point.
        cutoff: The Fock levels that it needs.
        chances: P of each pattern of bits, in each block of each run, end to end.
        slopes: Their derivatives, shape (coordinates, patterns), here or at a point nearby. Those
            of a block sum to zero wherever they were taken, so the score's mean stays zero.
    """

    x: np.ndarray
    cutoff: int
    chances: np.ndarray
    slopes: np.ndarray


class Likelihood:
    """Of some families' bits, as a function of the coordinates."""

    def __init__(self, families: Sequence[Family], coordinates: Coordinates) -> None:
        self._families = families
        self._coordinates = coordinates
        self._runs = [(run, _edges(each.rounds)) for each in families for run in each.runs]
        blocks = [(run.shots, 2**w) for run, edges in self._runs for w in np.diff(edges)]
        shots, sizes = np.array(blocks).T
        needed = 8 * int(sizes.sum()) * (4 * len(coordinates) + 8)
        require_memory(needed, "the calibration", "use fewer records, or fewer rounds")
        self._shots = np.repeat(shots, sizes)
        self._glitch = np.repeat(_GLITCH / sizes, sizes)
        self._counts = np.zeros(sizes.sum())
        for places in self._places():
            np.add.at(self._counts, places.ravel(), 1)

    def linearised(self, x: np.ndarray, advance: Advance) -> Linearised:
        """With slopes by finite differences. `advance` is told of each share of the work."""
        coordinates = self._coordinates
        steps = coordinates.steps(x)
        models = [coordinates.model_at(each) for each in (x, *(x + np.diag(steps)))]
        cutoff = cutoff_for(self._families, *models[0])
        found = []
        with single_threaded(), ThreadPoolExecutor(default_threads()) as pool:
            for chances in pool.map(partial(self._chances, cutoff), *zip(*models, strict=True)):
                found.append(chances)
                advance(1 / len(models))
        here, *moved = found
        return Linearised(x, cutoff, here, (np.array(moved) - here) / steps[:, None])

    def moved(self, model: Linearised, x: np.ndarray) -> Linearised:
        """At another point, with the same slopes, which are nearly all of the cost."""
        with single_threaded():
            chances = self._chances(model.cutoff, *self._coordinates.model_at(x))
        return Linearised(x, model.cutoff, chances, model.slopes)

    def likeliest(self, models: Sequence[tuple[Noise, Preparation]]) -> int:
        """The place of that one among them."""
        cutoff = cutoff_for(self._families, *models[0])
        with single_threaded():
            chances = np.array([self._chances(cutoff, *each) for each in models])
        return int(np.argmax(np.log(chances + self._glitch) @ self._counts))

    def scores(self, model: Linearised) -> Scores:
        """The curvature is Fisher's information, Σ shots · P′P′ᵀ/P."""
        chances = model.chances + self._glitch
        weights = self._shots / (chances + _FEWEST_EXPECTED / self._shots)
        return Scores(
            float(self._counts @ np.log(chances)),
            model.slopes @ (self._counts / chances),
            (model.slopes * weights) @ model.slopes.T,
        )

    def covariance(self, model: Linearised, of_priors: np.ndarray) -> np.ndarray:
        """H⁻¹ J H⁻¹, with the priors' precision added to both."""
        scores = (model.slopes / (model.chances + self._glitch)).T
        by_block = of_priors + (scores.T * self._counts) @ scores
        by_shot = of_priors.copy()
        for places in self._places():
            summed = sum(scores[column] for column in places.T)
            by_shot += np.einsum("si,sj->ij", summed, summed, optimize=True)
        inverse = np.linalg.inv(by_block)
        return inverse @ by_shot @ inverse.T

    def glitches(self, model: Linearised) -> int:
        """How many shots the model all but forbids."""
        is_forbidden = model.chances < self._glitch
        return sum(int(is_forbidden[places].any(axis=1).sum()) for places in self._places())

    def _chances(self, cutoff: int, noise: Noise, prepared: Preparation) -> np.ndarray:
        found = []
        maps_by_family = shared_maps(self._families, noise, cutoff)
        for family, maps in zip(self._families, maps_by_family, strict=True):
            states = _initial_states(family.runs, prepared, maps[0])
            found.append(np.hstack(list(_block_chances(maps, states))).ravel())
        return np.maximum(np.concatenate(found), 0)

    def _places(self) -> Iterator[np.ndarray]:
        """Where each block's bits are in the table, some shots at a time: shape (shots, blocks)."""
        first = 0
        for run, edges in self._runs:
            widths = np.diff(edges)
            starts = first + np.append(0, np.cumsum(2**widths))
            digits = (2 ** (np.arange(edges[-1]) - np.repeat(edges[:-1], widths))).astype(np.int16)
            for bits in run.chunks(edges[-1], min(2**15, 1 + 2**21 // edges[-1])):
                yield starts[:-1] + np.add.reduceat(bits * digits, edges[:-1], axis=1)
            first = starts[-1]


def _edges(rounds: int) -> np.ndarray:
    """The first round of each block, and the end."""
    return np.linspace(0, rounds, 1 + math.ceil(rounds / LONGEST_BLOCK)).round().astype(int)


def _block_chances(maps: Sequence[RoundMap], states: np.ndarray) -> Iterator[np.ndarray]:
    """For each block P[state, Σ b_k 2^k], where the states are columns."""
    count = states.shape[1]
    for first, end in pairwise(_edges(len(maps))):
        middle = (first + end - 1) // 2  # the states are many and the effects shared
        for step in maps[first:middle]:
            total, signed = step.split(states)
            states = step.finish(np.hstack([total + signed, total - signed]) / 2)
        effects = maps[0].identity[:, None]
        for step in reversed(maps[middle:end]):
            total, signed = step.backward(effects)
            effects = np.stack([total + signed, total - signed], -1).reshape(step.size, -1) / 2
        yield (effects.T @ states).reshape(-1, count).T

        states = states.reshape(len(states), -1, count).sum(axis=1)
        for step in maps[middle:end]:
            states = step.averaged(states)


def _initial_states(runs: Sequence[Run], prepared: Preparation, first: RoundMap) -> np.ndarray:
    """A column for each run."""
    return np.column_stack([first.initial(r.density_matrix(first.cutoff, prepared)) for r in runs])


def cutoff_for(families: Sequence[Family], noise: Noise, prepared: Preparation) -> int:
    """Enough Fock levels for every round: what is left out would hold a small part of one shot."""
    runs = [run for family in families for run in family.runs]
    negligible = min(1e-6, 0.02 / max(run.shots for run in runs))
    states = [run.density_matrix(2 * MAX_CALIBRATION_CUTOFF, prepared) for run in runs]
    tails = [weight_beyond(rho.diagonal().real) for rho in states]
    filled = max(_FEWEST_LEVELS, *(int(np.argmax(tail < negligible)) for tail in tails))
    spare = 1 + max(family.headroom for family in families)
    for cutoff in range(filled + spare, MAX_CALIBRATION_CUTOFF + 1, 2):
        pairs = zip(families, shared_maps(families, noise, cutoff), strict=True)
        if all(_most_at_the_top(f.runs, prepared, maps, spare) < negligible for f, maps in pairs):
            return cutoff
    raise ValueError(
        f"these records need more than {MAX_CALIBRATION_CUTOFF} Fock levels, the most that a "
        "calibration takes; use probes of at most 16 photons, in a protocol that empties the cavity"
    )


def _most_at_the_top(
    runs: Sequence[Run], prepared: Preparation, maps: Sequence[RoundMap], levels: int
) -> float:
    """The most weight that a run has in so many of the top levels, after any round."""
    cutoff = maps[0].cutoff
    top = maps[0].identity * (maps[0].elements // cutoff >= cutoff - levels)
    states = _initial_states(runs, prepared, maps[0])
    most = 0.0
    for step in maps:
        states = step.averaged(states)
        most = max(most, (top @ states).max())
    return most
