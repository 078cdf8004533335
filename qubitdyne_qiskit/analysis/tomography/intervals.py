"""Confidence intervals, from a quantity's values on the bootstrap's fits and on the refits."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from functools import partial
from typing import NamedTuple, Self, TypeAlias

import numpy as np
from numpy.typing import ArrayLike
from scipy.special import ndtri

from ..._support.display import with_doubts
from ..._support.progress import progress_bar
from ...model.checks import check_choice, check_integer, check_real, check_seed
from .. import quantities
from ..measurement.data import check_drift
from .fits import Fit
from .profile import fidelity_ends

MAX_RESAMPLES = 100_000
REFITTED_DEVIATIONS = (1.0, 1.5, 2.0, 2.5, 3.0, 3.5, 4.0)

Value: TypeAlias = float | np.ndarray


class Quantity(NamedTuple):
    """A real function of ρ, and the limits of its values; `ket` if it is the fidelity to that."""

    function: Callable[[np.ndarray], ArrayLike]
    limits: tuple[float, float] = (-np.inf, np.inf)
    ket: np.ndarray | None = None


OF_ONE_CAVITY = {
    "purity": Quantity(quantities.purity, (0, 1)),
    "mean_photons": Quantity(quantities.mean_photons, (0, np.inf)),
    "photon_distribution": Quantity(quantities.photon_distribution, (0, 1)),
    "parity": Quantity(quantities.parity, (-1, 1)),
    "wigner_negativity": Quantity(quantities.wigner_negativity, (0, np.inf)),
}


class _Ends(NamedTuple):
    low: Value
    high: Value


class Interval(_Ends):
    """The ends of a confidence interval, as a named tuple; arrays, for a quantity that is one.

    Attributes:
        low: The lower end.
        high: The upper end.
        doubts: Those of the fit.

    Example:
        >>> rng = np.random.default_rng(1)
        >>> vacuum = qd.Quadratures(rng.normal(0, 0.5**0.5, 3000), np.arange(3000) % 3 * np.pi / 3)
        >>> interval = qd.reconstruct(vacuum, cutoff=3).interval("parity", resamples=20)
        >>> low, high = interval
        >>> 0.9 < low < high, interval.statistical == interval, interval.systematic
        (True, True, None)
    """

    doubts: tuple[str, ...] = ()
    _statistical: Interval | None = None
    _systematic: Interval | None = None

    def __new__(
        cls, low: Value, high: Value, *, parts: tuple[Interval, Interval] | None = None
    ) -> Self:
        interval = super().__new__(cls, low, high)
        if parts:
            interval._statistical, interval._systematic = parts
        return interval

    @property
    def statistical(self) -> Interval:
        """The interval from shot noise alone."""
        return self._statistical or self

    @property
    def systematic(self) -> Interval | None:
        """That from a calibration's errors and misfit, and any drift; `None` if there are none."""
        return self._systematic

    def __repr__(self) -> str:
        return with_doubts(super().__repr__(), self.doubts)


def fidelity_to(factor: np.ndarray) -> Quantity:
    """To the state FF†, with F cut to the fit's levels and not renormalised."""
    ket = factor[:, 0] if factor.shape[1] == 1 else None
    return Quantity(partial(quantities.fidelity_to_factor, factor=factor), (0, 1), ket)


def chosen_quantity(
    given: str | Callable[[np.ndarray], ArrayLike],
    named: Mapping[str, Quantity],
    factor: np.ndarray | None,
) -> Quantity:
    """The user's own function, one of `named`, or "fidelity" to the state with this factor."""
    if callable(given):
        return Quantity(given)
    name = check_choice("quantity", given, ["fidelity", *named])
    if name in named:
        return named[name]
    if factor is None:
        raise ValueError("the interval of a fidelity needs state=")
    return fidelity_to(factor)


def check_level(level: object) -> float:
    """The share of experiments whose interval should hold the true value."""
    return check_real("level", level, 0.01, 0.9999)


def fewest_resamples(level: float) -> int:
    """One for each tail beyond the interval."""
    return round(2 / (1 - level))


