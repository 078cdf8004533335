"""Whether the fitted state and the detector's model could have given the data."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy.special import chdtrc

from ...model.hermitian import to_vector
from .observations import Histogram, Moments, Observations

SIGNIFICANCE = 1e-3
_FEWEST_EXPECTED = 10
_FEWEST_SHOTS_FOR_DECAY = 2000  # its statistics are skewed, and not normal before this


@dataclass(frozen=True, repr=False)
class Goodness:
    """Tests of a fit. A p-value is `None` where there are too few data for its test.

    Attributes:
        chi_squared: Pearson's, over the histograms, with bins merged to expect 10 counts or more.
        degrees_of_freedom: The bins, less what the fit took.
        histogram_p_value: Of that χ².
        decay_p_value: For records under the exact detector, a test that the signal decays from
            round to round as the model says. It sees a wrong cavity loss that J alone cannot.
    """

    chi_squared: float
    degrees_of_freedom: float
    histogram_p_value: float | None
    decay_p_value: float | None

    @property
    def p_value(self) -> float | None:
        """Both tests together, by Bonferroni's rule."""
        known = [p for p in (self.histogram_p_value, self.decay_p_value) if p is not None]
        return min(len(known) * min(known), 1.0) if known else None

    @property
    def rejected(self) -> bool:
        """Whether the p-value is below 0.001."""
        return self.p_value is not None and self.p_value < SIGNIFICANCE

    def __repr__(self) -> str:
        if self.p_value is None:
            return "too few samples to test the fit"
        parts = ["REJECTED by the data" if self.rejected else "consistent with the data"]
        if self.histogram_p_value is not None:
            parts.append(
                f"chi² {self.chi_squared:.0f} for {self.degrees_of_freedom:.0f} degrees of "
                f"freedom, {_shown(self.histogram_p_value)}"
            )
        if self.decay_p_value is not None:
            parts.append(f"signal's decay {_shown(self.decay_p_value)}")
        return "; ".join(parts)


def _shown(p_value: float) -> str:
    return f"p = {p_value:.2g}" if p_value > 1e-12 else "p < 1e-12"


def assess(
    observations: Sequence[Observations], rho: np.ndarray, parameters: float, covariance: np.ndarray
) -> Goodness:
    state = to_vector(rho)
    tests = [_pearson(view, state) for each in observations for view in each.views]
    chi_squared, free = np.sum(tests, axis=0) - [0, parameters]
    moments = [each.moments for each in observations if each.moments is not None]
    return Goodness(
        float(chi_squared),
        float(max(free, 0)),
        float(chdtrc(free, chi_squared)) if free >= 3 else None,
        _decay_p_value(moments, state, covariance),
    )


def _pearson(histogram: Histogram, state: np.ndarray) -> tuple[float, int]:
    expected = histogram.counts.sum() * np.maximum(histogram.bins.effects @ state, 0)
    starts, gathered = [0], 0.0
    for index, count in enumerate(expected.tolist()):
        gathered += count
        if gathered >= _FEWEST_EXPECTED:
            starts.append(index + 1)
            gathered = 0.0
    starts = starts[:-1] or [0]  # the last group takes what is left over
    expected, seen = (np.add.reduceat(each, starts) for each in (expected, histogram.counts))
    return float(((seen - expected) ** 2 / expected).sum()), len(starts) - 1


def _decay_p_value(
    moments: Sequence[Moments], state: np.ndarray, covariance: np.ndarray
) -> float | None:
    statistic, free = 0.0, 0
    for size in {len(each.observed) for each in moments}:
        alike = [each for each in moments if len(each.observed) == size]
        if sum(each.shots for each in alike) < _FEWEST_SHOTS_FOR_DECAY:
            continue
        effects = np.sum([each.effects for each in alike], axis=0)
        residual = np.sum([each.observed for each in alike], axis=0) - effects @ state
        # After a few strong rounds the prediction also rests on parts of ρ that J hardly fixes.
        effects -= np.outer(effects @ state, np.eye(round(len(state) ** 0.5)))
        spread = (
            np.sum([each.covariance for each in alike], axis=0) + effects @ covariance @ effects.T
        )
        variances, axes = np.linalg.eigh(spread)
        varying = variances > 1e-9 * max(variances[-1], 1e-9)
        statistic += ((residual @ axes)[varying] ** 2 / variances[varying]).sum()
        free += varying.sum()
    return float(chdtrc(free, statistic)) if free else None
