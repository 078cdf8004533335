"""Records, seen through the POVM of their own rounds.

A record b_0 … b_{N−1} has the effect E = M_{b_0}†(… M_{b_{N−1}}†(1)), where M_b is a round's map
for the bit b. Shots are sorted into bins by some statistic of their bits, and a bin's effect is the
sum of E over all the records that fall in it. That is exact whatever the statistic is; a good one
only keeps more of the information.
"""

from __future__ import annotations

import copy
from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property, lru_cache
from typing import Self
from weakref import WeakValueDictionary

import numpy as np

from ...model.channels import adds_photons
from ...model.interactions import conserve_excitations
from ...model.operators import to_vector
from ...model.record_sums import idle_moment_effects, record_effects
from ...model.round_maps import RoundMap, round_maps
from ...model.round_models import RoundModel, as_noise
from ...model.states import fock
from ...protocols.filters import build_filter, nearest_noise
from ...protocols.histories import all_histories
from ...protocols.interface import (
    AMPLITUDE,
    LOG_SCORE,
    Protocol,
    choose_cutoff,
    fixed_settings,
    real_parts,
)
from ...protocols.joint import after_handover
from ...protocols.weights import counted_sum
from ...readers.packing import pack
from ...records.record import Record
from .effects import (
    Bins,
    before_waiting,
    behind_loss,
    bin_width,
    binned_reach,
    levels_of,
    lowest_levels,
    turn,
)
from .lattice import Lattice, Spectrum
from .observations import Histogram, Moments, Observations, Perturbation
from .turns import cavity_turns, following_weights

_FEWEST_SHOTS_FOR_MOMENTS = 100
_SHOTS_TO_CHOOSE_WEIGHTS = 5000
_SHARE_OF_A_QUADRATURE = 0.25  # a second axis with less does not make up for missing angles
_MOST_LISTED_ENTRIES = 2**22
_ROOM_FOR_HEATING = 4
_USUAL_REACH = 3.0  # of aimed rounds, in units of a displacement
_ROOM_FOR_MIXING = 8
_SMALL_CHANGE = 0.2  # of an element of an effect
_TURNED: WeakValueDictionary[tuple[Bins, float], Bins] = WeakValueDictionary()


class Statistic(ABC):
    """What a protocol's shots are sorted by. It stays the same when the noise is varied."""

    protocol: Protocol

    @abstractmethod
    def povm(self, noise: RoundModel) -> Povm:
        """Under this noise."""

    @abstractmethod
    def values(self, record: Record) -> np.ndarray:
        """For each shot; complex if there are two axes."""

    @property
    @abstractmethod
    def reads_both_quadratures(self) -> bool:
        """Whether one angle is enough for tomography."""

    def moments(self, record: Record, values: np.ndarray) -> np.ndarray:
        """What `Povm.moment_effects` predict the means of, with shape (moments, shots)."""
        return np.zeros((0, record.shots))


@dataclass(frozen=True, eq=False)
class WeightedSum(Statistic):
    """F = Σ f_k X_k for a protocol with fixed rounds, at any length.

    The signal fills the temporal mode f. The next mode, g_k = f_k·(k − centre), stays empty if the
    signal decays as the model says, and its sum G is kept to test that.

    Attributes:
        noise: The one that it was chosen for.
        spectrum: Under that noise.
    """

    protocol: Protocol
    noise: RoundModel
    spectrum: Spectrum

    @property
    def lattice(self) -> Lattice:
        """That of its weights."""
        return self.spectrum.lattice

    def povm(self, noise: RoundModel) -> Povm:
        """A small change of the noise is followed in the leading terms alone, on fewer levels."""
        maps = self._maps(noise)
        change = self.spectrum.leading_effects(maps) - self._leading_effects
        if abs(change).max() < _SMALL_CHANGE:
            return self.povm_of(maps, self.spectrum.moved(change))
        maps = maps_of(self.protocol, noise, self.lattice.levels)
        return self.povm_of(maps, Spectrum.of(self.lattice, maps, self.spectrum.cutoff))

    def povm_of(self, maps: Sequence[RoundMap], spectrum: Spectrum) -> Povm:
        """For the rounds' maps and their spectrum."""
        pairs = zip(self.signal, self.idle, strict=True)
        effects = np.concatenate([idle_moment_effects(maps, f, g) for f, g in pairs])
        return Povm(self, spectrum.bins(), lowest_levels(effects, spectrum.cutoff))

    def _maps(self, noise: RoundModel) -> list[RoundMap]:
        enough = self.spectrum.cutoff + _ROOM_FOR_MIXING // 2
        levels = _fewer_levels(self.protocol, self.lattice.levels, enough)
        return maps_of(self.protocol, noise, levels)

    @cached_property
    def _leading_effects(self) -> np.ndarray:
        return self.spectrum.leading_effects(self._maps(self.noise))

    def values(self, record: Record) -> np.ndarray:
        return counted_sum(record.packed_bits, self.lattice.weights)

    @property
    def reads_both_quadratures(self) -> bool:
        shares = self.lattice.shares
        return len(shares) == 2 and bool(shares.min() > _SHARE_OF_A_QUADRATURE)

    def moments(self, record: Record, values: np.ndarray) -> np.ndarray:
        """G, G·F and G² for each axis."""
        rows = []
        for signal, weights in zip(real_parts(values), self.idle, strict=True):
            idle = counted_sum(record.packed_bits, weights)
            rows += [idle, idle * signal, idle**2]
        return np.array(rows)

    @property
    def signal(self) -> np.ndarray:
        """f, with shape (axes, rounds, period)."""
        return self.lattice.unit * self.lattice.multiples

    @cached_property
    def idle(self) -> np.ndarray:
        """g: each axis's f·k/rounds, less its part along any f, which the fit has used."""
        axes, rounds, _ = self.signal.shape
        signal = self.signal.reshape(axes, -1)
        tilted = (self.signal * np.arange(rounds)[:, None] / rounds).reshape(axes, -1)
        return (tilted - tilted @ np.linalg.pinv(signal) @ signal).reshape(self.signal.shape)


