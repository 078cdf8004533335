"""Writing an experiment as a folder that another machine can run."""

from __future__ import annotations

import dataclasses
import io
import json
import re
from collections.abc import Iterable
from pathlib import Path
from typing import Any

import numpy as np
from qiskit import qpy
from qiskit.circuit import QuantumCircuit

from .._support.files import PathLike, atomic_write
from .._support.progress import progress_bar
from .._version import __version__
from ..circuits.builder import assemble, resolve_state
from ..circuits.cavity_machines import machine_of
from ..circuits.compilation import compile_circuit, target_of
from ..model.checks import check_cutoff, check_shots, warn
from ..model.round_models import check_noise
from ..protocols.filters import build_filter, check_filter, nearest_noise
from ..protocols.interface import Protocol, listed_protocols
from ..protocols.previews import check_conditions
from ..protocols.swaps import SwapProtocol
from ..protocols.weights import Filter, FilterChoice
from ..records.storage import noise_to_json, protocol_to_json
from .manifest import FORMAT, MANIFEST, VERSION
from .qasm import compiled_to_qasm, target_for_pulses

_OLDEST_QPY = 13  # what Qiskit 1.3 writes, and every later one reads
_OURS = re.compile(r"setting-\d+(\.qasm|\.qpy|-weights\.csv)")
_README = """\
Qubitdyne detection: a circuit for each setting, written by qubitdyne-qiskit.

manifest.json          the protocols, the state and the noise; keep it to read the results
setting-K.qasm, .qpy   the circuit, as OpenQASM 3 and for qiskit.qpy.load
setting-K-weights.csv  J = offset + sum of weight * (1 - 2 * bit); the offset is in the manifest
                       (phase estimation has no weights)

Round k writes bit k of the register "record". Bit 0 is the ancilla's ground state.

Run each circuit and save its bits in a file whose name holds "setting-K". Then:

    qubitdyne ingest THIS_FOLDER FILE...

Bitstrings are read as Qiskit prints them, with round 0 rightmost; in a table or an array round 0
is the first column. --bit-order and --polarity say otherwise.
"""


def export(
    protocol: Protocol | Iterable[Protocol],
    state: Any,
    folder: PathLike,
    *,
    target: Any = None,
    noise: Any = None,
    cutoff: int | None = None,
    shots: int = 1000,
    prepare: bool = True,
    filter: FilterChoice = "mode_matched",
    vacuum_variance: float = 0.5,
    loop: bool = False,
    pulses: bool = False,
    dt: float = 0.25e-9,
    overwrite: bool = False,
) -> Path:
    """Write circuits, filter weights and a manifest, and return the manifest's path.

    Args:
        protocol: One, or a list with one for each setting.
        state: The cavity's state or a circuit that prepares it; or `None`, with a `cutoff`.
        folder: It is made if need be.
        target: What to compile for, as in `to_qasm`.
        noise: The `Noise` or `Device` that is expected. The filter and the records will have it.
        cutoff: Fock levels. The default is chosen from the state.
        shots: How many the manifest asks for at each setting.
        prepare: False starts the circuits at the first round, and still notes the state.
        filter: As for `Record.integrate`.
        vacuum_variance: As for `Record.integrate`.
        loop: As for `to_qasm`.
        pulses: As for `to_qasm`.
        dt: As for `to_qasm`.
        overwrite: Whether to replace an earlier export in this folder.
    """
    folder, shots = Path(folder).expanduser(), check_shots(shots)
    _check_folder(folder, overwrite)
    target = target_for_pulses(target) if pulses else target
    protocols = [_playable(each, target) for each in listed_protocols(protocol)]
    noise = None if noise is None else check_noise(noise)
    if state is not None:
        nearest = nearest_noise(noise, protocols[0])
        initial, cutoff = resolve_state(protocols, state, nearest, cutoff)
        check_conditions(protocols, initial, noise, cutoff)
    elif cutoff is None:
        raise ValueError("cutoff must be given when there is no state to choose it from")
    else:
        initial, cutoff = None, check_cutoff(cutoff)
    preparation = (state if isinstance(state, QuantumCircuit) else initial) if prepare else None

    files, settings = {"README.txt": _README.encode()}, []
    with progress_bar("Exporting", len(protocols)) as advance:
        for number, each in enumerate(protocols):
            name = f"setting-{number:0{len(str(len(protocols) - 1))}}"
            check_filter(each, filter, noise, vacuum_variance)
            circuit = assemble(each, preparation, cutoff)
            circuit = circuit if target is None else compile_circuit(circuit, target)
            circuit.name = name
            program = compiled_to_qasm(circuit, target, loop, dt if pulses else None)
            files |= {f"{name}.qasm": program.encode(), f"{name}.qpy": _as_qpy(circuit)}
            entry: dict[str, Any] = {"name": name, "qasm": f"{name}.qasm", "qpy": f"{name}.qpy"}
            if isinstance(each, SwapProtocol):
                chosen = build_filter(each, filter, noise=noise, vacuum_variance=vacuum_variance)
                files[f"{name}-weights.csv"], offset = _as_csv(chosen), complex(chosen.offset)
                entry |= {"weights": f"{name}-weights.csv", "offset": [offset.real, offset.imag]}
            duration = circuit.metadata.get("duration")
            settings.append(entry | {"duration": duration, "protocol": protocol_to_json(each)})
            advance(1)
    manifest = {
        "format": FORMAT,
        "version": VERSION,
        "written_by": f"qubitdyne-qiskit {__version__}",
        "target": None
        if target is None
        else getattr(target, "name", None) or target_of(target).description,
        "shots": shots,
        "cutoff": cutoff,
        "filter": filter if isinstance(filter, str) else "custom",
        "vacuum_variance": float(vacuum_variance),
        "prepared": preparation is not None,
        **noise_to_json(noise),
        "state": initial
        and {
            "label": initial.label,
            "real": initial.factor.real.tolist(),
            "imag": initial.factor.imag.tolist(),
        },
        "settings": settings,
    }
    files[MANIFEST] = json.dumps(manifest, indent=1).encode()
    _write(folder, files)
    return folder / MANIFEST


