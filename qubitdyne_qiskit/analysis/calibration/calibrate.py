"""`calibrate`: a detector's parameters, from the bits that it gave for known states."""

from __future__ import annotations

from collections.abc import Iterable, Iterator, Sequence

import numpy as np

from ...model.checks import as_list, noting_warnings, shown, warn
from ...model.round_models import Noise, NoiseLike
from ...model.states import NEGLIGIBLE_WEIGHT, State
from ...protocols.filters import nearest_noise
from ...records.joint_record import JointRecord
from ...records.record import Record
from ...records.roles import PROBE, in_role
from ..measurement.data import check_distinct
from ..measurement.diagnostics import LARGEST_MISFIT, warn_of_data, warn_of_other_round_time
from .by_round import compare_by_round
from .coordinates import AMPLITUDE, Coordinates, Known, Priors, Problem, pose_problem
from .goodness import ModelTest, judge_model
from .likelihood import LONGEST_BLOCK, Likelihood, cutoff_for
from .maximising import Maximum, maximise
from .result import Calibration
from .runs import Family, families_of, shared_maps

_SHOTS_FOR_EACH_PARAMETER = 10
_FIRST_ROUNDS = 3
_TURNS_TRIED = 12
_SMALL_TURN = 0.2
_MIRRORED = 5.0  # times the χ² that the mirror image leaves
_SAMPLED_SHOTS = 20_000
_CONTRADICTED = 4.0  # standard deviations


def calibrate(
    records: Record | Iterable[Record],
    *,
    noise: NoiseLike | None = None,
    fit: str | Iterable[str] | None = None,
    known: Known | None = None,
    amplitude_error: float | str | None = None,
    progress: bool | None = None,
) -> Calibration:
    """The `Noise` that makes the records of known states likeliest, with its errors.

    It maximises Σ log tr(M_{b_N} ⋯ M_{b_1} ρ) over the shots, where M_b is a round's exact map for
    the recorded bit b, less ½((value − known)/error)² for each value that is known from elsewhere.
    Records of more than 12 rounds are taken in blocks, and the covariance allows for that.

    Args:
        records: Of the runs that `calibration_probes` lists. Each carries its `state`.
        noise: The first guess, which may be noiseless. It gives the round's time, and the exact
            value of whatever is not fitted. The default is the records' own.
        fit: Fields of `Noise`, and "probe_photons". The default is that, `leakage_time`, and every
            source of error but three: `feed_forward`, which the controller sets, and `qubit_t1` and
            `thermal_photons`, which the probes hardly see. It takes in any of those as well if the
            data call for it by 3.5 standard errors. A sideband's fields, and `trotter_asymmetry`,
            are fitted if the rounds have that interaction.
        known: Values from elsewhere with their standard errors, as {"cavity_t1": (5e-4, 2e-5)}.
            They are fitted with the rest, so that their errors count. An error of 0 holds one.
        amplitude_error: The relative standard error of the probes' stated α, common to all. With
            `None` it is fitted freely, and only 0 takes it for exact.
        progress: True, False, or `None` to show a bar once the work has lasted two seconds.

    Returns:
        A `Calibration`. Print it, save it, and give it to `reconstruct` as `noise`.

    Example:
        >>> protocol = qd.PhotonCounting(qd.Coupling.constant(0.5, 2))
        >>> dark_counts = np.random.default_rng(1).random((10_000, 2)) < 0.02
        >>> record = qd.Record.from_result(dark_counts, protocol, state=qd.fock(0))
        >>> guess = qd.Noise(readout_error=0.01)
        >>> found = qd.calibrate(record, noise=guess, fit=[], known={"readout_error": (0.01, 0.01)})
        >>> round(found.noise.readout_error[0], 2), round(found.errors["readout_error"][0], 3)
        (0.02, 0.001)
    """
    listed = _listed(records)
    if any(each.displacement for record in listed for each in record.protocol.outline()):
        raise ValueError(
            "these rounds displace the cavity, which a calibration's model leaves out; take the "
            "records of calibration_probes(protocol)"
        )
    states = _states(listed)
    with noting_warnings() as of_records:
        guess = stated_noise(listed) if noise is None else nearest_noise(noise, listed[0].protocol)
        if noise is not None:
            warn_of_other_round_time(listed, guess, "the first guess's")
        warn_of_data([listed])
    has_amplitude = any(state.mean_photons for state in states)  # the vacuum has none to get wrong
    families = families_of(listed, states, guess)
    problem = pose_problem(guess, fit, known, amplitude_error if has_amplitude else 0.0, families)
    _check_probes(families, problem.coordinates)

    start = _start(families, problem.coordinates)
    start = _with_either_sign_of_chi(start, families, problem.coordinates)
    start = _with_shelved_rotation(start, families, problem.coordinates)
    found = maximise(families, problem.coordinates, start, problem.priors, progress)
    goodness, suspects = judge_model(
        families, problem.coordinates, found.x, problem.priors, progress
    )
    while fit is None and suspects[0].is_convincing and problem.can_free(suspects[0].field):
        narrow = problem.coordinates
        field = suspects[0].field
        problem = problem.freeing(field)
        wide = problem.coordinates
        start = wide.vector(*narrow.model_at(found.x))
        found = maximise(families, wide, start, problem.priors, progress, added=field)
        goodness, suspects = judge_model(families, wide, found.x, problem.priors, progress)

    calibration = _result(families, problem, found, goodness, of_records)
    for doubt in calibration.doubts[len(of_records) :]:
        warn(doubt)
    if free := list(dict.fromkeys(name for each in calibration.unfixed for name in each)):
        warn(
            f"these records cannot fix {', '.join(free)}, so intervals that depend on them will be "
            "very wide; take the runs of calibration_probes, give known values, or fit fewer"
        )
    return calibration


