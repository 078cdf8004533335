"""What a fit's file holds when the fit is of two cavities."""

from __future__ import annotations

import math
import zipfile

import numpy as np

from ..._support.files import PathLike
from ...records.joint_record import JointRecord
from ...records.storage import DeviceReader, read_member
from ..tomography import fit_files
from ..tomography.estimation import Estimator
from .joint_data import JointData
from .pair_fits import PairFit, checked_cutoffs


def write_pair_fit(path: PathLike, fit: PairFit) -> None:
    """Each record is stored with the noises that the fit took for it."""
    arrays: dict[str, np.ndarray] = {}
    data = []
    for r, (record, noises) in enumerate(zip(fit.data.records, fit.data.noises, strict=True)):
        cavities = list(map(fit_files.record_to_json, record.cavities, noises))
        data.append({"cavities": cavities, "shared_ancilla": record.shared_ancilla})
        arrays |= {f"bits_{r}_{k}": own.packed_bits for k, own in enumerate(record.cavities)}
    calibrations = fit.data.calibrations
    fields = {
        "cutoffs": fit.likelihood.levels,
        "calibrations": list(map(fit_files.calibration_to_json, calibrations.distinct)),
        "calibration_of": calibrations.of_cavity,
        "data": data,
    }
    fit_files.write_solved(path, fit, fields, arrays)


def holds_a_pair(header: fit_files.Json) -> bool:
    """Whether `write_pair_fit` wrote it."""
    return "cutoffs" in header


def stored_pair_fit(
    archive: zipfile.ZipFile, header: fit_files.Json, read_device: DeviceReader
) -> PairFit:
    """What `write_pair_fit` wrote."""
    solution = fit_files.stored_solution(archive, header)
    levels = [each or 0 for each in checked_cutoffs(header["cutoffs"])]
    if math.prod(levels) != len(solution.rho):
        raise ValueError("rho does not have the size of its cutoffs")

    records = []
    for r, stored in enumerate(header["data"]):
        first, second = (
            fit_files.stored_record(read_member(archive, f"bits_{r}_{k}"), own, read_device)
            for k, own in enumerate(stored["cavities"])
        )
        records.append(JointRecord((first, second), shared_ancilla=bool(stored["shared_ancilla"])))
    calibrations = list(map(fit_files.stored_calibration, header["calibrations"]))
    given = [None if place is None else calibrations[place] for place in header["calibration_of"]]
    data = JointData(records, given)
    seen = [data.seen(k, levels[k]) for k in range(2)]
    estimator = Estimator(**header["estimator"]).checked(len(solution.rho))
    return PairFit(data, seen, estimator, solution)
