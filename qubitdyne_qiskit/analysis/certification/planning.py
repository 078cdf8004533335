"""How many shots a wanted bound takes."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterable
from dataclasses import replace
from typing import Any

import numpy as np

from ..._support.progress import hidden_progress, progress_bar
from ...model.checks import as_list, check_real, collecting_warnings, warn
from ...model.joint_states import JointState, JointStateLike
from ...model.operators import to_matrix
from ...model.round_models import NoiseLike, check_noise
from ...model.states import StateLike, as_state
from ...protocols.interface import Protocol, listed_protocols
from ...protocols.joint import Joint, JointNoiseLike, joint_noises
from ...records.joint_record import JointRecord
from ...records.quadratures import Quadratures
from ...simulation.run import run
from ..measurement.data import one_noise
from ..measurement.exact_detector import fair_coins
from ..measurement.model import Measurement
from .certify import check_confidence, pure_joint_target, pure_target
from .one_cavity import SHARE_SET_ASIDE, assumed_levels, cut_to, needed_levels, projector
from .premises import risk_of
from .scores import CarriedWitness, protocols_aimed_at
from .several_cavities import SeveralCavities, check_measurable
from .witnesses import best_witness

_MOST_SHOTS_OF_ONE_CAVITY = 1e9
_MOST_SHOTS_OF_SEVERAL = 1e15
_MOST_AMPLITUDES = 2**16
_SHOTS_TO_REHEARSE = 30_000
_PRECISION = 1.03


class OutOfReach(ValueError):
    """No practical number of shots would certify what was asked."""


def shots_to_certify(
    protocols: Protocol | Iterable[Protocol] | Joint | Iterable[Joint] | Quadratures,
    target: StateLike | JointStateLike,
    bound: float,
    confidence: float = 0.95,
    *,
    noise: JointNoiseLike = None,
    max_photons: int | None = None,
    expected: StateLike | None = None,
    chance: float = 0.9,
) -> int:
    """The shots after which `certify` is likely to give at least this bound.

    Args:
        protocols: What will be run, or `Quadratures` with the phases and the efficiency to come.
        target: As for `certify`.
        bound: The fidelity to be certified.
        confidence: As for `certify`.
        noise: The detector's. A `Calibration`'s errors are allowed for.
        max_photons: As for `certify`.
        expected: For one cavity, the state that will really be there; give it to `certify` too.
            The default is the target itself, so a real state will need more. Aimed protocols use
            their own witness only if it is left out.
        chance: The share of runs that should reach the bound.

    Returns:
        The shots for each protocol, as `run` takes them, rounded up to two digits; for
        `Quadratures`, the samples in all.

    Example:
        >>> protocols = qd.Homodyne(qd.Coupling.ramp(0.4, 0.1, 8)).at_angles(4)
        >>> shots = qd.shots_to_certify(protocols, qd.fock(1), 0.9, max_photons=4)
        >>> records = qd.run(protocols, qd.fock(1), shots, seed=1)
        >>> shots < 1000, qd.certify(records, qd.fock(1), max_photons=4).lower_bound > 0.9
        (True, True)
    """
    bound = check_real("bound", bound, 0.001, 0.9999)
    confidence = check_confidence(confidence)
    chance = check_real("chance", chance, 0.01, 0.9999)
    given = as_list(protocols)
    if joints := [each for each in given if isinstance(each, Joint)]:
        if len(joints) < len(given):
            raise TypeError("give Joints, or the protocols of one cavity, and not both")
        if expected is not None:
            raise ValueError("expected is for one cavity; leave it out")
        joint_target = pure_joint_target(target)
        joint = check_measurable(joints, joint_target)
        cavities = _planned_cavities(joint, joint_target, noise, max_photons, confidence)
        most = _MOST_SHOTS_OF_SEVERAL
        total = fewest_shots(lambda shots: cavities.forecast(shots, chance), bound, most)
        return _rounded_up(total / len(joints))

    state = pure_target(target)
    guess = state if expected is None else as_state(expected)
    measurement = planned(given, one_noise(noise))
    levels = assumed_levels(max_photons, needed_levels(state, guess), measurement.records)
    goal = projector(state, levels)
    rho = cut_to(guess, levels)
    fidelity = np.vdot(goal, rho).real
    if fidelity <= bound:
        raise ValueError(f"the expected state's fidelity is {fidelity:.4f}; ask for a lower bound")
    risk = risk_of(measurement, confidence)
    if expected is None and (aimed := protocols_aimed_at(state, measurement)):
        carried = CarriedWitness(measurement, aimed, goal, risk)
        total = fewest_shots(lambda shots: carried.forecast(rho, shots, chance), bound)
        return _rounded_up(total / len(given))
    outcomes = measurement.observe(levels, binning="fixed")
    probabilities = outcomes.probabilities(rho)
    moved = np.array(measurement.perturbed(risk.deviations, lambda p: outcomes.under(p).effects))
    perturbed = (lambda values: to_matrix(values @ moved)) if measurement.errors else None

    def forecast(shots: float) -> float:
        witness = best_witness(outcomes, goal, rho, math.ceil(shots), risk, perturbed)
        return witness.forecast(probabilities, math.ceil(shots), risk, chance)

    tested = fewest_shots(forecast, bound)
    share_tested = 1 - SHARE_SET_ASIDE if expected is None else 1
    return _rounded_up(tested / share_tested / len(given))


def planned(given: list[Any], noise: NoiseLike | None) -> Measurement:
    """With random bits in the place of the shots to come. Only the noise can be in doubt."""
    model = check_noise(noise)
    data = given
    if not (len(given) == 1 and isinstance(given[0], Quadratures)):
        data = [replace(fair_coins(each), noise=model) for each in listed_protocols(given)]
    elif noise is not None:
        raise ValueError("noise describes protocols; Quadratures have their own efficiency")
    with collecting_warnings():
        return Measurement.of_one_cavity(data, noise)


def _planned_cavities(
    joint: Joint,
    target: JointState,
    noise: JointNoiseLike,
    max_photons: int | None,
    confidence: float,
) -> SeveralCavities:
    """With the witness's variance measured on simulated shots of the target, if that is quick."""
    joint_noises(noise, len(target))
    is_product = target.inputs is not None and target.interferometer is None
    is_quick = is_product or math.prod(each.cutoff for each in target.cavities) <= _MOST_AMPLITUDES
    with collecting_warnings():  # those of these stand-ins say nothing of the run to come
        coins = tuple(map(fair_coins, joint.protocols))
        record = JointRecord(coins, shared_ancilla=joint.shared_ancilla)
        if is_quick:
            record = run(joint, target, _SHOTS_TO_REHEARSE, noise=noise, seed=0)
        measurement = Measurement.of_several_cavities(record, noise)
    cavities = SeveralCavities(measurement, target, max_photons, risk_of(measurement, confidence))
    if is_quick:
        cavities.rehearse()
        return cavities
    calibration = ", and leaves out what the calibration's errors will cost" * bool(
        measurement.errors
    )
    warn(
        "the target is too large to simulate quickly, so this number of shots is good to about a "
        f"factor of two{calibration}"
    )
    return cavities


def fewest_shots(
    forecast: Callable[[float], float], bound: float, most: float = _MOST_SHOTS_OF_ONE_CAVITY
) -> float:
    """By tenfold steps, and then by bisection of the logarithm."""
    too_few = 1.0
    enough = 10.0
    with progress_bar("Shots", 12) as advance, hidden_progress():
        while (reached := forecast(enough)) < bound:
            if enough >= most:
                raise OutOfReach(
                    f"even {most:.0e} shots would certify only {max(reached, 0):.4f}; ask for "
                    "less, or use more angles, more rounds, a lower max_photons or a better "
                    "calibration"
                )
            too_few = enough
            enough *= 10
            advance(1)
        while enough > _PRECISION * too_few:
            middle = math.sqrt(too_few * enough)
            too_few, enough = (too_few, middle) if forecast(middle) >= bound else (middle, enough)
            advance(1)
    return enough


def _rounded_up(shots: float) -> int:
    unit = 10 ** max(int(math.log10(max(shots, 1))) - 1, 0)
    return int(unit * math.ceil(shots / unit))