def _check_folder(folder: Path, overwrite: bool) -> None:
    if folder.exists() and not folder.is_dir():
        raise NotADirectoryError(f"{folder} is a file; name a folder")
    for path in folder.glob("*"):
        if not overwrite and (path.name in (MANIFEST, "README.txt") or _OURS.fullmatch(path.name)):
            raise FileExistsError(f"{path} exists; choose another folder, or ask to overwrite")


def _write(folder: Path, files: dict[str, bytes]) -> None:
    folder.mkdir(parents=True, exist_ok=True)
    for name, content in files.items():
        with atomic_write(folder / name) as file:
            file.write(content)
    for path in folder.iterdir():  # an earlier export's circuits must not be run as this one's
        if _OURS.fullmatch(path.name) and path.name not in files:
            path.unlink()


def _playable(protocol: Protocol, target: Any) -> Protocol:
    """The protocol with the interaction that the machine will play, for the analysis to know."""
    machine = None if target is None else machine_of(target_of(target))
    if machine is None or not isinstance(protocol, SwapProtocol):
        return protocol
    if machine.interaction == protocol.interaction:
        return protocol
    warn(f"{machine.name} plays interaction={machine.interaction!r}, so the export has that one")
    steps = 1
    if machine.interaction == "conditional_displacement":
        steps = max(1, int(np.ceil(abs(protocol.coupling.angles).max() / machine.max_angle)))
    return dataclasses.replace(protocol, interaction=machine.interaction, trotter_steps=steps)


def _as_qpy(circuit: QuantumCircuit) -> bytes:
    buffer = io.BytesIO()
    qpy.dump(circuit, buffer, version=max(_OLDEST_QPY, qpy.QPY_COMPATIBILITY_VERSION))
    return buffer.getvalue()


def _as_csv(chosen: Filter) -> bytes:
    is_complex = np.iscomplexobj(chosen.weights)
    row = "{0},{1.real!r},{1.imag!r}\n" if is_complex else "{},{!r}\n"
    rows = (row.format(k, weight) for k, weight in enumerate(chosen.weights.tolist()))
    return ("round," + ("real,imag\n" if is_complex else "weight\n") + "".join(rows)).encode()
