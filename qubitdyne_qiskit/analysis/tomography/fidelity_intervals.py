"""The interval of the fidelity to a pure state, from the profile likelihood.

Near a pure state, positivity pulls the fit's fidelity down and narrows its scatter, and a bootstrap
about the fit sees only part of either. The profile σ(F), the likeliest state of each fidelity F,
mends both ends:

- The lower end is the F at which σ(F) is z²/2 nats less likely than the fit.
- That rule would fail at the upper end, where the fit gains many nats over a pure truth by chance.
  Instead, data are simulated from a σ(F) near that end, and the end lies as far above the fit as
  their fits fall below that F.
"""

from __future__ import annotations

import numpy as np
from scipy.special import ndtri

from ..._support.progress import progress_bar
from .estimation import Solved
from .objectives import Likelihood
from .priced_fits import priced_fit

_MOST_PRICES = 10
_SMALLEST_SCATTER = 1e-6
# The bootstrap's own upper end falls short near a pure state, so the simulation starts beyond it.
_BEYOND_THE_BOOTSTRAP = 1.5


def fidelity_ends(
    fit: Solved, ket: np.ndarray, resampled: np.ndarray, level: float, seed: int
) -> tuple[float, float] | None:
    """For the shot noise; `None` unless the fit is the likeliest of any rank.

    Args:
        fit: The fit.
        ket: What the fidelity is to, cut to the fit's levels.
        resampled: The fidelities of the bootstrap's fits. As many are simulated.
        level: The share of experiments whose interval should hold the true value.
        seed: For the simulation.
    """
    is_likeliest = fit.estimator.rank is None and isinstance(fit.objective, Likelihood)
    if not (is_likeliest and ket.any()):
        return None
    ket = np.pad(ket, (0, len(fit.solution.rho) - len(ket)))
    projector = np.outer(ket, ket.conj())
    estimate = _mean(projector, fit.solution.rho)
    deviations = float(ndtri((1 + level) / 2))
    price = deviations / max(float(resampled.std()), _SMALLEST_SCATTER)
    low = _lower_end(fit, projector, deviations**2 / 2, price)

    def shortfall(fidelities: np.ndarray, truth: float) -> float:
        return truth - float(np.quantile(fidelities, (1 - level) / 2, method="weibull"))

    first_guess = estimate + _BEYOND_THE_BOOTSTRAP * max(shortfall(resampled, estimate), 0.0)
    near_the_end = _profile_state(fit, projector, first_guess, price)
    simulated = [_mean(projector, rho) for rho in _fits_to(near_the_end, fit, len(resampled), seed)]
    high = estimate + shortfall(np.array(simulated), _mean(projector, near_the_end))
    return low, max(high, estimate)


def _mean(operator: np.ndarray, rho: np.ndarray) -> float:
    return float(np.vdot(operator, rho).real)


def _lower_end(fit: Solved, projector: np.ndarray, nats: float, price: float) -> float:
    """The profile is convex, and has the slope −price at each priced fit.

    Every such tangent therefore reaches `nats` beyond the end, and the nearest one is taken.
    """
    least = fit.objective.value(fit.solution.rho)
    end = 0.0
    for _ in range(_MOST_PRICES):
        rho = priced_fit(fit.objective, projector, price).rho
        lost = max(fit.objective.value(rho) - least, 1e-3 * nats)
        end = max(end, _mean(projector, rho) - (nats - lost) / price)
        if abs(np.log(lost / nats)) < 0.15:
            break
        price *= float(np.clip((nats / lost) ** 0.4, 1 / 4, 4))
    return end


def _profile_state(fit: Solved, projector: np.ndarray, fidelity: float, price: float) -> np.ndarray:
    """σ(F), as a mixture of the two priced fits around it; at most the state itself."""
    below = fit.solution.rho
    above = projector / np.trace(projector).real
    if fidelity >= _mean(projector, above):
        return above
    for step in range(_MOST_PRICES):
        rho = priced_fit(fit.objective, projector, -price * 2.0**step).rho
        if _mean(projector, rho) > fidelity:
            above = rho
            break
        below = rho
    share = (fidelity - _mean(projector, below)) / _mean(projector, above - below)
    return (1 - share) * below + share * above


def _fits_to(rho: np.ndarray, fit: Solved, count: int, seed: int) -> list[np.ndarray]:
    """Fits to data that are drawn from ρ, with the real data's settings and shots."""
    rng = np.random.default_rng(seed)
    fits = []
    with progress_bar("Fidelity's upper end", count) as advance:
        for _ in range(count):
            fits.append(fit.estimator(fit.simulated(rho, rng)).rho)
            advance(1)
    return fits