@dataclass(frozen=True, eq=False)
class OwnValue(Statistic):
    """The value of any other protocol: by its own shortcut, or else by listing its records."""

    protocol: Protocol
    cutoff: int

    def povm(self, noise: RoundModel) -> Povm:
        axes = 2 if self.reads_both_quadratures else 1
        width = bin_width(self.cutoff, axes)
        half = int(binned_reach(self.cutoff, axes) / width) + 1
        edges = width * (np.arange(-half, half + 2) - 0.5)
        shortcut = self.protocol.shortcut(noise)
        if shortcut is not None:
            return Povm(
                self, Bins.completed((edges,), to_vector(shortcut.effects(self.cutoff, edges)))
            )
        levels = levels_followed(self.protocol, noise, self.cutoff)
        effects = to_vector(self.protocol.histories(noise, levels).effects())
        values = self.protocol.values(all_histories(self.protocol.rounds))
        bins = Bins.of_outcomes((edges,) * axes, values, lowest_levels(effects, self.cutoff))
        return Povm(self, bins)

    def values(self, record: Record) -> np.ndarray:
        return record.values

    @property
    def reads_both_quadratures(self) -> bool:
        return self.protocol.measures == AMPLITUDE


@dataclass(frozen=True, eq=False)
class WholeRecord(Statistic):
    """The bits themselves, as the number whose bit k is round k's."""

    protocol: Protocol
    cutoff: int

    def povm(self, noise: RoundModel) -> Povm:
        levels = levels_followed(self.protocol, noise, self.cutoff)
        if self.protocol.measures == LOG_SCORE or self.protocol.settings() is None:
            effects = to_vector(self.protocol.histories(noise, levels).effects())
        else:
            effects = record_effects(maps_of(self.protocol, noise, levels))
        effects = lowest_levels(effects, self.cutoff)
        edges = np.arange(len(effects) + 1) - 0.5
        return Povm(self, Bins((edges,), np.pad(effects, [(0, 1), (0, 0)])))  # with an empty rest

    def values(self, record: Record) -> np.ndarray:
        return record.packed_bits @ 256.0 ** np.arange(record.packed_bits.shape[1])

    @property
    def reads_both_quadratures(self) -> bool:
        return self.protocol.measures in (AMPLITUDE, LOG_SCORE)


