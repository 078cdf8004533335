"""A bound on the joint state of several cavities, from their heterodyne bits.

A witness W is exact on the L levels that the target needs, and a photon more could pass for a part
of the target. So each shot also pays μ·Σ_i P_i, where P_i estimates about a†ᴸaᴸ/L!, which is 0 on
those levels. On three levels more, the largest eigenvalue c of W + 1 − μ·Σ_i P_i − |ψ⟩⟨ψ| is
then taken off the bound, which makes it true there whatever the estimators do.

Where that matrix would be too large, the estimators are exact on one spare level instead, and the
bound assumes no more.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator, Sequence
from functools import cache
from typing import NamedTuple

import numpy as np
from scipy.special import comb

from ..._support.progress import hidden_progress, progress_bar
from ...model.checks import check_integer
from ...model.joint_states import JointState, fock_inputs
from ...model.round_models import check_noise
from ...model.states import weight_beyond
from ...protocols.interface import AMPLITUDE
from ...protocols.joint import Joint
from ..measurement.data import QUOTED_DRIFT
from ..measurement.dual_frames import EXACT, DualFrame
from ..measurement.effects import Bins
from ..measurement.model import Measurement
from ..measurement.observations import Outcomes, Perturbation
from . import premises
from .concentration import Risk, least_mean, likely_mean_log
from .joint_witnesses import (
    JointWitness,
    OverlapWitness,
    SamplerWitness,
    Tables,
    UnresolvedLevels,
    ket_on,
    sum_over_cavities,
)
from .premises import Finding
from .witnesses import Bound

MAX_PHOTONS_IN_A_CAVITY = 15
_MOST_AMPLITUDES = 256
_NEGLIGIBLE_WEIGHT = 1e-6
_SPARE_LEVELS = 3
_LARGEST_VERIFIED = 400  # joint levels
_ROUNDING = 1e-5
# Each pair suits fewer shots than the last. More of the fully mixed state in the estimators' prior
# narrows their range; and coupling the exact levels to the spare ones by so much lowers the
# variance.
_MIXINGS_AND_COUPLINGS = ((0.1, 0.003), (0.3, 0.015), (0.6, 0.05), (1.0, 0.2))
# Tolerances among the spare levels: the witness's, and the penalty's as a share of its size.
_LOOSE = 3.0
_LOOSE_IN_THE_PENALTY = 0.1
_PENALTIES = (0.0, 0.3, 0.5, 0.7, 1.0, 1.5, 2.2, 3.3, 5.0, 10.0)
# The share of the largest stake that the range allows. A calibration's errors move the range too.
_NEAR_THE_LIMIT = 0.98
_NEAR_THE_LIMIT_IF_CALIBRATED = 0.8
_SHOTS_TO_COMPARE_DETECTORS = 100_000
_SHOTS_TO_COMPARE_DRIFT = 20_000
_ENTRIES_AT_A_TIME = 65_536


class _Score(NamedTuple):
    """One way to score the shots.

    Attributes:
        choice: Its entry of `_MIXINGS_AND_COUPLINGS`.
        penalty: μ.
        tables: Each cavity's estimators for the witness.
        penalties: Each cavity's P, if μ is not 0.
        offset: c.
        variance: Roughly that of the score.
        largest_stake: The largest λ that its range allows.
    """

    choice: tuple[float, float]
    penalty: float
    tables: list[Tables]
    penalties: list[Tables]
    offset: float
    variance: float = 0.0
    largest_stake: float = 0.0

    def stake(self, shots: float, risk: Risk) -> float:
        """The λ that minimises the expected loss, log(1/δ)/(Nλ) + λ·variance/2."""
        return min(math.sqrt(2 * risk.nats / (shots * self.variance + 1)), self.largest_stake)

    def forecast(self, shots: float, risk: Risk, chance: float, variance: float) -> float:
        """The bound that is reached with this chance, if w has the mean 0 and this variance."""
        stake = self.stake(shots, risk)
        spread = stake**2 * variance
        mean_log = likely_mean_log(-spread / 2, spread, shots, chance)
        missed = risk.misfit * math.sqrt(variance)
        return 1 - self.offset + least_mean(mean_log, stake, shots, risk) - missed


class SeveralCavities:
    """A target and a measurement of one setting. The witness and its stake read no shot."""

    def __init__(
        self,
        measurement: Measurement,
        target: JointState,
        max_photons: int | None,
        risk: Risk,
    ) -> None:
        self._measurement = measurement
        self._risk = risk
        self._target = target
        self._populations = _populations(target)
        self._tables = cache(self._tables_of)
        self._witness, self._exact, self.levels = _witness_for(
            target, self._populations, max_photons
        )
        is_assumed = self.levels == self._exact and max_photons is None
        self._followed = self.levels + _SPARE_LEVELS * is_assumed
        self._variance = cache(self._witness.variance)
        self._seen = [measurement.observe(self._followed, k, "whole") for k in range(len(target))]
        premises.check_target_within(self.levels, float(self._populations[:, self.levels :].sum()))
        self._scores: list[_Score] = []
        with progress_bar("Witness", len(_MIXINGS_AND_COUPLINGS)) as advance, hidden_progress():
            for choice in _MIXINGS_AND_COUPLINGS:
                penalties = _PENALTIES if self.levels > self._exact else [0.0]
                self._scores += map(self._with_range, self._scored(self._seen, choice, penalties))
                advance(1)
        self._rehearsed: dict[tuple[tuple[float, float], float], float] = {}
        self._rehearsed_cost = 0.0

    def rehearse(self) -> None:
        """Let `forecast` use the variance, and the calibration's cost, of these very shots."""
        outcomes = _outcomes(self._seen)
        for each in {id(s): s for s in map(self._best, 10.0 ** np.arange(2, 10, 0.1))}.values():
            self._rehearsed[each[:2]] = float(self._values(each, outcomes).var())
        self._rehearsed_cost = self._calibration_cost(self._best(outcomes.shape[1]), outcomes)

    def forecast(self, shots: float, chance: float) -> float:
        """The bound that the target itself reaches with this chance."""
        chosen = self._best(shots)
        variance = self._rehearsed.get(chosen[:2], chosen.variance)
        return chosen.forecast(shots, self._risk, chance, variance) - self._rehearsed_cost

    def find(self) -> Finding:
        """The bound, with what it assumes and what the shots say against that."""
        bound = self.bound(_outcomes(self._seen))
        shots = self._measurement.shots
        return Finding(bound, shots, 0, self.levels - 1, self._assumptions(), self._refutation())

    def bound(self, outcomes: np.ndarray) -> Bound:
        """From the outcomes of some shots, with shape (cavities, shots)."""
        shots = outcomes.shape[1]
        chosen = self._best(shots)
        stake = chosen.stake(shots, self._risk)
        values = self._values(chosen, outcomes)

        mean_log = float(np.log1p(stake * values).mean())
        one = 1 - chosen.offset
        if_exact = one + least_mean(mean_log, stake, shots, self._risk)
        drift = self._risk.drift
        drifts = [
            self._cost_of_drift(chosen, outcomes, each) for each in (drift, drift + QUOTED_DRIFT)
        ]
        missed = self._risk.misfit * float(values.std())
        return Bound(
            lower=if_exact - self._calibration_cost(chosen, outcomes) - drifts[0] - missed,
            estimate=one + float(values.mean()),
            standard_error=math.sqrt(values.var() / shots),
            if_exact=if_exact,
            cost_of_drift=drifts[1] - drifts[0],
        )

    def _best(self, shots: float) -> _Score:
        return max(
            self._scores, key=lambda each: each.forecast(shots, self._risk, 0.5, each.variance)
        )

    def _scored(
        self, seen: Sequence[Outcomes], choice: tuple[float, float], penalties: Sequence[float]
    ) -> Iterator[_Score]:
        """A score for each μ, with the offset that makes it true."""
        bins = [each.histograms[0].bins for each in seen]
        tables = [self._tables(each, choice, False) for each in bins]
        if self.levels == self._exact:
            yield _Score(choice, 0.0, tables, [], self._witness.bias(tables) + _ROUNDING)
            return
        of_penalty = [self._tables(each, choice, True) for each in bins]
        beyond = sum_over_cavities([each.operators[0, 0] for each in of_penalty])
        ket = ket_on(self._target.factor, self.levels).ravel()
        excess = self._witness.operator(tables) + np.eye(len(ket)) - np.outer(ket, ket.conj())
        for penalty in penalties:
            offset = float(np.linalg.eigvalsh(excess - penalty * beyond)[-1]) + _ROUNDING
            yield _Score(choice, penalty, tables, of_penalty if penalty else [], offset)
            if offset < 2 * _ROUNDING:
                return  # a larger μ would only add variance

    def _with_range(self, score: _Score) -> _Score:
        depth = self._witness.depth(score.tables)
        variance = self._variance(tuple(score.tables))
        for own, photons in zip(score.penalties, self._populations, strict=False):
            paid = score.penalty * own.values[:, 0, 0].real
            levels = own.frame.levels
            depth += paid.max()
            variance += paid**2 @ own.frame.effects[:, :: levels + 1] @ np.resize(photons, levels)
        near = _NEAR_THE_LIMIT_IF_CALIBRATED if self._measurement.errors else _NEAR_THE_LIMIT
        return score._replace(variance=variance, largest_stake=near / depth)

    def _tables_of(self, bins: Bins, choice: tuple[float, float], of_penalty: bool) -> Tables:
        """The prior is the target's mean photon numbers, with a share of the fully mixed state."""
        mixing, coupling = choice
        n = np.arange(self._followed)
        photons = np.append(self._populations[:, : self._exact].mean(axis=0) + 1e-9, 0 * n)[
            : len(n)
        ]
        prior = np.diag((1 - mixing) * photons / photons.sum() + mixing / len(n))
        is_spare = 1 * (n >= self._exact)
        beyond = comb(n, self._exact)
        loose = _LOOSE_IN_THE_PENALTY * np.sqrt(np.outer(beyond, beyond)) if of_penalty else _LOOSE
        tolerances = np.choose(np.add.outer(is_spare, is_spare), [EXACT, coupling, loose])
        wanted = np.diag(beyond)[None, None] if of_penalty else self._witness.wanted(len(n))
        try:
            return Tables.of(DualFrame(bins.effects, prior, tolerances), wanted)
        except UnresolvedLevels:
            raise ValueError(
                f"these rounds cannot tell all states of up to {self._exact - 1} photons apart; "
                "use more rounds, or a lower max_photons"
            ) from None

    def _values(self, score: _Score, outcomes: np.ndarray) -> np.ndarray:
        step = _ENTRIES_AT_A_TIME // (4 * len(outcomes)) + 1
        blocks = []
        with progress_bar("Witness of each shot", outcomes.shape[1]) as advance:
            for first in range(0, outcomes.shape[1], step):
                blocks.append(self._witness.values(score.tables, outcomes[:, first : first + step]))
                advance(len(blocks[-1]))
        paid = zip(score.penalties, outcomes, strict=False)
        beyond = sum(own.values[seen, 0, 0].real for own, seen in paid)
        return np.concatenate(blocks) - score.penalty * beyond

    def _calibration_cost(self, chosen: _Score, outcomes: np.ndarray) -> float:
        """How far the bound can fall with the estimators of any detector within the errors.

        The true detector's estimators give a true bound. Each error lowers the witness's mean by
        some amount at the deviations paid for, and independent errors add in quadrature.
        """
        if not self._measurement.errors:
            return 0.0
        fall = self._fall(chosen, outcomes, _SHOTS_TO_COMPARE_DETECTORS)
        falls = np.max(self._measurement.perturbed(self._risk.deviations, fall), axis=1)
        return math.hypot(*np.maximum(falls, 0))

    def _cost_of_drift(self, chosen: _Score, outcomes: np.ndarray, drift: float) -> float:
        """The same, if every cavity's efficiency is higher or lower by this share."""
        if not drift:
            return 0.0
        fall = self._fall(chosen, outcomes, _SHOTS_TO_COMPARE_DRIFT)
        every = range(len(outcomes))
        return max(0.0, *(fall(Perturbation(every, efficiency=each)) for each in (-drift, drift)))

    def _fall(
        self, chosen: _Score, outcomes: np.ndarray, shots: int
    ) -> Callable[[Perturbation], float]:
        """How far a perturbed detector lowers the mean score of at most so many of the shots."""
        some = outcomes[:, :: math.ceil(outcomes.shape[1] / shots)]
        own = self._values(chosen, some).mean() - chosen.offset

        def fall(perturbation: Perturbation) -> float:
            seen = [each.under(perturbation) for each in self._seen]
            (score,) = self._scored(seen, chosen.choice, [chosen.penalty])
            return float(own - self._values(score, some).mean()) + score.offset

        return fall

    def _assumptions(self) -> list[str]:
        cavities = self._measurement.cavities
        models = {check_noise(each.records[0].noise).description for each in cavities}
        description = min(models) if len(models) == 1 else "each cavity's own noise"
        assumptions = [
            premises.INDEPENDENT_SHOTS,
            premises.detector_premise(description, self._measurement.errors),
            "no cross-talk: the rounds of one cavity leave the others alone",
            f"at most {self.levels - 1} photons in any one cavity. One that is far too full for "
            "the rounds to empty can look empty",
        ]
        if any(each.waits[0] for each in cavities):
            assumptions.append(
                "cavities decay as modelled while they wait for the ancilla; the bound is for the "
                "state before that wait"
            )
        return assumptions

    def _refutation(self) -> str | None:
        """That of the first cavity that has one."""
        count = len(self._measurement.cavities)
        wide = premises.wider(self.levels)
        with progress_bar("Testing the assumptions", count) as advance, hidden_progress():
            for k in range(count):
                own = self._measurement.only(k)
                found = premises.refutation(
                    own, own.observe(wide, binning="whole"), self.levels, count
                )
                if found := found or premises.no_state_fits(own, own.observe(wide), count):
                    return f"in cavity {k}, {found}"
                advance(1)
        return None


