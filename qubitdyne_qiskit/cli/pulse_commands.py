"""qubitdyne pulses, and qubitdyne budget"""

from pathlib import Path
from typing import Annotated, Any

import typer

from .options import ExperimentFile, Overwrite, experiment_of, with_settings
from .outputs import claim

_MEASUREMENT = ("protocol", "theta", "interaction", "trotter_steps", "reset", "device")


@with_settings(*_MEASUREMENT, "coupling", "ramp", "rounds")
def pulses(
    settings: dict[str, Any],
    file: ExperimentFile = None,
    index: Annotated[
        int, typer.Option("--round", help="Which round, from 0.", rich_help_panel="Output")
    ] = 0,
    output: Annotated[
        Path | None,
        typer.Option(
            "--output", "-o", help="Samples and timing, as JSON.", rich_help_panel="Output"
        ),
    ] = None,
    dt: Annotated[
        str | None,
        typer.Option(
            metavar="TIME",
            help="Between samples; by default the device's own.",
            rich_help_panel="Output",
        ),
    ] = None,
    figure: Annotated[
        Path | None, typer.Option(help="A plot of the waveforms.", rich_help_panel="Output")
    ] = None,
    overwrite: Overwrite = False,
) -> None:
    """Calibrate a device's pulses for a round, and list, plot or export them."""
    from .. import plot
    from ..model.units import parse_time
    from ..plot.style import check_figure_path, save_figure

    outputs = filter(None, (output, figure and check_figure_path(figure)))
    claim(outputs, overwrite, inputs=filter(None, [file]))
    protocol, experiment = _one_protocol(settings, file)
    if experiment.device is None:
        raise ValueError("say which device, such as --device flux")
    step = None if dt is None else parse_time("dt", dt)
    schedule = experiment.build_noise().schedule(protocol, index)
    print(schedule)
    if output:
        schedule.save(output, step)
    if figure:
        save_figure(plot.waveforms(schedule), figure)


@with_settings("state", *_MEASUREMENT, "Coupling", "Noise", "cutoff", "filter")
def budget(settings: dict[str, Any], file: ExperimentFile = None) -> None:
    """Print how much efficiency and KS distance each source of error costs."""
    from ..analysis.budget import error_budget

    protocol, experiment = _one_protocol(settings, file)
    print(
        error_budget(
            protocol,
            experiment.build_state(),
            noise=experiment.build_noise(),
            cutoff=experiment.cutoff,
            filter=experiment.build_filter(),
        )
    )


def _one_protocol(settings: dict[str, Any], file: Path | None) -> tuple[Any, Any]:

    experiment = experiment_of(settings, file)
    if experiment.protocol.kind == "phase_estimation":
        raise ValueError("phase estimation has no pulse level and no error budget")
    first, *others = experiment.build_protocols()
    if others:
        raise ValueError("this command takes one angle; choose it with --theta")
    return first, experiment
