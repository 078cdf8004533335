"""A fit's file: an `.npz` with the state, and all that its tests and intervals come from."""

from __future__ import annotations

import zipfile
from collections.abc import Mapping
from dataclasses import asdict, dataclass
from pathlib import Path
from typing import Any

import numpy as np

from ..._support.files import PathLike, atomic_write
from ..._support.versions import check_version
from ..._version import __version__
from ...model.checks import check_array, check_integer, check_real, collecting_warnings
from ...model.round_models import Noise, NoiseEstimate, stored_noise
from ...protocols.interface import read_protocol
from ...records import storage
from ...records.quadratures import Quadratures
from ...records.record import Record
from ..calibration.efficiency import Estimate
from ..measured_data import Data, listed_data
from .detectors import MAX_TOMOGRAPHY_CUTOFF, Detectors
from .estimation import Estimator, Fit
from .intervals import REFITTED_DEVIATIONS
from .solver import Solution

FORMAT = "qubitdyne-fit"
VERSION = 1
_STEPS = [sign * each for each in REFITTED_DEVIATIONS for sign in (-1, 1)]


@dataclass
class _MovedNoises(NoiseEstimate):
    """A calibration as a fit uses it: for each error, the noise at each step along it alone."""

    noise: Noise
    moved: list[dict[float, Noise]]

    @property
    def directions(self) -> int:
        return len(self.moved)

    def displaced(self, steps: np.ndarray) -> Noise:
        (error,) = np.flatnonzero(steps)
        return self.moved[error][float(steps[error])]


def write_fit(path: PathLike, fit: Fit) -> None:
    """Under exactly this name."""
    detectors = fit.detectors
    arrays: dict[str, Any] = {"rho": fit.solution.rho}
    data = []
    for k, each in enumerate(detectors.data):
        if isinstance(each, Record):
            data.append({"protocol": each.protocol.to_dict(), **storage.noise_to_json(each.noise)})
            arrays[f"bits_{k}"] = each.packed_bits
            continue
        data.append({"efficiency": each.efficiency})
        arrays[f"values_{k}"] = each.values
        if each.phases is not None:
            arrays[f"phases_{k}"] = each.phases
    header = {
        "format": FORMAT,
        "version": VERSION,
        "written_by": __version__,
        "estimator": asdict(fit.estimator),
        "gap": fit.solution.gap,
        "converged": fit.solution.converged,
        "detector": detectors.kind,
        "efficiency": detectors.efficiency,
        "calibration": detectors.calibration and _calibration_to_json(detectors.calibration),
        "data": data,
    }
    arrays = {"header": storage.header_bytes(header), **arrays}
    with atomic_write(path) as file:
        np.savez(file, **arrays)


def _calibration_to_json(calibration: NoiseEstimate) -> dict[str, object]:
    moved = [
        [calibration.displaced(step * direction).to_dict() for step in _STEPS]
        for direction in np.eye(calibration.directions)
    ]
    return {"noise": calibration.noise.to_dict(), "steps": _STEPS, "moved": moved}


def read_fit(path: PathLike, read_device: storage.DeviceReader) -> Fit:
    """The stored state as it is, with the detector's POVM computed anew."""
    path = Path(path).expanduser()
    try:
        with zipfile.ZipFile(path) as archive:
            header = storage.read_header(archive)
            check_version(path, "fit", header.get("version"), VERSION)
            try:
                return _fit_of(archive, header, read_device)
            except (IndexError, KeyError, TypeError, ValueError) as error:
                cause = f"missing or unknown: {error}" if isinstance(error, KeyError) else error
                raise ValueError(f"{path} is a damaged fit ({cause})") from None
    except storage.DAMAGE as error:
        raise ValueError(
            f"{path} is truncated or damaged ({error}); copy it again from its source"
        ) from None


def _fit_of(
    archive: zipfile.ZipFile, header: Mapping[str, Any], read_device: storage.DeviceReader
) -> Fit:
    rho = check_array("rho", storage.read_member(archive, "rho"), complex)
    cutoff = check_integer("cutoff", len(rho), 2, MAX_TOMOGRAPHY_CUTOFF)
    if rho.shape != (cutoff, cutoff) or abs(rho.trace() - 1) > 1e-6:
        raise ValueError("rho is no density matrix")
    solution = Solution(rho, check_real("gap", header["gap"], 0), bool(header["converged"]))

    efficiency = header["efficiency"]
    if isinstance(efficiency, list):
        efficiency = Estimate(*efficiency)
    calibration = None
    if (stored := header["calibration"]) is not None:
        moved = [
            dict(zip(stored["steps"], map(stored_noise, noises), strict=True))
            for noises in stored["moved"]
        ]
        calibration = _MovedNoises(stored_noise(stored["noise"]), moved)
    with collecting_warnings():  # they were given when the fit was made
        data = [_data_of(archive, k, each, read_device) for k, each in enumerate(header["data"])]
        detectors = Detectors(listed_data(data), calibration, header["detector"], efficiency)
        return Fit(detectors, cutoff, Estimator(**header["estimator"]), solution)


def _data_of(
    archive: zipfile.ZipFile, k: int, stored: dict[str, Any], read_device: storage.DeviceReader
) -> Data:
    if "protocol" in stored:
        bits = storage.read_member(archive, f"bits_{k}")
        noise = storage.noise_from_json(stored, read_device)
        return Record(bits, read_protocol(stored["protocol"]), noise=noise)
    values = storage.read_member(archive, f"values_{k}")
    phases = None if np.iscomplexobj(values) else storage.read_member(archive, f"phases_{k}")
    return Quadratures(values, phases, efficiency=stored["efficiency"])
