"""Which detector each record or set of quadratures is taken to come from."""

from __future__ import annotations

from collections.abc import Iterable
from functools import lru_cache
from typing import Any

import numpy as np

from ..._support.memory import require_memory
from ...model.checks import check_choice, shown, warn
from ...model.round_models import Noise, check_noise
from ...model.states import State
from ...records.quadratures import Quadratures, check_efficiency
from ...records.record import Record
from .. import response
from ..quantities import fidelity
from .exact_detector import observe_records
from .ideal_detector import observe_quadratures
from .observations import Observations

MAX_TOMOGRAPHY_CUTOFF = 100
LARGEST_CHOSEN_CUTOFF = 48

Data = Record | Quadratures


def listed_data(given: Any) -> list[Data]:
    many = isinstance(given, Iterable) and not isinstance(given, str | np.ndarray)
    data = list(given) if many else [given]
    if not data:
        raise ValueError("records is empty; give at least one Record or Quadratures")
    for each in data:
        if not isinstance(each, Data):
            raise TypeError(
                f"records must be Records or Quadratures, got {shown(each)}; open a file with "
                "load or read_quadratures, and wrap arrays in Quadratures(values, phases)"
            )
        if isinstance(each, Record) and not each.protocol.has_phase:
            raise ValueError("photon counting has no phase; use homodyne or heterodyne records")
    if len(set(map(id, data))) < len(data):
        raise ValueError("a record is given twice, which would count its shots twice")
    return data


def common_state(records: list[Record]) -> State | None:
    """The state that the records say they are of, if they agree."""
    states = [record.state for record in records if record.state]
    if not states:
        return None
    first = states[0].density_matrix(len(states[0].factor))
    if any(state is not states[0] and fidelity(first, state) < 1 - 1e-6 for state in states):
        warn("the records are of different states, and the fit takes them for one")
        return None
    return states[0]


def as_quadratures(data: Data, efficiency: float | None = None) -> Quadratures:
    if isinstance(data, Record):
        theta = data.protocol.theta
        return Quadratures(data.values, theta, efficiency=efficiency or 1.0)
    return (
        data if efficiency is None else Quadratures(data.values, data.phases, efficiency=efficiency)
    )


class Detectors:
    def __init__(self, data: list[Data], noise: Any, detector: str | None, efficiency: Any) -> None:
        records = [each for each in data if isinstance(each, Record)]
        common_state(records)
        if detector is None:
            detector = "exact" if records else "ideal"
        exact = check_choice("detector", detector, ("exact", "ideal")) == "exact"
        if not records and (exact or noise is not None):
            raise ValueError(
                "noise and the exact detector describe qubitdyne records, and these are plain "
                "quadratures; give them an efficiency"
            )
        if exact and efficiency is not None:
            raise ValueError(
                'efficiency goes with detector="ideal"; the exact one takes its losses from noise'
            )
        automatic = isinstance(efficiency, str) and check_choice("efficiency", efficiency, ["auto"])
        if efficiency is not None and not automatic:
            efficiency = check_efficiency(efficiency)
        self.noise = None if noise is None else check_noise(noise)
        if (exact or automatic) and any(not (self.noise or r.noise) for r in records):
            warn(
                "a record does not say what noise it was taken under, so none is assumed; give "
                "noise= (Noise() for none)"
            )
        self.exact = records if exact else []
        ideal = [each for each in data if not (exact and isinstance(each, Record))]
        if automatic:
            ideal = [
                as_quadratures(each, self._efficiency(each)) if isinstance(each, Record) else each
                for each in ideal
            ]
        self.quadratures = [as_quadratures(q, None if automatic else efficiency) for q in ideal]

    def _noise_of(self, record: Record) -> Any:
        return self.noise or record.noise or Noise()

    def _efficiency(self, record: Record) -> float:
        return _weak_signal_efficiency(record.protocol, self._noise_of(record))

    @property
    def description(self) -> str:
        parts = {f"exact, under {noise.description}" for noise in map(self._noise_of, self.exact)}
        parts |= {f"ideal, at efficiency {each.efficiency:.3g}" for each in self.quadratures}
        return "; ".join(sorted(parts))

    def observe(self, cutoff: int) -> list[Observations]:
        require_memory(70 * cutoff**4, f"tomography at cutoff {cutoff}", "use a smaller cutoff")
        exact = observe_records(self.exact, [self._noise_of(r) for r in self.exact], cutoff)
        return exact + [observe_quadratures(each, cutoff) for each in self.quadratures]

    def likely_cutoff(self) -> int:
        """Past the level whose turning point the widest 0.1 % of the samples reach."""
        reach = 0.0
        for each in self.quadratures + [as_quadratures(record) for record in self.exact]:
            vacuum, added = (3.7, 1.2) if each.phases is None else (2.3, 0.0)
            excess = max(np.quantile(abs(each.values), 0.999) - vacuum, 0)
            reach = max(reach, excess / np.sqrt(each.efficiency) + vacuum - added)
        cutoff = reach**2 / 2 + 4
        if cutoff > LARGEST_CHOSEN_CUTOFF:
            raise ValueError(
                f"the values reach {reach:.3g}, which would take about {cutoff:.0f} Fock levels. "
                "If they are in other units, give vacuum_variance or a vacuum trace; if some are "
                "placeholders, remove them; or else give the cutoff (at most "
                f"{MAX_TOMOGRAPHY_CUTOFF})"
            )
        return int(cutoff)


@lru_cache(maxsize=64)
def _weak_signal_efficiency(protocol: Any, noise: Any) -> float:
    return min(response.efficiency(protocol, noise=noise, cutoff=6, filter="mode_matched"), 1.0)
