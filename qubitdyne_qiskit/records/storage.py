"""The record file: a pickle-free `.npz` with a JSON header."""

from __future__ import annotations

import json
import zipfile
import zlib
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np

from .._support.files import PathLike, atomic_write
from .._support.versions import check_version
from ..model.round_models import Noise, RoundModel, stored_noise
from ..model.states import State
from ..protocols.interface import Protocol, read_protocol
from .readers.arrays import read_array
from .record import Record

FORMAT, VERSION = "qubitdyne-record", 1
_PLAIN_FIELDS = ("seed", "backend", "cutoff", "versions", "metadata")
_DAMAGE = (zipfile.BadZipFile, zlib.error, EOFError, NotImplementedError, RuntimeError, OSError)

DeviceReader = Callable[[dict[str, Any]], RoundModel]


def protocol_to_json(protocol: Protocol) -> dict[str, Any]:
    return protocol.to_dict()


def protocol_from_json(stored: dict[str, Any]) -> Protocol:
    return read_protocol(stored)


def noise_to_json(noise: RoundModel | None) -> dict[str, Any]:
    return {"noise": None, "device": None} | ({noise.stored_as: noise.to_dict()} if noise else {})


def noise_from_json(stored: dict[str, Any], read_device: DeviceReader) -> Noise | RoundModel | None:
    if stored.get("device") is not None:
        return read_device(stored["device"])
    return None if stored["noise"] is None else stored_noise(stored["noise"])


def save(record: Record, path: PathLike) -> None:
    header = {
        "format": FORMAT,
        "version": VERSION,
        "protocol": protocol_to_json(record.protocol),
        **noise_to_json(record.noise),
        "state": record.state and record.state.label,
        **{name: getattr(record, name) for name in _PLAIN_FIELDS},
    }
    try:
        text = json.dumps(header, default=_plain)
    except TypeError as error:
        raise TypeError(f"metadata must hold only what JSON can: {error}") from None
    arrays: dict[str, Any] = {
        "header": np.frombuffer(text.encode(), np.uint8),
        "bits": record.packed_bits,
    }
    if record.state is not None:
        arrays["state"] = record.state.factor
    with atomic_write(path) as file:
        np.savez(file, **arrays)


def _plain(value: Any) -> Any:
    if isinstance(value, np.generic | np.ndarray) and not np.iscomplexobj(value):
        return value.tolist()
    raise TypeError(f"it has a value of type {type(value).__name__}")


def read_record(path: PathLike, read_device: DeviceReader) -> Record:
    path = Path(path).expanduser()
    with path.open("rb") as file:
        start = file.read(2)
        if start != b"PK":
            cause = "it is not an .npz archive" if start else "it is empty"
            raise ValueError(f"{path} is not a qubitdyne record: {cause}")
        try:
            with zipfile.ZipFile(file) as archive:
                return _read(archive, path, read_device)
        except _DAMAGE as error:
            raise ValueError(
                f"{path} is truncated or damaged ({error}); copy it again from its source"
            ) from None


def _read(archive: zipfile.ZipFile, path: Path, read_device: DeviceReader) -> Record:
    header = _read_header(archive)
    if header.get("format") != FORMAT:
        raise ValueError(f"{path} is not a qubitdyne record: it is an archive with other content")
    check_version(path, "record", header.get("version"), VERSION)
    try:
        label = header["state"]
        return Record(
            _read_array(archive, "bits"),
            protocol_from_json(header["protocol"]),
            noise=noise_from_json(header, read_device),
            state=None if label is None else State(_read_array(archive, "state"), str(label)),
            **{name: header[name] for name in _PLAIN_FIELDS},
        )
    except (KeyError, TypeError, ValueError) as error:
        cause = f"missing or unknown: {error}" if isinstance(error, KeyError) else error
        raise ValueError(f"{path} is a damaged record ({cause})") from None


def _read_header(archive: zipfile.ZipFile) -> dict[str, Any]:
    try:
        header = json.loads(_read_array(archive, "header").tobytes())
    except (KeyError, ValueError):
        return {}
    return header if isinstance(header, dict) else {}


def _read_array(archive: zipfile.ZipFile, name: str) -> np.ndarray:
    member = archive.getinfo(f"{name}.npy")
    with archive.open(member) as file:
        return read_array(file, member.file_size)
