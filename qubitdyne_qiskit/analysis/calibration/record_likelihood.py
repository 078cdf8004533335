"""The likelihood of whole records, and each shot's score: its derivative by the coordinates.

A record b₁…b_N has the probability

    P = e · ρ,   ρ = M_{b_m} ⋯ M_{b_1} ρ₀,   e = M_{b_{m+1}}ᵀ ⋯ M_{b_N}ᵀ 1,

with m the middle round. Shots that begin alike share ρ and shots that end alike share e, so records
of 21 rounds need about 6,000 products however many shots there are. Derivatives ride along by the
product rule, (Mρ)′ = Mρ′ + M′ρ, and the score is P′/P = (e · ρ′ + e′ · ρ)/P.
"""

from __future__ import annotations

import math
import operator
from collections.abc import Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from functools import partial

import numpy as np

from ..._support.progress import Advance
from ..._support.threads import default_threads, single_threaded
from .coordinates import Coordinates
from .dense_maps import DenseModel, dense_models
from .runs import Family, unpacked

# A shot is taken for a glitch, with bits at random, with this probability. That keeps one record
# which the model forbids from ruling the fit, and covers those too unlikely for single precision.
_LOG_GLITCH = math.log(1e-7)
_ROUNDS_BETWEEN_RESCALING = 4
_SHARING_SHOTS = 2**16
_SHARED_ENTRIES = 2**23
_CACHED_ENTRIES = 2**20
_JOINED_SHOTS = 64


@dataclass(frozen=True)
class Scores:
    """Sums over the shots, with s the score of one.

    Attributes:
        log_likelihood: Σ log P.
        gradient: Σ s.
        information: Σ s sᵀ, which estimates Fisher's.
        curvature: The same about each run's mean score, which is the better guide far from the fit.
        glitches: How many shots the model all but forbids.
    """

    log_likelihood: float
    gradient: np.ndarray
    information: np.ndarray
    curvature: np.ndarray
    glitches: int = 0

    def __add__(self, other: Scores) -> Scores:
        return Scores(
            self.log_likelihood + other.log_likelihood,
            self.gradient + other.gradient,
            self.information + other.information,
            self.curvature + other.curvature,
            self.glitches + other.glitches,
        )


def total_scores(
    families: Sequence[Family], coordinates: Coordinates, x: np.ndarray, advance: Advance
) -> Scores:
    """Of all the runs at the point x. `advance` is told of the bits as they are done."""
    nothing = np.zeros((len(x), len(x)))
    total = Scores(0.0, np.zeros(len(x)), nothing, nothing)
    with single_threaded(), ThreadPoolExecutor(default_threads()) as pool:
        for family in families:
            models = dense_models(family, coordinates, x)
            chunks = []
            for run, model in zip(family.runs, models, strict=True):
                size = _shots_at_a_time(model)
                chunks += [(model, run.packed[k : k + size]) for k in range(0, run.shots, size)]
            results = pool.map(partial(_summed, family.rounds), *zip(*chunks, strict=True))
            for (_, packed), scores in zip(chunks, results, strict=True):
                total += scores
                advance(len(packed) * family.rounds)
    return total


def shot_scores(model: DenseModel, bits: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """log P of each shot, shape (shots,), and its derivatives, shape (shots, coordinates)."""
    middle = len(model.maps) // 2
    noise_rows = model.maps[0].shape[1]
    final = np.zeros((noise_rows, len(model.identity)), np.float32)
    final[0] = model.identity
    # Vectors are rows here, so a state is multiplied by the transpose, and an effect by the map.
    forwards = [step.swapaxes(-1, -2) for step in model.maps[:middle]]
    states, state_of, state_logs = _walk(model.initial, forwards, bits[:, :middle])
    effects, effect_of, effect_logs = _walk(
        final, model.maps[middle:][::-1], bits[:, middle:][:, ::-1]
    )

    products = np.empty((len(bits), len(model.initial)))  # P, then its derivatives
    by_effect = np.argsort(effect_of)
    for first in range(0, len(bits), _JOINED_SHOTS):
        shots = by_effect[first : first + _JOINED_SHOTS]
        rho = states[state_of[shots]]
        effect = effects[effect_of[shots]]
        joined = rho @ effect[:, 0, :, None]
        joined[:, 1:noise_rows] += effect[:, 1:] @ rho[:, 0, :, None]
        products[shots] = joined[..., 0]

    possible = products[:, 0] > 0
    scaled = np.where(possible, products[:, 0], 1.0)
    logs = np.log(scaled) + state_logs[state_of] + effect_logs[effect_of]
    return np.where(possible, logs, -np.inf), products[:, 1:] / scaled[:, None]


def _walk(
    start: np.ndarray, maps: Sequence[np.ndarray], bits: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Take a vector and its derivatives through the maps, once for each distinct row of bits.

    Returns:
        The vectors, shape (distinct rows, 1 + derivatives, size); which of them each shot has;
        and the logarithm of the factor that was taken out of each.
    """
    vectors = start[:, None]  # [derivative, distinct row, element]
    node_of = np.zeros(len(bits), np.intp)
    logs = np.zeros(1)
    for k, (step, column) in enumerate(zip(maps, bits.T, strict=True)):
        occurs = np.zeros((2, len(logs)), bool)
        occurs[column, node_of] = True
        node_of = (np.cumsum(occurs).reshape(2, -1) - 1)[column, node_of]
        parents = [np.flatnonzero(each) for each in occurs]
        logs = logs[np.concatenate(parents)]

        following = np.empty((len(vectors), len(logs), step.shape[-1]), np.float32)
        halves = np.split(following, [len(parents[0])], axis=1)
        for by_derivative, chosen, after in zip(step, parents, halves, strict=True):
            before = vectors if len(chosen) == vectors.shape[1] else vectors.take(chosen, axis=1)
            np.matmul(before, by_derivative[0], out=after)
            after[1 : len(by_derivative)] += before[0] @ by_derivative[1:]
        vectors = following

        if k % _ROUNDS_BETWEEN_RESCALING == _ROUNDS_BETWEEN_RESCALING - 1:
            sizes = abs(vectors[0]).max(axis=1)
            usable = sizes > 1e-30
            vectors *= (usable / np.where(usable, sizes, 1))[:, None]
            logs += np.log(np.where(usable, sizes, 1), dtype=float)
    return np.ascontiguousarray(vectors.swapaxes(0, 1)), node_of, logs


def _summed(rounds: int, model: DenseModel, packed: np.ndarray) -> Scores:
    logs, scores = shot_scores(model, unpacked(packed, rounds))
    with_glitches = np.logaddexp(logs, _LOG_GLITCH - rounds * math.log(2))
    genuine = np.exp(logs - with_glitches)
    scores *= genuine[:, None]
    gradient = scores.sum(axis=0)
    information = scores.T @ scores
    curvature = information - np.outer(gradient, gradient) / len(scores)
    return Scores(with_glitches.sum(), gradient, information, curvature, int((genuine < 0.5).sum()))


def _shots_at_a_time(model: DenseModel) -> int:
    """Many if the records are short enough to share their halves, and else what the cache holds."""
    rounds = len(model.maps)
    # Before round k there are 2^k beginnings, and 2^(rounds − k) endings; the fewer are walked.
    distinct = [2 ** min(k, rounds - k, 30) for k in range(rounds)]
    entries = [len(model.initial) * step.shape[-1] for step in model.maps]
    if max(map(operator.mul, distinct, entries)) <= _SHARED_ENTRIES:
        return _SHARING_SHOTS
    return min(max(512, _CACHED_ENTRIES // max(entries)), 4096)
