"""The POVM of a weighted sum of bits, with the weights rounded to whole numbers.

The data are summed with the same whole numbers, so the two agree however lumpy the sum is. On each
axis it takes P values s, two units apart, and its effects are a discrete Fourier transform,

    E(s) = (1/P) Σ_m exp(−iπms/P)·Φ(m),    Φ(m) = the effect of exp(iπm·sum/P).

Only the terms m that matter are computed, and of each pair Φ(−m) = Φ(m)* only one.
"""

from __future__ import annotations

import itertools
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy.fft import rfftn

from ..._support.memory import require_memory
from ..._support.progress import Advance, progress_bar
from ...model.record_sums import characteristic_effects
from ...model.round_maps import RoundMap
from ..distributions.exact import TYPICAL_SQUARED_BIAS
from .effects import HETERODYNE_BIN_WIDTH, Bins, bin_width, lowest_levels

_RESOLUTIONS = (32, 16, 12, 8, 6, 4, 3, 2, 1)
_AFFORDABLE_TERMS = 1500
_AFFORDABLE_STEPS = 70_000
_LARGEST_GRID = 2_500_000
_NEGLIGIBLE_TERM = 1e-7
_LEADING_TERM = 1e-4
_HARMONICS = np.arange(1, 13)


@dataclass(frozen=True, eq=False)
class Lattice:
    """Weights of `unit` times `multiples`.

    Attributes:
        multiples: Whole numbers, with shape (axes, rounds, period); see `record_sums`. Those of
            one axis and round are all even or all odd. The axes are the real and imaginary part.
        levels: Of the cavity; it sets how far the sum can reach.
    """

    multiples: np.ndarray
    unit: float
    levels: int

    @classmethod
    def near(cls, weights: np.ndarray, levels: int, is_dear: bool = False) -> Lattice:
        """The finest lattice whose POVM is affordable, for weights of shape (rounds, period).

        Where each term `is_dear`, a coarser one has a third as many, and adds 0.2 % to the noise.
        """
        parts = np.array([weights.real, weights.imag] if np.iscomplexobj(weights) else [weights])
        affordable = _AFFORDABLE_TERMS
        if len(parts) == 2 and parts.all(axis=0).any():
            # Rounds that feed both axes need a finer lattice for the same rounding error.
            affordable = max(affordable, _AFFORDABLE_STEPS // len(weights))
        for resolution in _RESOLUTIONS[2 * is_dear :]:
            unit = abs(parts).max() / resolution
            multiples = _rounded(parts / unit)
            multiples = multiples[multiples.any(axis=(1, 2))]
            common = np.gcd.reduce(multiples.ravel()) if weights.shape[1] == 1 else 1
            lattice = cls(multiples // common, unit * common, levels)
            if np.prod(lattice.sizes) <= _LARGEST_GRID and len(lattice.likely_terms) <= affordable:
                break
        return lattice

    @property
    def weights(self) -> np.ndarray:
        """Shape (rounds, period); complex if there are two axes."""
        real, *imag = self.unit * self.multiples
        return real + 1j * imag[0] if imag else real

    @cached_property
    def spreads(self) -> np.ndarray:
        """For each axis, the vacuum's standard deviation, in units."""
        return np.sqrt((self.multiples**2).mean(axis=2).sum(axis=1))

    @property
    def shares(self) -> np.ndarray:
        """Each axis's part of the signal. Its mean is √(2·share)·spread times its quadrature."""
        return self.spreads**2 / np.sum(self.spreads**2)

    def reach(self, levels: int, margin: float) -> np.ndarray:
        """For each axis, in units: the top level's turning point, and `margin` spreads more."""
        return self.spreads * (np.sqrt(2 * self.shares * (2 * levels + 1)) + margin)

    @cached_property
    def points(self) -> list[np.ndarray]:
        """For each axis, an odd number of the sums that can occur, in units, around zero."""
        largest = abs(self.multiples).max(axis=2).sum(axis=1)
        likely = self.reach(self.levels, 6.4 if len(self.multiples) == 1 else 4.5).astype(int) + 2
        halves = np.minimum(largest + 1, likely) // 2
        return [2 * np.arange(-h, h + 1) - odd for h, odd in zip(halves, largest % 2, strict=True)]

    @property
    def sizes(self) -> np.ndarray:
        """P, for each axis."""
        return np.array([len(points) for points in self.points])

    @cached_property
    def likely_terms(self) -> np.ndarray:
        """The m, in rows, that would matter if the bits were independent, each with a bias b.

        A round with the multiples w then shrinks Φ(m) by √(1 − (1 − b²) sin²(x/2)), x = 2π m·w/P.
        The logarithm of that is Σ_j (−r)^j (1 − cos jx)/j with r = (1 − b)/(1 + b), so one Fourier
        transform sums it over the rounds for every m.
        """
        bias = np.sqrt(TYPICAL_SQUARED_BIAS)
        coefficients = ((bias - 1) / (bias + 1)) ** _HARMONICS / _HARMONICS
        places = self.multiples[..., None] * _HARMONICS % self.sizes[:, None, None, None]
        series = np.zeros(self.sizes)
        np.add.at(series, tuple(places), np.broadcast_to(coefficients, places.shape[1:]))
        logarithm = (series.sum() - rfftn(series).real) / self.multiples.shape[2]

        least = np.log(10 * _NEGLIGIBLE_TERM)
        indices = np.argwhere(logarithm > least)
        terms = (indices + self.sizes // 2) % self.sizes - self.sizes // 2
        return terms[logarithm[tuple(indices.T)] + np.log(_share_in_a_bin(terms)) > least]


def _rounded(weights: np.ndarray) -> np.ndarray:
    """To whole numbers that are all even or all odd along the last axis, whichever is nearer."""
    even = 2 * np.rint(weights / 2)
    odd = 2 * np.floor(weights / 2) + 1
    even_is_nearer = np.sum((weights - even) ** 2 - (weights - odd) ** 2, axis=-1) <= 0
    return np.where(even_is_nearer[..., None], even, odd).astype(int)


def _share_in_a_bin(terms: np.ndarray) -> np.ndarray:
    """The most that each term can add to a bin, for each unit of its size."""
    return 1 / np.maximum(np.pi * abs(terms), 1).prod(axis=1)


@dataclass(frozen=True, eq=False)
class Spectrum:
    """The effects Φ(m) on the lowest `cutoff` levels: a row of `effects` for each of `terms`."""

    lattice: Lattice
    cutoff: int
    terms: np.ndarray
    effects: np.ndarray

    @classmethod
    def of(cls, lattice: Lattice, maps: Sequence[RoundMap], cutoff: int) -> Spectrum:
        """The likely terms, then the neighbours of any that prove to matter."""
        sizes = lattice.sizes
        radius = 12 if len(sizes) == 1 else 2
        steps = np.array(list(itertools.product(range(-radius, radius + 1), repeat=len(sizes))))
        is_known = np.zeros(sizes, bool)
        wanted = lattice.likely_terms
        terms = []
        effects = []
        while len(wanted):
            is_known[tuple(wanted.T)] = True
            require_memory(
                64 * int(is_known.sum()) * lattice.levels**2,
                f"the exact detector at cutoff {cutoff}",
                'use a smaller cutoff, or detector="ideal"',
            )
            with progress_bar("Exact detector", len(wanted)) as advance:
                effects.append(lowest_levels(_effects_of(wanted, lattice, maps, advance), cutoff))
            terms.append(wanted)

            matter = abs(effects[-1]).max(axis=1) * _share_in_a_bin(wanted) > _NEGLIGIBLE_TERM
            near = (wanted[matter, None] + steps).reshape(-1, len(sizes))
            near = near[(near[:, -1] >= 0) & (abs(near) <= sizes // 2).all(axis=1)]
            wanted = np.unique(near[~is_known[tuple(near.T)]], axis=0)
        return cls(lattice, cutoff, np.concatenate(terms), np.concatenate(effects))

    @cached_property
    def is_leading(self) -> np.ndarray:
        """Which terms give the distribution its shape. The many others are the sum's lumps."""
        shares = _share_in_a_bin(self.terms) ** (1 / self.terms.shape[1])
        return abs(self.effects).max(axis=1) * shares > _LEADING_TERM

    def leading_effects(self, maps: Sequence[RoundMap]) -> np.ndarray:
        """Those terms' Φ(m), for these maps of the rounds."""
        effects = _effects_of(self.terms[self.is_leading], self.lattice, maps, lambda _: None)
        return lowest_levels(effects, self.cutoff)

    def moved(self, change: np.ndarray) -> Spectrum:
        """With this added to the leading terms."""
        effects = self.effects.copy()
        effects[self.is_leading] += change
        return replace(self, effects=effects)

    def bins(self) -> Bins:
        """The POVM."""
        lattice = self.lattice
        terms = self.terms
        groups = _grouped_points(lattice, self.cutoff)
        first = _transfer(groups[0], terms[:, 0], lattice.sizes[0])
        # The terms with a negative last index are the complex conjugates of those that we have.
        first[:, terms[:, -1] > 0] *= 2
        if len(groups) == 1:
            cells = first.real @ self.effects.real - first.imag @ self.effects.imag
        else:
            seconds = np.unique(terms[:, 1])
            by_second = terms[:, 1] == seconds[:, None]
            halfway = [first[:, rows] @ self.effects[rows] for rows in by_second]
            second = _transfer(groups[1], seconds, lattice.sizes[1])
            cells = (second @ np.stack(halfway, axis=1)).real.reshape(-1, self.cutoff**2)
        edges = (lattice.unit * np.append(each[:, 0] - 1, each[-1, -1] + 1) for each in groups)
        return Bins.completed(tuple(edges), cells)


def _effects_of(
    terms: np.ndarray, lattice: Lattice, maps: Sequence[RoundMap], advance: Advance
) -> np.ndarray:
    """Φ(m), on all the maps' levels. Rounds after the last with a weight change nothing."""
    used = np.flatnonzero(lattice.weights.any(axis=1))[-1] + 1
    axes = np.array([1, 1j])[: len(lattice.sizes)]
    frequencies = (np.pi / lattice.unit * terms / lattice.sizes) @ axes
    return characteristic_effects(maps[:used], lattice.weights, frequencies, advance)


def _grouped_points(lattice: Lattice, cutoff: int) -> list[np.ndarray]:
    """For each axis, the lattice's points with a row for each bin.

    The signal that goes to the other axis blurs this one, which then needs no fine bins.
    """
    blurred = HETERODYNE_BIN_WIDTH * np.sqrt(2 * (1 - lattice.shares))
    widths = lattice.spreads * np.maximum(np.sqrt(2) * bin_width(cutoff, 1), blurred)
    groups = []
    for points, width, reach in zip(lattice.points, widths, lattice.reach(cutoff, 3), strict=True):
        inside = points[abs(points) <= reach + 2]
        stride = min(max(1, round(width / 2)), len(inside))
        spare = len(inside) % stride
        groups.append(inside[spare // 2 : len(inside) - (spare + 1) // 2].reshape(-1, stride))
    return groups


def _transfer(groups: np.ndarray, m: np.ndarray, size: int) -> np.ndarray:
    """(1/P) Σ exp(−iπms/P) over each bin's points s, with shape (bins, terms)."""
    k = np.pi / size * m
    within_a_bin = np.exp(-1j * np.outer(groups[0] - groups[0, 0], k)).sum(axis=0)
    return np.exp(-1j * np.outer(groups[:, 0], k)) * within_a_bin / size
