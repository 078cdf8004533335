"""The POVM of a weighted sum of bits, with the weights rounded to whole numbers.

The data are summed with the same whole numbers, so the two agree however lumpy J is. The effects
are the discrete Fourier transform of the characteristic function's, of which only the terms that
matter are computed.
"""

from __future__ import annotations

import itertools
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ..._support.memory import require_memory
from ..._support.progress import progress_bar
from ...model.record_sums import characteristic_effects
from ...model.round_maps import RoundMap
from .observations import Bins, bin_width, binned_reach

_RESOLUTIONS = (32, 16, 8, 6, 4, 3, 2, 1)
_AFFORDABLE_TERMS = 1500
_NEGLIGIBLE_TERM = 1e-7
_TYPICAL_SQUARED_BIAS = 0.3


@dataclass(frozen=True, eq=False)
class Lattice:
    """Weights of `unit` times `multiples`, which has a row for each axis of J.

    Attributes:
        scale: The size of J, as a multiple of an ideal detector's.
        levels: Of the cavity; it sets how far J can reach.
    """

    multiples: np.ndarray
    unit: float
    scale: float
    levels: int

    @classmethod
    def near(cls, weights: np.ndarray, levels: int) -> Lattice:
        """The finest lattice whose POVM is affordable."""
        parts = np.array([weights.real, weights.imag] if np.iscomplexobj(weights) else [weights])
        for resolution in _RESOLUTIONS:
            unit = abs(parts).max() / resolution
            multiples = np.rint(parts / unit).astype(int)
            common = np.gcd.reduce(multiples.ravel())
            scale = unit * np.sqrt(2 * (multiples**2).sum()) / len(parts)
            lattice = cls(multiples // common, unit * common, scale, levels)
            if len(lattice.likely_terms) <= _AFFORDABLE_TERMS:
                break
        return lattice

    @property
    def weights(self) -> np.ndarray:
        real, *imag = self.unit * self.multiples
        return real + 1j * imag[0] if imag else real

    @cached_property
    def points(self) -> list[np.ndarray]:
        """For each axis, an odd number of the sums that can occur, in units, around zero."""
        reach = int(self.scale * (np.sqrt(2 * self.levels + 1) + 4.5) / self.unit) + 2
        totals = abs(self.multiples).sum(axis=1)
        halves = np.minimum(totals + 1, reach) // 2
        return [
            2 * np.arange(-h, h + 1) - total % 2 for h, total in zip(halves, totals, strict=True)
        ]

    @cached_property
    def likely_terms(self) -> np.ndarray:
        """The terms that would matter if the bits were independent and fairly biased."""
        terms, sizes = np.zeros((1, 0), int), np.ones(1)
        for multiples, points in zip(self.multiples, self.points, strict=True):
            m = np.arange(len(points)) - len(points) // 2
            values, repeats = np.unique(multiples, return_counts=True)
            sines = np.sin(np.pi / len(points) * np.outer(m, values))
            bound = np.prod((1 - (1 - _TYPICAL_SQUARED_BIAS) * sines**2) ** (repeats / 2), axis=1)
            products = np.outer(sizes, bound * _share(m))
            earlier, added = np.nonzero(products > 10 * _NEGLIGIBLE_TERM)
            terms, sizes = np.column_stack([terms[earlier], m[added]]), products[earlier, added]
        return terms[terms[:, -1] >= 0]


def _share(m: np.ndarray) -> np.ndarray:
    """The most that term m can add to a bin, for each unit of its size."""
    return 1 / np.maximum(np.pi * abs(m), 1)


def lattice_bins(lattice: Lattice, maps: Sequence[RoundMap], cutoff: int) -> Bins:
    """The POVM on the lowest `cutoff` levels."""
    terms, spectrum = _spectrum(lattice, maps, cutoff)
    axes, spacing = len(lattice.points), 2 * lattice.unit
    stride = max(1, round(lattice.scale * bin_width(cutoff, axes) / spacing))
    reach = lattice.scale * binned_reach(cutoff, axes) + spacing
    # The terms with a negative last index are the complex conjugates of those that we have.
    transfer, edges = np.where(terms[:, -1:].T > 0, 2.0, 1.0), []
    for m, points in zip(terms.T, lattice.points, strict=True):
        inside = points[abs(points) * lattice.unit <= reach]
        spare = len(inside) % stride
        grouped = inside[spare // 2 : len(inside) - (spare + 1) // 2].reshape(
            -1, min(stride, len(inside))
        )
        k = np.pi / len(points) * m
        within = np.exp(-1j * np.outer(grouped[0] - grouped[0, 0], k)).sum(axis=0) / len(points)
        along = within * np.exp(-1j * np.outer(grouped[:, 0], k))
        transfer = (transfer[:, None] * along).reshape(-1, len(terms))
        edges.append(lattice.unit * np.append(grouped[:, 0] - 1, grouped[-1, -1] + 1))
    return Bins.completed(
        tuple(edges), transfer.real @ spectrum.real - transfer.imag @ spectrum.imag
    )


def _spectrum(
    lattice: Lattice, maps: Sequence[RoundMap], cutoff: int
) -> tuple[np.ndarray, np.ndarray]:
    """Start from the likely terms, and go on to the neighbours of any that turn out to matter."""
    sizes = np.array([len(points) for points in lattice.points])
    radius = 12 if len(sizes) == 1 else 2
    steps = np.array(list(itertools.product(range(-radius, radius + 1), repeat=len(sizes))))
    used = np.flatnonzero(lattice.weights)[-1] + 1
    wanted, known, found = lattice.likely_terms, set(), []
    while len(wanted):
        known |= set(map(tuple, wanted.tolist()))
        require_memory(
            64 * len(known) * lattice.levels**2,
            f"the exact detector at cutoff {cutoff}",
            'use a smaller cutoff, or detector="ideal"',
        )
        k = (np.pi / lattice.unit * wanted / sizes) @ np.array([1, 1j])[: len(sizes)]
        with progress_bar("Exact detector", len(k)) as advance:
            effects = characteristic_effects(maps[:used], lattice.weights[:used], k, advance)
        effects = lowest_levels(effects, cutoff)
        found.append((wanted, effects))
        matter = abs(effects).max(axis=1) * _share(wanted).prod(axis=1) > _NEGLIGIBLE_TERM
        near = (wanted[matter, None] + steps).reshape(-1, len(sizes))
        near = near[(near[:, -1] >= 0) & (abs(near) <= sizes // 2).all(axis=1)]
        wanted = np.array(sorted(set(map(tuple, near.tolist())) - known))
    return np.concatenate([m for m, _ in found]), np.concatenate([e for _, e in found])


def lowest_levels(effects: np.ndarray, cutoff: int) -> np.ndarray:
    levels = round(effects.shape[1] ** 0.5)
    return effects.reshape(-1, levels, levels)[:, :cutoff, :cutoff].reshape(len(effects), -1)
