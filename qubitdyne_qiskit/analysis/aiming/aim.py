"""`aim`: the protocols that certify one pure state in the fewest shots."""

from __future__ import annotations

import json
import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from ..._support.messages import about
from ..._support.progress import Advance, hidden_progress, progress_bar
from ..._support.threads import single_threaded
from ...model.cache import Arrays, cached
from ...model.checks import check_choice, check_integer, check_real, noting_warnings, shown, warn
from ...model.interactions import EQUATOR, INTERACTIONS, RESETS, Round, Sideband, TrotterSwap
from ...model.noise import has_sideband_faults
from ...model.round_models import Noise, NoiseLike, RoundModel, check_noise, own_angle_limit
from ...model.states import State, StateLike
from ...protocols.aimed import Aimed, AimedDesign
from ..certification.certify import pure_target
from ..certification.concentration import Risk
from ..certification.one_cavity import (
    USUAL_AIMED_ROUNDS,
    assumed_levels,
    cut_to,
    needed_levels,
    projector,
)
from ..certification.planning import OutOfReach, fewest_shots, planned
from ..certification.scores import CarriedWitness, Claim, rescored
from ..design.designing import angle_limit
from ..measurement.model import Measurement
from .search import Search, equal_shares
from .smooth_model import SmoothModel

MAX_AIMED_ROUNDS = 10
"""The longest decision tree that a circuit can have."""
MAX_AIMED_CUTOFF = 24

_LARGEST_CUTOFF_OF_LONG_TREES = 15
_LARGEST_ANGLE = 2.2
_TROTTER_REACH = 1.3
_MOST_TROTTER_STEPS = 4
_ROOM_TO_DISPLACE = 8
_FEWEST_LEVELS = 15
_FEW_ROUNDS = 5
_LEVELS_FOR_FEW_ROUNDS = 39
_USUAL_WORK = 24**2.5  # a step's, for the α = 2 cat
_NEGLIGIBLE_AMPLITUDE = 1e-4
_FEW_SHOTS = 500  # times 1/(1 − F₀); a long homodyne may take as few
_LEAST_GROWTH = 3e-6
_CONFIDENCE = 0.95


def aim(
    target: StateLike,
    *,
    noise: NoiseLike | None = None,
    rounds: int = 8,
    feedback: bool = True,
    fidelity: float = 0.95,
    reset: str = "unconditional",
    interaction: str | None = None,
    max_angle: float | str | None = None,
    seed: int = 0,
) -> AimedDesign:
    """The protocols that certify a pure state in the fewest shots.

    Each round gets its own displacement, angle and measurement axis, and each string of bits a
    score. They are chosen so that a state of lower fidelity gives strings that the target almost
    never does. Plain homodyne of as many rounds is returned if the search finds nothing better.

    Args:
        target: A pure state of a few photons, with a cutoff of at most 24.
        noise: A `Noise`, `Calibration`, `Device` or `Operations`. A device is taken as its
            `nearest_noise`; `certify` then fits the scores to its solved pulses.
        rounds: In a shot; at most 10, or 8 for a target whose cutoff is over 15.
        feedback: Whether a round may depend on the bits so far.
        fidelity: The one to be certified. Choose it below what the real state will have.
        reset: As for `Homodyne`.
        interaction: As for `Homodyne`. The default is the device's; for a `Noise`, the sideband if
            it has a sideband's faults, and otherwise the partial SWAP.
        max_angle: A limit on φ, in radians, besides the device's own.
        seed: For the search's random starts. Equal arguments give equal protocols.

    Returns:
        A list of protocols, to be played with equal shots. Its `shots` certify the fidelity of a
        perfect state half the time, at 95 % confidence, if that `Noise` is exact. Its `save` writes
        what `load` opens.

    Example:
        >>> target = qd.fock(1)
        >>> protocols = qd.aim(target, rounds=2, feedback=False)
        >>> found = qd.certify(qd.run(protocols, target, shots=100, seed=1), target)
        >>> found.lower_bound > 0.95, found.shots_set_aside, found.may_stop
        (True, 0, True)
    """
    state = pure_target(target)
    if state.cutoff > MAX_AIMED_CUTOFF:
        raise OutOfReach(
            f"{state.label} needs {state.cutoff} Fock levels, and a few rounds can be aimed at "
            f"{MAX_AIMED_CUTOFF} at most; use design and plain homodyne"
        )
    if not isinstance(feedback, bool | np.bool_):
        raise TypeError(about("feedback", f"must be True or False, got {shown(feedback)}"))
    rounds = check_integer("rounds", rounds, 1, MAX_AIMED_ROUNDS)
    if rounds > USUAL_AIMED_ROUNDS and state.cutoff > _LARGEST_CUTOFF_OF_LONG_TREES:
        raise ValueError(
            about("rounds", f"must be at most {USUAL_AIMED_ROUNDS} for a state as large as this")
        )
    fidelity = check_real("fidelity", fidelity, 0.3, 0.999)
    seed = check_integer("seed", seed, 0, 2**63 - 1)
    with noting_warnings() as doubts:
        model = check_noise(noise)
        own_limit = own_angle_limit(noise, model)
        name = own_interaction(model) if interaction is None else interaction
        strongest = _strongest_round(name, reset, own_limit, angle_limit(max_angle))
        typical = replace(strongest.interaction, angle=strongest.interaction.angle / 2)
        nearest = model.gate_level([replace(strongest, interaction=typical, displacement=0.5)])
        problem = _Problem(state, nearest, strongest, rounds, bool(feedback), fidelity, seed)
        found = cached(("aim", problem), problem.solved)
    protocols = map(Aimed.from_fields, json.loads(found["protocols"].item()))
    return AimedDesign(protocols, shots=int(found["shots"]), noise=model.description, doubts=doubts)