@dataclass(frozen=True, eq=False)
class Povm:
    """A statistic's bins, at the θ of its protocol.

    Attributes:
        moment_effects: Those of any moments that test the model.
        waits: The rounds for which the cavity first waits; see `Joint.waits`. The effects are for
            the state before them.
    """

    statistic: Statistic
    bins: Bins
    moment_effects: np.ndarray | None = None
    waits: tuple[float, ...] = ()

    def bins_at(self, theta: float) -> Bins:
        """For the protocol at another θ. Records at one θ get one object."""
        angle = theta - self.statistic.protocol.theta
        if not angle:
            return self.bins
        key = self.bins, angle
        return _TURNED.get(key) or _TURNED.setdefault(key, self.bins.turned(angle))

    def moment_effects_at(self, theta: float) -> np.ndarray:
        """For the protocol at another θ."""
        assert self.moment_effects is not None
        return turn(self.moment_effects, theta - self.statistic.protocol.theta)

    def after(self, waits: tuple[float, ...], noise: RoundModel, levels: int) -> Povm:
        """For a cavity that first waits under this noise, and starts on the lowest `levels`."""
        if not waits:
            return self
        gate_level = noise.gate_level(self.statistic.protocol.outline())

        def earlier(effects: np.ndarray) -> np.ndarray:
            return lowest_levels(before_waiting(effects, gate_level, waits), levels)

        moments = None if self.moment_effects is None else earlier(self.moment_effects)
        bins = replace(self.bins, effects=earlier(self.bins.effects))
        return Povm(self.statistic, bins, moments, waits)


def fitted_povm(
    protocol: Protocol,
    noise: RoundModel,
    cutoff: int,
    records: Sequence[Record],
    *,
    exact_at_the_top: bool = False,
) -> Povm:
    """That of the best statistic for these records of the protocol."""
    if protocol.measures == LOG_SCORE:  # a score tests one state, and the bits tell more
        return WholeRecord(protocol, cutoff).povm(noise)
    if protocol.settings() is None or protocol.weights() is None:
        return OwnValue(protocol, cutoff).povm(noise)

    followed = levels_followed(protocol, noise, cutoff)
    levels = _fewer_levels(protocol, followed, cutoff + _ROOM_FOR_MIXING)
    maps = maps_of(protocol, noise, levels)
    weights = None
    if cavity_turns(maps):
        each = _SHOTS_TO_CHOOSE_WEIGHTS // len(records) + 1
        some_shots = np.concatenate([record.packed_bits[:each] for record in records])
        weights = following_weights(maps, protocol.theta, some_shots)
    if weights is None:
        weights = build_filter(protocol, protocol.matched_filter, noise=noise).weights[:, None]
    lattice = Lattice.near(weights, levels, is_dear=mixes_levels(protocol))
    spectrum = Spectrum.of(lattice, maps, cutoff)
    if exact_at_the_top and levels < followed:
        leading = spectrum.leading_effects(maps_of(protocol, noise, followed))
        spectrum = spectrum.moved(leading - spectrum.effects[spectrum.is_leading])
    return WeightedSum(protocol, noise, spectrum).povm_of(maps, spectrum)


@lru_cache(maxsize=32)
def fixed_povm(
    protocol: Protocol,
    noise: RoundModel,
    levels: int,
    waits: tuple[float, ...] = (),
    whole_records: bool = False,
) -> Povm:
    """One that owes nothing to the data, as a bound needs.

    Args:
        protocol: What is measured.
        noise: The detector's model.
        levels: Fock levels of the cavity.
        waits: As in `Povm`.
        whole_records: Whether each record is an outcome, where they are few enough to list.
    """
    noise = _as_seen(noise, waits)
    heats = bool(waits) and adds_photons(noise.gate_level(protocol.outline()))
    reached = levels + _ROOM_FOR_HEATING * heats
    is_short = protocol.settings() is not None and protocol.rounds <= 22
    if whole_records and is_short and 2**protocol.rounds * levels**2 <= _MOST_LISTED_ENTRIES:
        return WholeRecord(protocol, reached).povm(noise).after(waits, noise, levels)
    # Fair coins stand for the vacuum's shots.
    povm = fitted_povm(protocol, noise, reached, [fair_coins(protocol)], exact_at_the_top=True)
    return povm.after(waits, noise, levels)


def _as_seen(noise: RoundModel, waits: tuple[float, ...]) -> RoundModel:
    """A cavity that waits gets its ancilla from another's last reset."""
    return after_handover(as_noise(noise)) if waits else noise


def fair_coins(protocol: Protocol) -> Record:
    """A record of random bits, to stand for one that has not been taken."""
    coins = np.random.default_rng(0).integers(2, size=(1000, protocol.rounds), dtype=np.uint8)
    return Record(pack(coins), protocol)


@lru_cache(maxsize=4)
def _under(povm: Povm, noise: RoundModel | None, gain: float) -> Povm:
    """Under another noise or efficiency. The cells that it leaves to the rest stay there."""
    if noise is None:
        return replace(
            povm, bins=replace(povm.bins, effects=behind_loss(povm.bins.effects, 1 + gain))
        )
    noise = _as_seen(noise, povm.waits)
    other = povm.statistic.povm(noise).after(povm.waits, noise, levels_of(povm.bins.effects))
    left_out = np.flatnonzero(~povm.bins.effects[:-1].any(axis=1))
    other.bins.effects[-1] += other.bins.effects[left_out].sum(axis=0)
    other.bins.effects[left_out] = 0
    return other


