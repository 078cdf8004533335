"""The options that describe an experiment, shared by the commands that take one."""

from __future__ import annotations

import functools
import inspect
from collections.abc import Callable
from pathlib import Path
from typing import Annotated, Any, NamedTuple

import typer


class Setting(NamedTuple):
    option: str
    key: str
    kind: type
    metavar: str
    help: str


# fmt: off
PANELS = {
    "What to measure": [
        Setting("state", "state", str, "STATE",
                "Such as cat:2, fock:1, coherent:1+0.5j, cat:2,phase=pi, squeezed:0.5, "
                "thermal:1, binomial:0, gkp:0.3, vacuum, or a .npy file."),
        Setting("protocol", "protocol.kind", str, "NAME",
                "homodyne (default), heterodyne, photon-counting or phase-estimation."),
        Setting("theta", "protocol.theta", str, "ANGLES",
                "The quadrature angle, or several: 0,pi/4,90deg. Default 0."),
        Setting("angles", "protocol.angles", int, "N", "N angles spread evenly over pi."),
        Setting("interaction", "protocol.interaction", str, "NAME",
                "partial-swap, conditional-displacement or sideband. Default: the first, or the "
                "device's."),
        Setting("trotter_steps", "protocol.trotter_steps", int, "N",
                "Steps of the conditional-displacement sequence. Default 1."),
        Setting("strategy", "protocol.strategy", str, "NAME",
                "Of phase estimation: nonadaptive (default), iterative or adaptive."),
        Setting("epsilon", "protocol.epsilon", float, "NUMBER",
                "Of phase estimation. Default: one that suits the state."),
    ],
    "Coupling": [
        Setting("coupling", "coupling.angle", str, "ANGLE",
                "The first round's angle. Default 0.05pi."),
        Setting("ramp", "coupling.step", str, "ANGLE", "Added to the angle each round."),
        Setting("rounds", "coupling.rounds", int, "N",
                "Default 200; for phase estimation 100, 5 (iterative) or 50 (adaptive)."),
        Setting("photons_left", "coupling.photons_left", float, "NUMBER",
                "Take enough rounds to leave at most this many photons."),
    ],
    "Design": [
        Setting("goal", "design.goal", str, "NAME",
                "Optimise the coupling, for statistics or for tomography."),
        Setting("max_photons", "design.max_photons", float, "NUMBER",
                "Design for this mean photon number, and not for the state."),
        Setting("max_rounds", "design.max_rounds", int, "N", "A limit."),
        Setting("max_angle", "design.max_angle", str, "ANGLE", "A limit."),
        Setting("max_duration", "design.max_duration", str, "TIME", "A limit on a shot."),
    ],
    "Noise": [
        Setting("round_time", "noise.round_time", str, "TIME", "The whole round. Default 1us."),
        Setting("cavity_t1", "noise.cavity_t1", str, "TIME", "Such as 500us."),
        Setting("cavity_tphi", "noise.cavity_tphi", str, "TIME", "Pure dephasing time."),
        Setting("thermal_photons", "noise.thermal_photons", float, "NUMBER",
                "What the cavity relaxes to."),
        Setting("kerr", "noise.kerr", str, "FREQUENCY", "K/2pi, such as -5Hz."),
        Setting("qubit_t1", "noise.qubit_t1", str, "TIME", "Energy lifetime."),
        Setting("qubit_t2", "noise.qubit_t2", str, "TIME", "Coherence time."),
        Setting("qubit_time", "noise.qubit_time", str, "TIME",
                "How long the qubit decoheres in a round. Default: all of it."),
        Setting("readout_error", "noise.readout_error", str, "P[,P]",
                "A probability, or one from g and one from e."),
        Setting("reset_error", "noise.reset_error", float, "P", "That a reset leaves e."),
    ],
    "Pulse level": [
        Setting("device", "device", str, "DEVICE",
                "flux, sideband, ecd, or a .toml file. Noise options replace its values."),
        Setting("solver", "solver", str, "NAME", "qutip (default) or dynamics."),
    ],
    "Running": [
        Setting("shots", "shots", int, "N", "For each angle. Default 1000."),
        Setting("backend", "backend", str, "NAME", "trajectory (default) or aer."),
        Setting("cutoff", "cutoff", int, "N", "Fock levels. Default: chosen from the state."),
        Setting("seed", "seed", int, "N", "The same seed gives the same bits."),
    ],
    "Values": [
        Setting("filter", "analysis.filter", str, "NAME",
                "mode-matched (default), loss-matched, unbiased or designed."),
        Setting("vacuum_variance", "analysis.vacuum_variance", float, "NUMBER",
                "0.25, 0.5 (default) or 1."),
    ],
}
# fmt: on
SETTINGS = {setting.option: setting for panel in PANELS.values() for setting in panel}

