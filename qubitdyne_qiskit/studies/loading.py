"""Opening stored records."""

from __future__ import annotations

from typing import Any

from .._support.files import PathLike
from ..model.round_models import RoundModel
from ..records.record import Record
from ..records.storage import read_record


def load(path: PathLike) -> Record:
    """Read a file written by `Record.save`."""
    return read_record(path, Record, read_device)


def read_device(settings: dict[str, Any]) -> RoundModel:
    from ..pulse.devices import Device  # slow to import, and most records have none

    return Device.from_dict(settings)
