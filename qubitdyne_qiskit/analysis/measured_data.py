"""Records and plain quadratures, as the data of a fit."""

from __future__ import annotations

from collections.abc import Iterable

import numpy as np

from ..model.checks import shown
from ..records.quadratures import Quadratures
from ..records.record import Record

Data = Record | Quadratures


def listed_data(given: Data | Iterable[Data]) -> list[Data]:
    """One or many, checked: each has a phase, and none comes twice."""
    one = Data | str | np.ndarray
    data = []
    for each in given if isinstance(given, Iterable) and not isinstance(given, one) else [given]:
        if not isinstance(each, Data):
            raise TypeError(
                f"records must be Records or Quadratures, got {shown(each)}; open a file with "
                "load or read_quadratures, and wrap arrays in Quadratures(values, phases)"
            )
        if isinstance(each, Record) and not each.protocol.has_phase:
            raise ValueError("photon counting has no phase; use homodyne or heterodyne records")
        data.append(each)
    if not data:
        raise ValueError("records is empty; give at least one Record or Quadratures")
    if len(set(map(id, data))) < len(data):
        raise ValueError("a record is given twice, which would count its shots twice")
    return data


def as_quadratures(data: Data, efficiency: float | None = None) -> Quadratures:
    """The values as an ideal detector's, at this efficiency or else at their own."""
    if isinstance(data, Record):
        return Quadratures(
            data.values, data.protocol.theta, efficiency=efficiency or 1.0, phase_unit="rad"
        )
    if efficiency is None:
        return data
    return Quadratures(data.values, data.phases, efficiency=efficiency, phase_unit="rad")