def _outcomes(seen: Sequence[Outcomes]) -> np.ndarray:
    """Shape (cavities, shots), with the records end to end."""
    return np.array([np.concatenate([each.outcomes for each in own.histograms]) for own in seen])


def check_measurable(joints: Sequence[Joint], target: JointState) -> Joint:
    """The one `Joint` that these all are, which must see the whole of the target."""
    if any(each != joints[0] for each in joints):
        raise ValueError(
            "a bound on several cavities takes one setting, with heterodyne on each, since every "
            "shot must estimate the whole witness by itself; these Joints differ. reconstruct and "
            "entanglement take homodyne at several angles"
        )
    joint = joints[0]
    if len(target) != len(joint.protocols):
        raise ValueError(
            f"the target has {len(target)} cavities, and {len(joint.protocols)} are measured"
        )
    for k, protocol in enumerate(joint.protocols):
        if protocol.measures != AMPLITUDE:
            raise ValueError(
                f"cavity {k} has {protocol.name}, which cannot see the whole state in one setting; "
                "a bound on several cavities needs heterodyne on each"
            )
    return joint


def _populations(target: JointState) -> np.ndarray:
    """Each cavity's photon numbers, in rows; the last column has all beyond the largest limit."""
    photons = _photons_sent(target)
    if photons is None and 2 ** len(target) > _MOST_AMPLITUDES:
        raise _too_large(target, 2)
    size = MAX_PHOTONS_IN_A_CAVITY + 1
    if photons is not None and target.interferometer is not None and fock_inputs(target) is None:
        # Too many photons for their exact distribution. A thermal one has a longer tail.
        mean = abs(target.interferometer) ** 2 @ np.array(photons)[:, None]
        rows = (mean / (1 + mean)) ** np.arange(size) / (1 + mean)
    else:
        rows = np.array([np.pad(each.populations, (0, size))[:size] for each in target.cavities])
    return np.column_stack([rows, np.maximum(1 - rows.sum(axis=1), 0)])


