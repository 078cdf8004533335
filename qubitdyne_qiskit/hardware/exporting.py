"""Writing an experiment as a folder of circuits that another machine can run."""

from __future__ import annotations

import io
import os
from abc import ABC, abstractmethod
from collections.abc import Iterable, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

from qiskit import qpy
from qiskit.circuit import QuantumCircuit
from qiskit.providers import BackendV2

from .._support.files import PathLike
from .._support.progress import progress_bar
from ..circuits.building import assemble, assemble_joint, resolve_joint, resolve_state
from ..circuits.compiling.compilation import compile_circuit, target_of
from ..circuits.gates.cavity_gates import CavityGate, gate_key
from ..circuits.qiskit_versions import PORTABLE_QPY_VERSION
from ..model.checks import check_cutoff, check_shots, collecting_warnings, one_of_each_kind, warn
from ..model.joint_states import JointState, JointStateLike, as_joint_state
from ..model.round_models import Noise, RoundModel, check_noise
from ..model.states import State
from ..protocols.filters import nearest_noise
from ..protocols.interface import Protocol
from ..protocols.joint import Joint, JointCutoffLike, JointNoiseLike, joint_cutoffs, joint_noises
from ..protocols.previews import check_turns
from ..protocols.state_groups import StateGroup, probe_places, state_groups
from ..protocols.weights import FilterChoice
from ..pulse.device import Device
from .device_target import Machine, device_of, device_target, for_device, target_for_pulses
from .export_folders import README, check_folder, write_folder
from .exported_settings import (
    CavitySetting,
    ProtocolsLike,
    StateSource,
    warn_of_conditions,
    with_filters,
)
from .heralds import after_a_herald, with_herald
from .manifest import MANIFEST, Manifest, Setting, doubts_of, setting_names
from .qasm.programs import compiled_to_qasm

_NO_CUTOFF = "give the state, or a cutoff if your own pulses prepare it"
_README = """\
Qubitdyne detection: a circuit for each setting, written by qubitdyne-qiskit.

manifest.json          the protocols, the states and the noise; keep it to read the results
setting-K.qasm, .qpy   the circuit, as OpenQASM 3 and for qiskit.qpy.load
setting-K-weights.csv  J = offset + sum of weight * (1 - 2 * bit); the offset is in the manifest
                       (phase estimation and aimed protocols have no weights)

Round k writes bit k of the register "record", or of "record_0", "record_1", ... taken in turn.
Bit 0 is the ancilla's ground state.

Run each circuit and save its bits in a file whose name holds "setting-K". Then:

    qubitdyne ingest THIS_FOLDER FILE...

Bitstrings are read as Qiskit prints them, with round 0 rightmost; in a table or an array round 0
is the first column. --bit-order and --polarity say otherwise.
"""
_HERALD_NOTE = """
Each circuit has a herald: its first classical bit, the register "herald", is read before round 0.
Save it with the rest, as the rightmost character or the first column. ingest keeps the shots in
which it is 0.
"""
_PROBES_NOTE = """
The manifest's "probes" lists the settings that calibrate the detector. So that they share its drift
with the measurement, do not run one circuit after another. Submit all the circuits in each job,
with a small part of the shots, and repeat that job. Give ingest all the files at once; a file may
hold a whole job, or one circuit's part of it, as "setting-K-job-2.json" would.
"""
_JOINT_README = """\
Qubitdyne detection of several cavities: a circuit for each setting, written by qubitdyne-qiskit.

manifest.json          the protocols, the state and the noise; keep it to read the results
setting-K.qasm, .qpy   the circuit, as OpenQASM 3 and for qiskit.qpy.load
setting-K-weights.csv  a cavity's J = its offset + the sum of weight * (1 - 2 * bit) over its
                       rounds; the offsets are in the manifest

Round k of cavity c writes bit k of the register "record_c". Bit 0 is the ancilla's ground state.

Run each circuit and save its bits in a file whose name holds "setting-K", with all the cavities'
bits of a shot together. Then:

    qubitdyne ingest THIS_FOLDER FILE...

In a table or an array the columns are the rounds of cavity 0, then those of cavity 1, and so on.
Bitstrings are read as Qiskit prints them, which is the reverse. --bit-order and --polarity say
otherwise.
"""


