"""What certification returns."""

from __future__ import annotations

import math
from dataclasses import asdict, dataclass
from typing import TYPE_CHECKING

from ..._support.display import Report, Reported, Table, data_frame, report
from ..measurement.data import QUOTED_DRIFT

if TYPE_CHECKING:
    import pandas


@dataclass(frozen=True, kw_only=True, repr=False)
class _Statement(Reported):
    estimate: float
    standard_error: float
    confidence: float
    shots: int
    shots_set_aside: int
    max_photons: int
    calibration_cost: float
    drift: float
    drift_cost: float
    assumptions: tuple[str, ...]
    doubts: tuple[str, ...]
    withheld: bool = False

    def to_dataframe(self) -> pandas.DataFrame:
        """The attributes for pandas, which must be installed.

        Returns:
            One row, with a column "doubts" only if there are any. A withheld certificate has NaN
            for its estimate and that one's error.

        Example:
            >>> protocol = qd.Heterodyne(qd.Coupling.ramp(0.4, 0.1, 8))
            >>> record = qd.run(protocol, qd.fock(1), shots=5000, seed=1)
            >>> qd.certify(record, qd.fock(1), max_photons=3).to_dataframe()[["target", "shots"]]
                target  shots
            0  fock(1)   4500
        """
        row = asdict(self) | {"assumptions": "; ".join(self.assumptions)}
        if self.withheld:
            row |= {"estimate": math.nan, "standard_error": math.nan}
        doubts = row.pop("doubts")
        return data_frame([row], doubts)

    def _stated(self, heading: str, meaning: str, is_possible: bool) -> Report:
        estimate = f"{self.estimate:.4f} ± {self.standard_error:.4f} from shot noise; {meaning}"
        if not is_possible:
            estimate += (
                ". No state has this value: noise, or an error of the detector, put it there"
            )
        shots = f"{self.shots:,}"
        if self.shots_set_aside:
            shots += f", and {self.shots_set_aside:,} others chose the witness"
        rows = [("estimate", estimate), ("shots", shots)]
        if self.calibration_cost:
            rows.append(("detector", f"its errors cost the bound {self.calibration_cost:.4f}"))
        allowed = f"a drift of {100 * self.drift:.3g} %" if self.drift else "no drift"
        cost = f"{100 * QUOTED_DRIFT:g} % more would cost {self.drift_cost:.4f}"
        rows.append(("drift", f"{allowed} in the efficiency is allowed for; {cost}"))
        rows += [("assumes" * (k == 0), each) for k, each in enumerate(self.assumptions)]
        verdict = f"{heading}, at {100 * self.confidence:.10g} % confidence"
        verdict += ", but see the doubts" * bool(self.doubts)
        if self.withheld:
            verdict = "NOTHING IS CERTIFIED: the data contradict what a bound assumes"
            rows = rows[1:]
        return report(verdict, Table(rows), doubts=self.doubts)


@dataclass(frozen=True, kw_only=True, repr=False)
class Certificate(_Statement):
    """What `certify` returns. Printing it gives the bound with all that it rests on.

    Attributes:
        lower_bound: On the fidelity ⟨ψ|ρ|ψ⟩. It is 0 if the data certify nothing.
        estimate: The witness's mean over the shots. Its expectation is at most the fidelity, and
            near it for a state near the target. It can be negative; and above 1, by chance or by
            an error of the detector's model.
        standard_error: Of the estimate, from the shots' scatter alone. The bound does not use it.
        confidence: The least share of experiments in which the bound holds.
        target: The target's label.
        shots: Those that the witness was applied to.
        shots_set_aside: Those that chose it.
        max_photons: The most that a cavity is assumed to hold.
        calibration_cost: How much lower the bound is for the detector's errors, misfit and drift.
        drift: What was allowed for, as a share of the efficiency.
        drift_cost: How much lower the bound would be for 1 % more of it.
        assumptions: What the bound rests on, in words.
        doubts: What speaks against the data, the detector or those assumptions. Each was also given
            as a warning.
        withheld: Whether the data contradict the assumptions outright. The bound is then 0.
        may_stop: Whether the bound also holds if the run was stopped because of it. That takes
            protocols from `aim`, with equal shots. Otherwise the shots must be fixed beforehand.

    Example:
        >>> protocol = qd.Heterodyne(qd.Coupling.ramp(0.4, 0.1, 8))
        >>> record = qd.run(protocol, qd.fock(1), shots=5000, seed=1)
        >>> found = qd.certify(record, qd.fock(1), max_photons=3)
        >>> 0.7 < found.lower_bound < found.estimate, found.shots, found.doubts
        (True, 4500, ())
    """

    lower_bound: float
    target: str
    may_stop: bool = False

    def _report(self) -> Report:
        # A printed bound is rounded to its safe side.
        bound = math.floor(1e4 * self.lower_bound) / 1e4
        return self._stated(
            f"Fidelity to {self.target} is at least {bound:.4f}",
            "on average it is at most the fidelity",
            is_possible=self.estimate <= 1,
        )


@dataclass(frozen=True, kw_only=True, repr=False)
class NegativityCertificate(_Statement):
    """What `certify_negativity` returns. Its other attributes are those of a `Certificate`.

    Attributes:
        upper_bound: On W at the point, where W lies between −1/π and 1/π.
        estimate: The witness's mean over the shots. Its expectation is at least W.
        point: x + ip.

    Example:
        >>> protocol = qd.Heterodyne(qd.Coupling.ramp(0.4, 0.1, 8))
        >>> record = qd.run(protocol, qd.fock(1), shots=5000, seed=1)
        >>> found = qd.certify_negativity(record, 0, max_photons=3)
        >>> found.negative, found.estimate < found.upper_bound < -0.1
        (True, True)
    """

    upper_bound: float
    point: complex

    @property
    def negative(self) -> bool:
        """Whether the bound is below zero."""
        return self.upper_bound < 0

    def _report(self) -> Report:
        bound = math.ceil(1e4 * self.upper_bound) / 1e4
        verdict = "Negative" if self.negative else "Not shown to be negative"
        return self._stated(
            f"{verdict}: W({self.point.real:g}, {self.point.imag:g}) is at most {bound:.4f}",
            "on average it is at least W",
            is_possible=self.estimate >= -1 / math.pi,
        )
