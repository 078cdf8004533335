"""What the reconstructed states of one cavity and of two have in common."""

from __future__ import annotations

from abc import abstractmethod
from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING, Generic, TypeVar

import numpy as np

from ..._support.display import Report, Reported, Table, data_frame, report
from ...model.checks import read_only
from .. import quantities
from ..measurement.data import QUOTED_DRIFT, check_drift
from .fits import Fit
from .goodness import Goodness
from .intervals import Quantity, check_level, fewest_resamples, fidelity_to, interval_of

if TYPE_CHECKING:
    import pandas

Fitted = TypeVar("Fitted", bound=Fit)
Target = TypeVar("Target")

_RESAMPLES_BESIDE_A_CALIBRATION = 50


@dataclass(frozen=True, eq=False, repr=False)
class FitResult(Reported, Generic[Fitted, Target]):
    """The public face of a `Fit`. `Target` is the kind of state that it is compared with."""

    _fit: Fitted

    @cached_property
    def rho(self) -> np.ndarray:
        """The density matrix in the Fock basis.

        For two cavities |m, n⟩ is row m·cutoffs[1] + n, as in `numpy.kron` and QuTiP.
        """
        return read_only(self._fit.solution.rho)

    @property
    def rank(self) -> int | None:
        """The rank that was assumed, or `None` for none."""
        return self._fit.estimator.rank

    @property
    def converged(self) -> bool:
        """Whether `gap` is within the tolerance."""
        return self._fit.solution.converged

    @property
    def gap(self) -> float:
        """How far the log-likelihood can be below its maximum, in nats.

        At full rank this is a proven bound; with a `rank`, it is an estimate for the nearest local
        maximum.
        """
        return self._fit.solution.gap

    @property
    def goodness(self) -> Goodness:
        """Whether the data agree with the fit. The signal's decay is tested for one cavity only."""
        return self._fit.goodness

    @property
    def doubts(self) -> tuple[str, ...]:
        """What speaks against the data, the detector or the fit. Each was given as a warning."""
        return self._fit.doubts

    @property
    def samples(self) -> int:
        """The shots or quadrature values of all the data."""
        return self._fit.measurement.shots

    @property
    def purity(self) -> float:
        """tr ρ²."""
        return quantities.purity(self.rho)

    def to_dataframe(
        self,
        state: Target | None = None,
        *,
        resamples: int | None = None,
        level: float = 0.68,
        seed: int = 0,
        drift: float = 0.0,
    ) -> pandas.DataFrame:
        """The numbers of `summary`, whose arguments it takes, for pandas, which must be installed.

        Returns:
            A row for each "quantity": its "value", its interval's "low", "high" and "level", which
            are NaN without one, and the printed "remark". Any doubts are a last column.

        Example:
            >>> points = np.random.default_rng(1).normal(size=(9000, 2)) @ [1, 1j]
            >>> fit = qd.reconstruct(qd.Quadratures(points), cutoff=3)
            >>> fit.to_dataframe(qd.fock(0))["quantity"].tolist()
            ['fidelity', 'purity', 'mean_photons', 'parity', 'wigner_negativity']
        """
        summary = Summary(self._fit, resamples, level, seed, drift)
        self._summarise(summary, state)
        return data_frame(summary.numbers, self.doubts)

    @abstractmethod
    def _summarise(self, summary: Summary, state: Target | None) -> Report:
        """Add the rows, and finish."""

    def _report(self) -> Report:
        return self._plain_report

    @cached_property
    def _plain_report(self) -> Report:
        """Kept, since it may take many fits, and a notebook asks for the text and for the HTML."""
        return self._summarise(Summary(self._fit), None)