def export(
    protocol: ProtocolsLike | Joint | Iterable[Joint],
    state: StateSource | JointStateLike | PathLike | None = None,
    folder: PathLike | None = None,
    *,
    target: Machine | Device | None = None,
    noise: JointNoiseLike = None,
    cutoff: JointCutoffLike = None,
    shots: int = 1000,
    prepare: bool = True,
    filter: FilterChoice = "mode_matched",
    vacuum_variance: float = 0.5,
    loop: bool = False,
    pulses: bool = False,
    dt: float | str | None = None,
    register_size: int | None = None,
    herald: bool = False,
    overwrite: bool = False,
) -> Path:
    """Write each setting's circuit as OpenQASM 3 and QPY, its filter's weights, and a manifest.

    Args:
        protocol: One, a list with one for each setting, or (protocol, state) pairs such as
            `calibration_probes` gives. With pairs, leave `state` out: `export(probes, "job")`.
            Probes may also stand among the protocols: `export(protocols + probes, state, "job")`.
            A `Joint`, or a list of them, may take a `noise` and a `cutoff` for each cavity.
        state: The cavity's state or a circuit that prepares it; or `None`, with a `cutoff`.
        folder: It is made if need be.
        target: What to compile for, as in `to_qasm`; or a `Device`, which is then the noise too
            unless that is given.
        noise: What is expected; the filter and the records will have it. With no `target`, a
            `Device` given here has the circuits written in its own operations.
        cutoff: Fock levels. The default is chosen from the states.
        shots: How many the manifest asks for at each setting.
        prepare: False starts the circuits at the first round, and still notes the state. Probes
            beside a measurement are prepared all the same.
        filter: As for `Record.integrate`.
        vacuum_variance: As for `Record.integrate`.
        loop: As for `to_qasm`.
        pulses: As for `to_qasm`.
        dt: As for `to_qasm`.
        register_size: As for `build_circuit`.
        herald: Read the qubit once after the preparation; `ingest` keeps the shots that find g.
        overwrite: Whether to replace an earlier export in this folder. A failure leaves it whole.

    Returns:
        The manifest's path.

    Example:
        >>> protocol = qd.Homodyne(qd.Coupling.constant(0.3, 40))
        >>> manifest = qd.export(protocol, qd.fock(1), "job")
        >>> sorted(path.name for path in manifest.parent.glob("setting*"))
        ['setting-0-weights.csv', 'setting-0.qasm', 'setting-0.qpy']
    """
    if folder is None and isinstance(state, str | os.PathLike):
        folder = state
        state = None
    if folder is None:
        raise TypeError("export needs a folder to write in")
    folder = check_folder(folder, overwrite)
    shots = check_shots(shots)
    groups = state_groups(protocol, state)
    kind = _JointCircuits if groups[0].is_joint else _CavityCircuits
    circuits = kind(groups, target, noise, cutoff, prepare, pulses, bool(herald))
    prepared = prepare and all(each.state is not None for each in circuits.settings)
    manifest = Manifest(
        circuits.settings,
        None,
        shots,
        circuits.cutoffs,
        prepared=bool(prepared),
        doubts=doubts_of(noise),
        probes=probe_places(groups),
        herald=bool(herald),
    )
    manifest, files = with_filters(manifest, filter, vacuum_variance)
    compiled, machine = circuits.compiled(register_size)

    settings = []
    with progress_bar("Exporting", len(compiled)) as advance:
        for setting, circuit in zip(manifest.settings, compiled, strict=True):
            name = circuit.name = setting.name
            circuit.metadata |= {"setting": name}  # a sampler's result keeps only this
            program = compiled_to_qasm(circuit, machine, loop=loop, pulses=pulses, dt=dt)
            files |= {f"{name}.qasm": program.encode(), f"{name}.qpy": _as_qpy(circuit)}
            duration = circuit.metadata.get("duration")
            notes = {"qasm": f"{name}.qasm", "qpy": f"{name}.qpy", "duration": duration}
            settings.append(replace(setting, notes={**notes, **setting.notes}))
            advance(1)
    manifest = replace(manifest, settings=tuple(settings), target=_name_of(machine))
    readme = circuits.readme + _HERALD_NOTE * manifest.herald + _PROBES_NOTE * bool(manifest.probes)
    write_folder(folder, files | {README: readme.encode(), MANIFEST: manifest.to_bytes()})
    return folder / MANIFEST


