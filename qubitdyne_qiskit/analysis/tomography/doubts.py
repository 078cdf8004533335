"""Warnings about a fit that may not mean what it seems to."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
from scipy.special import pdtrc

from ...model.checks import warn
from ...model.round_models import Noise
from ...model.states import filled_levels
from ...records.record import Record
from .. import quantities
from ..calibration.suspects import suspect
from ..effect_vectors import lowest_levels
from ..measured_data import selection_by_mask
from .estimation import Fit, Solved
from .observations import Observations

PILED_WEIGHT = 0.01
_LEVELS_CHECKED = 8
_OUTLIER_CHANCE = 1e-4


def warn_of_doubts(fit: Fit) -> None:
    """One warning for each doubt, with what to do about it."""
    for doubt in (unconverged, _piled, _underdetermined, _outliers, _rejected):
        message = doubt(fit)
        if message:
            warn(message)


def unconverged(fit: Solved) -> str | None:
    """The warning for a fit that stopped short, if it did."""
    if fit.solution.converged:
        return None
    return (
        f"the fit has not converged, and may be {fit.solution.gap:.2g} nats short of the optimum; "
        "raise max_iterations"
    )


def _piled(fit: Fit) -> str | None:
    top = quantities.top_weight(fit.solution.rho)
    if top <= PILED_WEIGHT:
        return None
    return (
        f"{top:.1%} of the state is piled at the top of cutoff {fit.cutoff}; raise the cutoff, "
        "and check the scale of the values"
    )


def _underdetermined(fit: Fit) -> str | None:
    filled = filled_levels(quantities.photon_distribution(fit.solution.rho), 0.95)
    phases = [each.phases for each in fit.observations if each.phases is not None]
    if len(phases) == len(fit.observations):
        # Coherences whose distances from the diagonal add up to twice the angles look alike.
        angles = _useful_angles(np.concatenate(phases))
        needed = max(filled, 3)
        if angles < needed:
            return (
                f"too few angles: a state that fills {needed} Fock levels needs as many, spread "
                f"over pi, and these data are worth {angles}; other states may fit equally well"
            )
    if fit.estimator.rank or _determine(fit.observations, min(filled, _LEVELS_CHECKED)):
        return None
    return (
        f"these measurements cannot tell all states of {filled} Fock levels apart, so others "
        "may fit equally well; use more rounds"
    )


def _useful_angles(phases: np.ndarray) -> int:
    """The distinct ones modulo π; fewer if they leave a wide gap."""
    phases = np.sort(phases % np.pi)
    gaps = np.diff(phases, append=phases[0] + np.pi)
    return int(min((gaps > 1e-4).sum(), 2 * np.pi / gaps.max()))


def _determine(observations: Sequence[Observations], levels: int) -> bool:
    """Whether the effects span the operators on the lowest levels."""
    histograms = [histogram for each in observations for histogram in each.histograms]
    effects = np.concatenate([lowest_levels(each.bins.effects, levels) for each in histograms])
    return bool(np.linalg.matrix_rank(effects, rtol=1e-6) == levels**2)


def _outliers(fit: Fit) -> str | None:
    views = [view for each in fit.observations for view in each.views]
    far = sum(int(view.counts[-1]) for view in views)
    allowed = sum(view.expected(fit.solution.rho)[-1] for view in views)
    if not far or pdtrc(far - 1, allowed) >= _OUTLIER_CHANCE:
        return None
    return (
        f"{far:,} of the samples lie far beyond the fitted state and pull it upwards; remove "
        "them if they are glitches or placeholders, or else raise the cutoff"
    )


def _rejected(fit: Fit) -> str | None:
    if not fit.rejected:
        return None
    suspects = "the noise model, the efficiency, the scale, the phases and the cutoff"
    if fit.estimator.rank:
        suspects = f"the assumed rank, {suspects}"
    records = fit.detectors.records
    rejected = "the data reject the fit at the 0.1 % level"
    selected = selection_by_mask([each for each in fit.detectors.data if isinstance(each, Record)])
    likeliest = suspect(records, fit.solution.rho)
    if not likeliest:
        return f"{rejected}; check {suspects}{selected}"
    whose = "the noise's" if isinstance(records[0].noise, Noise) else "the nearest Noise's"
    return (
        f"{rejected}; of {whose} parameters, the likeliest cause is {likeliest}. See it with "
        f"plot.by_round, measure it with calibrate, and check {suspects}{selected}"
    )
