"""Data, sorted into outcomes whose probabilities are linear in ρ.

Effects are real vectors in the form of `hermitian.to_vector`, so p = effects @ to_vector(ρ).
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from ...model.hermitian import to_matrix, to_vector

# A cell that no state within the cutoff reaches more often than this is left to the rest.
_UNREACHABLE = 1e-5
_EFFECT_FLOOR = 1e-12


def bin_width(cutoff: int, axes: int) -> float:
    """Narrow enough to keep 98 % of the information in the finest fringes that are usual."""
    return 0.5 / np.sqrt(2 * cutoff + 1) if axes == 1 else 0.35


def binned_reach(cutoff: int, axes: int) -> float:
    """Bins cover this far from zero; it is past the highest level's turning point."""
    return float(np.sqrt(2 * cutoff + 1) + 1 + axes)


@dataclass(frozen=True, eq=False)
class Bins:
    """A detector's POVM: cells in C order, and last the rest, which is whatever is in no cell.

    Attributes:
        edges: Evenly spaced, for each axis; two axes for heterodyne.
        effects: Shape (cells + 1, cutoff²). They add up to the identity.
    """

    edges: tuple[np.ndarray, ...]
    effects: np.ndarray

    @classmethod
    def completed(cls, edges: tuple[np.ndarray, ...], cells: np.ndarray) -> Bins:
        identity = np.eye(round(cells.shape[1] ** 0.5)).ravel()
        cells = np.where((cells @ identity > _UNREACHABLE)[:, None], cells, 0)
        rest = identity - cells.sum(axis=0)
        # Rounding errors must not make an outcome that was seen impossible.
        rest += (_EFFECT_FLOOR - min(np.linalg.eigvalsh(to_matrix(rest))[0], 0)) * identity
        return cls(edges, np.vstack([cells, rest]))

    @property
    def shape(self) -> tuple[int, ...]:
        return tuple(len(edges) - 1 for edges in self.edges)

    @property
    def cell_size(self) -> float:
        return float(np.prod([edges[1] - edges[0] for edges in self.edges]))

    def count(self, values: np.ndarray) -> np.ndarray:
        index, inside = np.zeros(len(values), int), np.ones(len(values), bool)
        for edges, part in zip(self.edges, (values.real, values.imag), strict=False):
            place = np.floor(np.clip((part - edges[0]) / (edges[1] - edges[0]), -1, len(edges)))
            inside &= (place >= 0) & (place < len(edges) - 1)
            index = index * (len(edges) - 1) + place.astype(int)
        rest = len(self.effects) - 1
        outcome = np.where(self.effects.any(axis=1), np.arange(rest + 1), rest)
        return np.bincount(outcome[np.where(inside, index, rest)], minlength=rest + 1)

    def turned(self, phases: np.ndarray) -> Bins:
        """The same detector at a phase that is drawn from `phases`."""
        return Bins(self.edges, turn(self.effects, phases))


def turn(effects: np.ndarray, phases: np.ndarray) -> np.ndarray:
    """exp(iθn) E exp(−iθn), averaged over the phases θ."""
    matrices = to_matrix(effects)
    n = np.arange(matrices.shape[-1])
    means = np.array([np.exp(1j * step * phases).mean() for step in n])
    return to_vector(matrices * np.append(means, means[:0:-1].conj())[n[:, None] - n])


@dataclass(frozen=True, eq=False)
class Histogram:
    """Counts in the `bins` of one setting, whose phase is about `theta`."""

    theta: float
    bins: Bins
    counts: np.ndarray


@dataclass(frozen=True, eq=False)
class Moments:
    """Means of a record's statistics that the fit does not use, for testing the detector's model.

    Attributes:
        shots: The record's.
        observed: Summed over the shots.
        covariance: Of those sums.
        effects: What they should be is effects @ to_vector(ρ).
    """

    shots: int
    observed: np.ndarray
    covariance: np.ndarray
    effects: np.ndarray


@dataclass(frozen=True, eq=False)
class Observations:
    """One record, or one set of quadratures.

    Attributes:
        histograms: For the fit.
        views: For the goodness of fit and for plots; coarser in phase if the phase was scanned.
        phases: The distinct homodyne phases, or `None` for heterodyne.
        log_likelihood: The sum over the samples of the log of their probability density under ρ.
        points: An effect for each sample, where there are few enough to need no bins.
        moments: For a record under the exact detector.
    """

    histograms: list[Histogram]
    views: list[Histogram]
    phases: np.ndarray | None
    log_likelihood: Callable[[np.ndarray], float]
    points: np.ndarray | None = None
    moments: Moments | None = None

    @property
    def samples(self) -> int:
        return int(sum(view.counts.sum() for view in self.views))