class _ExportedCircuits(ABC):
    """An export's settings with their states and cutoffs found, and how to build their circuits.

    Attributes:
        readme: The text of README.txt.
        settings: As the manifest lists them.
        cutoffs: For each cavity, one that suits every setting.
        machine: What to compile for, if anything.
    """

    readme: str
    settings: tuple[Setting, ...]
    cutoffs: tuple[int, ...]
    machine: Machine | None

    @abstractmethod
    def assembled(self, index: int, register_size: int | None) -> QuantumCircuit:
        """One setting's circuit, in general gates."""

    def compiled(self, register_size: int | None) -> tuple[list[QuantumCircuit], Machine | None]:
        """Each setting's circuit, and the machine that they were compiled for."""
        machine = self.machine
        circuits = []
        with progress_bar("Building circuits", len(self.settings)) as advance:
            for index in range(len(self.settings)):
                circuit = self.assembled(index, register_size)
                circuits.append(circuit if machine is None else compile_circuit(circuit, machine))
                advance(1)
        return circuits, machine


class _CavityCircuits(_ExportedCircuits):
    """For one cavity, which may be a device's, and may have a state for each setting."""

    readme = _README

    def __init__(
        self,
        groups: Sequence[StateGroup[Any]],
        target: Machine | Device | None,
        noise: JointNoiseLike,
        cutoff: JointCutoffLike,
        prepare: bool,
        pulses: bool,
        herald: bool,
    ) -> None:
        given_cutoff = None if cutoff is None else check_cutoff(cutoff)
        noise = target if isinstance(target, Device) and noise is None else noise
        model = None if noise is None else check_noise(noise)
        device = _device_to_write_for(target, model)
        pairs = [
            (for_device(protocol, device) if device else protocol, group.state)
            for group in groups
            for protocol in group.protocols
        ]
        kept = after_a_herald(model) if herald else model
        self.own, levels = _resolved(pairs, kept, given_cutoff)
        self.sources = [source for _, source in pairs]
        self.probes = probe_places(groups)
        self.prepare = prepare
        self.herald = herald
        self.settings = tuple(map(CavitySetting.named, self.own, setting_names(len(pairs))))
        self.cutoffs = (levels,)
        # A device that is only the noise is a wish, and general gates will do in its place.
        self.may_fall_back = device is not None and target is None and not pulses
        self.machine = _machine_for(target, device, levels, pulses)

    def assembled(self, index: int, register_size: int | None) -> QuantumCircuit:
        protocol, state, _ = self.own[index]
        source = self.sources[index]
        preparation = source if isinstance(source, QuantumCircuit) else state
        (cutoff,) = self.cutoffs
        is_prepared = self.prepare or index in self.probes
        circuit = assemble(protocol, preparation if is_prepared else None, cutoff, register_size)
        if not self.herald:
            return circuit
        return with_herald(circuit, assemble(protocol, None, cutoff, register_size))

    def compiled(self, register_size: int | None) -> tuple[list[QuantumCircuit], Machine | None]:
        try:
            compiled = super().compiled(register_size)
        except ValueError as error:
            if not self.may_fall_back:
                raise
            warn(f"the circuits are in general gates and not in the device's own, since {error}")
            self.machine = None
            compiled = super().compiled(register_size)
        # Last, since it may solve a device's rounds.
        warn_of_conditions(self.own, self.probes, *self.cutoffs)
        return compiled


def _device_to_write_for(
    target: Machine | Device | None, noise: RoundModel | None
) -> Device | None:
    if isinstance(target, Device):
        return target
    expected = noise if isinstance(noise, Device) else None
    if target is None:
        return expected
    device = device_of(target)
    if expected is not None and device is None:
        warn(
            f"the circuits are compiled for the target, and so are not in the operations of the "
            f"{expected.kind} device given as noise; leave target out to get those"
        )
    return device


