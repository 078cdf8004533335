"""Records, seen through the POVM of their own rounds."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from functools import cache, partial
from typing import Any

import numpy as np

from ..._support.progress import progress_bar
from ...model.hermitian import to_vector
from ...model.instruments import nearest_noise, round_instruments
from ...model.named_states import fock
from ...model.noise import Noise
from ...model.operators import hermite_functions
from ...model.round_maps import RoundMap, round_maps
from ...protocols import phase_law as estimation
from ...protocols.cutoffs import choose_cutoff
from ...protocols.filters import Filter, build_filter
from ...protocols.interface import PhaseEstimation, Protocol, schedule
from ...records.record import Record, weighted_sum
from .lattice import Lattice, lattice_bins, lowest_levels
from .observations import Bins, Histogram, Moments, Observations, bin_width, binned_reach, turn

_FEWEST_SHOTS_FOR_MOMENTS = 100


class ExactDetector:
    """The POVM of a protocol under a noise model or a device."""

    def __init__(self, protocol: Protocol, noise: Any, cutoff: int) -> None:
        # Rounds that add photons need room above the levels that are fitted.
        levels = choose_cutoff([protocol], fock(cutoff - 1), nearest_noise(noise, protocol), None)
        maps = round_maps(round_instruments(protocol, noise, levels))
        self.lattice = Lattice.near(
            build_filter(protocol, "loss_matched", noise=noise).weights, levels
        )
        self.bins = lattice_bins(self.lattice, maps, cutoff)
        # The signal fills one temporal mode. The next one is empty if it decays as the model says.
        self.signal = self.lattice.unit * self.lattice.multiples
        times, power = np.arange(protocol.rounds), self.signal**2
        centres = power @ times / np.maximum(power.sum(axis=1), 1e-300)
        self.idle = self.signal * (times - centres[:, None]) / protocol.rounds
        effects = [_moment_effects(maps, f, g) for f, g in zip(self.signal, self.idle, strict=True)]
        self.moment_effects = lowest_levels(np.concatenate(effects), cutoff)

    def observe(self, record: Record, turned_by: float) -> Observations:
        theta, phase = record.protocol.theta, np.array([turned_by])  # type: ignore[attr-defined]
        values = weighted_sum(record.packed_bits, Filter(self.lattice.weights))
        histogram = Histogram(theta, self.bins.turned(phase), self.bins.count(values))
        moments = None
        if record.shots >= _FEWEST_SHOTS_FOR_MOMENTS:
            statistics = []
            for signal, weights in zip((values.real, values.imag), self.idle, strict=False):
                idle = weighted_sum(record.packed_bits, Filter(weights))
                statistics += [idle, idle * signal, idle**2]
            moments = Moments(
                record.shots,
                np.sum(statistics, axis=1),
                record.shots * np.cov(statistics),
                record.shots * turn(self.moment_effects, phase),
            )
        return _observed(histogram, moments)


def _observed(histogram: Histogram, moments: Moments | None = None) -> Observations:
    phases = np.array([histogram.theta]) if len(histogram.bins.edges) == 1 else None
    likelihood = partial(_log_likelihood, histogram.bins, histogram.counts)
    return Observations([histogram], [histogram], phases, likelihood, moments=moments)


def _estimation_bins(protocol: PhaseEstimation, noise: Any, cutoff: int) -> Bins:
    """The products ⟨m|x⟩⟨x|n⟩ span only 2·cutoff − 1 functions, and each needs following once."""
    if reason := estimation.obstacle(protocol, noise):
        raise ValueError(f'{reason}; use detector="ideal"')
    x = estimation.grid(protocol, noise, cutoff)
    basis, levels = hermite_functions(2 * cutoff - 1, np.sqrt(2) * x), hermite_functions(cutoff, x)
    products = (levels[:, None] * levels).reshape(-1, len(x)) @ basis.T * np.sqrt(2) * (x[1] - x[0])
    width = bin_width(cutoff, 1)
    half = int(min(np.pi / protocol.epsilon, binned_reach(cutoff, 1)) / width) + 1
    edges, shares = width * (np.arange(-half, half + 2) - 0.5), []
    with progress_bar("Exact detector", len(basis)) as advance:
        for function in basis:
            values, weights = estimation.estimate_law(protocol, noise, x, function)
            shares.append(np.histogram(values, edges, weights=weights)[0])
            advance(1)
    return Bins.completed((edges,), (products @ shares).T)


def observe_records(
    records: Sequence[Record], noises: Sequence[Any], cutoff: int
) -> list[Observations]:
    """Records that differ only in θ share one POVM, where θ only rotates it."""
    detector = cache(partial(ExactDetector, cutoff=cutoff))
    estimates, observations = cache(partial(_estimation_bins, cutoff=cutoff)), []
    for record, noise in zip(records, noises, strict=True):
        protocol: Any = record.protocol
        if isinstance(protocol, PhaseEstimation):
            bins = estimates(replace(protocol, theta=0.0), noise).turned(np.array([protocol.theta]))
            observations.append(
                _observed(Histogram(protocol.theta, bins, bins.count(record.values)))
            )
            continue
        turns = isinstance(noise, Noise) or noise._turns_with_theta
        turned_by = protocol.theta if turns and schedule(protocol)[0].conserves_excitations else 0.0
        shared = replace(protocol, theta=protocol.theta - turned_by)
        observations.append(detector(shared, noise).observe(record, turned_by))
    return observations


def _moment_effects(maps: Sequence[RoundMap], signal: np.ndarray, idle: np.ndarray) -> np.ndarray:
    """The operators whose means are those of G, G·F and G², for sums F and G with these weights."""
    size = maps[0].total.shape[0]
    # The columns stand for 1, F, G, GF and G², summed over the rounds still to come.
    effects = np.outer(np.eye(round(size**0.5)), [1.0, 0, 0, 0, 0])
    for step, f, g in zip(maps[::-1], signal[::-1], idle[::-1], strict=True):
        effects, signed = step.backward(effects)
        effects[:, 3:] += np.outer(effects[:, 0], [f * g, g * g])
        effects[:, 1:] += signed[:, :3] @ [[f, g, 0, 0], [0, 0, g, 0], [0, 0, f, 2 * g]]
    return effects.T[2:]


def _log_likelihood(bins: Bins, counts: np.ndarray, rho: np.ndarray) -> float:
    density = bins.effects @ to_vector(rho) / bins.cell_size
    return float(counts @ np.log(np.maximum(density, 1e-300)))
