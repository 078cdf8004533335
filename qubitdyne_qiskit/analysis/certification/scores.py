"""Witnesses that are chosen before any shot, as scores that certify a fidelity F₀ soonest.

Let outcome b have the effect E_b, the chance p_b for the target ψ, and a score e_b > 0. No state of
fidelity F₀ or less has a mean score above

    Z = min over λ ≥ 0 of  λ_max(Σ_b e_b E_b − λ|ψ⟩⟨ψ|) + λF₀,

while the target's evidence grows by G = Σ_b p_b log e_b − log Z in each shot. About log(1/δ)/G
shots thus certify F₀ with the risk δ. At best e_b = p_b/q_b, where q_b are the chances for the
*closest impostor* σ, and G is the Kullback–Leibler divergence of p from q.

With e_b = 1 + λw_b, the scores are a witness of `witnesses.py` at the stake λ. Nothing in it
depends on the number of shots, so Ville's inequality can take the place of Markov's in
`concentration.py`: the bound holds at all times together, and the run may stop when it will.
"""

from __future__ import annotations

import math
from collections import Counter
from collections.abc import Callable, Collection, Iterable, Sequence
from dataclasses import dataclass, replace
from functools import cache, lru_cache, partial
from typing import NamedTuple

import numpy as np
from scipy.optimize import minimize_scalar

from ...model.cache import Arrays, cached
from ...model.checks import collecting_warnings, warn
from ...model.noise import flip_probabilities
from ...model.operators import to_matrix, to_vector
from ...model.round_models import Noise
from ...model.states import State, as_state
from ...protocols.aimed import Aimed
from ...protocols.filters import nearest_noise
from ..measurement.effects import lowest_levels
from ..measurement.model import Measurement
from ..measurement.observations import Outcomes
from ..quantities import fidelity
from ..tomography.objectives import Likelihood
from ..tomography.profile import profile_fit
from .concentration import Risk
from .witnesses import Bound, Witness

_PRICES = (1e-5, 30.0)
# The target gets a little of every level, so that no score is 0: this share of 1 − F₀.
_UNFORESEEN = 0.02
_LEVELS_TO_FIND_THE_PRICE = 25
_SHOTS_TO_FIT = 3e4  # the fit is good to 0.01 nats in so many
_FLOOR = 1e-12
_MOST_NEWTON_STEPS = 30
# Each stake, as a share of the one that the scores were made for, and its share of the risk.
_STAKES = 3.0 ** -np.arange(5)
_SHARES_OF_RISK = np.array([0.8, 0.05, 0.05, 0.05, 0.05])
RUNS_TO_FORECAST = 1000
_SAME_TARGET = 0.999
_SAME_DETECTOR = 1e-6  # as far as Z may then be from 1
_LARGEST_LOG = 30.0
_ROOM_FOR_CHANGES = 8

MAY_STOP = (
    "independent shots of one state, with the protocols interleaved in time, and the target fixed "
    "beforehand. You may stop as soon as the bound is reached, whenever all have had equal shots"
)


class Claim(NamedTuple):
    """That the fidelity to a pure state, whose `projector` is |ψ⟩⟨ψ|, exceeds `fidelity`."""

    projector: np.ndarray
    fidelity: float

    def ceiling(self, operator: np.ndarray) -> tuple[float, float]:
        """Z for the operator Σ e_b E_b, and the price λ that gives it."""

        def at(log_price: float) -> float:
            price = math.exp(log_price)
            return np.linalg.eigvalsh(operator - price * self.projector)[-1] + price * self.fidelity

        found = minimize_scalar(at, bounds=np.log(_PRICES), method="bounded")
        return float(found.fun), math.exp(found.x)

    def soft_impostor(
        self, operator: np.ndarray, price: float, temperature: float
    ) -> tuple[np.ndarray, float]:
        """σ ∝ exp((Σ e_b E_b − λ|ψ⟩⟨ψ|)/T) of fidelity F₀, and its λ, from a guess of that.

        It is the gradient of Z, if log-sum-exp at the temperature T stands for λ_max.
        """
        for _ in range(_MOST_NEWTON_STEPS):
            values, vectors = np.linalg.eigh(operator - price * self.projector)
            weights = np.exp((values - values[-1]) / temperature)
            impostor = (vectors * (weights / weights.sum())) @ vectors.conj().T
            excess = _log_odds(np.vdot(self.projector, impostor).real) - _log_odds(self.fidelity)
            if abs(excess) < 0.01:
                break
            price += temperature * excess
        return impostor, price


def _log_odds(chance: float) -> float:
    return math.log(max(chance, 1e-9) / max(1 - chance, 1e-9))


