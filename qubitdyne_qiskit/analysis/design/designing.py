"""`design`: how many rounds, which angle in each, and what that is predicted to do."""

from __future__ import annotations

import itertools
import json
from collections.abc import Iterator, Mapping
from dataclasses import asdict, dataclass
from typing import NamedTuple

import numpy as np

from ..._support.progress import progress_bar
from ..._support.threads import single_threaded
from ...model.cache import Arrays, cached
from ...model.checks import check_choice, check_integer, check_positive, check_real, read_only, warn
from ...model.interactions import RESETS
from ...model.parameters import DURATION, check_angle
from ...model.round_models import NoiseLike, check_noise, own_angle_limit
from ...model.states import StateLike, as_state, coherent
from ...protocols.couplings import Coupling
from ...protocols.filters import nearest_noise
from ...protocols.previews import compute_preview
from ...protocols.swaps import Homodyne
from .goals import GOALS, Goal
from .gradients import RoundFamily
from .search import MAX_DESIGN_ROUNDS, DesignProblem, Search

_MOST_LEFT = 0.1
_TYPICAL_DESCENTS = 8
_ERRORS = {"statistics": "KS to the ideal detector", "tomography": "information lost"}


@dataclass(frozen=True)
class Prediction:
    """What a coupling does, from its exact distribution.

    Attributes:
        rounds: How many there are.
        duration: Of a shot, in seconds.
        efficiency: As in `Preview`.
        max_excitation: The qubit's largest excitation probability.
        error: For the goal "statistics", the KS distance to the ideal detector at the worst angle.
            For "tomography", the share of an ideal detector's Fisher information that is lost.
        state_errors: For "statistics", that distance for other states of the same energy.

    Example:
        >>> designed = qd.design(qd.fock(1), noise=qd.Noise(cavity_t1=50e-6), goal="tomography")
        >>> designed.prediction.rounds == len(designed)
        True
    """

    rounds: int
    duration: float
    efficiency: float
    max_excitation: float
    error: float
    state_errors: Mapping[str, float]


class Filtered(NamedTuple):
    """A design's optimised filter, its figures with that, and the constant's with its own."""

    weights: np.ndarray
    prediction: Prediction
    constant_prediction: Prediction


class Design(Coupling):
    """A `Coupling` from `design`. Printing it sets it beside the best constant one.

    Attributes:
        goal: "statistics" or "tomography".
        prediction: Its figures.
        best_constant: The best constant coupling within the same limits, run until 0.5 % of the
            photons are left.
        constant_prediction: That one's figures.
        weights: For "statistics", an optimised filter to give as `filter=`; otherwise `None`.
        weighted_prediction: The figures with that filter.

    Example:
        >>> designed = qd.design(qd.fock(1), noise=qd.Noise(cavity_t1=50e-6), goal="tomography")
        >>> qd.Homodyne(designed).rounds < designed.best_constant.rounds
        True
    """

    def __init__(
        self,
        angles: np.ndarray,
        goal: str,
        prediction: Prediction,
        constant: Coupling,
        constant_prediction: Prediction,
        filtered: Filtered | None,
    ) -> None:
        super().__init__(angles)
        self.goal = goal
        self.prediction = prediction
        self.best_constant = constant
        self.constant_prediction = constant_prediction
        self.weights = read_only(filtered.weights) if filtered else None
        self.weighted_prediction = filtered.prediction if filtered else None
        self._weighted_constant = filtered.constant_prediction if filtered else None

    @property
    def for_tomography(self) -> bool:
        """Its goal tells, even where a limit keeps the rounds many and weak."""
        return self.goal == "tomography"

    def __repr__(self) -> str:
        columns = {"best constant": self.constant_prediction, "designed": self.prediction}
        if self.weighted_prediction and self._weighted_constant:
            columns["constant+filter"] = self._weighted_constant
            columns["designed+filter"] = self.weighted_prediction
        spans = 2 * [
            f"{self.best_constant.angles[0]:.3f}",
            f"{self.angles.min():.3f} to {self.angles.max():.3f}",
        ]
        figures = list(columns.values())
        rows = {
            f"Design for {self.goal}": list(columns),
            "angles": spans[: len(columns)],
            "rounds": [str(each.rounds) for each in figures],
            "duration, µs": [f"{each.duration * 1e6:.4g}" for each in figures],
            "efficiency": [f"{each.efficiency:.3f}" for each in figures],
            "largest excitation": [f"{each.max_excitation:.3f}" for each in figures],
            _ERRORS[self.goal]: [f"{each.error:.3f}" for each in figures],
        }
        for name in self.prediction.state_errors:
            rows[f"  for {name}"] = [f"{each.state_errors[name]:.3f}" for each in figures]
        lines = [
            f"{name:26}" + "".join(f"{cell:>17}" for cell in row) for name, row in rows.items()
        ]
        if self.for_tomography:
            lines += [
                f"It takes about {1 / max(1 - self.prediction.error, 1e-3):.2g} times the shots of "
                "an ideal detector with no loss. For shots and minutes,",
                "beside aimed rounds and displaced parity on this machine, see forecast.",
            ]
        return "\n".join(lines)