def interval_of(
    fit: Fit, quantity: Quantity, level: float, resamples: int, seed: int, drift: float = 0.0
) -> Interval:
    """`Reconstruction.interval`, for one cavity or two."""
    function, limits, ket = quantity
    level = check_level(level)
    drift = check_drift(drift)
    needed = fewest_resamples(level)
    if check_integer("resamples", resamples, 2, MAX_RESAMPLES) < needed:
        raise ValueError(f"level {level:g} needs {needed} resamples or more, got {resamples}")
    fits = fit.bootstrap(resamples, check_seed(seed)).copy()
    refits = fit.refits(deviations_refitted(level))
    resampled = []
    with progress_bar("Interval", resamples) as advance:
        for rho in fits:
            resampled.append(function(rho))
            advance(1)
    refitted = [[function(each.rho.copy()) for each in pair] for pair in refits]
    estimate = np.asarray(function(fit.solution.rho.copy()))
    values = np.array(resampled)
    ends = None if ket is None else fidelity_ends(fit, ket, values, level, seed)
    allowance = abs(function(fit.after_loss(drift)) - estimate) if drift else 0.0
    if misfit := fit.measurement.misfit:  # times the quantity's spread in one shot
        allowance = allowance + misfit * np.sqrt(fit.measurement.shots) * values.std(axis=0, ddof=1)
    interval = confidence_interval(
        estimate, values, np.array(refitted), level, limits, ends, allowance
    )
    interval.doubts = fit.doubts
    return interval


def deviations_refitted(level: float) -> float:
    """How far to move the detector for this level; to a half, so that levels share their refits."""
    return min(REFITTED_DEVIATIONS, key=lambda each: abs(each - _deviations(level)))


def _deviations(level: float) -> float:
    return float(ndtri((1 + level) / 2))


def confidence_interval(
    estimate: np.ndarray,
    resampled: np.ndarray,
    refitted: np.ndarray,
    level: float,
    limits: tuple[float, float],
    ends: tuple[float, float] | None = None,
    allowance: Value = 0.0,
) -> Interval:
    """The statistical and the systematic part, added in quadrature on each side.

    The statistical part is the basic bootstrap interval: 2·estimate − the quantiles of `resampled`.

    A detector that is z standard deviations off gives the value that the refit at z gives, however
    far from linear that is. The systematic part therefore reaches, on each side,
    √(Σ_j shift_j²), where shift_j is how far error j can move the value towards that side.

    Args:
        estimate: The quantity's value; any shape.
        resampled: Its values on the bootstrap's fits, along the first axis.
        refitted: Its values on the refits at `deviations_refitted(level)`, with leading axes of
            shape (errors, 2).
        level: The share of experiments whose interval should hold the true value.
        limits: The values that the quantity can have.
        ends: The statistical part, where a better one than the bootstrap's is known.
        allowance: For what has a limit and no distribution, as drift and misfit have. It is added
            as it is.
    """

    def within_limits(low: np.ndarray, high: np.ndarray) -> Interval:
        ends = np.clip([low, high], *limits)
        return Interval(*(ends if ends.ndim > 1 else ends.tolist()))

    shares = [(1 + level) / 2, 0.5, (1 - level) / 2]
    low, centre, high = 2 * estimate - np.quantile(resampled, shares, axis=0, method="weibull")
    # Correcting the bias can carry the centre past a limit, which would squeeze the interval shut.
    overshoot = centre - np.clip(centre, *limits)
    low = low - overshoot
    centre = centre - overshoot
    high = high - overshoot
    if ends is not None:
        low, high = ends
        centre = np.clip(centre, low, high)
    statistical = within_limits(low, high)
    if not len(refitted) and not np.any(allowance):
        return statistical

    shifts = np.reshape(refitted, (-1, 2, *estimate.shape)) - estimate
    shifts = shifts * _deviations(level) / deviations_refitted(level)
    down = np.linalg.norm(np.minimum(shifts.min(axis=1), 0), axis=0)
    up = np.linalg.norm(np.maximum(shifts.max(axis=1), 0), axis=0)
    systematic = within_limits(estimate - down - allowance, estimate + up + allowance)
    whole = within_limits(
        centre - np.hypot(centre - low, down) - allowance,
        centre + np.hypot(high - centre, up) + allowance,
    )
    return Interval(*whole, parts=(statistical, systematic))