def _result(
    families: Sequence[Family],
    problem: Problem,
    found: Maximum,
    goodness: ModelTest,
    of_records: Sequence[str],
) -> Calibration:
    coordinates = problem.coordinates
    noise, prepared = coordinates.model_at(found.x)
    maps = shared_maps(families, noise, cutoff_for(families, noise, prepared))
    by_family = [compare_by_round(*pair, prepared) for pair in zip(families, maps, strict=True)]
    spread = found.covariance
    to_numbers = coordinates.to_numbers()
    return Calibration(
        noise=noise,
        amplitude=prepared.amplitude,
        probe_photons=prepared.probe_photons,
        names=tuple(coordinates.names),
        covariance=to_numbers @ ((spread + spread.T) / 2) @ to_numbers.T,
        known=problem.known,
        goodness=goodness,
        by_round=tuple(each for curves in by_family for each in curves),
        shots=_shots(families),
        converged=not found.stalled,
        doubts=(
            *of_records,
            *_doubts(found, goodness, _shots(families)),
            *_contradicted(problem.priors, found.x, spread),
        ),
    )


def _listed(given: Record | Iterable[Record]) -> list[Record]:
    records = []
    for each in in_role(PROBE, as_list(given)):
        if isinstance(each, JointRecord):
            raise TypeError("a calibration is of one cavity; give record.cavities[k] of each probe")
        if not isinstance(each, Record):
            raise TypeError(
                f"records must be Records, got {shown(each)}; open a file with load, and wrap bits "
                "in Record.from_result(bits, protocol, state=state)"
            )
        records.append(each)
    if not records:
        raise ValueError("records is empty; take the runs that calibration_probes lists")
    check_distinct(records)
    return records


def _states(records: Sequence[Record]) -> list[State]:
    states = [record.state for record in records if record.state is not None]
    if len(states) < len(records):
        position = [record.state for record in records].index(None)
        raise ValueError(
            f"record {position} does not say which state it is of; make it with "
            "Record.from_result(bits, protocol, state=state), or export the probes with theirs"
        )
    return states


