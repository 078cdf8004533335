"""A detector's efficiency, from how far it moves a coherent state towards the origin."""

from __future__ import annotations

from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

from ...model.checks import check_complex, warn
from ...records.record import Record
from ..measured_data import Data, as_quadratures, listed_data


class Estimate(NamedTuple):
    """A measured number and its standard error."""

    value: float
    error: float


def calibrate_efficiency(records: Data | Iterable[Data], alpha: complex) -> Estimate:
    """η, such that the data of the coherent state |α⟩ are centred on those of |√η α⟩.

    This is the supplement's calibration. It holds the whole chain's efficiency, cavity loss and
    photons left behind included, at this α.

    Args:
        records: Homodyne or heterodyne `Record`s or `Quadratures` of that state.
        alpha: Its amplitude, known by other means.
    """
    field = np.sqrt(2) * check_complex("alpha", alpha)
    expected, seen = [], []
    listed = listed_data(records)
    for record in (each for each in listed if isinstance(each, Record)):
        if record.protocol.weights() is None:
            raise ValueError(f"{record.protocol.name} has no efficiency to calibrate")
    for data in map(as_quadratures, listed):
        if data.phases is None:
            expected += [np.full(len(data), field.real), np.full(len(data), field.imag)]
            seen += [data.values.real, data.values.imag]
        else:
            expected.append((field * np.exp(-1j * data.phases)).real)
            seen.append(data.values)
    signal, values = np.concatenate(expected), np.concatenate(seen)
    power = signal @ signal
    if power < 1 or len(values) < 2:
        raise ValueError(
            f"alpha = {alpha} has next to no signal at the measured angles; measure along its phase"
        )
    gain = signal @ values / power
    gain_error = np.linalg.norm(signal * (values - gain * signal)) / power
    if gain < -3 * gain_error:
        warn("the data point away from alpha; check its sign, and that bit 0 means +x")
    return Estimate(float(gain**2), float(2 * abs(gain) * gain_error))
