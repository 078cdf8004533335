"""qubitdyne certify and forecast"""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from . import measured_files as measured
from .options import (
    ExperimentFile,
    Given,
    experiment_of,
    option,
    parse_drift,
    parse_efficiency,
    parse_numbers,
    with_settings,
)

if TYPE_CHECKING:
    from ..model.states import State

_BOUND = "The bound"
_FORECAST = "The forecast"


@with_settings("Noise", "device", "interferometer", "levels")
def certify(
    settings: Given,
    files: Annotated[
        list[Path],
        typer.Argument(
            metavar="FILE...",
            help="Records, a folder of them, or quadratures; with --shots-for, an experiment file.",
        ),
    ],
    state: Annotated[
        str | None, option(_BOUND, "STATE", "The pure target. Default: the files' own state.")
    ] = None,
    confidence: Annotated[str, option(_BOUND, "NUMBER", "Such as 0.99 or 99%.")] = "0.95",
    max_photons: Annotated[
        int | None, option(_BOUND, "N", "The most in a cavity. Default: from the target.")
    ] = None,
    expected: Annotated[
        str | None,
        option(_BOUND, "STATE", "Tune the witness to this, and set no shots aside to find it."),
    ] = None,
    efficiency: Annotated[
        str | None, option(_BOUND, "NUMBER", "Of quadratures; with its error, as 0.62,0.01.")
    ] = None,
    drift: Annotated[
        str, option(_BOUND, "NUMBER", "How far the efficiency may have moved, such as 1%.")
    ] = "0",
    negative_at: Annotated[
        str | None, option(_BOUND, "X,P", "Bound the Wigner function there, not a fidelity.")
    ] = None,
    shots_for: Annotated[
        str | None, option(_BOUND, "BOUND", "Say how many shots this fidelity would take.")
    ] = None,
    columns: measured.Columns = None,
    dataset: measured.Dataset = None,
    axes: measured.Axes = None,
    skip_lines: measured.SkipLines = None,
    phases: measured.Phases = None,
    phase_unit: measured.PhaseUnit = None,
    phase_sign: measured.PhaseSign = None,
    vacuum_variance: measured.VacuumVariance = None,
    vacuum: measured.Vacuum = None,
) -> None:
    """Bound the fidelity to a pure state from below, or certify Wigner negativity."""
    from ..analysis.certification import certify as certifying
    from ..model.checks import check_real
    from ..studies.notation import parse_state

    level = certifying.check_confidence(
        *parse_numbers("confidence", confidence, [1], "0.99 or 99%")
    )
    allowed = parse_drift(drift)
    guess = None if expected is None else parse_state(expected)
    reading = measured.given(
        columns=columns,
        dataset=dataset,
        axes=axes,
        skip_lines=skip_lines,
        phases=phases,
        phase_unit=phase_unit,
        phase_sign=phase_sign,
        vacuum_variance=vacuum_variance,
        vacuum=vacuum,
    )
    is_experiment = [path.suffix.lower() == ".toml" for path in files]
    if shots_for is not None or any(is_experiment):
        if shots_for is None or is_experiment != [True]:
            raise ValueError(
                "--shots-for plans the fidelity's bound for one experiment file, such as "
                "study.toml; a bound itself takes records or quadratures"
            )
        if unused := reading | measured.given(
            efficiency=efficiency, negative_at=negative_at, drift=allowed or None
        ):
            name = next(iter(unused)).replace("_", "-")
            raise ValueError(f"--{name} does not go with --shots-for; leave it out")
        (bound,) = parse_numbers("--shots-for", shots_for, [1], "0.9 or 90%")
        check_real("--shots-for", bound, 0.001, 0.9999)
        changes = {**settings, **measured.given(state=state)}
        _plan(files[0], changes, bound, level, max_photons, guess)
        return

    if negative_at is not None and state is not None:
        raise ValueError("--negative-at needs no target; give the state as --expected, if at all")
    options = measured.given(
        efficiency=parse_efficiency(efficiency),
        max_photons=max_photons,
        expected=guess,
        drift=allowed,
    )
    found = measured.read(measured.listed_files(files), reading, settings, state)
    options |= measured.given(noise=found.calibration)
    if negative_at is not None:
        if found.joint_records:
            raise ValueError("--negative-at is for one cavity, and these records are of several")
        point = complex(*parse_numbers("--negative-at", negative_at, [2], "0,0.5"))
        print(certifying.certify_negativity(found.data, point, level, **options))
    elif found.target is None:
        raise ValueError("the files do not name one state; give the target as --state")
    else:
        print(certifying.certify(found.data, found.target, level, **options))


@with_settings("state", "reset", "max_angle", "fidelity", "Noise", "device")
def forecast(
    settings: Given,
    file: ExperimentFile = None,
    wait: Annotated[
        str | None, option(_FORECAST, "TIME", "Between shots. Default: five cavity lifetimes.")
    ] = None,
    rounds: Annotated[int | None, option(_FORECAST, "N", "Of aimed shots. Default 8.")] = None,
) -> None:
    """Compare plain homodyne, aimed rounds and displaced parity on your machine."""
    from ..studies import forecasting
    from ..studies.experiment import setup_of
    from ..studies.settings import AimTable, DesignTable

    experiment = experiment_of(settings, file)
    setup = setup_of(experiment)
    aiming = experiment.aim or AimTable()
    options = measured.given(
        fidelity=aiming.fidelity,
        rounds=aiming.rounds if rounds is None else rounds,
        max_angle=aiming.max_angle or (experiment.design or DesignTable()).max_angle,
    )
    reset = experiment.protocol.reset
    print(forecasting.forecast(setup.state, noise=setup.noise, wait=wait, reset=reset, **options))


def _plan(
    file: Path,
    settings: Given,
    bound: float,
    confidence: float,
    max_photons: int | None,
    expected: "State | None",
) -> None:
    from ..analysis.certification.planning import shots_to_certify
    from ..protocols.aimed import Aimed
    from ..studies.experiment import any_setup_of

    setup = any_setup_of(experiment_of(settings, file))
    protocols = setup.protocols
    shots = shots_to_certify(
        protocols,
        setup.state,
        bound,
        confidence,
        noise=setup.noise,
        max_photons=max_photons,
        expected=expected,
    )
    kinds = "protocols" if isinstance(protocols[0], Aimed) else "angles"
    each = f" at each of {len(protocols)} {kinds}" if len(protocols) > 1 else ""
    actual = "is the target itself" if expected is None else "is the expected one"
    print(
        f"{shots:,} shots{each} certify a fidelity of {bound:g} at {100 * confidence:.10g} % "
        f"confidence in nine runs of ten, if the state {actual}"
    )
