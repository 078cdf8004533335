"""qubitdyne init, device, design, aim, sweep, pulses and budget"""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from .._support.files import atomic_write, check_writable_folder
from .._support.text import write_csv
from ..simulation.engine.first_use import starting_quickly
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
from .outputs import claim, with_ending

if TYPE_CHECKING:
    from ..protocols.interface import Protocol
    from ..studies.setups import CavitySetup


_MEASURED = "Measured"
_PLOTTED = ("ks", "exact_ks", "fidelity", "lower_bound", "efficiency")
_MEASUREMENT = ("protocol", "theta", "interaction", "trotter_steps", "reset", "device")


def init(
    file: Annotated[Path, typer.Argument(metavar="[FILE]", help="Its name.")] = Path(
        "experiment.toml"
    ),
    overwrite: Overwrite = False,
) -> None:
    """Write an experiment file that explains every setting."""
    from ..studies.experiment import template

    claim([file], overwrite)
    with atomic_write(file) as output:
        output.write(template().encode())
    print(f"wrote {file}; edit it, and give it to qubitdyne run, sweep, design, aim or export")


def device(
    chi: Annotated[
        str,
        option(_MEASURED, "FREQUENCY", "The whole fall of the cavity's frequency from g to e."),
    ],
    anharmonicity: Annotated[str, option(_MEASURED, "FREQUENCY", "Such as -200MHz.")],
    cavity_t1: Annotated[str, option(_MEASURED, "TIME", "The cavity's energy lifetime.")],
    qubit_t1: Annotated[str, option(_MEASURED, "TIME", "The qubit's energy lifetime.")],
    qubit_t2: Annotated[str, option(_MEASURED, "TIME", "Its coherence time.")],
    readout_time: Annotated[str, option(_MEASURED, "TIME", "The length of a measurement.")],
    readout_error: Annotated[
        str, option(_MEASURED, "P[,P]", "The chance of a wrong bit, or those from g and from e.")
    ],
    file: Annotated[Path, typer.Argument(metavar="[FILE]", help="Its name.")] = Path("device.toml"),
    kerr: Annotated[
        str | None, option(_MEASURED, "FREQUENCY", "The cavity's. Default chi^2/(4 anharmonicity).")
    ] = None,
    initial_excitation: Annotated[
        str | None, option(_MEASURED, "P", "The qubit's thermal population of e. Default 0.")
    ] = None,
    overwrite: Overwrite = False,
) -> None:
    """Write a fixed-frequency transmon's device file, from what you have measured."""
    from ..pulse.device import Device

    file = with_ending(file, ".toml")
    claim([file], overwrite)
    Device.from_datasheet(
        chi=chi,
        anharmonicity=anharmonicity,
        cavity_t1=cavity_t1,
        qubit_t1=qubit_t1,
        qubit_t2=qubit_t2,
        readout_time=readout_time,
        readout_error=readout_error,
        kerr=kerr,
        initial_excitation=initial_excitation,
        save=file,
    )
    print(file.expanduser().read_text("utf-8"))
    print(f"wrote {file}; check its pulses with qubitdyne pulses --device {file}")


@with_settings("state", "reset", "Design", "Noise", "device")
def design(
    settings: Given,
    file: ExperimentFile = None,
    output: Annotated[
        Path | None,
        option("Output", "PATH", "Each round's angle and weight, as CSV.", "--output", "-o"),
    ] = None,
    overwrite: Overwrite = False,
) -> None:
    """Optimise the coupling, and set it beside the best constant one."""
    from ..protocols.filters import build_filter
    from ..protocols.swaps import Homodyne
    from ..studies.experiment import setup_of

    experiment = experiment_of(settings, file)
    if experiment.design is None:
        experiment = experiment.replace({"design": {}, "coupling": None, "aim": None})
    if output:
        claim([output], overwrite, inputs_of(experiment))
    found = setup_of(experiment).design
    assert found is not None
    print(found)
    if output:
        columns = {
            "round": list(range(found.rounds)),
            "angle": found.angles.tolist(),
            "mode_matched_weight": build_filter(Homodyne(found)).weights.tolist(),
        }
        if found.weights is not None:
            columns["designed_weight"] = found.weights.tolist()
        write_csv(output, columns, zip(*columns.values(), strict=True))
        print(f"wrote {output}")


@with_settings(
    *("state", "interaction", "reset", "rounds", "max_angle"),
    *("target", "fidelity", "feedback", "Noise", "device"),
)
def aim(
    settings: Given,
    file: ExperimentFile = None,
    output: Annotated[
        Path, option("Output", "PATH", "The design, as JSON.", "--output", "-o")
    ] = Path("aimed.json"),
    overwrite: Overwrite = False,
) -> None:
    """Design the rounds that certify a pure state in the fewest shots, and save them."""
    from ..protocols.aimed import summary_of
    from ..studies.experiment import any_setup_of

    experiment = experiment_of({"protocol.kind": "aimed", **settings}, file)
    output = with_ending(output, ".json")
    claim([output], overwrite, inputs_of(experiment))
    found = any_setup_of(experiment).aimed
    found.save(output)
    print(summary_of(found))
    print(f"wrote {output}; give run or export --aim {output}")


