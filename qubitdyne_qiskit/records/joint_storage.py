"""The joint record's file: an `.npz` with a header, the state, and each cavity's record file."""

from __future__ import annotations

import shutil
import tempfile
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
from .storage import DAMAGE, DeviceReader, header_bytes, read_header, read_member, read_record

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
    with (
        atomic_write(path) as file,
        zipfile.ZipFile(file, "w") as archive,
        tempfile.TemporaryDirectory() as folder,
    ):
        for name, array in arrays.items():
            with archive.open(f"{name}.npy", "w", force_zip64=True) as member:
                np.save(member, array)
        for k, record in enumerate(cavities):
            record.save(Path(folder, "cavity"))
            archive.write(Path(folder, "cavity"), f"cavity_{k}.npz")


def is_joint_record(path: PathLike) -> bool:
    """Whether its header says so. Any fault is left for the reader of records to report."""
    try:
        with zipfile.ZipFile(Path(path).expanduser()) as archive:
            return read_header(archive).get("format") == FORMAT
    except DAMAGE:
        return False


def read_joint_fields(path: PathLike, read_device: DeviceReader) -> dict[str, Any]:
    """The arguments of `JointRecord`."""
    path = Path(path).expanduser()
    with zipfile.ZipFile(path) as archive, tempfile.TemporaryDirectory() as folder:
        header = read_header(archive)
        check_version(path, "joint record", header.get("version"), VERSION)
        require_memory(sum(m.file_size for m in archive.infolist()), f"reading {path}", "split it")
        try:
            names = [name[:-4] for name in archive.namelist() if name.endswith(".npy")]
            arrays = {name: read_member(archive, name) for name in names}
            cavities = []
            for k in range(check_integer("cavities", header["cavities"], 1, MAX_CAVITIES)):
                own = Path(folder, f"cavity_{k}.npz")
                with archive.open(own.name) as member, own.open("wb") as file:
                    shutil.copyfileobj(member, file)
                cavities.append(read_record(own, Record, read_device))
            return {
                "cavities": tuple(cavities),
                "state": header["state"] and state_from_stored(header["state"], arrays),
                **{name: header[name] for name in ("shared_ancilla", "seed", "metadata")},
            }
        except (*DAMAGE, KeyError, TypeError, ValueError) as error:
            cause = str(error).replace(folder, str(path))
            raise ValueError(f"{path} is a damaged joint record ({cause})") from None
