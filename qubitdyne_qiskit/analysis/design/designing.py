"""`design`: how many rounds, and which angle in each."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
from scipy.optimize import minimize_scalar

from ..._support.progress import progress_bar
from ..._support.threads import single_threaded
from ...model.checks import check_choice, check_integer, check_positive, check_real, read_only
from ...model.named_states import cat, coherent, fock
from ...model.noise import rate
from ...model.round_models import Noise, RoundModel
from ...model.states import State, as_state, filled_levels
from ...model.units import parse_time
from ...protocols.couplings import FULL_SWAP, Coupling
from ...protocols.cutoffs import choose_cutoff
from ...protocols.filters import nearest_noise
from ...protocols.previews import compute_preview
from ...protocols.swaps import Homodyne
from ..exact_law import distribution
from .gradients import RoundFamily
from .merits import Distance, LostInformation
from .predictions import Design, Prediction
from .search import Search

GOALS = ("statistics", "tomography")
MAX_DESIGN_LEVELS, MAX_DESIGN_ROUNDS = 64, 1000
# Beyond this angle J's steps show, which the smoothed distance does not see.
_LARGEST_SMOOTH_ANGLE = 0.5
_LENGTH_STEP, _WORTHWHILE_GAIN, _NEGLIGIBLE_DISTANCE = 1.2, 0.04, 5e-4
_MOST_LEFT, _CONSTANT_LEAVES = 0.1, 0.005
_FEWEST_LEVELS = 4  # tomography must be able to show that the levels above a small state are empty
_MANY_ENTRIES = 200_000
_TYPICAL_DESCENTS = 8
_REPORTED_ANGLES = 48


@dataclass(frozen=True)
class _Problem:
    state: State
    noise: Noise
    max_rounds: int
    max_angle: float

    @property
    def photons(self) -> float:
        return max(self.state.mean_photons, 0.5)

    def emptying(self, angle_at: Callable[[float], float], left: float) -> np.ndarray:
        """Angles, each chosen from the photons that remain, until the share `left` remains."""
        kept = np.exp(-self.noise.round_time * rate(self.noise.cavity_t1))
        remaining = self.photons
        angles: list[float] = []
        while remaining > left * self.photons and len(angles) < 100 * MAX_DESIGN_ROUNDS:
            angles.append(min(angle_at(remaining), self.max_angle))
            remaining = kept * (
                remaining - min(remaining, 1) * np.sin(angles[-1] * max(remaining, 1) ** 0.5) ** 2
            )
        return np.array(angles)


def design(
    state: Any = None,
    *,
    noise: Noise | RoundModel | None = None,
    goal: str = "statistics",
    max_photons: float | None = None,
    max_rounds: int | None = None,
    max_angle: float | None = None,
    max_duration: float | str | None = None,
) -> Design:
    """The coupling that serves a goal best, optimised round by round against the exact law.

    Rounds are added for as long as a fifth more of them gains 4 %.

    Args:
        state: What will be measured.
        noise: A `Noise`; or a `Device`, whose lifetimes, timing and largest angle count. Its pulses
            are not solved, so the predictions are then estimates.
        goal: "statistics" brings each shot's J close to an ideal detector's, at every angle, for
            the state and for coherent, cat and Fock states of its energy. "tomography" keeps the
            most information for `reconstruct` with the exact detector, in few rounds.
        max_photons: In place of a state, the largest mean photon number.
        max_rounds: A limit.
        max_angle: A limit on φ, in radians.
        max_duration: A limit on a shot, in seconds or as text such as "80 us".
    """
    goal = check_choice("goal", goal, GOALS)
    problem = _problem(state, noise, goal, max_photons, max_rounds, max_angle, max_duration)
    states = {"": problem.state}
    if goal == "statistics":
        size = problem.state.mean_photons**0.5
        others = [coherent(size), cat(size), fock(round(size**2)), fock(0)]
        states |= dict(
            zip(("a coherent state", "a cat", "a Fock state", "the vacuum"), others, strict=True)
        )
    typical = Homodyne(
        Coupling(problem.emptying(lambda n: np.sqrt(0.2 / n), 0.01)[: problem.max_rounds])
    )
    levels = max(choose_cutoff([typical], each, problem.noise, None) for each in states.values())
    levels = max(levels, _FEWEST_LEVELS)
    if levels > MAX_DESIGN_LEVELS:
        raise ValueError(
            f"this design needs {levels} Fock levels, and the limit is {MAX_DESIGN_LEVELS} (about "
            "35 photons); give a smaller max_photons in place of the state, or use Coupling.ramp"
        )
    with single_threaded(), progress_bar("Designing", _TYPICAL_DESCENTS) as advance:
        family = RoundFamily(problem.noise, levels, problem.max_angle)
        if goal == "statistics":
            merit: Any = Distance(list(states.values()), [2, 1, 1, 1, 1], levels)
            search = Search(family, merit, problem.noise, "mode_matched", advance)
        else:
            filled = filled_levels(problem.state.populations, 0.99)
            merit = LostInformation(max(filled, _FEWEST_LEVELS), levels)
            search = Search(family, merit, problem.noise, "loss_matched", advance)
        starts = (
            _held_excitations(problem, family.size)
            if goal == "statistics"
            else _equal_shares(problem, merit.filled)
        )
        angles = _shortest_good(search, map(search.best_angles, starts))
        constant = _best_constant(search, problem)
        if search.value(constant) < search.value(angles) and len(constant) <= len(angles):
            angles = search.best_angles(constant)
        predict = partial(_prediction, search, states, levels)
        found = Design(angles, goal, predict(angles), Coupling(constant), predict(constant))
        if goal == "statistics":
            found.weights = read_only(search.best_weights(angles))
            found.weighted_prediction = predict(angles, found.weights)
            found._weighted_constant = predict(constant, search.best_weights(constant))
    return found


def _problem(
    state: Any, noise: Any, goal: str, photons: Any, rounds: Any, angle: Any, duration: Any
) -> _Problem:
    if (state is None) == (photons is None):
        raise ValueError("give either a state or max_photons")
    state = (
        as_state(state)
        if photons is None
        else coherent(check_real("max_photons", photons, 0, 400) ** 0.5)
    )
    largest = min(
        _LARGEST_SMOOTH_ANGLE if goal == "statistics" else FULL_SWAP,
        getattr(noise, "max_angle", np.inf),
    )
    largest = largest if angle is None else min(largest, check_positive("max_angle", angle))
    interaction = getattr(noise, "interaction", "partial_swap")
    nearest = nearest_noise(noise, Homodyne(Coupling([min(largest, 0.2)]), interaction=interaction))
    most = MAX_DESIGN_ROUNDS if rounds is None else check_integer("max_rounds", rounds, 1, 10**9)
    if duration is not None:
        seconds = parse_time("max_duration", duration) if isinstance(duration, str) else duration
        most = min(most, int(check_positive("max_duration", seconds) / nearest.round_time + 1e-9))
    problem = _Problem(state, nearest, min(most, MAX_DESIGN_ROUNDS), largest)
    needed = len(_fastest(problem, _MOST_LEFT))
    if problem.max_rounds < needed:
        raise ValueError(
            f"the limits cannot be met: with angles up to {largest:.3g}, taking nine tenths of "
            f"{problem.photons:.3g} photons needs {needed} rounds "
            f"({needed * nearest.round_time * 1e6:.4g} µs), and they allow {problem.max_rounds}; "
            "raise max_rounds, max_duration or max_angle"
        )
    return problem


def _fastest(problem: _Problem, left: float) -> np.ndarray:
    return problem.emptying(lambda n: FULL_SWAP / max(n, 1) ** 0.5, left)


def _held_excitations(problem: _Problem, size: int) -> Iterator[np.ndarray]:
    """First guesses of growing length, which hold the qubit's excitation ever lower."""
    excitation = 0.3
    while excitation > 0.02:
        angles = problem.emptying(lambda n, p=excitation: np.sqrt(p / max(n, 1.1)), 0.003)  # type: ignore[misc]
        if len(angles) >= problem.max_rounds:
            squeezed = np.linspace(0, len(angles) - 1, problem.max_rounds).astype(int)
            yield angles[squeezed] * np.sqrt(len(angles) / problem.max_rounds)
            return
        yield angles
        excitation /= _LENGTH_STEP ** (4 if len(angles) * size > _MANY_ENTRIES else 1)