class Scores(NamedTuple):
    """log e_b, scaled so that Z = 1, and the growth G that they give."""

    logs: np.ndarray
    growth: float


def best_scores(effects: np.ndarray, claim: Claim) -> Scores:
    """For one POVM, as in `Outcomes.effects`. G is the hard bound's, however the fits went."""
    fewer = min(len(claim.projector), _LEVELS_TO_FIND_THE_PRICE)
    narrow = (
        lowest_levels(effects, fewer),
        claim._replace(projector=claim.projector[:fewer, :fewer]),
    )
    found = minimize_scalar(
        lambda log_price: -_scores_at(*narrow, math.exp(log_price)).growth,
        bounds=np.log(_PRICES),
        method="bounded",
        options={"xatol": 0.05},
    )
    return _scores_at(effects, claim, math.exp(found.x))


def _scores_at(effects: np.ndarray, claim: Claim, price: float) -> Scores:
    """p/q, for the impostor σ that minimises KL(p ‖ q) + λ⟨ψ|σ|ψ⟩."""
    levels = len(claim.projector)
    unforeseen = _UNFORESEEN * (1 - claim.fidelity)
    chances = np.maximum(effects @ to_vector(claim.projector), 0)
    smoothed = (1 - unforeseen) * chances + unforeseen * effects @ np.eye(levels).ravel() / levels
    possible = smoothed > _FLOOR
    likelihood = Likelihood.stacked([(effects[possible], _SHOTS_TO_FIT * smoothed[possible])])
    impostor = profile_fit(likelihood, claim.projector, _SHOTS_TO_FIT * price).rho
    scores = (smoothed + _FLOOR) / (np.maximum(effects @ to_vector(impostor), 0) + _FLOOR)
    logs = np.log(scores / claim.ceiling(to_matrix(scores @ effects))[0])
    return Scores(logs, float(chances @ logs))


def rescored(
    protocols: Collection[Aimed], outcomes: Outcomes, claim: Claim
) -> tuple[list[Aimed], float]:
    """The protocols of these POVMs with their best scores, and G. It reads no counts."""

    def compute() -> Arrays:
        logs, growth = best_scores(outcomes.effects, claim)
        return {"logs": logs, "growth": np.array(growth)}

    found = cached(("scores", outcomes.effects, claim), compute)
    ends = np.cumsum([len(each.log_scores) + 1 for each in protocols])
    pairs = zip(protocols, np.split(found["logs"], ends[:-1]), strict=True)
    return [replace(p, log_scores=tuple(logs[:-1])) for p, logs in pairs], float(found["growth"])


def protocols_aimed_at(target: State, measurement: Measurement) -> list[Aimed]:
    """Each record's protocol, if all are aimed at this target; and otherwise none."""
    aimed = [each.protocol for each in measurement.records if isinstance(each.protocol, Aimed)]
    targets = {each.target for each in aimed}
    if len(aimed) < len(measurement.cavities[0].data) or any(
        fidelity(as_state(ket).density_matrix(len(ket)), target) < _SAME_TARGET for ket in targets
    ):
        return []
    for design, members in {(each.design, each.members) for each in aimed}:
        if (given := len({each.member for each in aimed if each.design == design})) < members:
            warn(
                f"these are only {given} of the design's {members} protocols, which rule out "
                "impostors together; the bound holds, but give them all to raise it"
            )
    return aimed


def have_equal_shots(measurement: Measurement) -> bool:
    """Whether each protocol has as many, so that the run has ended on a whole turn of them."""
    shots: Counter[object] = Counter()
    for record in measurement.records:
        shots[record.protocol, record.noise] += record.shots
    return len(set(shots.values())) == 1


