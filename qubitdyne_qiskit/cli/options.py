"""The options that commands share: an experiment's settings, and numbers written as text."""

from __future__ import annotations

import functools
import inspect
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, NamedTuple, TypeAlias

import typer
from typer.models import OptionInfo

from .._support.messages import about
from ..model.noise import NoiseParameters
from ..model.parameters import Parameter, parameters_of

if TYPE_CHECKING:
    from ..analysis.measurement.data import Estimate
    from ..studies.experiment import Experiment
    from ..studies.setups import CavitySetup

Given: TypeAlias = Mapping[str, object]
"""The settings that were given as options, by their dotted names."""
_FILE_ENDINGS = {
    "state": ".npy",
    "joint.interferometer": ".npy",
    "device": ".toml",
    "calibration": "",
    "aim.file": "",
    "aim.target": ".npy",
}
ExperimentFile = Annotated[
    Path | None,
    typer.Argument(metavar="[FILE]", help="An experiment file; options replace its settings."),
]
Overwrite = Annotated[
    bool, typer.Option("--overwrite", help="Replace files that exist.", rich_help_panel="Output")
]


class Option(NamedTuple):
    """An option, and the key of an experiment file that it replaces.

    `python_names` are what a message may advise in Python, where this option does the same.
    """

    option: str
    key: str
    kind: type
    metavar: str
    help: str
    python_names: tuple[str, ...] = ()


def _noise_setting(parameter: Parameter) -> Option:
    example = parameter.example.replace(" ", "")
    if isinstance(parameter.default, float) and parameter.default:
        hint = f" Default {parameter.default:g} {parameter.unit}".rstrip() + "."
    else:
        hint = f" Such as {example}." if example else ""
    name = parameter.name
    return Option(name, f"noise.{name}", str, parameter.quantity.metavar, parameter.meaning + hint)


# fmt: off
PANELS = {
    "What to measure": [
        Option("state", "state", str, "STATE",
               "Such as cat:2, fock:1, coherent:1+0.5j, cat:2,phase=pi, squeezed:0.5, "
               "thermal:1, binomial:0, gkp:0.3, vacuum, or a .npy file."),
        Option("protocol", "protocol.kind", str, "NAME",
               "homodyne (default), heterodyne, photon-counting, phase-estimation or aimed."),
        Option("theta", "protocol.theta", str, "ANGLES",
               "The quadrature angle, or several: 0,pi/4,90deg. Default 0."),
        Option("angles", "protocol.angles", int, "N", "N angles spread evenly over pi."),
        Option("interaction", "protocol.interaction", str, "NAME",
               "partial-swap, conditional-displacement or sideband. Default: the first, or the "
               "device's."),
        Option("trotter_steps", "protocol.trotter_steps", int, "N",
               "Steps of the conditional-displacement sequence. Default 1."),
        Option("reset", "protocol.reset", str, "NAME",
               "unconditional (default), or feedback: a pi pulse after a recorded 1."),
        Option("strategy", "protocol.strategy", str, "NAME",
               "Of phase estimation: nonadaptive (default), iterative or adaptive."),
        Option("epsilon", "protocol.epsilon", float, "NUMBER",
               "Of phase estimation. Default: one that suits the state."),
    ],
    "Several cavities": [
        Option("interferometer", "joint.interferometer", str, "FILE",
               "For a product such as --state 'fock:1 x fock:1': a unitary in a .npy file, or "
               "balanced. Other states are two-mode-squeezed:0.3 and entangled-cat:1,1.5."),
        Option("shared_ancilla", "joint.shared_ancilla", bool, "",
               "One ancilla serves the cavities in turn."),
        Option("levels", "joint.levels", str, "N,N,...",
               "Each cavity's Fock levels, for a state in one .npy file."),
    ],
    "Coupling": [
        Option("coupling", "coupling.angle", str, "ANGLE",
               "The first round's angle. Default 0.05pi."),
        Option("ramp", "coupling.step", str, "ANGLE", "Added to the angle each round."),
        Option("rounds", "coupling.rounds", int, "N",
               "Default 200; for phase estimation 100, 5 (iterative) or 50 (adaptive); aimed, 8."),
        Option("photons_left", "coupling.photons_left", float, "NUMBER",
               "Take enough rounds to leave at most this many photons.",
               ("Coupling.until_empty",)),
    ],
    "Design": [
        Option("goal", "design.goal", str, "NAME",
               "Optimise the coupling, for statistics or for tomography."),
        Option("max_photons", "design.max_photons", float, "NUMBER",
               "Design for this mean photon number, and not for the state."),
        Option("max_rounds", "design.max_rounds", int, "N", "A limit."),
        Option("max_angle", "design.max_angle", str, "ANGLE", "A limit."),
        Option("max_duration", "design.max_duration", str, "TIME", "A limit on a shot."),
    ],
    "Aiming": [
        Option("aim", "aim.file", str, "FILE", "Play the design that qubitdyne aim saved."),
        Option("target", "aim.target", str, "STATE",
               "Aim the rounds at this pure state. Default: the state."),
        Option("fidelity", "aim.fidelity", str, "NUMBER", "The one to certify. Default 0.95."),
        Option("feedback", "aim.feedback", bool, "",
               "Whether an aimed round may depend on the bits so far. By default it may."),
    ],
    "Noise": [
        Option("calibration", "calibration", str, "FILE",
               "What calibrate measured. The options below replace its values."),
        *map(_noise_setting, parameters_of(NoiseParameters)),
    ],
    "Pulse level": [
        Option("device", "device", str, "DEVICE",
               "flux, sideband, ecd, or a .toml file. Noise options replace its values."),
        Option("solver", "solver", str, "NAME", "magnus (default), qutip or dynamics."),
    ],
    "Running": [
        Option("shots", "shots", int, "N", "For each angle. Default 1000."),
        Option("backend", "backend", str, "NAME", "trajectory (default) or aer."),
        Option("cutoff", "cutoff", int, "N", "Fock levels. Default: chosen from the state."),
        Option("seed", "seed", int, "N", "The same seed gives the same bits."),
    ],
    "Values": [
        Option("filter", "analysis.filter", str, "NAME",
               "mode-matched (default), loss-matched, designed, or unbiased, which also takes "
               "the dark counts off photon counting."),
        Option("vacuum_variance", "analysis.vacuum_variance", float, "NUMBER",
               "0.25, 0.5 (default) or 1."),
    ],
}
# fmt: on
SETTINGS = {setting.option: setting for panel in PANELS.values() for setting in panel}


