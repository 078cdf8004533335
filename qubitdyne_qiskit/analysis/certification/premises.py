"""What a bound assumes, and what the data say against it.

The tests here fit states to the data. They can withhold a bound, and never raise one.
"""

from __future__ import annotations

import re
from typing import NamedTuple

from ...model.checks import warn
from ..measurement.diagnostics import LARGEST_MISFIT, SIGNIFICANCE, chance_of
from ..measurement.model import Measurement
from ..measurement.observations import Outcomes
from ..tomography.cutoffs import BestFit
from ..tomography.fits import Estimator
from ..tomography.objectives import Likelihood
from ..tomography.one_cavity import CavityFit
from .concentration import Risk
from .witnesses import Bound

_NOTICEABLE_WEIGHT = 1e-4
_TOLERANCE = 0.2  # nats, of a gain that must reach 7 to count
_LONG_NUMBER = re.compile(r"\d+\.\d{6,}(e[-+]\d+)?")
_LIKELIEST = Estimator("maximum_likelihood", None, tolerance=0.01, max_iterations=200)

INDEPENDENT_SHOTS = (
    "independent shots of one state, with the settings interleaved in time, and their number and "
    "the target fixed beforehand"
)


class Finding(NamedTuple):
    """A bound, with what a certificate says beside it.

    Attributes:
        refutation: Why the data contradict an assumption, if they do. The bound is then void.
    """

    bound: Bound
    shots: int
    shots_set_aside: int
    max_photons: int
    assumptions: list[str]
    refutation: str | None


def risk_of(measurement: Measurement, confidence: float, drift: float = 0.0) -> Risk:
    """With all that the detector may be off by."""
    risk = Risk.of(confidence, calibrated=measurement.errors > 0)
    return risk._replace(drift=drift, misfit=measurement.misfit)


def detector_premise(description: str, errors: int) -> str:
    """The assumption on the detector's model, in words."""
    if not errors:
        short = _LONG_NUMBER.sub(lambda number: f"{float(number[0]):.4g}", description)
        return f"the detector is exactly as stated: {short}. Overstated losses raise the bound"
    return (
        "the detector is as calibrated, and has drifted no more than is allowed for. The "
        "calibration's errors are normal, are small enough for their effects to add, and were "
        "found without these shots. Its model misses no more of this state than of the probes"
    )


def wider(levels: int) -> int:
    """The levels on which the assumed ones are tested."""
    return levels + min(max(levels // 2, 4), 12)


def refutation(measurement: Measurement, wide: Outcomes, levels: int, tests: int = 1) -> str | None:
    """Why one cavity's data allow no bound on these levels, or None if they allow one."""
    if measurement.misfit > LARGEST_MISFIT:
        return (
            f"the calibration's misfit of {measurement.misfit:.2g} is too large to allow for, as "
            f"the limit is {LARGEST_MISFIT}; mend what its probes show, and calibrate again"
        )
    return excess_photons(wide, levels, tests, measurement.misfit)


def excess_photons(wide: Outcomes, levels: int, tests: int = 1, misfit: float = 0.0) -> str | None:
    """A likelihood-ratio test of the assumed `levels` against all those of `wide`.

    Args:
        wide: The data, with effects on more levels.
        levels: Those that the bound assumes.
        tests: How many such tests share the chance of a false alarm.
        misfit: The calibration's, which may explain some of the gain.
    """
    if wide.levels <= levels:
        return None
    wide_fit = BestFit.of(Likelihood.pooled(wide), _TOLERANCE)
    narrow_fit = BestFit.of(wide_fit.likelihood.within(levels), _TOLERANCE)
    gain = max(narrow_fit.misfit - wide_fit.misfit, 0.0)
    # A parameter that positivity holds back counts as less than one, but can gain as much.
    freedom = 2 * max(wide_fit.parameters - narrow_fit.parameters, 0.0) + 2
    if chance_of(2 * gain, freedom, wide.shots * misfit**2) > SIGNIFICANCE / tests:
        return None
    return (
        f"the data show more than the {levels - 1} photons that the bound assumes: more levels "
        f"fit them better by {gain:,.0f} nats. Raise max_photons, or check the detector's model"
    )


def no_state_fits(measurement: Measurement, seen: Outcomes, tests: int = 1) -> str | None:
    """Tomography's test of whether any state at all explains one cavity's data."""
    fit = CavityFit(measurement, [seen], _LIKELIEST)
    if not fit.rejected or (fit.goodness.p_value or 0.0) > SIGNIFICANCE / tests:
        return None
    return (
        f"no state of up to {seen.levels - 1} photons explains the data under the detector's "
        "model; calibrate the detector, or raise max_photons"
    )


def check_target_within(levels: int, beyond: float) -> None:
    """Warn if the target, with this weight beyond the levels, breaks the assumption itself."""
    if beyond >= _NOTICEABLE_WEIGHT:
        warn(
            f"the target itself has {beyond:.2g} of its weight beyond the {levels - 1} photons "
            "that the bound assumes; raise max_photons"
        )