def design(
    state: StateLike | None = None,
    *,
    noise: NoiseLike | None = None,
    goal: str = "statistics",
    max_photons: float | None = None,
    max_rounds: int | None = None,
    max_angle: float | str | None = None,
    max_duration: float | str | None = None,
    reset: str = "unconditional",
) -> Design:
    """The coupling that serves a goal best, optimised round by round on the exact distribution.

    Rounds are added for as long as a fifth more of them gains 4 %, and beyond that until the design
    is no worse than the best constant coupling.

    Args:
        state: What will be measured.
        noise: A `Noise`; or a `Device`, whose solved rounds choose among the candidates, correct
            the last descent, and give the predictions. `Operations` give their noise, with the turn
            that their `chi` causes, and their largest angle.
        goal: "statistics" brings each shot's J close to an ideal detector's, at every angle, for
            the state and for coherent, cat and Fock states of its energy. "tomography" keeps the
            most information for `reconstruct` with the exact detector, in few rounds.
        max_photons: In place of a state, the largest mean photon number.
        max_rounds: A limit.
        max_angle: A limit on φ, in radians.
        max_duration: A limit on a shot, in seconds or as text such as "80 us".
        reset: That of the protocols that will use it.

    Returns:
        A `Design`, which is a `Coupling` with its predictions.

    Example:
        >>> coupling = qd.design(qd.fock(1), noise=qd.Noise(cavity_t1=50e-6), goal="tomography")
        >>> coupling.prediction.error <= coupling.constant_prediction.error
        True
    """
    goal = check_choice("goal", goal, GOALS)
    largest = min(GOALS[goal].largest_angle, angle_limit(max_angle))
    problem = _problem(state, max_photons, noise, reset, largest, max_rounds, max_duration)
    found = cached(("design", goal, problem), lambda: _packed(_designed(goal, problem)))
    return _unpacked(goal, found)


class _Found(NamedTuple):
    """The predictions are the design's and the constant's, and then both with their filters."""

    angles: np.ndarray
    constant: np.ndarray
    weights: np.ndarray
    predictions: list[Prediction]


def _packed(found: _Found) -> Arrays:
    predictions = json.dumps([asdict(each) for each in found.predictions])
    return found._asdict() | {"predictions": np.array(predictions)}


def _unpacked(goal: str, arrays: Arrays) -> Design:
    listed = json.loads(arrays["predictions"].item())
    prediction, baseline, *weighted = (Prediction(**fields) for fields in listed)
    filtered = Filtered(arrays["weights"], *weighted) if weighted else None
    constant = Coupling(arrays["constant"])
    return Design(arrays["angles"], goal, prediction, constant, baseline, filtered)


def _designed(goal: str, problem: DesignProblem) -> _Found:
    aim = GOALS[goal](problem)
    with single_threaded(), progress_bar("Designing", _TYPICAL_DESCENTS) as advance:
        family = RoundFamily(
            problem.noise, aim.search_levels, problem.max_angle, problem.ideal_swaps
        )
        search = Search(problem, family, aim.merit(), aim.filter, advance)
        constant = search.best_constant()
        baseline = _prediction(aim, search, constant, search.weights(constant))
        for angles in _candidates(aim, search, constant):
            if angles is constant:
                prediction = baseline
            else:
                prediction = _prediction(aim, search, angles, search.weights(angles))
            if prediction.error <= baseline.error:
                break
        predictions = [prediction, baseline]
        weights = np.zeros(0)
        if aim.optimises_weights:
            weights, weighted = _filtered(aim, search, angles, prediction)
            predictions += [weighted, _filtered(aim, search, constant, baseline)[1]]
    return _Found(angles, constant, weights, predictions)