class ExactObservations(Observations):
    """A record, in the bins of a POVM of its rounds."""

    def __init__(self, record: Record, povm: Povm) -> None:
        theta = record.protocol.theta
        values = povm.statistic.values(record)
        self.povm = povm
        self.histograms = self.views = [Histogram.of(theta, povm.bins_at(theta), values)]
        self.phases = None if povm.statistic.reads_both_quadratures else np.array([theta])
        if povm.moment_effects is not None and record.shots >= _FEWEST_SHOTS_FOR_MOMENTS:
            of_each_shot = povm.statistic.moments(record, values)
            covariance = record.shots * np.cov(of_each_shot)
            effects = record.shots * povm.moment_effects_at(theta)
            self.moments = Moments(record.shots, of_each_shot.sum(axis=1), covariance, effects)

    def log_likelihood(self, rho: np.ndarray) -> float:
        """Σ count·log(probability/cell size)."""
        (histogram,) = self.histograms
        density = histogram.bins.effects @ to_vector(rho) / histogram.bins.cell_size
        return float(histogram.counts @ np.log(np.maximum(density, 1e-300)))

    def under(self, perturbation: Perturbation) -> Self:
        (histogram,) = self.histograms
        other = copy.copy(self)
        other.povm = _under(self.povm, perturbation.noise, perturbation.efficiency)
        bins = other.povm.bins_at(histogram.theta)
        other.histograms = other.views = [replace(histogram, bins=bins)]
        if self.moments:
            effects = histogram.shots * other.povm.moment_effects_at(histogram.theta)
            other.moments = replace(self.moments, effects=effects)
        return other


def maps_of(protocol: Protocol, noise: RoundModel, levels: int) -> list[RoundMap]:
    """Those of its rounds, which must be fixed."""
    return round_maps(noise.instruments(fixed_settings(protocol, "weighted sum"), levels))


def shared_protocol(protocol: Protocol, noise: RoundModel) -> Protocol:
    """The protocol at θ = 0 if θ only rotates its effects, so that all angles share the work."""
    at_zero = protocol.at_zero_phase() if noise.turns_with_theta else None
    return at_zero or protocol


def mixes_levels(protocol: Protocol) -> bool:
    """Whether a round can add photons, as Trotter steps do. Its maps are then dense, and slow."""
    return not conserve_excitations(protocol.outline())


def levels_followed(protocol: Protocol, noise: RoundModel, cutoff: int) -> int:
    """For effects on `cutoff` levels; rounds that add photons need room above those."""
    return _levels_followed(protocol.representative(), noise, cutoff)


def _fewer_levels(protocol: Protocol, followed: int, enough: int) -> int:
    """Strong Trotter rounds carry the top levels dozens higher, which is dear to follow.

    Stopping eight above the cutoff moves the top level's distribution by up to 2 %, and that of the
    eighth below it by 0.01 %. That will do for a fit, which is warned of if it has weight at the
    top, and for what is small: the lumps of a sum, and a calibration's errors.
    """
    return min(followed, enough) if mixes_levels(protocol) else followed


@lru_cache(maxsize=16)
def _levels_followed(protocol: Protocol, noise: RoundModel, cutoff: int) -> int:
    if protocol.measures == LOG_SCORE:
        return min(_levels_of_aimed(protocol, cutoff), noise.most_levels(cutoff))
    enough = choose_cutoff([protocol], fock(cutoff - 1), nearest_noise(noise, protocol), None)
    return min(enough, noise.most_levels(cutoff))


def _levels_of_aimed(protocol: Protocol, cutoff: int) -> int:
    """From how far its rounds can move the top level, since following that would double the work.

    The moves of a tree do not all add up. What does climb past the limit gives mere noise, whether
    or not it is followed: twice the room changes a design's mean score by less than 1e-6.
    """
    by_round = (protocol.settings_after(all_histories(done)) for done in range(protocol.rounds))
    moves = [max(abs(each.displacement) for each in nodes) for nodes in by_round]
    reach = max(_USUAL_REACH, max(moves) + 1)
    if protocol.setting([]).interaction.conserves_excitations:
        reach = min(reach, sum(moves) + 1)
    return int((cutoff**0.5 + reach) ** 2)
