"""A fit in words."""

from __future__ import annotations

import numpy as np

from ..._support.console import printable
from ...model.checks import check_real
from ...model.states import StateLike, as_state
from .. import quantities
from .estimation import Fit
from .intervals import Interval, function_of_rho, interval_of

_RESAMPLES_BESIDE_A_CALIBRATION = 50
_TITLES = {
    "fidelity": "fidelity",
    "purity": "purity",
    "mean_photons": "mean photons",
    "parity": "parity",
    "wigner_negativity": "Wigner negativity",
}


def summary_of(
    fit: Fit, state: StateLike | None, resamples: int | None, level: float, seed: int
) -> str:
    """`Reconstruction.summary`."""
    state = None if state is None else as_state(state)
    level = check_real("level", level, 0.01, 0.9999)
    calibrated = fit.detectors.errors > 0
    if resamples is None:
        enough = max(_RESAMPLES_BESIDE_A_CALIBRATION, round(2 / (1 - level)))
        resamples = enough if calibrated else 0

    rows = [("detector", fit.detectors.description)]
    if not calibrated:
        rows.append(("", f"assumed exact; {_cost_of_efficiency(fit.solution.rho, state)}"))
    elif not resamples:
        rows.append(("", "calibrated; give resamples to see what its errors do"))
    remarks = {"wigner_negativity": _negativity_verdict(fit)}
    if state is not None:
        remarks["fidelity"] = f"to {printable(state.label)}"
    for name, title in _TITLES.items():
        if name == "fidelity" and state is None:
            continue
        value = float(np.asarray(function_of_rho(name, state)[0](fit.solution.rho)))
        text = f"{value:.4f}"
        parts = []
        if resamples:
            interval = interval_of(fit, name, level, state, resamples, seed)
            text += f"   {level:.0%} interval {interval.low:.4f} to {interval.high:.4f}"
            parts = _rows_of_parts(value, interval)
        if name in remarks:
            text += f"   ({remarks[name]})"
        rows += [(title, text), *parts]

    outcome = "converged" if fit.solution.converged else "NOT CONVERGED"
    optimum = "the optimum" if fit.estimator.rank is None else "a local optimum"
    rows += [
        ("-log-likelihood", f"{fit.negative_log_likelihood:.4f} a sample"),
        ("fit", str(fit.goodness)),
        ("solver", f"{outcome}, within {fit.solution.gap:.1g} nats of {optimum}"),
    ]
    return "\n".join([_heading(fit), *(f"{title:19}{text}" for title, text in rows)])


def _heading(fit: Fit) -> str:
    rank = "full rank" if fit.estimator.rank is None else f"rank {fit.estimator.rank} ASSUMED"
    if fit.estimator.rank == 1:
        rank += ": purity is not measured, and fidelity is that of the best pure state"
    method = fit.estimator.method.replace("_", " ").capitalize()
    return f"{method} from {fit.samples:,} samples, cutoff {fit.cutoff}, {rank}"


def _negativity_verdict(fit: Fit) -> str:
    trough = fit.trough
    if trough.margin <= 0:
        return str(trough)
    if fit.goodness.rejected:
        return f"{trough}, under a model that the data reject"
    return f"{trough}, if the rank is right" if fit.estimator.rank else str(trough)


def _cost_of_efficiency(rho: np.ndarray, state: StateLike | None) -> str:
    """A detector 1 % better than assumed gets the same data from ρ after a loss of 1 %."""
    name = "purity" if state is None else "fidelity"
    function, _ = function_of_rho(name, state)
    change = np.subtract(function(quantities.after_loss(rho, 0.01)), function(rho))
    return f"1 % more efficiency would move the {name} by {change:+.4f}"


def _rows_of_parts(value: float, interval: Interval) -> list[tuple[str, str]]:
    if interval.systematic is None:
        return []
    statistical, systematic = (
        f"{part.low - value:+.4f} to {part.high - value:+.4f}"
        for part in (interval.statistical, interval.systematic)
    )
    return [("", f"{'':9}statistical {statistical}, systematic {systematic}")]
