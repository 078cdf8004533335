"""Fitting the state of one cavity: checking the request, and choosing the cutoff."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from ...model.checks import check_integer
from ...model.round_models import NoiseLike
from ..calibration.efficiency import Estimate
from ..effect_vectors import lowest_levels
from ..measured_data import Data
from ..quantities import top_weight
from .detectors import LARGEST_CHOSEN_CUTOFF, MAX_TOMOGRAPHY_CUTOFF, Detectors
from .doubts import PILED_WEIGHT, warn_of_doubts
from .estimation import Estimator, Fit
from .objectives import Likelihood, Objective
from .sensitivity import Sensitivity
from .solver import solve

_NOTICEABLE_SHOTS = 10
_NOTICEABLE_UNDER_A_DEVICE = 1e-3
_CLEARLY_BETTER = 2.0  # nats


def fit_cavity(
    data: Sequence[Data],
    cutoff: int | None,
    noise: NoiseLike | None,
    detector: str | None,
    efficiency: float | str | Estimate | None,
    estimator: Estimator,
) -> Fit:
    """Check the request, fit, and warn of what may mislead."""
    if cutoff is not None:
        cutoff = check_integer("cutoff", cutoff, 2, MAX_TOMOGRAPHY_CUTOFF)
    estimator = estimator.checked(cutoff or MAX_TOMOGRAPHY_CUTOFF)
    detectors = Detectors(data, noise, detector, efficiency)
    cutoff = cutoff or max(_chosen_cutoff(detectors), estimator.rank or 0)
    fit = Fit(detectors, cutoff, estimator.checked(cutoff))
    warn_of_doubts(fit)
    return fit


def _chosen_cutoff(detectors: Detectors) -> int:
    """As many levels as the data call for.

    A device's rounds would be solved anew at every cutoff that is tried. Its nearest `Noise`
    therefore chooses, and the device only adds levels if it puts clearly more weight at the top.
    """
    levels = detectors.likely_cutoff()
    samples = sum(map(len, detectors.data))
    noticeable = min(_NOTICEABLE_SHOTS / samples, PILED_WEIGHT)
    if stand_in := detectors.at_gate_level():
        levels = _raised(levels, stand_in, noticeable)
        clearly_more = 2 * top_weight(_rough_state(stand_in, levels)) + _NOTICEABLE_UNDER_A_DEVICE
        noticeable = min(noticeable + clearly_more, PILED_WEIGHT)
    return _raised(levels, detectors, noticeable)


def _raised(levels: int, detectors: Detectors, noticeable: float) -> int:
    """While the top levels hold a noticeable weight, and more fit better by Akaike's criterion."""
    rho = _rough_state(detectors, levels)
    while levels < LARGEST_CHOSEN_CUTOFF and top_weight(rho) > noticeable:
        more = min(levels * 3 // 2, LARGEST_CHOSEN_CUTOFF)
        # Likelihoods can be compared on the same bins only.
        wide = Likelihood.of(detectors.observe(more))
        narrow = replace(wide, effects=lowest_levels(wide.effects, levels))
        rho = _rough_fit(wide)
        if _akaike(wide, rho) > _akaike(narrow, _rough_fit(narrow)) - _CLEARLY_BETTER:
            break
        levels = more
    return levels


def _rough_state(detectors: Detectors, levels: int) -> np.ndarray:
    return _rough_fit(Likelihood.of(detectors.observe(levels)))


def _rough_fit(likelihood: Objective) -> np.ndarray:
    return solve(likelihood, tolerance=0.1, max_iterations=200).rho


def _akaike(likelihood: Objective, rho: np.ndarray) -> float:
    """−log-likelihood + parameters."""
    return likelihood.value(rho) + Sensitivity.at(likelihood, rho).parameters