def _witness_for(
    target: JointState, populations: np.ndarray, max_photons: int | None
) -> tuple[JointWitness, int, int]:
    """The witness, the levels on which it is exact, and those on which the bound holds."""
    tails = [weight_beyond(each) for each in populations]
    own = max(2, *(int(np.argmax(tail < _NEGLIGIBLE_WEIGHT)) for tail in tails))
    own = min(own, MAX_PHOTONS_IN_A_CAVITY + 1)
    verifiable = int(_LARGEST_VERIFIED ** (1 / len(target)) + 1e-9)
    if max_photons is None:
        is_verified = verifiable >= own + 2
        levels = min(own + _SPARE_LEVELS, verifiable) if is_verified else own + 1
    else:
        levels = check_integer("max_photons", max_photons, 1, MAX_PHOTONS_IN_A_CAVITY) + 1
        is_verified = verifiable >= levels
    own = min(own, levels)
    exact = own if is_verified else levels

    if (photons := _photons_sent(target)) is not None:
        unitary = np.eye(len(target)) if target.interferometer is None else target.interferometer
        return SamplerWitness(photons, unitary), exact, levels
    if own ** len(target) > _MOST_AMPLITUDES:
        raise _too_large(target, own)
    return OverlapWitness(target.factor, own), exact, levels


def _photons_sent(target: JointState) -> list[int] | None:
    """The photons in each input, if the target is Fock states with or without an interferometer."""
    if target.inputs is None or any(each.populations.max() < 1 - 1e-12 for each in target.inputs):
        return None
    return [int(each.populations.argmax()) for each in target.inputs]


def _too_large(target: JointState, levels: int) -> ValueError:
    return ValueError(
        f"{target.label} is not given as Fock states behind an interferometer, so its witness's "
        f"range and cost grow exponentially with the cavities. That allows {_MOST_AMPLITUDES} "
        f"amplitudes, and {len(target)} cavities of {levels} levels or more have too many; write "
        "the target with interfere, or certify fewer cavities"
    )
