"""Witnesses for one cavity: functions w of a shot whose mean bounds tr(Tρ) from below.

**Choosing.** Let p be the outcomes' probabilities for the state that is expected. For a stake λ,
the closest impostor σ minimises KL(p ‖ p_σ) + λ·tr(Tσ). Then

    1 + λw_i = p_i/p_σ,i

gives the best expected bound of all functions with that stake. The best stake is the one at which
N·KL = log(1/δ), where the shots just suffice to rule the impostor out.

**Verifying.** Nothing rests on that fit. For any scale s > 0, the largest eigenvalue c of
Σ w_i E_i − sT makes (Σ w_i E_i − c)/s ≤ T true, so that tr(Tρ) ≥ (mean of w − c)/s.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import cache
from typing import NamedTuple, TypeAlias

import numpy as np
from numpy.typing import ArrayLike
from scipy.optimize import brentq, minimize_scalar

from ..._support.progress import progress_bar
from ...model.operators import to_matrix, to_vector
from ..measurement.data import QUOTED_DRIFT
from ..measurement.effects import behind_loss
from ..measurement.observations import Outcomes
from ..tomography.objectives import Likelihood
from ..tomography.profile import profile_fit
from .concentration import Risk, least_mean, likely_mean_log

Perturbed: TypeAlias = Callable[[np.ndarray], ArrayLike]
"""For rows of values w, Σ w_i E_i with each of the detector's errors at ∓ the deviations paid for:
shape (errors, 2, rows, levels, levels)."""

# Of the witness's largest value. The effects of a long record are summed to about 1e-7 each.
_ROUNDING = 1e-5
# The expected state gets some of every level, so that no outcome is taken for impossible.
_UNFORESEEN_SHOTS = 30
_MOST_UNFORESEEN = 0.02
_STAKES_TRIED = 6
_LARGEST_STAKE = 4.0
_BOLDER_STAKES = (2, 4, 8, 16, 32)
_ROOM_TOLERANCE = 1e-3  # of its logarithm
_SCALES = (0.5, 8.0)


class Bound(NamedTuple):
    """On the mean of T. None of these is cut to its possible range.

    Attributes:
        lower: The bound.
        estimate: The mean over the shots of the witness, whose operator lies below T.
        standard_error: Of that mean, from the shots' scatter.
        if_exact: The bound that the same witness would give if the detector had no errors.
        cost_of_drift: How much lower it would be for `QUOTED_DRIFT` more.
    """

    lower: float
    estimate: float
    standard_error: float
    if_exact: float
    cost_of_drift: float


@dataclass(frozen=True, eq=False)
class Witness:
    """Get one from `best_witness`.

    Attributes:
        values: w, for each outcome.
        stake: λ; 1 + λw is positive for every outcome.
        goal: T.
        operator: Σ w_i E_i.
        changes: How that moves when each of the detector's errors is at ∓ the deviations paid for;
            shape (errors, 2, levels, levels).
    """

    values: np.ndarray
    stake: float
    goal: np.ndarray
    operator: np.ndarray
    changes: np.ndarray

    def bound(self, counts: np.ndarray, risk: Risk) -> Bound:
        """From the counts of shots that had no part in choosing it."""
        shots = counts.sum()
        mean_log = counts @ np.log1p(self.stake * self.values) / shots
        least = least_mean(mean_log, self.stake, shots, risk)
        mean = counts @ self.values / shots
        variance = counts @ (self.values - mean) ** 2 / shots
        missed = risk.misfit * math.sqrt(variance)
        scale = self._best_scale(least - missed, risk.drift)
        offset = self.offset(scale, risk.drift)
        exact_offset = self.offset(scale, with_errors=False)
        return Bound(
            lower=(least - missed - offset) / scale,
            estimate=float(mean - exact_offset) / scale,
            standard_error=math.sqrt(variance / shots) / scale,
            if_exact=(least - exact_offset) / scale,
            cost_of_drift=(self.offset(scale, risk.drift + QUOTED_DRIFT) - offset) / scale,
        )

    def forecast(self, probabilities: np.ndarray, shots: int, risk: Risk, chance: float) -> float:
        """The bound that is reached with this chance, if the outcomes have these probabilities."""
        logs = np.log1p(self.stake * self.values)
        mean = probabilities @ logs
        mean_log = likely_mean_log(mean, probabilities @ (logs - mean) ** 2, shots, chance)
        least = least_mean(mean_log, self.stake, shots, risk)
        variance = probabilities @ (self.values - probabilities @ self.values) ** 2
        least -= risk.misfit * math.sqrt(variance)
        scale = self._best_scale(least, risk.drift)
        return (least - self.offset(scale, risk.drift)) / scale

    def offset(self, scale: float, drift: float = 0.0, with_errors: bool = True) -> float:
        """A number c with Σ w_i E_i − sT ≤ c, for the detectors within the errors and the drift."""
        gains = {1 - drift, 1.0, 1 + drift}
        operators = (to_matrix(behind_loss(to_vector(self.operator)[None], g))[0] for g in gains)
        return max(self._offset(each - scale * self.goal, with_errors) for each in operators)

    def _offset(self, difference: np.ndarray, with_errors: bool) -> float:
        """For one operator Σ w_i E_i − sT.

        The gap G = c − Σ w_i E_i + sT stays positive along error j for a distance r_j, in units of
        the deviations paid for, with 1/r_j = the largest eigenvalue of G^(−1/2)·change_j·G^(−1/2).
        By convexity it stays positive in the polytope with those corners, and that holds the unit
        ball if Σ 1/r_j² ≤ 1. That takes the effects to be linear in the errors between the corners.
        """
        excess, basis = np.linalg.eigh(difference)
        margin = _ROUNDING * max(abs(self.values).max(), 1.0)
        if not (with_errors and len(self.changes)):
            return float(excess[-1] + margin)
        changes = basis.conj().T @ self.changes @ basis

        @cache
        def overshoot(log_room: float) -> float:
            """log Σ 1/r_j², which falls as c rises."""
            inverse_root = (excess[-1] + math.exp(log_room) - excess) ** -0.5
            scaled = inverse_root[:, None] * changes * inverse_root
            inverse_reach = np.linalg.eigvalsh(scaled)[..., -1].max(axis=1).clip(0)
            return math.log(inverse_reach @ inverse_reach + 1e-300)

        # The upper end always holds: no eigenvalue exceeds its matrix's Frobenius norm.
        least = math.log(margin)
        most = math.log(2 * margin + np.linalg.norm(changes))
        if overshoot(least) > 0:
            least = brentq(overshoot, least, most, xtol=_ROOM_TOLERANCE) + _ROOM_TOLERANCE
        return float(excess[-1] + math.exp(least) + margin)

    def _best_scale(self, least: float, drift: float) -> float:
        """Every scale gives a true inequality, so the data may choose among them."""

        def loss(scale: float) -> float:
            return (self.offset(scale, drift) - least) / scale

        found = minimize_scalar(loss, bounds=_SCALES, method="bounded", options={"xatol": 0.01})
        return min(float(found.x), 1.0, key=loss)


def best_witness(
    outcomes: Outcomes,
    goal: np.ndarray,
    expected: np.ndarray,
    shots: int,
    risk: Risk,
    perturbed: Perturbed | None = None,
) -> Witness:
    """The witness with the best bound on tr(goal·ρ) for the state `expected`. It reads no counts.

    Args:
        outcomes: The detector.
        goal: T, on the detector's levels, with eigenvalues from 0 to 1.
        expected: A density matrix on those levels. A poor guess weakens the bound, and no more.
        shots: How many the witness will be applied to.
        risk: What the bound may risk.
        perturbed: If the detector has errors.
    """
    unforeseen = min(_UNFORESEEN_SHOTS / shots, _MOST_UNFORESEEN)
    mixed = np.eye(outcomes.levels) / outcomes.levels
    probabilities = outcomes.probabilities((1 - unforeseen) * expected + unforeseen * mixed)
    likelihood = Likelihood.pooled(outcomes, shots * probabilities)

    def ratios(stake: float) -> np.ndarray:
        impostor = outcomes.probabilities(profile_fit(likelihood, goal, stake * shots).rho)
        floor = 1e-6 / shots
        return (probabilities + floor) / (impostor + floor)

    candidates: dict[float, np.ndarray] = {}
    surplus: dict[float, float] = {}
    stake = min(math.sqrt(risk.nats / shots) / 3, _LARGEST_STAKE)
    bolder = _BOLDER_STAKES if perturbed or risk.drift else ()
    with progress_bar("Witness", _STAKES_TRIED + len(bolder)) as advance:
        while stake not in candidates and len(candidates) < _STAKES_TRIED:
            candidates[stake] = ratios(stake)
            divergence = max(shots * probabilities @ np.log(candidates[stake]), 1e-3)
            surplus[stake] = math.log(divergence / risk.nats)
            advance(1)
            if abs(surplus[stake]) < 0.2:
                break
            stake = _next_stake(surplus)
        # A higher stake gives a smoother witness, which a detector's errors move less.
        for higher in {min(factor * stake, _LARGEST_STAKE) for factor in bolder} - set(candidates):
            candidates[higher] = ratios(higher)
            advance(1)

    stakes = sorted(candidates)
    values = np.array([(candidates[each] - 1) / each for each in stakes])
    operators = outcomes.operator(values)
    changes = (
        np.reshape(perturbed(values) if perturbed else [], (-1, 2, *operators.shape)) - operators
    )
    witnesses = [
        Witness(values[k], stake, goal, operators[k], changes[:, :, k])
        for k, stake in enumerate(stakes)
    ]
    return max(witnesses, key=lambda each: each.forecast(probabilities, shots, risk, 0.5))


def _next_stake(surplus: dict[float, float]) -> float:
    """Towards log(N·KL/log(1/δ)) = 0. KL grows about as the stake squared."""
    low = max((stake for stake, value in surplus.items() if value < 0), default=None)
    high = min((stake for stake, value in surplus.items() if value >= 0), default=None)
    if low is None or high is None:
        nearest = low or high
        assert nearest is not None
        factor = float(np.clip(math.exp(-surplus[nearest] / 2), 1 / 4, 4))
        return min(nearest * factor, _LARGEST_STAKE)
    share = float(np.clip(surplus[low] / (surplus[low] - surplus[high]), 0.2, 0.8))
    return float(low * (high / low) ** share)
