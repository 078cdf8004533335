"""A bound on one cavity, from its records or from plain quadratures."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from ..._support.messages import advising
from ...model.checks import check_integer
from ...model.round_models import Noise, NoiseLike, check_noise
from ...model.states import State, weight_beyond
from ...protocols.aimed import Aimed
from ...records.quadratures import Quadratures
from ...records.record import Record
from ..measurement.data import Data, Estimate, listed_data
from ..measurement.exact_detector import mixes_levels
from ..measurement.model import Measurement
from ..tomography.cutoffs import (
    LARGEST_CHOSEN_CUTOFF,
    MAX_TOMOGRAPHY_CUTOFF,
    BestFit,
    likely_cutoff,
)
from ..tomography.objectives import Likelihood
from . import premises
from .concentration import Risk
from .premises import Finding
from .witnesses import Bound, best_witness

SHARE_SET_ASIDE = 0.1
USUAL_AIMED_ROUNDS = 8
_FEWEST_SHOTS_TO_FIT = 30
_NEGLIGIBLE_WEIGHT = 1e-6
_SIZES_TRIED = 8
_SPARE_LEVELS = 3
_FEWEST_LEVELS_OF_RECORDS = 25


def measured(
    data: object, noise: NoiseLike | None, efficiency: float | Estimate | None
) -> Measurement:
    """Of records alone, or of quadratures alone."""
    listed = listed_data(data)
    records = [each for each in listed if isinstance(each, Record)]
    if records and len(records) < len(listed):
        raise ValueError("give records or quadratures; one bound cannot rest on both")
    if records and efficiency is not None:
        raise ValueError(
            advising(
                "efficiency is for plain quadratures; ",
                python="give records their noise=",
                command="for records, give --calibration or noise options",
            )
        )
    if isinstance(efficiency, str):
        raise TypeError("efficiency must be a number, or what calibrate_efficiency returns")
    return Measurement.of_one_cavity(listed, noise, efficiency=efficiency)


def assumed_levels(max_photons: int | None, needed: int, records: Sequence[Record]) -> int:
    """`max_photons` + 1; by default, more than the levels that are `needed`.

    An ideal detector shows extra photons as wider values. A few strong rounds do not: a high level
    can pass for a low one and leave no evidence, so the witness is made to allow for many. Where
    rounds mix the levels, as Trotter sequences and solved pulses do, that would take minutes.

    Args:
        max_photons: The user's, if any.
        needed: The levels of the state.
        records: Each with its noise; none for plain quadratures.
    """
    if max_photons is not None:
        return check_integer("max_photons", max_photons, 1, MAX_TOMOGRAPHY_CUTOFF - 1) + 1
    if needed >= MAX_TOMOGRAPHY_CUTOFF:
        raise ValueError(
            f"the state reaches {needed - 1} photons, and a witness can have "
            f"{MAX_TOMOGRAPHY_CUTOFF - 1} at most; give a lower max_photons"
        )
    if not records:
        return min(needed + _SPARE_LEVELS, MAX_TOMOGRAPHY_CUTOFF)
    fewest = _FEWEST_LEVELS_OF_RECORDS if all(map(_is_quick, records)) else 0
    fewest = max(fewest, _levels_for_aimed(records))
    return int(np.clip(premises.wider(needed), fewest, MAX_TOMOGRAPHY_CUTOFF))


def _is_quick(record: Record) -> bool:
    return not mixes_levels(record.protocol) and isinstance(record.noise, Noise)


def _levels_for_aimed(records: Sequence[Record]) -> int:
    """The fewest that a bound on aimed records allows for by default; 0 if any is not aimed.

    A few hundred shots could not show extra photons. So the bound itself covers as many levels as
    other data are tested on, unless solved pulses or a long tree make those too dear.
    """
    if not records or not all(isinstance(each.protocol, Aimed) for each in records):
        return 0
    if all(isinstance(r.noise, Noise) and r.protocol.rounds <= USUAL_AIMED_ROUNDS for r in records):
        return premises.wider(_FEWEST_LEVELS_OF_RECORDS)
    return _FEWEST_LEVELS_OF_RECORDS


def needed_levels(*states: State) -> int:
    """Those that hold all but 1e-6 of each of these states."""
    tails = [weight_beyond(state.populations) for state in states]
    return max(int(np.argmax(tail < _NEGLIGIBLE_WEIGHT)) for tail in tails)


def projector(target: State, levels: int) -> np.ndarray:
    """|ψ⟩⟨ψ| on the lowest levels, not renormalised: what ψ has beyond them counts as missed."""
    ket = target.factor[:levels, 0]
    ket = np.pad(ket, (0, levels - len(ket)))
    return np.outer(ket, ket.conj())


def cut_to(state: State, levels: int) -> np.ndarray:
    """The density matrix of what the state has on the lowest levels."""
    factor = state.factor[:levels]
    weight = np.linalg.norm(factor) ** 2
    if weight < 0.5:
        raise ValueError(f"{state.label} lies mostly beyond max_photons={levels - 1}; raise that")
    factor = np.pad(factor, [(0, levels - len(factor)), (0, 0)])
    return factor @ factor.conj().T / weight


class OneCavity:
    """A measurement, split at random into the shots that choose a witness and those that test it.

    Args:
        measurement: From `measured`.
        set_aside: Whether any shots are to choose the witness.
    """

    def __init__(self, measurement: Measurement, set_aside: bool) -> None:
        self._all = measurement
        self._pilot: Measurement | None = None
        self._tested = measurement
        if set_aside:
            pilot, tested = _split(measurement.cavities[0].data)
            self._pilot = measurement.with_data(pilot) if pilot else None
            self._tested = measurement.with_data(tested)

    def likely_levels(self) -> int:
        """Those that the shots set aside show evidence of."""
        if not self._pilot:
            raise ValueError("there are too few shots to tell the photon number; give max_photons")
        levels = likely_cutoff(self._pilot)
        while levels < LARGEST_CHOSEN_CUTOFF:
            wide = self._pilot.observe(premises.wider(levels), binning="fixed")
            if not premises.excess_photons(wide, levels, misfit=self._all.misfit):
                break
            levels = wide.levels
        return levels

    def find(self, goal: np.ndarray, guess: np.ndarray | None, risk: Risk) -> Finding:
        """The bound on tr(goal·ρ). The witness suits `guess`, as far as the pilot shots agree."""
        levels = len(goal)
        errors = self._all.errors
        tested = self._tested.observe(levels, binning="fixed")

        def perturbed(values: np.ndarray) -> list[tuple[np.ndarray, np.ndarray]]:
            return self._all.perturbed(risk.deviations, lambda p: tested.under(p).operator(values))

        expected = self._expected(guess, levels)
        witness = best_witness(
            tested, goal, expected, tested.shots, risk, perturbed if errors else None
        )
        return self.finding(witness.bound(tested.counts, risk), levels)

    def finding(self, bound: Bound, levels: int) -> Finding:
        """A bound from the tested shots, with its assumptions and what the data say of them."""
        errors = self._all.errors
        tested = self._tested
        is_wide = 0 < _levels_for_aimed(self._all.records) <= levels
        wide = self._all.observe(levels if is_wide else premises.wider(levels))
        refutation = premises.refutation(self._all, wide, levels)
        seen = self._all.observe(levels, binning="fixed")
        refutation = refutation or premises.no_state_fits(self._all, seen)
        models = {check_noise(each.noise).description for each in self._all.records}
        assumptions = [
            premises.INDEPENDENT_SHOTS,
            premises.detector_premise("; ".join(sorted(models)) or self._all.description, errors),
            f"at most {levels - 1} photons",
        ]
        if not models:
            assumptions.append("the values' scale, their zero and their phases are exact")
        set_aside = wide.shots - tested.shots
        return Finding(bound, tested.shots, set_aside, levels - 1, assumptions, refutation)

    def reach(self, goal: np.ndarray, risk: Risk) -> float:
        """The typical bound on the projector `goal` from as many shots of that very state.

        It leaves out the detector's errors, since moving the detector again would double the work.
        """
        tested = self._tested.observe(len(goal), binning="fixed")
        rho = goal / max(np.trace(goal).real, _NEGLIGIBLE_WEIGHT)
        witness = best_witness(tested, goal, rho, tested.shots, risk)
        return witness.forecast(tested.probabilities(rho), tested.shots, risk, 0.5)

    def _expected(self, guess: np.ndarray | None, levels: int) -> np.ndarray:
        """The pilot shots' fit, shrunk towards the guess by the share that noise explains.

        A fit gains up to a nat for each of its parameters by chance. A witness that followed that
        noise would pay for it in variance.
        """
        if not self._pilot or self._pilot.shots < _FEWEST_SHOTS_TO_FIT:
            return np.eye(levels) / levels if guess is None else guess
        likelihood = Likelihood.pooled(self._pilot.observe(levels, binning="fixed"))
        if guess is None:
            return _simplest_fit(likelihood)
        fit = BestFit.of(likelihood)
        gain = likelihood.value(guess) - fit.misfit
        share = max(1 - fit.parameters / gain, 0.0) if gain > 0 else 0.0
        return (1 - share) * guess + share * fit.rho


def _simplest_fit(likelihood: Likelihood) -> np.ndarray:
    """On the number of levels that Akaike's criterion picks, since more would follow the noise."""
    levels = likelihood.cutoff
    sizes = sorted({*np.geomspace(2, levels, _SIZES_TRIED).round().astype(int).tolist()})
    fits = [BestFit.of(likelihood.within(size)) for size in sizes]
    rho = min(fits, key=lambda fit: fit.akaike).rho
    return np.pad(rho, (0, levels - len(rho)))


def _split(data: Sequence[Data]) -> tuple[list[Data], list[Data]]:
    """At random, since shots that were read from a table of counts are sorted by their bits."""
    rng = np.random.default_rng(0)
    pilot = []
    tested = []
    for each in data:
        aside = np.zeros(len(each), bool)
        aside[rng.choice(len(each), int(SHARE_SET_ASIDE * len(each)), replace=False)] = True
        if aside.any():
            pilot.append(_part(each, aside))
        tested.append(_part(each, ~aside))
    return pilot, tested


def _part(data: Data, kept: np.ndarray) -> Data:
    if isinstance(data, Record):
        return replace(data, packed_bits=data.packed_bits[kept])
    phases = None if data.phases is None else data.phases[kept]
    return Quadratures(data.values[kept], phases, efficiency=data.efficiency, phase_unit="rad")
