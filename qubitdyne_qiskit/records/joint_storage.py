"""The joint record's file: an `.npz` with a header, the state, and each cavity's record file."""

from __future__ import annotations

import io
import zipfile
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from .._support.files import PathLike, atomic_write
from .._support.memory import require_memory
from .._support.versions import check_version
from ..model.checks import check_integer
from ..model.joint_states import MAX_CAVITIES, JointState, interfere, product
from ..model.states import State
from .record import Record
from .storage import (
    DAMAGE,
    DeviceReader,
    header_bytes,
    read_header,
    read_member,
    record_in,
    stored_format,
    write_record,
)

FORMAT = "qubitdyne-joint-record"
VERSION = 1


def state_to_stored(state: JointState) -> tuple[dict[str, Any], dict[str, np.ndarray]]:
    """What JSON holds of it, and its arrays. It is kept as it was described."""
    if state.inputs is None:
        return {"label": state.label, "inputs": None}, {"state": state.factor}
    arrays = {f"input_{k}": each.factor for k, each in enumerate(state.inputs)}
    if state.interferometer is not None:
        arrays["interferometer"] = state.interferometer
    return {"label": state.label, "inputs": [each.label for each in state.inputs]}, arrays


def state_from_stored(stored: Mapping[str, Any], arrays: Mapping[str, np.ndarray]) -> JointState:
    """The inverse of `state_to_stored`."""
    if stored["inputs"] is None:
        return JointState(arrays["state"], str(stored["label"]))
    inputs = [State(arrays[f"input_{k}"], str(label)) for k, label in enumerate(stored["inputs"])]
    unitary = arrays.get("interferometer")
    return product(inputs) if unitary is None else interfere(inputs, unitary)


def write_joint_record(
    path: PathLike, cavities: Sequence[Record], state: JointState | None, plain: Mapping[str, Any]
) -> None:
    """`plain` has the fields that JSON can hold."""
    described, arrays = (None, {}) if state is None else state_to_stored(state)
    header = {"format": FORMAT, "version": VERSION, "cavities": len(cavities), "state": described}
    arrays["header"] = header_bytes(header | dict(plain))
    with atomic_write(path) as file, zipfile.ZipFile(file, "w") as archive:
        for name, array in arrays.items():
            with archive.open(f"{name}.npy", "w", force_zip64=True) as member:
                np.save(member, array)
        for k, record in enumerate(cavities):
            own_file = io.BytesIO()
            write_record(own_file, vars(record))
            archive.writestr(f"cavity_{k}.npz", own_file.getbuffer())


def is_joint_record(path: PathLike) -> bool:
    """Whether its header says so."""
    return stored_format(path) == FORMAT


def read_joint_fields(path: PathLike, read_device: DeviceReader) -> dict[str, Any]:
    """The arguments of `JointRecord`."""
    path = Path(path).expanduser()
    with zipfile.ZipFile(path) as archive:
        header = read_header(archive)
        check_version(path, "joint record", header.get("version"), VERSION)
        sizes = [member.file_size for member in archive.infolist()]
        require_memory(sum(sizes) + max(sizes), f"reading {path}", "split it")
        try:
            names = [name[:-4] for name in archive.namelist() if name.endswith(".npy")]
            arrays = {name: read_member(archive, name) for name in names}
            cavities = []
            for k in range(check_integer("cavities", header["cavities"], 1, MAX_CAVITIES)):
                with zipfile.ZipFile(io.BytesIO(archive.read(f"cavity_{k}.npz"))) as own:
                    cavities.append(record_in(own, f"cavity {k}", Record, read_device))
            return {
                "cavities": tuple(cavities),
                "state": header["state"] and state_from_stored(header["state"], arrays),
                **{name: header[name] for name in ("shared_ancilla", "seed", "metadata")},
            }
        except (*DAMAGE, KeyError, TypeError, ValueError) as error:
            raise ValueError(f"{path} is a damaged joint record ({error})") from None
