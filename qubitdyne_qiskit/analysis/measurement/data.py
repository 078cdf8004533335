"""What an analysis is given: records or plain quadratures, and perhaps a measured efficiency."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from typing import NamedTuple

from ..._support.messages import about
from ...model.checks import as_list, check_real, shown, warn
from ...model.round_models import NoiseLike
from ...model.states import State
from ...protocols.interface import PHOTON_NUMBER
from ...protocols.joint import JointNoiseLike
from ...records.joint_record import JointRecord
from ...records.quadratures import Quadratures, check_efficiency
from ...records.record import Record
from ...records.roles import MEASUREMENT, in_role
from ..quantities import fidelity

Data = Record | Quadratures

QUOTED_DRIFT = 0.01
"""Every result says what this much drift of the efficiency would cost."""

_LARGEST_DRIFT = 0.2


class Estimate(NamedTuple):
    """A measured number and its standard error.

    Example:
        >>> value, error = qd.Estimate(0.94, 0.01)
    """

    value: float
    error: float


class Efficiency(Estimate):
    """An `Estimate` of η from `calibrate_efficiency`. It unpacks as (value, error).

    Attributes:
        phase: How far the probe was turned from the stated α, in radians; `None` if the angles
            cannot tell, in which case it was taken to be 0.
        doubts: The warnings that the calibration gave. Every result made with it repeats them.
    """

    phase: Estimate | None = None
    doubts: tuple[str, ...] = ()

    def __repr__(self) -> str:
        phase = "phase not fixed by these angles, and taken as stated"
        if self.phase is not None:
            phase = f"probe's phase {self.phase.value:z.4f} ± {self.phase.error:.4f} rad"
        doubts = "".join(f"; IN DOUBT: {each}" for each in self.doubts)
        return f"<Estimate: efficiency {self.value:.4f} ± {self.error:.4f}, {phase}{doubts}>"


def checked_efficiency(efficiency: float | Estimate) -> Estimate:
    """One that a user gave; a plain number is exact."""
    if isinstance(efficiency, Efficiency):
        for doubt in efficiency.doubts:
            warn(f"the efficiency is in doubt: {doubt}")
    if not isinstance(efficiency, tuple):
        return Estimate(check_efficiency(efficiency), 0.0)
    if not isinstance(efficiency, Estimate):
        raise TypeError("efficiency must be a number; with an error, give Estimate(value, error)")
    # A good detector's efficiency is measured above one half of the time.
    above_one_by_chance = 1 < efficiency.value < 1 + 4 * efficiency.error
    value = 1.0 if above_one_by_chance else check_efficiency(efficiency.value)
    return Estimate(value, efficiency.error)


def check_drift(drift: object) -> float:
    """The share by which a detector's efficiency may have moved since it was calibrated."""
    if (share := check_real("drift", drift, 0)) > _LARGEST_DRIFT:
        raise ValueError(
            about(
                "drift",
                f"is a share of the efficiency, at most {_LARGEST_DRIFT}, got {share:g}; for 1 % "
                "write 0.01, and after a larger change calibrate again",
            )
        )
    return share


def one_noise(noise: JointNoiseLike) -> NoiseLike | None:
    """That of one cavity, which cannot be a list."""
    if isinstance(noise, Iterable):
        raise TypeError(f"one cavity takes one noise, got {shown(noise)}")
    return noise


def check_distinct(records: Sequence[object]) -> None:
    """Refuse a list that holds one record more than once."""
    if len(set(map(id, records))) < len(records):
        raise ValueError("a record is given twice, which would count its shots twice")


def listed_data(given: object) -> list[Data]:
    """One or many, checked: each has a phase, and none comes twice."""
    data = []
    for each in in_role(MEASUREMENT, as_list(given)):
        if not isinstance(each, Data):
            raise TypeError(
                f"records must be Records or Quadratures, got {shown(each)}; open a file with "
                "load or read_quadratures, and wrap arrays in Quadratures(values, phases)"
            )
        if isinstance(each, Record) and each.protocol.measures == PHOTON_NUMBER:
            raise ValueError("photon counting has no phase; use homodyne or heterodyne records")
        data.append(each)
    if not data:
        raise ValueError("records is empty; give at least one Record or Quadratures")
    check_distinct(data)
    return data


def listed_joint_records(given: object) -> list[JointRecord]:
    """One or many, checked: they are of one state, and none comes twice."""
    records = as_list(given)
    checked = [each for each in records if isinstance(each, JointRecord)]
    if not records or len(checked) < len(records):
        raise TypeError(
            f"records must be one JointRecord or a list of them, got {shown(given)}; aligned "
            "records of single cavities are put together by JointRecord([first, second])"
        )
    check_distinct(checked)
    if len({len(each.cavities) for each in checked}) > 1:
        raise ValueError("the records differ in their number of cavities")
    states = [each.state for each in checked if each.state is not None]
    if any(each != states[0] for each in states[1:]):
        raise ValueError("the records are of different states; analyse each state's by themselves")
    return checked


def common_state(records: Sequence[Record]) -> State | None:
    """The state that the records say they are of, if they agree."""
    states = [record.state for record in records if record.state]
    if not states:
        return None
    first = states[0].density_matrix(len(states[0].factor))
    if any(state is not states[0] and fidelity(first, state) < 1 - 1e-6 for state in states):
        warn("the records are of different states, and the fit takes them for one")
        return None
    return states[0]


def as_quadratures(data: Data) -> Quadratures:
    """A record's values as an ideal detector's; plain quadratures as they are."""
    if isinstance(data, Record):
        return Quadratures(data.values, data.protocol.theta, phase_unit="rad")
    return data
