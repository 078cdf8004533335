"""A fit in words."""

from __future__ import annotations

import numpy as np

from ..._support.console import printable
from ...model.states import StateLike, as_state
from .. import quantities
from .estimation import Fit, Solved
from .intervals import (
    OF_ONE_CAVITY,
    Quantity,
    check_level,
    fewest_resamples,
    fidelity_to,
    interval_of,
)

_RESAMPLES_BESIDE_A_CALIBRATION = 50


class Summary:
    """The rows that fits of one cavity and of two both print.

    Attributes:
        resamples: For the intervals, 0 for none. By default there are some beside a calibration.
    """

    def __init__(self, fit: Solved, resamples: int | None, level: float, seed: int) -> None:
        self._fit = fit
        self._level = check_level(level)
        self._seed = seed
        self._lines: list[str] = []
        if resamples is None:
            enough = max(_RESAMPLES_BESIDE_A_CALIBRATION, fewest_resamples(self._level))
            resamples = enough if fit.errors else 0
        self.resamples = resamples

    def add(self, title: str, text: str) -> None:
        """One row."""
        self._lines.append(f"{title:19}{text}")

    def add_quantity(self, title: str, quantity: Quantity, remark: str = "") -> None:
        """Its value with any interval, and beside a calibration that interval's two parts."""
        value = float(np.asarray(quantity.function(self._fit.solution.rho)))
        remark = remark and f"   ({remark})"
        if not self.resamples:
            self.add(title, f"{value:.4f}{remark}")
            return
        interval = interval_of(self._fit, quantity, self._level, self.resamples, self._seed)
        ends = f"{self._level:.0%} interval {interval.low:.4f} to {interval.high:.4f}"
        self.add(title, f"{value:.4f}   {ends}{remark}")
        if interval.systematic is not None:
            statistical, systematic = (
                f"{part.low - value:+.4f} to {part.high - value:+.4f}"
                for part in (interval.statistical, interval.systematic)
            )
            self.add("", f"{'':9}statistical {statistical}, systematic {systematic}")

    def finished(self, heading: str) -> str:
        """The heading with the rank, the rows, and last the test of the fit and the solver."""
        rank = self._fit.estimator.rank
        solution = self._fit.solution
        assumed = "full rank" if rank is None else f"rank {rank} ASSUMED"
        if rank == 1:
            assumed += ": purity is not measured, and fidelity is that of the best pure state"
        outcome = "converged" if solution.converged else "NOT CONVERGED"
        optimum = "the optimum" if rank is None else "a local optimum"
        self.add("fit", str(self._fit.goodness))
        self.add("solver", f"{outcome}, within {solution.gap:.1g} nats of {optimum}")
        return "\n".join([f"{heading}, {assumed}", *self._lines])


def summary_of(
    fit: Fit, state: StateLike | None, resamples: int | None, level: float, seed: int
) -> str:
    """`Reconstruction.summary`."""
    target = None if state is None else as_state(state)
    summary = Summary(fit, resamples, level, seed)
    summary.add("detector", fit.detectors.description)
    if not fit.errors:
        summary.add("", f"assumed exact; {_cost_of_efficiency(fit.solution.rho, target)}")
    elif not summary.resamples:
        summary.add("", "calibrated; give resamples to see what its errors do")
    if target is not None:
        fidelity = fidelity_to(target.factor[: fit.cutoff])
        summary.add_quantity("fidelity", fidelity, f"to {printable(target.label)}")
    summary.add_quantity("purity", OF_ONE_CAVITY["purity"])
    summary.add_quantity("mean photons", OF_ONE_CAVITY["mean_photons"])
    summary.add_quantity("parity", OF_ONE_CAVITY["parity"])
    verdict = _negativity_verdict(fit)
    summary.add_quantity("Wigner negativity", OF_ONE_CAVITY["wigner_negativity"], verdict)
    summary.add("-log-likelihood", f"{fit.negative_log_likelihood:.4f} a sample")
    method = fit.estimator.method.replace("_", " ").capitalize()
    return summary.finished(f"{method} from {fit.samples:,} samples, cutoff {fit.cutoff}")


def _negativity_verdict(fit: Fit) -> str:
    trough = fit.trough
    if trough.margin <= 0:
        return str(trough)
    if fit.goodness.rejected:
        return f"{trough}, under a model that the data reject"
    return f"{trough}, if the rank is right" if fit.estimator.rank else str(trough)


def _cost_of_efficiency(rho: np.ndarray, state: StateLike | None) -> str:
    """A detector 1 % better than assumed gets the same data from ρ after a loss of 1 %."""
    lossy = quantities.after_loss(rho, 0.01)
    if state is None:
        name = "purity"
        change = quantities.purity(lossy) - quantities.purity(rho)
    else:
        name = "fidelity"
        change = quantities.fidelity(lossy, state) - quantities.fidelity(rho, state)
    return f"1 % more efficiency would move the {name} by {change:+.4f}"