def sweep(
    file: Annotated[Path, typer.Argument(metavar="FILE", help="An experiment file.")],
    output: Annotated[
        Path | None,
        option("Output", "FOLDER", "Default: FILE's name with -sweep.", "--output", "-o"),
    ] = None,
    scheduler: Annotated[
        str | None, option("Running", "ADDRESS", "A Dask scheduler. Default: this machine.")
    ] = None,
    preview: Annotated[
        bool, option("Running", "", "Count the points and their cost, and stop.", "--preview")
    ] = False,
    overwrite: Annotated[
        bool, option("Output", "", "Take the folder over from another experiment.", "--overwrite")
    ] = False,
) -> None:
    """Run the points of an experiment's sweep that are not yet done; write a table and plots."""
    from ..studies import sweeping
    from ..studies.sweep_folders import INDEX, TABLE

    experiment = experiment_of({}, file)
    folder = check_writable_folder(output or file.with_name(f"{file.stem}-sweep"))
    figures = {column: folder / f"{column}.png" for column in _PLOTTED}
    claim(figures.values(), overwrite or (folder / INDEX).exists())  # a sweep's plots are its own
    if preview:
        print(sweeping.preview_sweep(experiment, folder, overwrite))
        return
    with starting_quickly():
        result = sweeping.sweep(experiment, folder, client=scheduler, overwrite=overwrite)

    from ..plot import sweep_plots
    from ..plot.style import new_figure, save_figure

    written = [folder / TABLE]
    for column, path in figures.items():
        if any(row.get(column) is not None for row in result.rows):
            figure, axes = new_figure(1, 1, 5.2, 3.8)
            sweep_plots.sweep(result, column, ax=axes[0, 0])
            save_figure(figure, path)
            written.append(path)
        else:
            path.unlink(missing_ok=True)  # it would be of the file before an edit
    print(f"wrote {', '.join(map(str, written))}")
    if result.failures:
        raise typer.Exit(1)


@with_settings(*_MEASUREMENT, "coupling", "ramp", "rounds", "aim")
def pulses(
    settings: Given,
    file: ExperimentFile = None,
    index: Annotated[int, option("Output", "N", "Which round, from 0.", "--round")] = 0,
    output: Annotated[
        Path | None, option("Output", "PATH", "Samples and timing, as JSON.", "--output", "-o")
    ] = None,
    dt: Annotated[
        str | None, option("Output", "TIME", "Between samples. Default: the device's own.")
    ] = None,
    figure: Annotated[Path | None, option("Output", "PATH", "A plot of the waveforms.")] = None,
    overwrite: Overwrite = False,
) -> None:
    """Calibrate a device's pulses for a round, and list, plot or export them."""
    from ..model.checks import warn
    from ..model.parameters import parse_time
    from ..plot.pulse_plots import waveforms
    from ..plot.style import check_figure_path, save_figure
    from ..pulse.controls.tuning import TUNED_LEVELS
    from ..pulse.device import check_device
    from ..studies.experiment import setup_of

    experiment = experiment_of(settings, file)
    outputs = filter(None, (output, figure and check_figure_path(figure)))
    claim(outputs, overwrite, inputs_of(experiment))
    if experiment.device is None:
        raise ValueError("say which device, such as --device flux")
    step = None if dt is None else parse_time("dt", dt)
    setup = setup_of(experiment)
    protocol = _one_protocol(setup)
    device = check_device(setup.noise)
    schedule = device.schedule(protocol, index)
    print(schedule, *device.remarks(protocol.outline(), TUNED_LEVELS), sep="\n")
    for doubt in device.doubts(protocol.outline(), TUNED_LEVELS):
        warn(doubt)
    if output:
        schedule.save(output, step)
    if figure:
        save_figure(waveforms(schedule), figure)


@with_settings("state", *_MEASUREMENT, "Coupling", "Noise", "cutoff", "filter")
def budget(settings: Given, file: ExperimentFile = None) -> None:
    """Print what each source of error costs, and how far a device's parameters may drift."""
    from ..analysis.distributions.budget import error_budget
    from ..studies.experiment import setup_of

    experiment = experiment_of(settings, file)
    setup = setup_of(experiment)
    protocol = _one_protocol(setup)
    print(
        error_budget(
            protocol, setup.state, noise=setup.noise, cutoff=experiment.cutoff, filter=setup.filter
        )
    )


def _one_protocol(setup: "CavitySetup") -> "Protocol":
    """The first angle's; a file for tomography has several."""
    from ..model.checks import warn

    refuse_phase_estimation(setup)
    first, *others = setup.protocols
    if others and setup.experiment.is_aimed:
        warn(f"this is for the first of {len(others) + 1} aimed protocols, after nothing but 0s")
    elif others:
        warn(f"this is for the first of {len(others) + 1} angles; choose another with --theta")
    return first
