"""Writing an experiment as a folder of circuits that another machine can run."""

from __future__ import annotations

import os
from collections.abc import Iterable, Sequence
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, cast

from qiskit.circuit import QuantumCircuit

from .._support.files import PathLike
from .._support.progress import progress_bar
from ..circuits.builder import resolve_state
from ..circuits.compilation import compile_circuit
from ..circuits.round_circuits import assemble
from ..model.checks import check_cutoff, check_shots, warn
from ..model.named_joint_states import JointStateLike
from ..model.round_models import RoundModel, check_noise
from ..model.states import State
from ..protocols.filters import nearest_noise
from ..protocols.interface import Protocol
from ..protocols.joint import Joint, JointCutoffLike, JointNoiseLike
from ..protocols.weights import FilterChoice
from ..pulse.devices import Device
from .circuit_files import circuit_files, name_of
from .device_sequences import for_device
from .device_target import device_target
from .export_folders import README, check_folder, write_folder
from .exported_settings import Settings, Source, listed_settings, warn_of_conditions, with_filters
from .joint_exporting import joint_files
from .manifest import MANIFEST, Manifest, Setting, setting_names
from .qasm import device_of, target_for_pulses

if TYPE_CHECKING:
    from .qasm import Machine

_README = """\
Qubitdyne detection: a circuit for each setting, written by qubitdyne-qiskit.

manifest.json          the protocols, the states and the noise; keep it to read the results
setting-K.qasm, .qpy   the circuit, as OpenQASM 3 and for qiskit.qpy.load
setting-K-weights.csv  J = offset + sum of weight * (1 - 2 * bit); the offset is in the manifest
                       (phase estimation has no weights)

Round k writes bit k of the register "record", or of "record_0", "record_1", ... taken in turn.
Bit 0 is the ancilla's ground state.

Run each circuit and save its bits in a file whose name holds "setting-K". Then:

    qubitdyne ingest THIS_FOLDER FILE...

Bitstrings are read as Qiskit prints them, with round 0 rightmost; in a table or an array round 0
is the first column. --bit-order and --polarity say otherwise.
"""


def export(
    protocol: Settings | Joint | Iterable[Joint],
    state: Source | JointStateLike | PathLike | None = None,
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
    dt: float | None = None,
    register_size: int | None = None,
    overwrite: bool = False,
) -> Path:
    """Write each setting's circuit as OpenQASM 3 and QPY, its filter's weights, and a manifest.

    Args:
        protocol: One, a list with one for each setting, or (protocol, state) pairs such as
            `calibration_probes` gives. With pairs, leave `state` out: `export(probes, "job")`.
            A `Joint`, or a list of them, may take a `noise` and a `cutoff` for each cavity.
        state: The cavity's state or a circuit that prepares it; or `None`, with a `cutoff`.
        folder: It is made if need be.
        target: What to compile for, as in `to_qasm`; or a `Device`, which is then the noise too
            unless that is given.
        noise: What is expected; the filter and the records will have it. With no `target`, a
            `Device` given here has the circuits written in its own operations.
        cutoff: Fock levels. The default is chosen from the states.
        shots: How many the manifest asks for at each setting.
        prepare: False starts the circuits at the first round, and still notes the state.
        filter: As for `Record.integrate`.
        vacuum_variance: As for `Record.integrate`.
        loop: As for `to_qasm`.
        pulses: As for `to_qasm`.
        dt: As for `to_qasm`.
        register_size: As for `build_circuit`.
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
    is_many = isinstance(protocol, Iterable) and not isinstance(protocol, str)
    listed = list(cast(Iterable[object], protocol)) if is_many else [protocol]
    joints = [each for each in listed if isinstance(each, Joint)]
    if joints and len(joints) == len(listed):
        if pulses or isinstance(target, Device) or device_of(target):
            raise ValueError(
                "a device and its pulses are of one cavity; export several in general gates, or "
                "for a qubit machine"
            )
        options = (shots, prepare, filter, vacuum_variance, loop, register_size)
        of_all = cast(JointStateLike | None, state)
        write_folder(folder, joint_files(joints, of_all, target, noise, cutoff, *options))
        return folder / MANIFEST

    given = listed_settings(cast(Settings, listed), cast(Source | None, state))
    cutoff = None if cutoff is None else check_cutoff(cutoff)
    if isinstance(target, Device) and noise is None:
        noise = target
    model = None if noise is None else check_noise(noise)

    device = _device_to_write_for(target, model)
    protocols = [for_device(each, device) if device else each for each, _ in given]
    sources = [source for _, source in given]
    states, cutoff = _resolved(protocols, sources, model, cutoff)
    preparations = [
        (source if isinstance(source, QuantumCircuit) else known) if prepare else None
        for source, known in zip(sources, states, strict=True)
    ]
    names = setting_names(len(protocols))
    settings = tuple(Setting(*each, model) for each in zip(names, protocols, states, strict=True))
    prepared = all(each is not None for each in preparations)
    manifest = Manifest(settings, None, shots, cutoff, prepared=prepared)
    manifest, files = with_filters(manifest, filter, vacuum_variance)

    may_fall_back = device is not None and target is None and not pulses
    if device is not None and (target is None or target is device):
        target = device_target(device, cutoff)
    target = target_for_pulses(target) if pulses else target
    try:
        circuits = _circuits(protocols, preparations, cutoff, register_size, target)
    except ValueError as error:
        if not may_fall_back:
            raise
        warn(f"the circuits are in general gates and not in the device's own, since {error}")
        target = None
        circuits = _circuits(protocols, preparations, cutoff, register_size, target)
    warn_of_conditions(settings, cutoff)

    written = []
    with progress_bar("Exporting", len(settings)) as advance:
        for setting, circuit in zip(manifest.settings, circuits, strict=True):
            own_files, notes = circuit_files(setting.name, circuit, target, loop, pulses, dt)
            files |= own_files
            written.append(replace(setting, notes={**notes, **setting.notes}))
            advance(1)
    files[README] = _README.encode()
    files[MANIFEST] = replace(manifest, settings=tuple(written), target=name_of(target)).to_bytes()
    write_folder(folder, files)
    return folder / MANIFEST


def _circuits(
    protocols: Sequence[Protocol],
    preparations: Sequence[State | QuantumCircuit | None],
    cutoff: int,
    register_size: int | None,
    target: Machine | None,
) -> list[QuantumCircuit]:
    circuits = []
    with progress_bar("Building circuits", len(protocols)) as advance:
        for protocol, preparation in zip(protocols, preparations, strict=True):
            circuit = assemble(protocol, preparation, cutoff, register_size)
            circuits.append(circuit if target is None else compile_circuit(circuit, target))
            advance(1)
    return circuits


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


def _resolved(
    protocols: Sequence[Protocol],
    sources: Sequence[Source | None],
    noise: RoundModel | None,
    cutoff: int | None,
) -> tuple[list[State | None], int]:
    """Each setting's state, and one cutoff that suits them all."""
    if cutoff is None and any(source is None for source in sources):
        raise ValueError("cutoff must be given when there is no state to choose it from")
    cutoffs = [] if cutoff is None else [cutoff]
    states: dict[int, State] = {}
    for source in sources:
        if source is None or id(source) in states:
            continue
        sharing = [each for each, own in zip(protocols, sources, strict=True) if own is source]
        nearest = nearest_noise(noise, sharing[0])
        states[id(source)], needed = resolve_state(sharing, source, nearest, cutoff)
        cutoffs.append(needed)
    return [states.get(id(source)) for source in sources], max(cutoffs)
