"""Records, seen through the POVM of their own rounds."""

from __future__ import annotations

from collections.abc import Sequence
from functools import cache, partial

import numpy as np

from ...model.hermitian import to_vector
from ...model.named_states import fock
from ...model.round_maps import RoundMap, round_maps
from ...model.round_models import NoExactLaw, RoundModel
from ...protocols.cutoffs import choose_cutoff
from ...protocols.filters import build_filter, nearest_noise
from ...protocols.histories import all_histories
from ...protocols.interface import AMPLITUDE, Protocol, fixed_settings, real_parts
from ...protocols.weights import Filter, weighted_sum
from ...records.record import Record
from .lattice import Lattice, lattice_bins, lowest_levels
from .observations import Bins, Histogram, Moments, Observations, bin_width, binned_reach, turn

_FEWEST_SHOTS_FOR_MOMENTS = 100


class ExactDetector:
    """The POVM of a protocol under a noise model or a device."""

    def __init__(self, protocol: Protocol, noise: RoundModel, cutoff: int) -> None:
        # Rounds that add photons need room above the levels that are fitted.
        levels = choose_cutoff([protocol], fock(cutoff - 1), nearest_noise(noise, protocol), None)
        maps = round_maps(noise.instruments(fixed_settings(protocol, "lattice"), levels))
        self.lattice = Lattice.near(
            build_filter(protocol, protocol.matched_filter, noise=noise).weights, levels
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
        theta, phase = record.protocol.theta, np.array([turned_by])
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


def _value_bins(protocol: Protocol, noise: RoundModel, cutoff: int) -> Bins:
    """For a protocol with feedback, or whose value is no weighted sum."""
    axes = 2 if protocol.measures == AMPLITUDE else 1
    width = bin_width(cutoff, axes)
    half = int(binned_reach(cutoff, axes) / width) + 1
    edges = width * (np.arange(-half, half + 2) - 0.5)
    try:
        if shortcut := protocol.shortcut(noise):
            return Bins.completed((edges,), to_vector(shortcut.effects(cutoff, edges)))
        levels = choose_cutoff([protocol], fock(cutoff - 1), nearest_noise(noise, protocol), None)
        effects = protocol.histories(noise, levels).effects()[:, :cutoff, :cutoff]
    except NoExactLaw as reason:
        raise ValueError(f'{reason}; use detector="ideal"') from None
    values = real_parts(protocol.values(all_histories(protocol.rounds)))
    cells = [np.histogramdd(values, [edges] * axes, weights=w)[0] for w in to_vector(effects).T]
    return Bins.completed((edges,) * axes, np.reshape(cells, (cutoff**2, -1)).T)


def observe_records(
    records: Sequence[Record], noises: Sequence[RoundModel], cutoff: int
) -> list[Observations]:
    """Records that differ only in θ share one POVM, where θ only rotates it."""
    detector = cache(partial(ExactDetector, cutoff=cutoff))
    value_bins = cache(partial(_value_bins, cutoff=cutoff))
    observations = []
    for record, noise in zip(records, noises, strict=True):
        protocol = record.protocol
        unturned = protocol.at_zero_phase() if noise.turns_with_theta else None
        shared, turned_by = (unturned, protocol.theta) if unturned else (protocol, 0.0)
        if protocol.settings() is not None and protocol.weights() is not None:
            observations.append(detector(shared, noise).observe(record, turned_by))
        else:
            bins = value_bins(shared, noise).turned(np.array([turned_by]))
            observations.append(
                _observed(Histogram(protocol.theta, bins, bins.count(record.values)))
            )
    return observations


def _moment_effects(maps: Sequence[RoundMap], signal: np.ndarray, idle: np.ndarray) -> np.ndarray:
    """The operators whose means are those of G, G·F and G², for sums F and G with these weights."""
    # The columns stand for 1, F, G, GF and G², summed over the rounds still to come.
    effects = np.outer(maps[0].identity, [1.0, 0, 0, 0, 0])
    for step, f, g in zip(maps[::-1], signal[::-1], idle[::-1], strict=True):
        effects, signed = step.backward(effects)
        effects[:, 3:] += np.outer(effects[:, 0], [f * g, g * g])
        effects[:, 1:] += signed[:, :3] @ [[f, g, 0, 0], [0, 0, g, 0], [0, 0, f, 2 * g]]
    return maps[0].on_cavity(effects.T[2:])


def _log_likelihood(bins: Bins, counts: np.ndarray, rho: np.ndarray) -> float:
    density = bins.effects @ to_vector(rho) / bins.cell_size
    return float(counts @ np.log(np.maximum(density, 1e-300)))
