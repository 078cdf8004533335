"""qubitdyne export"""

from __future__ import annotations

import dataclasses
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

from .options import ExperimentFile, Given, Overwrite, experiment_of, option, with_settings

if TYPE_CHECKING:
    from ..hardware.controllers.programs import ControllerProgram
    from ..hardware.exported_settings import ProtocolsLike
    from ..hardware.manifest import Setting
    from ..model.round_models import NoiseLike
    from ..model.states import State
    from ..studies.experiment import Experiment

_CIRCUITS = "Circuits"
_CONTROLLERS = "Controllers"


@with_settings(
    "What to measure",
    "Several cavities",
    "Coupling",
    "Design",
    "Aiming",
    "Noise",
    "device",
    "shots",
    "cutoff",
    "Values",
)
def export(
    settings: Given,
    file: ExperimentFile = None,
    output: Annotated[Path, option("Output", "FOLDER", "Where to write.", "--output", "-o")] = Path(
        "export"
    ),
    probes: Annotated[
        float | None,
        option(
            "What to measure",
            "PHOTONS",
            "In place of a state: calibration probes of up to this many photons.",
        ),
    ] = None,
    with_probes: Annotated[
        float | None,
        option("What to measure", "PHOTONS", "The state and those probes, to be taken in turn."),
    ] = None,
    herald: Annotated[
        bool,
        option("What to measure", "", "Read the qubit before the rounds, and keep g.", "--herald"),
    ] = False,
    prepare: Annotated[
        bool,
        option(_CIRCUITS, "", "Whether the circuits prepare the state.", "--prepare/--no-prepare"),
    ] = True,
    register_size: Annotated[
        int | None, option(_CIRCUITS, "N", "The most bits that a classical register may have.")
    ] = None,
    loop: Annotated[
        bool, option(_CIRCUITS, "", "Write equal rounds as a for loop.", "--loop")
    ] = False,
    pulses: Annotated[
        bool, option(_CIRCUITS, "", "Add the device's pulses as defcal bodies.", "--pulses")
    ] = False,
    dt: Annotated[
        str | None, option(_CIRCUITS, "TIME", "Between the pulses' samples. Default: the device's.")
    ] = None,
    controller: Annotated[
        str | None, option(_CONTROLLERS, "NAME", "qua or laboneq: its program, and no circuits.")
    ] = None,
    laboratory: Annotated[
        Path | None,
        option(_CONTROLLERS, "FILE", "A .toml of your wiring and operations. Default: a trial."),
    ] = None,
    save_iq: Annotated[
        bool, option(_CONTROLLERS, "", "Save each readout's I and Q.", "--save-iq")
    ] = False,
    wait: Annotated[
        str | None, option(_CONTROLLERS, "TIME", "Between shots. Default: 5 cavity lifetimes.")
    ] = None,
    overwrite: Overwrite = False,
) -> None:
    """Write circuits or a controller's program, filter weights and a manifest.

    With --device the circuits are in that machine's own operations. --controller plays the
    pulses of --device, or the operations named in --laboratory.
    """
    from ..analysis.calibration.probes import calibration_probes
    from ..hardware import exporting
    from ..hardware.export_folders import check_folder
    from ..model.checks import warn
    from ..model.parameters import parse_time
    from ..model.round_models import Noise, check_noise
    from ..pulse.device import Device
    from ..studies.experiment import any_setup_of

    if controller is None:
        unused: dict[str, object]
        unused = {"laboratory": laboratory, "save-iq": save_iq, "wait": wait}
        _refuse(unused, "needs --controller qua or --controller laboneq")
    else:
        unused = {"loop": loop, "pulses": pulses, "dt": dt, "register-size": register_size}
        unused |= {"cutoff": settings.get("cutoff")}
        _refuse(unused, "is for circuits; leave it out, or leave out --controller")
    if probes is not None and with_probes is not None:
        raise ValueError("--probes exports them alone, and --with-probes with the state; give one")
    check_folder(output, overwrite)  # before a design is searched for
    experiment = experiment_of(settings, file)
    if dt is not None and not pulses:
        warn("--dt has no effect without --pulses")
    setup = any_setup_of(experiment)
    is_of_one = {controller, probes, with_probes} != {None}
    cavities = [setup.only_cavity] if is_of_one else setup.cavities
    noises = [check_noise(cavity.noise) for cavity in cavities]
    protocols: Any = setup.protocols
    state: Any = None
    values: dict[str, Any] = {"overwrite": overwrite}
    if probes is None:
        state = setup.state
        values |= {"filter": setup.filter, "vacuum_variance": experiment.analysis.vacuum_variance}
    else:  # a calibration reads bits and no values, and the study's filter suits few of its runs
        _warn_of_unused_by_probes(settings, experiment)
        protocols = calibration_probes(protocols[0], probes)
    if with_probes is not None:
        protocols = [*protocols, *calibration_probes(protocols[0], with_probes)]
    if controller is not None:
        options = {"shots": experiment.shots, "herald": herald, "save_iq": save_iq, "wait": wait}
        program = _program(
            controller, laboratory, protocols, state, cavities[0].noise, prepare, options
        )
        manifest = program.save(output, **values)
    else:
        manifest = exporting.export(
            protocols,
            state,
            output,
            target=setup.noise if isinstance(setup.noise, Device) else None,
            noise=None if all(each == Noise() for each in noises) else setup.noise,
            cutoff=setup.cutoff,
            shots=experiment.shots,
            prepare=prepare,
            loop=loop,
            register_size=register_size,
            herald=herald,
            pulses=pulses,
            dt=None if dt is None else parse_time("dt", dt),
            **values,
        )
    _print_settings(manifest, output)


