"""`certify` and `certify_negativity`: checking the request, and wording the result."""

from __future__ import annotations

from collections.abc import Iterable
from typing import TypedDict

import numpy as np

from ..._support.messages import advising
from ...model.checks import as_list, check_complex, check_real, noting_warnings, shown, warn
from ...model.joint_states import JointState, JointStateLike, as_joint_state
from ...model.round_models import NoiseLike
from ...model.states import State, StateLike, as_state
from ...protocols.joint import JointNoiseLike
from ...records.joint_record import JointRecord
from ..measurement.data import Data, Estimate, check_drift, listed_joint_records, one_noise
from ..measurement.model import Measurement
from ..quantities import wigner_kernel
from . import premises
from .certificates import Certificate, NegativityCertificate
from .concentration import Risk
from .one_cavity import OneCavity, assumed_levels, cut_to, measured, needed_levels, projector
from .premises import Finding, risk_of
from .scores import MAY_STOP, CarriedWitness, have_equal_shots, protocols_aimed_at
from .several_cavities import SeveralCavities, check_measurable

_FARTHEST_POINT = 30.0
_TELLING_BOUND = 0.5


def certify(
    records: Data | JointRecord | Iterable[Data | JointRecord],
    target: StateLike | JointStateLike,
    confidence: float = 0.95,
    *,
    noise: JointNoiseLike = None,
    efficiency: float | Estimate | None = None,
    max_photons: int | None = None,
    expected: StateLike | None = None,
    drift: float = 0.0,
) -> Certificate:
    """A lower bound on the fidelity ⟨ψ|ρ|ψ⟩ to a pure target.

    Each shot is given a value w, chosen so that under the exact detector Σ_i w_i E_i ≤ |ψ⟩⟨ψ|. The
    mean of w is then at most the fidelity, and a concentration inequality bounds that mean. For an
    exact detector that holds at any number of shots. A calibration's errors are allowed for to
    first order. Data that contradict an assumption certify nothing: the bound is then 0.

    Protocols from `aim` carry their own witness, which is adapted to `noise` and verified there. No
    shots are set aside, and the run may stop as soon as the bound is reached. For another target,
    beside plain records, or with `expected`, their records are treated as any others are.

    Args:
        records: Homodyne, heterodyne or aimed `Record`s, or `Quadratures`, or the `JointRecord` of
            several cavities under heterodyne.
        target: ψ. For several cavities, Fock states behind `interfere` can have any size; other
            targets can have 256 amplitudes.
        confidence: The least share of experiments in which the bound must hold.
        noise: The `Noise`, `Device` or `Calibration` that the records were taken under; for several
            cavities, one for all or one each. The default is their own. A calibration's errors
            lower the bound.
        efficiency: For `Quadratures`, in place of their own. What `calibrate_efficiency` returns
            brings its error with it.
        max_photons: The most that a cavity is assumed to hold. The default leaves room above
            the target, and for one cavity's partial SWAPs is 24 or more; for aimed ones, mostly 36.
        expected: For one cavity, the state to tune the witness to, known without these shots. By
            default a tenth of the shots is set aside to find it. A poor one only costs tightness.
        drift: The share by which the detector's efficiency may have moved since it was calibrated.
            A readout error that is lower by 0.01 is a drift of 0.04.

    Returns:
        The bound, with what it assumes. Printing it gives a summary.

    Example:
        >>> protocols = qd.Homodyne(qd.Coupling.ramp(0.4, 0.1, 8)).at_angles(4)
        >>> records = qd.run(protocols, qd.fock(1), shots=5000, seed=1)
        >>> qd.certify(records, qd.fock(1), max_photons=4).lower_bound > 0.95
        True
        >>> qd.certify(records, [0.8, 0.6], max_photons=4).lower_bound < 0.36  # the true fidelity
        True
    """
    confidence = check_confidence(confidence)
    drift = check_drift(drift)
    listed = as_list(records)
    is_joint = any(isinstance(each, JointRecord) for each in listed)
    if is_joint and (efficiency is not None or expected is not None):
        raise ValueError("efficiency and expected are for one cavity; leave them out")
    with noting_warnings() as doubts:
        if is_joint:
            label, finding, reach = _of_several(
                listed, target, confidence, drift, noise, max_photons
            )
        else:
            state = pure_target(target)
            measurement = measured(listed, one_noise(noise), efficiency)
            guess = None if expected is None else as_state(expected)
            label = state.label
            risk = risk_of(measurement, confidence, drift)
            finding, reach = _of_one(measurement, state, guess, risk, max_photons)
        lower = _standing(finding)
    if reach:
        warn(reach)

    bound = finding.bound
    return Certificate(
        lower_bound=lower,
        estimate=bound.estimate,
        standard_error=bound.standard_error,
        calibration_cost=bound.if_exact - bound.lower,
        drift=drift,
        drift_cost=bound.cost_of_drift,
        target=label,
        may_stop=MAY_STOP in finding.assumptions,
        **_beside_the_bound(finding, confidence, doubts),
    )


