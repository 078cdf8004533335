"""Data against a model, round by round: the mean signal, and neighbouring rounds' correlation."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from ...model.round_maps import RoundMap
from ...model.round_models import check_noise
from ...records.record import Record
from .counts import group_starts, summed_by_group
from .runs import (
    AS_STATED,
    Family,
    Preparation,
    Run,
    families_of,
    fitted_state,
    has_rounds_to_compare,
    shared_maps,
)

_MOST_POINTS = 40
_SPARE_LEVELS = 2  # for heating


@dataclass(frozen=True, eq=False)
class Curve:
    """One quantity along a record. The rounds of a long record are averaged in groups.

    Attributes:
        rounds: The middle of each group, counted from 0.
        data: The mean over the shots.
        model: Its exact expectation.
        errors: The standard errors of `data`.
    """

    rounds: np.ndarray
    data: np.ndarray
    model: np.ndarray
    errors: np.ndarray

    @property
    def residuals(self) -> np.ndarray:
        """Data minus model, in standard errors."""
        return (self.data - self.model) / self.errors


@dataclass(frozen=True, eq=False)
class ByRound:
    """One record against its model, with X = 1 − 2·bit.

    Attributes:
        label: The record's protocol and state.
        signal: ⟨X_k⟩.
        correlation: ⟨X_k X_{k+1}⟩ − ⟨X_k⟩⟨X_{k+1}⟩.
    """

    label: str
    signal: Curve
    correlation: Curve


def fit_by_round(records: Sequence[Record], rho: np.ndarray) -> list[ByRound]:
    """For each record, against the state ρ under the record's own noise."""
    for record in records:
        if not has_rounds_to_compare(record.protocol):
            raise ValueError(f"{record.protocol.name} has no comparison by round; use plot.fit")
    state = fitted_state(rho)
    found = []
    for noise in dict.fromkeys(record.noise for record in records):
        alike = [record for record in records if record.noise == noise]
        model = check_noise(noise)
        for family in families_of(alike, [state] * len(alike), model):
            [maps] = shared_maps([family], model, len(rho) + max(family.headroom, _SPARE_LEVELS))
            found += compare_by_round(family, maps)
    return found


def compare_by_round(
    family: Family, maps: Sequence[RoundMap], prepared: Preparation = AS_STATED
) -> list[ByRound]:
    """For each run of the family, under these maps of its rounds."""
    cutoff = maps[0].cutoff
    states = [maps[0].initial(run.density_matrix(cutoff, prepared)) for run in family.runs]
    means, correlations = _expectations(maps, np.transpose(states))
    return [
        _compared(run, mean, correlation)
        for run, mean, correlation in zip(family.runs, means.T, correlations.T, strict=True)
    ]


def _expectations(maps: Sequence[RoundMap], states: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """⟨X_k⟩ = tr S_k ρ_k and ⟨X_{k−1} X_k⟩ = tr S_k S_{k−1} ρ_{k−1}, with S = M₀ − M₁."""
    trace = maps[0].identity
    weighted = np.zeros_like(states)  # with the last round's X
    means = []
    products = []
    for step in maps:
        products.append(trace @ step.split(weighted)[1])
        states, weighted = map(step.finish, step.split(states))
        means.append(trace @ weighted)
    mean = np.array(means)
    return mean, np.array(products)[1:] - mean[:-1] * mean[1:]


def _compared(run: Run, mean: np.ndarray, correlation: np.ndarray) -> ByRound:
    rounds = len(mean)
    ones = sum(bits.sum(axis=0, dtype=float) for bits in run.chunks(rounds))
    seen = 1 - 2 * ones / run.shots
    variance = np.maximum(1 - mean**2, 0.0)
    signal = _Averager(mean, variance)
    neighbours = _Averager(correlation, variance[:-1] * variance[1:])
    for bits in run.chunks(rounds, 1 + 2**17 // rounds):
        outcomes = 1.0 - 2.0 * bits
        deviations = outcomes - seen
        signal.add(outcomes)
        neighbours.add(deviations[:, :-1] * deviations[:, 1:])
    return ByRound(run.label, signal.curve(run.shots), neighbours.curve(run.shots))


class _Averager:
    """Gathers a quantity over the shots and over each group of rounds."""

    def __init__(self, model: np.ndarray, variance: np.ndarray) -> None:
        self._starts = group_starts(len(model), _MOST_POINTS)
        self._lengths = np.diff(self._starts, append=len(model))
        self._model = self._averaged(model)
        self._least_variance = self._averaged(variance) / self._lengths
        self._sums = np.zeros(len(self._starts))
        self._squares = np.zeros(len(self._starts))

    def add(self, values: np.ndarray) -> None:
        averages = self._averaged(values)
        self._sums += averages.sum(axis=0)
        self._squares += (averages**2).sum(axis=0)

    def curve(self, shots: int) -> Curve:
        """A rare event may not occur at all, so an error is at least the model's, or one event."""
        data = self._sums / shots
        one_event = (2 / self._lengths) ** 2 / shots
        variance = np.max(
            [self._squares / shots - data**2, self._least_variance, one_event], axis=0
        )
        middles = self._starts + (self._lengths - 1) / 2
        return Curve(middles, data, self._model, np.sqrt(variance / shots))

    def _averaged(self, values: np.ndarray) -> np.ndarray:
        return summed_by_group(values, self._starts) / self._lengths
