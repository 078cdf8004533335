"""How many Fock levels the data call for, and roughly how they are filled."""

from __future__ import annotations

import itertools
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from ...model.states import as_state
from ...protocols.aimed import Aimed
from ...records.record import Record
from ..measurement.data import as_quadratures
from ..measurement.model import Measurement
from ..measurement.observations import Outcomes
from ..quantities import top_weight
from .objectives import Likelihood
from .sensitivity import Sensitivity
from .solver import solve

MAX_TOMOGRAPHY_CUTOFF = 100
LARGEST_CHOSEN_CUTOFF = 48
PILED_WEIGHT = 0.01

_NOTICEABLE_SHOTS = 10
_NOTICEABLE_UNDER_A_DEVICE = 1e-3
_BETTER = 2.0  # nats
_CLEARLY_BETTER = 10.0
_LADDER = (2, 3, 4, 6, 9, 13, 18, 25, 34, LARGEST_CHOSEN_CUTOFF)
_FEWEST_LEVELS = 6
_FLOOR = 1e-12
_TAIL_RATIOS = (0.1, 0.5)
_NEGLIGIBLE_TOP = 3e-5


class BestFit(NamedTuple):
    """The likeliest state of any rank, and its −log-likelihood."""

    likelihood: Likelihood
    rho: np.ndarray
    misfit: float

    @classmethod
    def of(cls, likelihood: Likelihood, tolerance: float = 0.01, most_steps: int = 200) -> BestFit:
        """To within `tolerance` nats."""
        rho = solve(likelihood, tolerance, most_steps).rho
        return cls(likelihood, rho, likelihood.value(rho))

    @property
    def parameters(self) -> float:
        """How many it took."""
        return Sensitivity.at(self.likelihood, self.rho).parameters

    @property
    def akaike(self) -> float:
        """Half of Akaike's information criterion: −log-likelihood + parameters."""
        return self.misfit + self.parameters


def likely_cutoff(measurement: Measurement) -> int:
    """Past the level whose turning point √(2n + 1) the widest 0.1 % of the samples reach."""
    reach = 0.0
    for data in measurement.cavities[0].data:
        if isinstance(data, Record) and isinstance(data.protocol, Aimed):
            # Its values are scores, so its target stands in: this gives two more levels than that.
            reach = max(reach, np.sqrt(2 * as_state(data.protocol.target).cutoff - 3))
            continue
        samples = as_quadratures(data)
        heterodyne = samples.phases is None
        reach_of_vacuum = 3.7 if heterodyne else 2.3
        added_noise = 1.2 if heterodyne else 0.0
        excess = max(np.quantile(abs(samples.values), 0.999) - reach_of_vacuum, 0)
        gain = np.sqrt(measurement.efficiency_of(data))
        reach = max(reach, excess / gain + reach_of_vacuum - added_noise)
    cutoff = reach**2 / 2 + 4
    if cutoff > LARGEST_CHOSEN_CUTOFF:
        raise ValueError(
            f"the values reach {reach:.3g}, which would take about {cutoff:.0f} Fock levels. "
            "If they are in other units, give vacuum_variance or a vacuum trace; if some are "
            "placeholders, remove them; or else give the cutoff (at most "
            f"{MAX_TOMOGRAPHY_CUTOFF})"
        )
    return int(cutoff)


def chosen_cutoff(measurement: Measurement) -> int:
    """That of one cavity's fit.

    A device's rounds would be solved anew at every cutoff that is tried. Its nearest `Noise`
    therefore chooses, and the device only adds levels if it puts clearly more weight at the top.
    """
    levels = likely_cutoff(measurement)
    noticeable = min(_NOTICEABLE_SHOTS / measurement.shots, PILED_WEIGHT)
    if stand_in := measurement.at_gate_level():
        levels = _raised(levels, stand_in, noticeable)
        clearly_more = 2 * top_weight(_rough_fit(stand_in, levels).rho) + _NOTICEABLE_UNDER_A_DEVICE
        noticeable = min(noticeable + clearly_more, PILED_WEIGHT)
    return _raised(levels, measurement, noticeable)


def _raised(levels: int, measurement: Measurement, noticeable: float) -> int:
    """While the top levels hold a noticeable weight, and more fit better by Akaike's criterion."""
    fit = _rough_fit(measurement, levels)
    while levels < LARGEST_CHOSEN_CUTOFF and top_weight(fit.rho) > noticeable:
        more = min(levels * 3 // 2, LARGEST_CHOSEN_CUTOFF)
        fit = _rough_fit(measurement, more)
        narrow = BestFit.of(fit.likelihood.within(levels), 0.1)  # on the same bins, to compare
        if fit.akaike > narrow.akaike - _BETTER:
            break
        levels = more
    return levels


def _rough_fit(measurement: Measurement, levels: int) -> BestFit:
    return BestFit.of(Likelihood.of(measurement.observe(levels)), 0.1)


@dataclass(frozen=True, eq=False)
class PhotonNumbers:
    """Roughly those of one of several cavities, from a fit to its shots alone."""

    seen: Outcomes

    @classmethod
    def of(cls, measurement: Measurement, cavity: int) -> PhotonNumbers:
        """On enough levels that the last is all but empty, if there are that many."""
        for levels in _LADDER[_LADDER.index(_FEWEST_LEVELS) :]:
            found = cls(measurement.observe(levels, cavity, "fixed"))
            if not found.populations[-2:].any() and found.prior[-1] < _NEGLIGIBLE_TOP:
                break
        return found

    @cached_property
    def populations(self) -> np.ndarray:
        """It takes more levels while they fit clearly better, and leaves the rest empty."""
        found = np.maximum(self._best.rho.diagonal().real, _FLOOR)
        return np.pad(found, (0, self.seen.levels - len(found)))

    @property
    def prior(self) -> np.ndarray:
        """`populations`, with a thermal tail that is too faint for the shots to rule out."""
        n = np.arange(len(self.populations))
        photons = self.populations @ n
        ratio = np.clip(photons / (1 + photons), *_TAIL_RATIOS)
        top = np.flatnonzero(self.populations)[-1]
        unnoticed = 3 / np.sqrt(self.seen.shots)
        tail = min(self.populations[top] * ratio, unnoticed) * ratio ** np.maximum(n - top - 1, 0)
        widened = np.maximum(self.populations, tail)
        return widened / widened.sum()

    def weight_beyond(self, cutoff: int) -> float:
        """That of `populations`; or 0 if a state within the cutoff fits nearly as well."""
        weight = float(self.populations[cutoff:].sum())
        is_clear = weight and self._fitted(cutoff).misfit > self._best.misfit + _CLEARLY_BETTER
        return weight if is_clear else 0.0

    @cached_property
    def _best(self) -> BestFit:
        levels = self.seen.levels
        sizes = [*(each for each in _LADDER if each < levels), levels]
        best = self._fitted(sizes[0])
        for fewer, more in itertools.pairwise(sizes):
            wider = self._fitted(more)
            if best.misfit - wider.misfit < _BETTER * (more - fewer):
                break
            best = wider
        return best

    def _fitted(self, levels: int) -> BestFit:
        return BestFit.of(self._likelihood.within(levels), 0.5, 50)

    @cached_property
    def _likelihood(self) -> Likelihood:
        exact = Likelihood.of(self.seen)
        return replace(exact, effects=exact.effects + _FLOOR * np.eye(self.seen.levels).ravel())