def certify_negativity(
    records: Data | Iterable[Data],
    point: complex,
    confidence: float = 0.95,
    *,
    noise: NoiseLike | None = None,
    efficiency: float | Estimate | None = None,
    max_photons: int | None = None,
    expected: StateLike | None = None,
    drift: float = 0.0,
) -> NegativityCertificate:
    """An upper bound on one cavity's Wigner function, at a point that was named beforehand.

    W = (1 − 2P)/π, where P is the chance of an odd photon number about the point. P is bounded from
    below just as `certify` bounds a fidelity.

    Args:
        records: As for `certify`, of one cavity.
        point: x + ip, at vacuum variance 1/2, so that the state |α⟩ is centred on √2·α. A point
            that was picked from these same data voids the bound.
        confidence: As for `certify`.
        noise: As for `certify`.
        efficiency: As for `certify`.
        max_photons: As for `certify`. The default covers `expected`, or the shots set aside.
        expected: As for `certify`.
        drift: As for `certify`.

    Returns:
        The bound, with what it assumes. Its `negative` says whether it is below zero.

    Example:
        >>> protocols = qd.Homodyne(qd.Coupling.ramp(0.4, 0.1, 8)).at_angles(4)
        >>> records = qd.run(protocols, qd.fock(1), shots=2000, seed=1)
        >>> [qd.certify_negativity(records, at, max_photons=4).negative for at in (0, 1j)]
        [True, False]
    """
    confidence = check_confidence(confidence)
    drift = check_drift(drift)
    if isinstance(point, list | tuple):
        raise TypeError(f"point must be one complex number, x + 1j * p, got {shown(point)}")
    point = check_complex("point", point)
    check_real("the point's distance from the origin", abs(point), 0, _FARTHEST_POINT)
    guess = None if expected is None else as_state(expected)
    listed = as_list(records)
    if any(isinstance(each, JointRecord) for each in listed):
        raise TypeError("this takes the records of one cavity; give record.cavities[k]")
    with noting_warnings() as doubts:
        measurement = measured(listed, one_noise(noise), efficiency)
        data = OneCavity(measurement, set_aside=guess is None)
        needed = 0
        if max_photons is None:
            needed = premises.wider(data.likely_levels()) if guess is None else needed_levels(guess)
        levels = assumed_levels(max_photons, needed, measurement.records)
        odd = (np.eye(levels) - np.pi * wigner_kernel(point, levels)) / 2
        risk = risk_of(measurement, confidence, drift)
        finding = data.find(odd, None if guess is None else cut_to(guess, levels), risk)
        lower = _standing(finding)

    bound = finding.bound
    return NegativityCertificate(
        upper_bound=(1 - 2 * lower) / np.pi,
        estimate=(1 - 2 * bound.estimate) / np.pi,
        standard_error=2 * bound.standard_error / np.pi,
        calibration_cost=2 * (bound.if_exact - bound.lower) / np.pi,
        drift=drift,
        drift_cost=2 * bound.cost_of_drift / np.pi,
        point=point,
        **_beside_the_bound(finding, confidence, doubts),
    )


def check_confidence(confidence: object) -> float:
    """From one half to just short of 1."""
    return check_real("confidence", confidence, 0.5, 1 - 1e-12)


def pure_target(target: StateLike | JointStateLike) -> State:
    """One cavity's."""
    if isinstance(target, JointState) or _is_list_of_states(target):
        raise TypeError(
            "the target is a state of several cavities, and one is measured; give a JointRecord, "
            "or one cavity's target"
        )
    state = as_state(target)  # type: ignore[arg-type]
    _check_pure(state)
    return state