def _refuse(options: dict[str, object], reason: str) -> None:
    for name, value in options.items():
        if value:
            raise ValueError(f"--{name} {reason}")


def _warn_of_unused_by_probes(settings: Given, experiment: Experiment) -> None:
    from ..model.checks import warn

    unused = ["protocol.theta", "protocol.angles", "analysis.filter", "analysis.vacuum_variance"]
    if experiment.design is None and experiment.coupling.photons_left is None:
        unused.append("state")  # which otherwise decides the coupling
    for key in unused:
        if key in settings:
            flag = "--" + key.rpartition(".")[2].replace("_", "-")
            warn(f"{flag} has no effect with --probes, which have their own")


def _program(
    controller: str,
    laboratory: Path | None,
    protocols: ProtocolsLike,
    state: State | None,
    noise: NoiseLike,
    prepare: bool,
    options: dict[str, Any],
) -> ControllerProgram:
    from ..hardware.controllers.laboneq_programs import to_laboneq
    from ..hardware.controllers.laboratory import LaboratoryFile, read_laboratory
    from ..hardware.controllers.qua_programs import to_qua
    from ..model.checks import check_choice
    from ..pulse.device import Device

    controller = check_choice("controller", controller, ("qua", "laboneq"))
    lab = LaboratoryFile() if laboratory is None else read_laboratory(laboratory)
    if isinstance(noise, Device) == (lab.operations is not None):
        raise ValueError(
            "--controller plays either the pulses of --device or the [operations] of "
            "--laboratory; give one of the two"
        )
    device: Any = dataclasses.replace(lab.operations, noise=noise) if lab.operations else noise
    own = {"qua": {"config"}, "laboneq": {"setup", "pulses"}}[controller]
    if lab.files and not own & set(lab.files):
        raise ValueError(f"{laboratory} names no {' or '.join(sorted(own))}, as {controller} needs")
    options = options | {"state": state, "wiring": lab.wiring}
    # The file's steps make the state under study. Probes are made by displacements.
    own_steps = () if state is None else lab.prepare
    options["prepare"] = prepare and (own_steps or True)
    if controller == "qua":
        return to_qua(protocols, device, config=lab.config(), **options)
    return to_laboneq(protocols, device, setup=lab.setup(), pulses=lab.pulses(), **options)


def _print_settings(manifest: Path, folder: Path) -> None:
    from ..hardware.manifest import read_manifest

    written = read_manifest(manifest)
    for number, setting in enumerate(written.settings):
        print(_described(setting) + (", a probe" if number in written.probes else ""))
    purpose = f" for {written.target}" if written.controller else ""
    print(f"wrote {folder}{purpose}; its README.txt says how to bring the bits back")


def _described(setting: Setting) -> str:
    protocol = setting.protocol
    thetas = ", ".join(f"{each.theta:.4g}" for each in protocol.per_cavity if each.has_phase)
    angle = f" at theta = {thetas}" if thetas else ""
    duration = setting.notes.get("duration")
    timing = f", {duration * 1e6:.4g} µs a shot" if isinstance(duration, float) else ""
    return f"{setting.name}: {protocol.name}{angle}{timing}"
