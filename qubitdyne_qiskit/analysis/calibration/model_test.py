"""Whether the calibrated model fits the probes at all."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy.special import chdtrc

from ..._support.progress import progress_bar
from ..._support.threads import single_threaded
from .coordinates import AMPLITUDE, Coordinates, error_fields
from .count_residuals import Residuals, residuals_of, span, stacked, without
from .dense_maps import levels_in_use
from .maximising import Priors
from .runs import Family
from .suspects import NOTICEABLE_SLOPE, Suspect, in_words, ranked_suspects

REJECTION_LEVEL = 1e-3


@dataclass(frozen=True)
class ModelTest:
    """A test of a calibration against its probes, on the counts of 1s and of pairs of 1s.

    Attributes:
        p_value: The chance of so bad a fit if the model is true; NaN if the data allow no test.
        chi_squared: Of all the counts, once what the fitted parameters can mend is taken out.
        degrees_of_freedom: Its mean if the model is true.
        suspect: The parameter that would best mend the fit, in words, if there is one.
        worst_record: The name of the record that fits least well.
    """

    p_value: float
    chi_squared: float
    degrees_of_freedom: int
    suspect: str | None
    worst_record: str

    @property
    def rejected(self) -> bool:
        """Whether the p-value is below 0.1 %."""
        return self.p_value < REJECTION_LEVEL

    def __str__(self) -> str:
        if math.isnan(self.p_value):
            return "not tested, since the records have too few shots or rounds"
        verdict = "REJECTED" if self.rejected else "not rejected"
        return (
            f"{verdict}: p = {self.p_value:.2g}, chi² = {self.chi_squared:.0f} for "
            f"{self.degrees_of_freedom} degrees of freedom"
        )


def judge_model(
    families: Sequence[Family],
    fitted: Coordinates,
    best: np.ndarray,
    priors: Priors,
    progress: bool | None,
) -> tuple[ModelTest, list[Suspect]]:
    """Two independent χ² tests, of which the worse counts: p = 1 − (1 − min(p₁, p₂))².

    The residuals are first freed of the directions in which the fitted parameters move them, which
    makes both tests exact for many shots, wherever the fit has stopped. The first test takes the
    few directions of the parameters that were held or known, where a likely fault has all its
    effect. The second takes all the rest.

    Returns:
        The test, and the parameters that might mend the fit, likeliest first.
    """
    noise = fitted.noise_at(best)
    amplitude = fitted.amplitude_at(best)
    every = Coordinates(noise, [*fitted.fields, *error_fields(noise), AMPLITUDE])
    x = every.vector(noise, amplitude)
    found: list[Residuals] = []
    with single_threaded(), progress_bar("Testing the fit", len(families), progress) as advance:
        for family in families:
            cutoff, _ = levels_in_use(family, noise, amplitude)
            found += residuals_of(family, every, x, cutoff)
            advance(1)

    # A value known from elsewhere is one more measurement, with a residual of its own.
    is_fitted = np.isin(every.names, fitted.names)
    prior_slopes = np.zeros((len(priors.names), len(every)))
    prior_slopes[:, is_fitted] = priors.rows
    misses, slopes = stacked(found)
    misses = np.append(misses, priors.targets - priors.rows @ best)
    slopes = np.vstack([slopes, prior_slopes])
    alone = np.eye(len(priors.names), len(misses), len(misses) - len(priors.names)).T

    mended = span(slopes[:, is_fitted], 1.0)
    misses = without(mended, misses)
    held = np.where(is_fitted, 0.0, without(mended, slopes))
    known = without(mended, alone)
    likely = span(np.hstack([held / NOTICEABLE_SLOPE, known * NOTICEABLE_SLOPE]), 1.0)

    total = float(misses @ misses)
    freedom = len(misses) - mended.shape[1]
    directed = float(np.sum((likely.T @ misses) ** 2))
    parts = [(likely.shape[1], directed), (freedom - likely.shape[1], max(total - directed, 0.0))]
    p_values = [float(chdtrc(count, value)) for count, value in parts if count > 0]
    least = min(p_values, default=math.nan)
    p_value = least * (2 - least) if len(p_values) == 2 else least

    suspects = ranked_suspects(misses, held, every, x) + _doubted(misses, known, priors, fitted)
    suspects.sort(key=lambda each: -abs(each.sigmas))
    return ModelTest(p_value, total, freedom, in_words(suspects), _worst(found, misses)), suspects


def _doubted(
    misses: np.ndarray, known: np.ndarray, priors: Priors, fitted: Coordinates
) -> list[Suspect]:
    """Each known value that the data can check, as a suspect."""
    suspects = []
    for name, direction in zip(priors.names, known.T, strict=True):
        entry = fitted.entries[fitted.names.index(name)]
        size = np.linalg.norm(direction)
        if size * NOTICEABLE_SLOPE > 1:
            too_large = float(direction @ misses / size)
            suspects.append(Suspect(entry.field, too_large if entry.is_rate else -too_large))
    return suspects


def _worst(found: Sequence[Residuals], misses: np.ndarray) -> str:
    """The run whose χ² is the most standard deviations above its count of statistics."""
    ends = np.cumsum([len(each.misses) for each in found])
    parts = np.split(misses, ends)[:-1]
    excess = [(part @ part - len(part)) / math.sqrt(2 * max(len(part), 1)) for part in parts]
    return found[int(np.argmax(excess))].label