class Summary:
    """The rows that fits of one cavity and of two both print.

    Attributes:
        resamples: For the intervals, 0 for none. By default there are some beside a calibration.
        numbers: The quantities so far, as rows of a DataFrame.
    """

    def __init__(
        self,
        fit: Fit,
        resamples: int | None = None,
        level: float = 0.68,
        seed: int = 0,
        drift: float = 0.0,
    ) -> None:
        self._fit = fit
        self._drift = check_drift(drift)
        self._level = check_level(level)
        self._seed = seed
        self._rows: list[tuple[str, str]] = []
        self.numbers: list[dict[str, object]] = []
        if resamples is None:
            enough = max(_RESAMPLES_BESIDE_A_CALIBRATION, fewest_resamples(self._level))
            resamples = enough if fit.measurement.errors or drift else 0
        self.resamples = resamples

    def add(self, title: str, text: str) -> None:
        """One row."""
        self._rows.append((title, text))

    def add_number(self, name: str, value: float, remark: str = "") -> dict[str, object]:
        """A row of `numbers` alone, with no interval yet."""
        row = {"quantity": name, "value": value, "low": np.nan, "high": np.nan, "level": np.nan}
        assumed = f"rank {rank} assumed" if (rank := self._fit.estimator.rank) else ""
        row["remark"] = "; ".join(filter(None, [remark, assumed]))
        self.numbers.append(row)
        return row

    def add_quantity(self, title: str, quantity: Quantity, remark: str = "") -> None:
        """Its value with any interval, and beside a calibration that interval's two parts."""
        value = float(np.asarray(quantity.function(self._fit.solution.rho)))
        row = self.add_number(title.lower().replace(" ", "_"), value, remark)
        remark = remark and f"   ({remark})"
        if not self.resamples:
            self.add(title, f"{value:.4f}{remark}")
            return
        interval = interval_of(
            self._fit, quantity, self._level, self.resamples, self._seed, self._drift
        )
        row.update(low=interval.low, high=interval.high, level=self._level)
        ends = f"{self._level:.0%} interval {interval.low:.4f} to {interval.high:.4f}"
        self.add(title, f"{value:.4f}   {ends}{remark}")
        if interval.systematic is not None:
            statistical, systematic = (
                f"{part.low - value:+.4f} to {part.high - value:+.4f}"
                for part in (interval.statistical, interval.systematic)
            )
            self.add("", f"{'':9}statistical {statistical}, systematic {systematic}")

    def add_drift(self, factor: np.ndarray | None) -> None:
        """What drift would do to the fidelity to the state FF†, or else to the purity."""
        name = "purity" if factor is None else "fidelity"
        function = quantities.purity if factor is None else fidelity_to(factor).function
        now = function(self._fit.solution.rho)
        shift = np.subtract(function(self._fit.after_loss(QUOTED_DRIFT)), now)
        allowed = f"{100 * self._drift:.3g} % is in the intervals; " * bool(self._drift)
        change = f"{100 * QUOTED_DRIFT:g} % more efficiency would move the {name}"
        self.add("drift", f"{allowed}{change} by {shift:+.4f}")

    def add_fidelity(self, factor: np.ndarray, label: str) -> None:
        """To the state FF†. It is the figure that gets quoted, so it points to any doubts."""
        caution = "; IN DOUBT, see above" * bool(self._fit.doubts)
        self.add_quantity("fidelity", fidelity_to(factor), f"to {label}{caution}")

    def finished(self, heading: str) -> Report:
        """The heading with the rank, the rows, and last the test of the fit and the solver."""
        rank = self._fit.estimator.rank
        solution = self._fit.solution
        assumed = "full rank" if rank is None else f"rank {rank} ASSUMED"
        if rank == 1:
            assumed += ": purity is not measured, and fidelity is that of the best pure state"
        outcome = "converged" if solution.converged else "NOT CONVERGED"
        optimum = "the optimum" if rank is None else "a local optimum"
        if misfit := self._fit.measurement.misfit:
            self.add("misfit", f"the calibration's {misfit:.2g} is in the intervals and the tests")
        self.add("fit", str(self._fit.goodness))
        self.add("solver", f"{outcome}, within {solution.gap:.1g} nats of {optimum}")
        table = Table(self._rows, "{:19}{}".format)
        return report(f"{heading}, {assumed}", table, doubts=self._fit.doubts)