def _machine_for(
    target: Machine | Device | None, device: Device | None, cutoff: int, pulses: bool
) -> Machine | None:
    if target is None or isinstance(target, Device):
        target = None if device is None else device_target(device, cutoff)
    return target_for_pulses(target) if pulses else target


def _resolved(
    pairs: Sequence[tuple[Protocol, StateSource | None]],
    noise: RoundModel | None,
    cutoff: int | None,
) -> tuple[list[CavitySetting], int]:
    """Each setting with its state, and one cutoff that suits them all."""
    if cutoff is None and any(source is None for _, source in pairs):
        raise ValueError(_NO_CUTOFF)
    cutoffs = [] if cutoff is None else [cutoff]
    states: dict[int, State] = {}
    for _, source in pairs:
        if source is None or id(source) in states:
            continue
        sharing = [protocol for protocol, own in pairs if own is source]
        nearest = nearest_noise(noise, sharing[0])
        states[id(source)], needed = resolve_state(sharing, source, nearest, cutoff)
        cutoffs.append(needed)
    settings = [CavitySetting(each, states.get(id(source)), noise) for each, source in pairs]
    return settings, max(cutoffs)


class _JointCircuits(_ExportedCircuits):
    """For several cavities, with one state for all the settings."""

    readme = _JOINT_README

    def __init__(
        self,
        groups: Sequence[StateGroup[Any]],
        target: Machine | Device | None,
        noise: JointNoiseLike,
        cutoff: JointCutoffLike,
        prepare: bool,
        pulses: bool,
        herald: bool,
    ) -> None:
        if herald:
            raise ValueError(
                "a herald is one qubit's bit, and an export of several cavities has no place for "
                "it; add your own readouts to the circuits, and name them in ingest's columns"
            )
        if pulses or isinstance(target, Device) or device_of(target):
            raise ValueError(
                "a device and its pulses are of one cavity; export several in general gates, or "
                "for a qubit machine"
            )
        ((joints, source, _),) = groups
        cavities = len(joints[0].protocols)
        if any(len(joint.protocols) != cavities for joint in joints):
            raise ValueError("the Joints of one export must measure the same cavities")
        state = None if source is None else as_joint_state(source)
        noises = joint_noises(noise, cavities)
        self.joints = joints
        self.preparation = state if prepare else None
        self.settings = tuple(
            Setting(name, joint, state, None if noise is None else noises)
            for name, joint in zip(setting_names(len(joints)), joints, strict=True)
        )
        self.cutoffs = _joint_cutoffs(joints, state, noises, cutoff)
        self.machine = target

    def assembled(self, index: int, register_size: int | None) -> QuantumCircuit:
        return assemble_joint(self.joints[index], self.preparation, self.cutoffs, register_size)


def _joint_cutoffs(
    joints: Sequence[Joint],
    state: JointState | None,
    noises: Sequence[Noise],
    cutoff: JointCutoffLike,
) -> tuple[int, ...]:
    """For each cavity one that suits every setting, after `run`'s warnings."""
    if state is None:
        given = joint_cutoffs(cutoff, len(noises))
        if None in given:
            raise ValueError(_NO_CUTOFF)
        return tuple(map(check_cutoff, given))
    needed = []
    with collecting_warnings() as messages:
        for joint in joints:
            _, turns = resolve_joint(joint, state, noises, cutoff)
            check_turns(turns, state)
            needed.append([turn.cutoff for turn in turns])
    for message in one_of_each_kind(messages).values():
        warn(message)
    return tuple(map(max, zip(*needed, strict=True)))


def _name_of(target: Machine | None) -> str | None:
    """For the manifest."""
    if target is None:
        return None
    name = target.name if isinstance(target, BackendV2) else None
    return name or target_of(target).description


def _as_qpy(circuit: QuantumCircuit) -> bytes:
    # QPY stores each gate's definition, and making those is the larger part of an export.
    definitions: dict[object, QuantumCircuit] = {}
    for instruction in circuit.data:
        gate = instruction.operation
        if isinstance(gate, CavityGate):
            key = gate_key(gate)
            if key not in definitions:
                definitions[key] = gate.definition
            gate.definition = definitions[key]
    buffer = io.BytesIO()
    qpy.dump(circuit, buffer, version=PORTABLE_QPY_VERSION)
    return buffer.getvalue()