def stated_noise(records: Sequence[Record]) -> Noise:
    """What the records say that their noise is, or none."""
    stated = [nearest_noise(each.noise, each.protocol) for each in records if each.noise]
    if not stated:
        return Noise()
    round_times = [each.round_time for each in stated]
    if max(round_times) > 1.1 * min(round_times):
        warn(
            f"the records' rounds last from {min(round_times):.3g} to {max(round_times):.3g} s, "
            "and one Noise takes them for equal; pad them to one length"
        )
    return stated[0]


def _shots(families: Sequence[Family]) -> int:
    return sum(run.shots for family in families for run in family.runs)


def _check_probes(families: Sequence[Family], coordinates: Coordinates) -> None:
    shots = _shots(families)
    if shots < _SHOTS_FOR_EACH_PARAMETER * len(coordinates):
        raise ValueError(
            f"{shots} shots cannot fix {len(coordinates)} parameters; take thousands of each probe"
        )
    for family in families:
        for run in family.runs:
            if run.alpha is None and AMPLITUDE in coordinates.names:
                raise ValueError(
                    f"state {run.state.label} is not a coherent state, so its amplitude cannot be "
                    "fitted; leave its records out, or give amplitude_error=0 if it is exact"
                )
            counts_vacuum = run.alpha == 0 and family.is_counting
            if counts_vacuum and next(run.chunks(1, _SAMPLED_SHOTS)).mean() > 0.7:
                raise ValueError(
                    "photon counting on the vacuum gives mostly 1s, so the bits look inverted; the "
                    'ground state must be 0 (in ingest, give polarity="inverted")'
                )


def _start(families: Sequence[Family], coordinates: Coordinates) -> np.ndarray:
    """The guess, with the phase that the first rounds show, since π away has no slope."""
    x = coordinates.vector(coordinates.fixed)
    signals = np.array([*_first_signals(families)])
    if not len(signals):
        return x
    first = signals[signals[:, 0] == 0]  # later rounds may have turned
    if _phase_fit(first)[1] > _MIRRORED * (_phase_fit(first, sign=-1)[1] + len(first)):
        raise ValueError(
            "a wrong sign: the probes are seen as their complex conjugates, so every state would "
            "come out mirrored; check the sign of theta and of the displacements' phases, and "
            "each mixer's sideband"
        )
    if "phase_offset" in coordinates.names:
        place = coordinates.names.index("phase_offset")
        x[place] += np.angle(np.exp(1j * (_phase_fit(signals)[0] - x[place])))
    return x


def _phase_fit(signals: np.ndarray, sign: int = 1) -> tuple[float, float]:
    """δ in ⟨X⟩ ∝ sin(2φ|α|) cos(arg α − sign·θ − δ), and the χ² that is left."""
    _, seen, errors, sizes, phases, thetas = signals.T
    turns = phases - sign * thetas
    design = sizes[:, None] * np.column_stack([np.cos(turns), np.sin(turns)])
    cosine, sine = parts = np.linalg.lstsq(design, seen, rcond=0.1)[0]
    return np.arctan2(sine, cosine), np.sum(((design @ parts - seen) / errors) ** 2)


def _first_signals(families: Sequence[Family]) -> Iterator[tuple[float, ...]]:
    """For coherent states' first rounds: its number, ⟨X⟩, its error, sin(2φ|α|), arg α and θ."""
    for family in families:
        first = family.settings[:_FIRST_ROUNDS]
        for run in family.runs:
            bits = next(run.chunks(len(first), _SAMPLED_SHOTS))
            for k, mean in enumerate(1 - 2 * bits.mean(axis=0)):
                setting = first[k]
                interaction = setting.interaction
                if run.alpha and setting.theta is not None and not interaction.starts_on_equator:
                    size = np.sin(2 * interaction.angle * abs(run.alpha))
                    theta = setting.theta + run.turn
                    yield k, mean, len(bits) ** -0.5, size, float(np.angle(run.alpha)), theta