def own_interaction(model: RoundModel) -> str:
    """A `Noise` with a sideband's faults is a sideband's, and they would not act on another."""
    has_faults = isinstance(model, Noise) and has_sideband_faults(model)
    return Sideband.name if has_faults else model.interaction


def _strongest_round(interaction: str, reset: str, step_limit: float, limit: float) -> Round:
    """A Trotter sequence gets as many steps as a strong round takes."""
    kind = INTERACTIONS[check_choice("interaction", interaction, INTERACTIONS)]
    limit = min(limit, _LARGEST_ANGLE)
    steps = 1
    if kind is TrotterSwap:
        needed = math.ceil(min(limit, _TROTTER_REACH) / step_limit)
        steps = int(np.clip(needed, 1, _MOST_TROTTER_STEPS))
    strongest = kind(min(limit, steps * step_limit), steps=steps)
    return Round(strongest, 0.0, reset=check_choice("reset", reset, RESETS))


@dataclass(frozen=True)
class _Problem:
    """All that a design depends on."""

    target: State
    noise: Noise
    strongest: Round
    rounds: int
    feedback: bool
    fidelity: float
    seed: int

    def solved(self) -> Arrays:
        """The better of the search's protocols and plain homodyne, each with its best scores."""
        with single_threaded(), progress_bar("Aiming", 1.2) as advance, hidden_progress():
            best = self._scored(self._searched(advance))
            advance(0.1)
            # Against impostors of few photons plain homodyne can only look better, and is cheap.
            if self._scored(self._plain(), self.target.cutoff + 1).growth > best.growth:
                best = max(best, self._scored(self._plain()), key=lambda each: each.growth)
            protocols, growth, measurement, goal = best
            if growth < _LEAST_GROWTH:
                raise OutOfReach(
                    f"even a million shots would not certify {self.fidelity:g} for "
                    f"{self.target.label} with these rounds; raise rounds or max_angle, lower the "
                    "fidelity, or use design and plain homodyne"
                )
            risk = Risk.of(_CONFIDENCE, calibrated=False)
            witness = CarriedWitness(measurement, protocols, goal, risk)
            shots = fewest_shots(lambda n: witness.forecast(goal, n, 0.5), self.fidelity)
        if shots * (1 - self.fidelity) > _FEW_SHOTS:
            warn(
                f"this design takes {shots:,.0f} shots, since its rounds are too few, weak or "
                "noisy; see with forecast whether a longer plain homodyne takes fewer"
            )
        fields = [{k: v for k, v in p.to_dict().items() if k != "kind"} for p in protocols]
        return {"protocols": np.array(json.dumps(fields)), "shots": np.array(math.ceil(shots))}

    def _searched(self, advance: Advance) -> list[Aimed]:
        """Two protocols with feedback, and four without.

        If a half turn leaves the target as it is, half of them are the others turned.
        """
        ket = self.target.ket()
        turns = 2 if min(abs(ket[0::2]).max(), abs(ket[1::2]).max()) < _NEGLIGIBLE_AMPLITUDE else 1
        protocols = (2 if self.feedback else 4) // turns
        # High levels can pass for the target in a few rounds, unless the search has met them.
        fewest = _LEVELS_FOR_FEW_ROUNDS if self.rounds <= _FEW_ROUNDS else _FEWEST_LEVELS
        levels = max(self.target.cutoff + _ROOM_TO_DISPLACE, fewest)
        model = SmoothModel(self.noise, self.strongest, levels)
        claim = Claim(cut_to(self.target, levels), self.fidelity)
        search = Search(model, claim, self.rounds, self.feedback, turns, protocols)
        # Dear steps are fewer, which keeps the time in bounds; and few rounds need few.
        work = (levels + 1) ** 2.5 * model.starts * (2 / turns) / _USUAL_WORK
        best = search.best(self.seed, min(work**-0.6, self.rounds / 8, 1), advance)

        widths = 2 ** np.arange(self.rounds) if self.feedback else [1] * self.rounds
        by_round = [np.tile(c, w // c.shape[2]) for c, w in zip(best.controls, widths, strict=True)]
        angles, tilts, thetas, real, imag = np.concatenate(by_round, axis=2)
        thetas = thetas + np.pi * (tilts < 0)  # R(−t, θ) = R(t, θ + π)
        return [
            self._protocol(angles[k], abs(tilts[k]), thetas[k] + turn, sign * (real + 1j * imag)[k])
            for k in range(protocols)
            for turn, sign in [(0.0, 1), (np.pi, -1)][:turns]
        ]

    def _plain(self) -> list[Aimed]:
        angles = equal_shares(self.rounds).clip(0, self.strongest.interaction.angle)
        count = min(self.target.cutoff, self.rounds) + 1
        ones = np.ones(self.rounds)
        return [
            self._protocol(angles, EQUATOR * ones, np.pi * k / count * ones, 0 * ones)
            for k in range(count)
        ]

    def _protocol(
        self, angles: np.ndarray, tilts: np.ndarray, thetas: np.ndarray, betas: np.ndarray
    ) -> Aimed:
        """With no scores yet."""
        return Aimed(
            tuple(angles),
            tuple(tilts),
            tuple(thetas % (2 * np.pi)),
            tuple(betas),
            (0.0,) * 2**self.rounds,
            tuple(self.target.factor[:, 0]),
            fidelity=self.fidelity,
            interaction=self.strongest.interaction.name,
            trotter_steps=self.strongest.interaction.steps,
            reset=self.strongest.reset,
        )

    def _scored(self, protocols: Sequence[Aimed], max_photons: int | None = None) -> _Scored:
        """With the best scores for their exact POVM, by default on the levels of `certify`."""
        measurement = planned(list(protocols), self.noise)
        levels = assumed_levels(max_photons, needed_levels(self.target), measurement.records)
        goal = projector(self.target, levels)
        outcomes = measurement.observe(levels, binning="fixed")
        return _Scored(
            *rescored(protocols, outcomes, Claim(goal, self.fidelity)), measurement, goal
        )


class _Scored(NamedTuple):
    protocols: list[Aimed]
    growth: float
    measurement: Measurement
    goal: np.ndarray
