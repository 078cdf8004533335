"""Opening stored records, calibrations and fits, by the name of their format."""

from __future__ import annotations

from collections.abc import Callable
from pathlib import Path
from typing import TYPE_CHECKING, TypeAlias

from ._support.envelope import Json, format_of, starts_as_archive
from ._support.files import PathLike
from .model.round_models import RoundModel
from .protocols.aimed import AIMED_DESIGN, AimedDesign, read_design
from .records.joint_record import JOINT_RECORD, JointRecord, read_joint_record
from .records.record import Record
from .records.storage import RECORD, record_from_stored

if TYPE_CHECKING:
    from .analysis.calibration.result import Calibration
    from .analysis.tomography.joint_reconstruction import JointReconstruction
    from .analysis.tomography.reconstruction import Reconstruction

Loaded: TypeAlias = (
    "Record | JointRecord | Calibration | Reconstruction | JointReconstruction | AimedDesign"
)

_FIT = "qubitdyne-fit"
_CALIBRATION = "qubitdyne-calibration"
_OPENED_ELSEWHERE = {
    "qubitdyne-export": "an export's manifest, which ingest reads",
    "qubitdyne-joint-export": "an export's manifest, which ingest reads",
    "qubitdyne-sweep": "a sweep's index, whose folder load_sweep reads",
}


def load(
    path: PathLike,
) -> Record | JointRecord | Calibration | Reconstruction | JointReconstruction | AimedDesign:
    """Read a saved `Record`, `JointRecord`, `Calibration`, fit of `reconstruct` or design of `aim`.

    Returns:
        Whichever the file holds; its content tells, and not its name.

    Example:
        >>> protocol = qd.Homodyne(qd.Coupling([0.1, 0.2]))
        >>> qd.Record.from_result(np.array([[0, 1]]), protocol).save("run.npz")
        >>> qd.load("run.npz").bits.tolist()
        [[0, 1]]
    """
    if Path(path).expanduser().is_dir():
        raise IsADirectoryError(
            f"{path} is a folder; name a file in it, or use ingest for an export's folder and "
            "load_sweep for a sweep's"
        )
    name = format_of(path)
    if name in _READERS:
        return _READERS[name](path)
    cause = _OPENED_ELSEWHERE.get(name, "a file with other content")
    if not Path(path).expanduser().stat().st_size:
        cause = "empty"
    raise ValueError(f"{path} is not a qubitdyne record or calibration: it is {cause}")


def load_record(path: PathLike) -> Record:
    """`load`, where only one cavity's record will do."""
    name = format_of(path)
    if name == JOINT_RECORD.name:
        raise ValueError(f"{path} is a record of several cavities, and this takes one cavity's")
    if name == _FIT:
        raise ValueError(f"{path} is a saved fit, and this takes the records that were fitted")
    return _read_record(path)


def load_joint_record(path: PathLike) -> JointRecord:
    """`load`, where only a record of several cavities will do."""
    with JOINT_RECORD.open_archive(path) as stored:
        return read_joint_record(stored, _read_device)


def is_joint_record(path: PathLike) -> bool:
    """Whether its header says so. A file that is no archive may be anyone's, and is not read."""
    return starts_as_archive(path) and format_of(path) == JOINT_RECORD.name


def _read_record(path: PathLike) -> Record:
    with RECORD.open_archive(path) as stored:
        return Record(**record_from_stored(stored, _read_device))


# The modules below are slow to import, and most records need none of them.


def _read_fit(path: PathLike) -> Reconstruction | JointReconstruction:
    from .analysis.tomography.reconstruct import read_fit

    return read_fit(path, _read_device)


def _read_calibration(path: PathLike) -> Calibration:
    from .analysis.calibration.result import read_calibration

    return read_calibration(path)


def _read_device(settings: Json) -> RoundModel:
    from .pulse.device import Device

    return Device.from_dict(settings)


_READERS: dict[str, Callable[[PathLike], Loaded]] = {
    RECORD.name: _read_record,
    JOINT_RECORD.name: load_joint_record,
    _FIT: _read_fit,
    _CALIBRATION: _read_calibration,
    AIMED_DESIGN.name: read_design,
}