def option(panel: str, metavar: str, help: str, *flags: str) -> OptionInfo:
    """A command's own option, listed under `panel` in its help."""
    return typer.Option(*flags, metavar=metavar or None, help=help, rich_help_panel=panel)


def with_settings(*names: str) -> Callable[[Callable[..., None]], Callable[..., None]]:
    """Give a command these panels or single options.

    Its first argument then holds those that were given, by their keys in an experiment file.
    """
    chosen = {
        setting: panel
        for panel, settings in PANELS.items()
        for setting in settings
        if panel in names or setting.option in names
    }

    def decorate(command: Callable[..., None]) -> Callable[..., None]:
        @functools.wraps(command)
        def gather(**arguments: object) -> None:
            values = {setting.key: arguments.pop(setting.option) for setting in chosen}
            command({key: value for key, value in values.items() if value is not None}, **arguments)

        # Typer reads the options from the signature.
        added = [_parameter(panel, setting) for setting, panel in chosen.items()]
        _, *own = inspect.signature(command, eval_str=True).parameters.values()
        parameters = [each.replace(kind=each.KEYWORD_ONLY) for each in added + own]
        gather.__signature__ = inspect.Signature(parameters)  # type: ignore[attr-defined]
        gather.__annotations__ = {each.name: each.annotation for each in parameters}
        return gather

    return decorate


def _parameter(panel: str, setting: Option) -> inspect.Parameter:
    flag = "--" + setting.option.replace("_", "-")
    if setting.option == "feedback":  # the one switch that is on by default
        flag += "/--no-feedback"
    described = option(panel, setting.metavar, setting.help, flag)
    annotation = Annotated[setting.kind | None, described]  # type: ignore[name-defined]
    return inspect.Parameter(
        setting.option, inspect.Parameter.KEYWORD_ONLY, default=None, annotation=annotation
    )


def experiment_of(settings: Given, file: Path | None = None) -> Experiment:
    """The file's experiment, if there is one, with the options in place of its own settings."""
    from ..studies.changes import kind_of, overridden
    from ..studies.experiment import Experiment
    from ..studies.notation import factors_of

    experiment = Experiment() if file is None else Experiment.from_toml(file)
    changes = dict(settings)
    is_aimed = kind_of(experiment) == "aimed" and "protocol.kind" not in changes
    is_aimed |= changes.get("protocol.kind") == "aimed" or any(k[:4] == "aim." for k in changes)
    if is_aimed and "design.max_angle" in changes:  # one option limits either search
        changes["aim.max_angle"] = changes.pop("design.max_angle")
    if file is None:
        return experiment.replace(changes)
    # A file in an option is found from here, and not from the experiment file's folder.
    for key, suffix in _FILE_ENDINGS.items():
        if isinstance(name := settings.get(key), str):
            parts = factors_of(name) if key == "state" else [name]
            changes[key] = " x ".join(_from_here(part, suffix) for part in parts)
    return overridden(experiment, changes, file.expanduser().resolve().parent)


def _from_here(name: str, suffix: str) -> str:
    return str(Path(name).expanduser().resolve()) if name.lower().endswith(suffix) else name


def refuse_phase_estimation(setup: CavitySetup) -> None:
    """Before its protocols are made, which would first ask for a state."""
    if setup.settings.protocol.kind == "phase_estimation":
        raise ValueError("this command is for partial SWAPs, and not for phase estimation")


def inputs_of(experiment: Experiment) -> list[Path]:
    """Its file and the files that it names, which no output may replace."""
    from ..studies.experiment import any_setup_of

    return [*filter(None, [experiment.source]), *any_setup_of(experiment).files]


# Options whose text holds one or more numbers.


def parse_drift(text: str) -> float:
    """A share of the efficiency, checked before any long work."""
    from ..analysis.measurement.data import check_drift

    return check_drift(*parse_numbers("--drift", text, [1], "0.01 or 1%"))


def parse_efficiency(text: str | None) -> float | Estimate | None:
    """A number, or a number and its error."""
    from ..analysis.measurement.data import Estimate
    from ..model.checks import check_real

    if text is None:
        return None
    value, *error = parse_numbers("efficiency", text, [1, 2], "0.62, or 0.62,0.01 with its error")
    return Estimate(value, check_real("the efficiency's error", error[0], 0, 1)) if error else value


def parse_numbers(name: str, text: str, counts: list[int], example: str) -> list[float]:
    """Separated by commas; each may be a percentage."""
    from ..model.checks import shown
    from ..model.parameters import parse_number

    try:
        numbers = [parse_number(name, part) for part in text.split(",")]
    except ValueError:
        numbers = []
    if len(numbers) not in counts:
        raise ValueError(about(name, f"must be written as {example}, got {shown(text)}"))
    return numbers