class CarriedWitness:
    """The scores of aimed protocols, verified anew for the detector and the shares of the shots.

    For another detector than they were made for, or other shares, they are first fitted again. That
    reads no bits, and it gains a third on a device's solved pulses.

    Their own stake suits a perfect state and few shots. Lower ones forgive a poorer state, and
    tighten the bound once the shots are many. All are tried, each with its share of the risk.

    Args:
        measurement: Of the records of `protocols`.
        protocols: From `protocols_aimed_at`.
        goal: |ψ⟩⟨ψ|, on the levels that the bound assumes.
        risk: What the bound may risk.
    """

    def __init__(
        self, measurement: Measurement, protocols: Sequence[Aimed], goal: np.ndarray, risk: Risk
    ) -> None:
        self.outcomes = outcomes = measurement.observe(len(goal), binning="fixed")
        self._risk = risk
        claim = Claim(goal, protocols[0].fidelity)
        povms = [each.bins for each in outcomes.histograms]
        by_povm = dict(zip(povms, protocols, strict=True))
        ceiling, price = claim.ceiling(outcomes.operator(_scores_of(by_povm.values())))
        if abs(ceiling - 1) > _SAME_DETECTOR:
            by_povm = dict(
                zip(by_povm, rescored(by_povm.values(), outcomes, claim)[0], strict=True)
            )
            ceiling, price = claim.ceiling(outcomes.operator(_scores_of(by_povm.values())))
        values = (_scores_of(by_povm.values()) / ceiling - 1) / price

        def change(altered: Callable[[Noise], Noise]) -> np.ndarray:
            """Of Σ w_b E_b, if each record's noise is altered."""
            total = np.zeros_like(goal)
            for record, povm in zip(measurement.records, povms, strict=True):
                protocol = by_povm[povm]
                noise = nearest_noise(record.noise, protocol)
                before, after = (
                    _mean_score(protocol, n, len(goal)) for n in (noise, altered(noise))
                )
                total += record.shots / outcomes.shots * (after - before)
            return total / (ceiling * price)

        changes = measurement.perturbed(risk.deviations, lambda p: change(lambda n: p.noise or n))
        self._witness = _ReadoutAwareWitness(
            values,
            price,
            goal,
            outcomes.operator(values),
            np.reshape(changes, (-1, 2, *goal.shape)),
            cache(lambda drift: change(partial(_with_readout_drift, drift=drift))),
        )

    def bound(self, counts: np.ndarray) -> Bound:
        """At the stake that does best."""
        best = int(self.least_means(counts).argmax())
        witness = replace(self._witness, stake=self._witness.stake * float(_STAKES[best]))
        nats = self._risk.nats - math.log(_SHARES_OF_RISK[best])
        return witness.bound(counts, self._risk._replace(nats=nats))

    def forecast(self, rho: np.ndarray, shots: float, chance: float) -> float:
        """The bound that ρ reaches with this chance. Rare outcomes decide it, so runs are drawn."""
        chances = self.outcomes.probabilities(rho)
        rng = np.random.default_rng(0)
        runs = rng.multinomial(math.ceil(shots), chances / chances.sum(), RUNS_TO_FORECAST)
        ranked = np.argsort(self.least_means(runs).max(axis=1))
        return self.bound(runs[ranked[int((1 - chance) * RUNS_TO_FORECAST)]]).lower

    def least_means(self, counts: np.ndarray) -> np.ndarray:
        """`least_mean` at each stake, for counts of shape (..., outcomes)."""
        stakes = self._witness.stake * _STAKES
        evidence = counts @ np.log1p(np.outer(self._witness.values, stakes))
        evidence -= self._risk.nats - np.log(_SHARES_OF_RISK)
        return np.expm1(evidence / counts.sum(axis=-1, keepdims=True)) / stakes


@dataclass(frozen=True, eq=False)
class _ReadoutAwareWitness(Witness):
    """To homodyne, wrong bits look like loss. To aimed rounds they do not, so either may drift.

    Attributes:
        by_readout: How Σ w_b E_b changes if the readout raises the efficiency by a share.
    """

    by_readout: Callable[[float], np.ndarray]

    def offset(self, scale: float, drift: float = 0.0, with_errors: bool = True) -> float:
        difference = self.operator - scale * self.goal
        moved = [difference + self.by_readout(share) for share in (drift, -drift) if share]
        by_loss = super().offset(scale, drift, with_errors)
        return max([by_loss, *(self._offset(each, with_errors) for each in moved)])


def _with_readout_drift(noise: Noise, drift: float) -> Noise:
    """The readout's efficiency is (1 − 2·error)², so the error moves by a quarter of the drift."""
    errors = np.clip(np.array(flip_probabilities(noise.readout_error)) - drift / 4, 0, 1)
    with collecting_warnings():
        return noise.replace(readout_error=tuple(errors))


def _scores_of(protocols: Iterable[Aimed]) -> np.ndarray:
    """As the rows of their POVMs, each of which ends with whatever it takes for impossible."""
    logs = np.concatenate([[*each.log_scores, min(each.log_scores)] for each in protocols])
    return np.exp(logs.clip(-_LARGEST_LOG, _LARGEST_LOG))


@lru_cache(maxsize=512)
def _mean_score(protocol: Aimed, noise: Noise, levels: int) -> np.ndarray:
    """Σ e_b E_b. It serves only for small changes, and so follows few levels beyond these."""
    tree = protocol.histories(noise, levels + _ROOM_FOR_CHANGES)
    return tree.mean_effect(_scores_of([protocol])[:-1])[:levels, :levels]