def angle_limit(given: float | str | None) -> float:
    """A user's `max_angle` in radians; infinite if there is none."""
    if given is None:
        return np.inf
    angle = check_positive("max_angle", check_angle("max_angle", given))
    if angle > np.pi and not isinstance(given, str):
        warn(f'max_angle {angle:g} is taken for radians; for degrees, write "{angle:g}deg"')
    return angle


def _problem(
    state: StateLike | None,
    photons: float | None,
    noise: NoiseLike | None,
    reset: str,
    largest_angle: float,
    rounds: int | None,
    duration: float | str | None,
) -> DesignProblem:
    if (state is None) == (photons is None):
        raise ValueError("give either a state or max_photons")
    if state is None:
        state = coherent(check_real("max_photons", photons, 0, 400) ** 0.5)
    model = check_noise(noise)
    reset = check_choice("reset", reset, RESETS)
    largest_angle = min(largest_angle, own_angle_limit(noise, model))
    typical = Coupling([min(largest_angle, 0.2)])
    nearest = nearest_noise(model, Homodyne(typical, interaction=model.interaction, reset=reset))

    most = MAX_DESIGN_ROUNDS
    if rounds is not None:
        most = min(most, check_integer("max_rounds", rounds, 1, 10**9))
    if duration is not None:
        seconds = check_positive("max_duration", DURATION.up_to(1).read("max_duration", duration))
        most = min(most, int(seconds / nearest.round_time + 1e-9))
    problem = DesignProblem(as_state(state), model, nearest, reset, most, largest_angle)
    if most < (needed := len(problem.fastest(_MOST_LEFT))):
        raise ValueError(
            f"the limits cannot be met: with angles up to {largest_angle:.3g}, taking nine tenths "
            f"of {problem.photons:.3g} photons needs {needed} rounds "
            f"({needed * nearest.round_time * 1e6:.4g} µs), and they allow {most}; "
            "raise max_rounds, max_duration or max_angle"
        )
    return problem


def _candidates(aim: Goal, search: Search, constant: np.ndarray) -> Iterator[np.ndarray]:
    """The shortest good design; then ever longer ones; and last the constant coupling itself."""
    guesses = aim.first_guesses()
    best = search.best_angles(next(guesses))
    for angles in map(search.best_angles, guesses):
        old = search.value(best)
        new = search.value(angles)
        if len(angles) > len(best) and not search.merit.is_worthwhile(old, new):
            break
        best = angles if new < old else best
    if search.value(constant) < search.value(best) and len(constant) <= len(best):
        best = search.best_angles(constant)
    yield search.refined(best)
    for guess in itertools.islice(guesses, 1, None, 3):
        if len(guess) >= len(constant):
            break
        yield search.refined(search.best_angles(guess))
    yield search.refined(search.best_angles(constant))
    yield constant


def _filtered(
    aim: Goal, search: Search, angles: np.ndarray, plain: Prediction
) -> tuple[np.ndarray, Prediction]:
    """The optimised filter; or the plain one, if that serves the user's own state better."""
    weights = search.best_weights(angles)
    prediction = _prediction(aim, search, angles, weights)
    if prediction.error <= plain.error:
        return weights, prediction
    return search.weights(angles), plain


def _prediction(aim: Goal, search: Search, angles: np.ndarray, weights: np.ndarray) -> Prediction:
    problem = aim.problem
    errors = aim.errors(search, angles, weights)
    protocol = problem.played(Coupling(angles))
    nearest = nearest_noise(problem.model, protocol)
    seen = compute_preview(protocol, problem.state, nearest, aim.levels)
    return Prediction(
        len(angles), seen.duration, seen.efficiency, seen.max_excitation, errors.pop(""), errors
    )