def _equal_shares(problem: _Problem, filled: int) -> Iterator[np.ndarray]:
    """First guesses of growing length, in which each round takes an equal share of the photons."""
    shortest = max(filled + 1, len(_fastest(problem, 0.02)))
    lengths = np.minimum(np.ceil(shortest * _LENGTH_STEP ** np.arange(16)), problem.max_rounds)
    return (np.arcsin(np.arange(rounds, 0, -1) ** -0.5) for rounds in np.unique(lengths))


def _gains(search: Search, old: float, new: float) -> bool:
    if isinstance(search.merit, LostInformation):  # already a logarithm
        return old - new > _WORTHWHILE_GAIN
    return old - new > max(_WORTHWHILE_GAIN * old, _NEGLIGIBLE_DISTANCE)


def _shortest_good(search: Search, candidates: Iterable[np.ndarray]) -> np.ndarray:
    best, best_value = np.zeros(0), np.inf
    for angles in candidates:
        value = search.value(angles)
        if len(best) and len(angles) > len(best) and not _gains(search, best_value, value):
            break
        if value < best_value:
            best, best_value = angles, value
    return best


def _best_constant(search: Search, problem: _Problem) -> np.ndarray:
    probe, left = coherent(problem.photons**0.5), _CONSTANT_LEAVES * problem.photons
    cold = replace(problem.noise, thermal_photons=0.0, reset_error=0.0)

    def angles(logarithm: float) -> np.ndarray:
        angle = min(float(np.exp(logarithm)), problem.max_angle)
        if len(problem.emptying(lambda _: angle, _CONSTANT_LEAVES)) > 1.1 * problem.max_rounds:
            return np.full(problem.max_rounds, angle)
        return Coupling.until_empty(angle, probe, left, noise=cold).angles[: problem.max_rounds]

    strongest = min(problem.max_angle, 1.2 / problem.photons**0.5)
    limits = np.log([min(0.25 / problem.photons**0.5, strongest / 2), strongest])
    best = minimize_scalar(
        lambda x: search.value(angles(x)), bounds=limits, options={"xatol": 0.02}
    )
    return min(angles(best.x), angles(limits[1]), key=search.value)


def _prediction(
    search: Search,
    states: dict[str, State],
    levels: int,
    angles: np.ndarray,
    weights: np.ndarray | None = None,
) -> Prediction:
    coupling, effects = Coupling(angles), search.effects(angles, weights)
    if isinstance(search.merit, Distance):
        finer = Distance(list(states.values()), list(search.merit.shares), levels, _REPORTED_ANGLES)
        worst = finer.angles[abs(finer.gaps(effects)).max(axis=2).argmax(axis=1)]
        options: dict[str, Any] = {"noise": search.noise, "cutoff": levels}
        options["filter"] = search.filter if weights is None else weights
        errors = {
            name: distribution(Homodyne(coupling, theta), state, **options).ks_to_ideal()
            for (name, state), theta in zip(states.items(), worst, strict=True)
        }
    else:
        errors = {"": float(max(-np.expm1(-search.merit(effects)[0]), 0))}
    seen = compute_preview(Homodyne(coupling), states[""], search.noise, levels)
    return Prediction(
        len(angles), seen.duration, seen.efficiency, seen.max_excitation, errors.pop(""), errors
    )
