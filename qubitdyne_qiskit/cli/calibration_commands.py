"""qubitdyne probes, and qubitdyne calibrate"""

import re
from pathlib import Path
from typing import Annotated

import typer

from .._support.messages import verbatim
from ..simulation.engine.first_use import starting_quickly
from .measured_files import listed_files
from .options import (
    ExperimentFile,
    Given,
    Overwrite,
    experiment_of,
    inputs_of,
    option,
    refuse_phase_estimation,
    with_settings,
)
from .outputs import claim, numbered, warn_of_leftovers, with_ending

_FIT = "The fit"
_NAME_VALUE_ERROR = re.compile(r"([^=]+)=(.+?)(?:±|\+/?-)(.+)")
_USUAL_SHOTS = 20_000


@with_settings(
    *("protocol", "interaction", "trotter_steps", "reset", "Coupling", "Design", "aim"),
    *("Noise", "Pulse level", "Running"),
)
def probes(
    settings: Given,
    file: ExperimentFile = None,
    photons: Annotated[
        float,
        option(
            "What to measure", "NUMBER", "In the stronger probe; --max-photons is the design's."
        ),
    ] = 4.0,
    output: Annotated[
        Path, option("Output", "PATH", "The records, which are numbered.", "--output", "-o")
    ] = Path("probe.npz"),
    overwrite: Overwrite = False,
) -> None:
    """Simulate the runs that calibrate needs, 20,000 shots of each by default.

    To take them on a real machine, use export --with-probes and then ingest.
    """
    from .._support.files import check_writable
    from ..analysis.calibration.probes import MAX_PROBE_PHOTONS, calibration_probes
    from ..analysis.calibration.runs import run_label
    from ..model.checks import check_positive, check_real
    from ..simulation.run import run
    from ..studies.experiment import setup_of

    check_real("photons", check_positive("photons", photons), 0.01, MAX_PROBE_PHOTONS)
    output = check_writable(with_ending(output, ".npz"))
    experiment = experiment_of(settings, file)
    if experiment.state is None:  # a coupling may be chosen to empty it
        experiment = experiment.replace({"state": f"coherent:{photons**0.5!r}"})
    setup = setup_of(experiment)
    refuse_phase_estimation(setup)
    pairs = calibration_probes(setup.protocols[0], photons)
    paths = numbered(output, len(pairs))
    claim(paths, overwrite, inputs_of(experiment))
    warn_of_leftovers(output, paths)
    with starting_quickly():
        records = run(
            pairs,
            shots=experiment.shots if file or "shots" in settings else _USUAL_SHOTS,
            backend=setup.backend,
            noise=setup.noise,
            cutoff=experiment.cutoff,
            seed=experiment.seed,
            progress=True,
        )
    for record, pair, path in zip(records, pairs, paths, strict=True):
        record.save(path)
        print(f"{path}: {run_label(*pair)}")
    print(
        f"seed {records[0].seed}; next: qubitdyne calibrate {output.with_stem(output.stem + '-*')}"
    )


@with_settings("Noise", "device")
def calibrate(
    settings: Given,
    files: Annotated[
        list[Path],
        typer.Argument(metavar="FILE...", help="The probes' records, or a folder that has them."),
    ],
    fit: Annotated[
        str | None,
        option(_FIT, "NAMES", "Such as detuning,coupling_error. Default: all that the probes see."),
    ] = None,
    known: Annotated[
        list[str] | None,
        option(_FIT, "NAME=VALUE+-ERROR", "Such as cavity_t1=500us+-20us. May be repeated."),
    ] = None,
    amplitude_error: Annotated[
        str | None,
        option(
            _FIT, "NUMBER", "Of the probes' amplitude, such as 1%; 0 if exact. Default: fit it."
        ),
    ] = None,
    output: Annotated[Path, option("Output", "PATH", "The calibration.", "--output", "-o")] = Path(
        "detector.json"
    ),
    figure: Annotated[
        Path | None,
        option("Output", "PATH", "Data and model by round. Default: the output's name with .png."),
    ] = None,
    overwrite: Overwrite = False,
) -> None:
    """Fit a detector's parameters to the records of its probes.

    The records' own noise, with any noise options in its place, gives the first guess, the round's
    time, and the values that are not fitted.
    """
    from .._support.files import check_writable
    from ..analysis.calibration import calibrate as calibrating
    from ..loading import load_record
    from ..plot.round_plots import by_round
    from ..plot.style import check_figure_path, save_figure
    from ..records.roles import PROBE, in_role
    from ..studies.experiment import setup_of

    output = check_writable(with_ending(output, ".json"))
    figure = check_figure_path(figure or output.with_suffix(".png"))
    paths = listed_files(files)
    claim([output, figure], overwrite, [*paths, *inputs_of(experiment_of(settings))])
    values = _known(known or [])
    records = in_role(PROBE, [load_record(path) for path in paths])
    own: dict[str, object] = {}
    if not {"calibration", "device"} & settings.keys():
        stated = calibrating.stated_noise(records)
        own = {f"noise.{name}": n for name, n in stated.to_dict().items() if n is not None}
    found = calibrating.calibrate(
        records,
        noise=setup_of(experiment_of({**own, **settings})).noise,
        fit=fit,
        known=values,
        amplitude_error=amplitude_error,
        progress=True,
    )
    found.save(output)
    print(found)
    save_figure(by_round(found), figure)
    print(f"wrote {output}, {figure}; give other commands --calibration {output}")


def _known(options: list[str]) -> dict[str, tuple[str, str]]:
    found = {}
    for text in options:
        if not (parts := _NAME_VALUE_ERROR.fullmatch(text)):
            raise ValueError(
                verbatim(
                    f"--known takes NAME=VALUE+-ERROR, such as cavity_t1=500us+-20us, got {text!r}"
                )
            )
        name, value, error = map(str.strip, parts.groups())
        if name in found:
            raise ValueError(f"--known gives {name} twice; keep one")
        found[name] = (value, error)
    return found