def _with_either_sign_of_chi(
    x: np.ndarray, families: Sequence[Family], coordinates: Coordinates
) -> np.ndarray:
    """x with the likelier sign of the turn in e, since no slope leads from the wrong one."""
    noise = coordinates.noise_at(x)
    if "excited_rotation" not in coordinates.names or abs(noise.excited_rotation) < _SMALL_TURN:
        return x
    turns = [noise.excited_rotation, -noise.excited_rotation]
    first = [each.shortened(2 * _FIRST_ROUNDS) for each in families]
    return _with_likeliest(x, "excited_rotation", turns, noise, first, coordinates)


def _with_shelved_rotation(
    x: np.ndarray, families: Sequence[Family], coordinates: Coordinates
) -> np.ndarray:
    """x with the likeliest of a few such turns, since they can be of any size."""
    if "shelved_rotation" not in coordinates.names:
        return x
    noise = coordinates.noise_at(x)
    # A round must start in e now and then, which a guess with no errors never does.
    noise = noise.replace(reset_error=max(noise.reset_error, 1e-3))
    turns = noise.shelved_rotation + np.linspace(-np.pi, np.pi, _TURNS_TRIED, endpoint=False)
    first = [each.shortened(LONGEST_BLOCK) for each in families]
    return _with_likeliest(x, "shelved_rotation", turns.tolist(), noise, first, coordinates)


def _with_likeliest(
    x: np.ndarray,
    field: str,
    turns: Sequence[float],
    noise: Noise,
    families: Sequence[Family],
    coordinates: Coordinates,
) -> np.ndarray:
    """x with that one of the turns as its `field`, under which this noise fits best."""
    prepared = coordinates.preparation_at(x)
    models = [(noise.replace(**{field: turn}), prepared) for turn in turns]
    x[coordinates.names.index(field)] = turns[Likelihood(families, coordinates).likeliest(models)]
    return x


def _doubts(found: Maximum, goodness: ModelTest, shots: int) -> list[str]:
    doubts = []
    if found.stalled:
        doubts.append(
            f"the calibration has not converged, and was stopped while {found.stalled}; give a "
            "better first guess in noise, or that value in known"
        )
    if goodness.rejected:
        cause = (
            f"The likeliest cause is {goodness.suspect} than was given, so check that, or fit it"
            if goodness.suspect
            else "No parameter of Noise mends it. Look with plot.by_round for a readout that "
            "changes during a shot, a displacement that is not linear, a frequency that wanders, "
            "or records with the wrong states"
        )
        misfit = goodness.misfit(shots)
        allowance = "Intervals and bounds allow for that"
        if misfit > LARGEST_MISFIT:
            allowance = "That is too much for any bound"
        doubts.append(
            f"the calibrated model is rejected by the probes (p = {goodness.p_value:.1g}), with a "
            f"misfit of {misfit:.2g}. {allowance}. {cause}. The worst record is "
            f"{goodness.worst_record}"
        )
    if found.glitches > NEGLIGIBLE_WEIGHT * shots:  # a simulation's cutoff makes fewer
        doubts.append(
            f"the model all but forbids {found.glitches:,} of the shots, and the fit "
            "leaves them out; look for glitches, and fit readout_error and leakage"
        )
    return doubts


def _contradicted(priors: Priors, x: np.ndarray, spread: np.ndarray) -> list[str]:
    """A doubt for each known value that the probes pull far from what was given.

    In units of the known error, fitted − known has the variance 1 − (the fitted value's). That is
    kept from zero, where the probes say nothing and the fit's own tolerance would show.
    """
    variances = 1 - np.sum(priors.rows @ spread * priors.rows, axis=1)
    pulls = (priors.rows @ x - priors.targets) / np.sqrt(np.maximum(variances, 0.1))
    return [
        f"the probes put {name} {abs(pull):.1f} sigma {'above' if pull > 0 else 'below'} the value "
        "that was given as known; check that value and its error"
        for name, pull in zip(priors.names, pulls, strict=True)
        if abs(pull) > _CONTRADICTED
    ]