# An option displaces the file's other way of saying the same.
_RIVALS = (
    ("protocol.theta", "protocol.angles"),
    ("protocol.angles", "protocol.theta"),
    ("coupling.rounds", "coupling.photons_left"),
    ("coupling.photons_left", "coupling.rounds"),
    ("coupling.", "coupling.angles"),
    ("coupling.", "design"),
    ("design.", "coupling"),
)

ExperimentFile = Annotated[
    Path | None,
    typer.Argument(metavar="[FILE]", help="An experiment file; options replace its settings."),
]
Overwrite = Annotated[
    bool, typer.Option("--overwrite", help="Replace files that exist.", rich_help_panel="Output")
]


def option(panel: str, metavar: str, help: str, *flags: str) -> Any:
    return typer.Option(*flags, metavar=metavar or None, help=help, rich_help_panel=panel)


def with_settings(*names: str) -> Callable[[Callable[..., None]], Callable[..., None]]:
    """Give a command these panels or single options; it receives them as `settings`, by key."""
    chosen = [
        (panel, setting)
        for panel, settings in PANELS.items()
        for setting in settings
        if panel in names or setting.option in names
    ]

    def decorate(command: Callable[..., None]) -> Callable[..., None]:
        @functools.wraps(command)
        def gather(**arguments: Any) -> None:
            given = {setting.key: arguments.pop(setting.option) for _, setting in chosen}
            command({key: value for key, value in given.items() if value is not None}, **arguments)

        added = [_parameter(panel, setting) for panel, setting in chosen]
        own = list(inspect.signature(command, eval_str=True).parameters.values())[1:]
        parameters = [p.replace(kind=p.KEYWORD_ONLY) for p in added + own]
        gather.__signature__ = inspect.Signature(parameters)  # type: ignore[attr-defined]
        gather.__annotations__ = {p.name: p.annotation for p in parameters}
        return gather

    return decorate


def _parameter(panel: str, setting: Setting) -> inspect.Parameter:
    flag = "--" + setting.option.replace("_", "-")
    option = typer.Option(flag, metavar=setting.metavar, help=setting.help, rich_help_panel=panel)
    annotation = Annotated[setting.kind | None, option]  # type: ignore[name-defined]
    return inspect.Parameter(
        setting.option, inspect.Parameter.KEYWORD_ONLY, default=None, annotation=annotation
    )


def experiment_of(settings: dict[str, Any], file: Path | None = None) -> Any:
    """The file's experiment, if there is one, with the options in place of its own settings."""
    from ..studies.experiment import Experiment

    changes = dict(settings)
    for key in settings:
        for prefix, rival in _RIVALS:
            if key.startswith(prefix):
                changes = {rival: None} | changes
    for key, suffix in (("state", ".npy"), ("device", ".toml")):
        if file and str(settings.get(key)).lower().endswith(suffix):
            changes[key] = str(Path(settings[key]).expanduser().resolve())
    return (Experiment.from_toml(file) if file else Experiment()).replace(changes)