def pure_joint_target(target: StateLike | JointStateLike) -> JointState:
    """That of several cavities."""
    state = as_joint_state(target)
    _check_pure(state)
    return state


def _is_list_of_states(target: object) -> bool:
    return isinstance(target, list | tuple) and any(isinstance(each, State) for each in target)


def _check_pure(target: State | JointState) -> None:
    if not target.is_pure:
        raise ValueError(
            advising(
                f"the target must be pure, and {target.label} is mixed: no mean of the shots "
                "gives the fidelity to a mixed state. ",
                python="Use reconstruct for that",
                command="Use tomography for that",
            )
        )


def _of_one(
    measurement: Measurement,
    target: State,
    guess: State | None,
    risk: Risk,
    max_photons: int | None,
) -> tuple[Finding, str | None]:
    """The finding, and a warning if even a perfect state would have done little better."""
    levels = assumed_levels(
        max_photons, needed_levels(target, guess or target), measurement.records
    )
    goal = projector(target, levels)
    rho = cut_to(guess or target, levels)
    premises.check_target_within(levels, target.populations[levels:].sum())
    if guess is None and (aimed := protocols_aimed_at(target, measurement)):
        witness = CarriedWitness(measurement, aimed, goal, risk)
        bound = witness.bound(witness.outcomes.counts)
        finding = OneCavity(measurement, set_aside=False).finding(bound, levels)
        if have_equal_shots(measurement):
            finding.assumptions[finding.assumptions.index(premises.INDEPENDENT_SHOTS)] = MAY_STOP
        return finding, None
    data = OneCavity(measurement, set_aside=guess is None)
    finding = data.find(goal, rho, risk)
    if finding.bound.lower >= _TELLING_BOUND:
        return finding, None
    if (reach := data.reach(goal, risk)) >= _TELLING_BOUND:
        return finding, None
    return finding, _out_of_reach(reach, "more angles")


def _of_several(
    listed: list[object],
    target: StateLike | JointStateLike,
    confidence: float,
    drift: float,
    noise: JointNoiseLike,
    max_photons: int | None,
) -> tuple[str, Finding, str | None]:
    """The target's label, and then as `_of_one`."""
    if not all(isinstance(each, JointRecord) for each in listed):
        raise TypeError("give JointRecords, or the records of one cavity, and not both")
    state = pure_joint_target(target)
    check_measurable([each.protocol for each in listed_joint_records(listed)], state)
    measurement = Measurement.of_several_cavities(listed, noise)
    for cavity in measurement.cavities:
        if len({each.noise for each in cavity.records}) > 1:
            raise ValueError("the records differ in their noise; give one as noise=")
    risk = risk_of(measurement, confidence, drift)
    cavities = SeveralCavities(measurement, state, max_photons, risk)
    finding = cavities.find()
    if (reach := cavities.forecast(measurement.shots, 0.5)) >= _TELLING_BOUND:
        return state.label, finding, None
    return state.label, finding, _out_of_reach(reach, "more rounds or a lower max_photons")


def _out_of_reach(reach: float, remedy: str) -> str:
    return (
        f"these shots are too few for these settings: even for a perfect state they would certify "
        f"only about {max(reach, 0):.2f}. Use {remedy}, or see shots_to_certify"
    )


def _standing(finding: Finding) -> float:
    """The bound; or 0 with a warning, if the data contradict what it assumes."""
    if refutation := _refutation(finding):
        warn(refutation)
        return 0.0
    return max(finding.bound.lower, 0.0)


def _refutation(finding: Finding) -> str | None:
    if finding.refutation or finding.bound.lower <= 1:
        return finding.refutation
    return (
        "the bound comes out beyond what any state can have, which is rare by chance; the "
        "detector's losses are probably overstated"
    )


class _Beside(TypedDict):
    confidence: float
    shots: int
    shots_set_aside: int
    max_photons: int
    assumptions: tuple[str, ...]
    doubts: tuple[str, ...]
    withheld: bool


def _beside_the_bound(finding: Finding, confidence: float, doubts: list[str]) -> _Beside:
    """The fields that both kinds of certificate have."""
    return _Beside(
        confidence=confidence,
        shots=finding.shots,
        shots_set_aside=finding.shots_set_aside,
        max_photons=finding.max_photons,
        assumptions=tuple(finding.assumptions),
        doubts=tuple(doubts),
        withheld=_refutation(finding) is not None,
    )
