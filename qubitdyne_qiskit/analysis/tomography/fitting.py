"""`reconstruct`: choosing the detector's model, fitting, and checking the fit."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from dataclasses import replace
from functools import partial

import numpy as np
from scipy.special import pdtrc

from ..._support.progress import progress_bar
from ...model.checks import check_choice, check_integer, check_positive, read_only, warn
from ...model.hermitian import to_vector
from ...model.round_models import Noise, RoundModel
from ...model.states import filled_levels
from .detectors import LARGEST_CHOSEN_CUTOFF, MAX_TOMOGRAPHY_CUTOFF, Data, Detectors, listed_data
from .goodness import assess
from .lattice import lowest_levels
from .low_rank import low_rank_parameters, solve_low_rank
from .objectives import METHODS, Likelihood, Objective
from .observations import Observations
from .reconstruction import Reconstruction
from .solver import Solution, solve, uncertainty

_PILED_WEIGHT, _NOTICEABLE_SHOTS = 0.01, 10
_LEVELS_CHECKED = 8
_OUTLIER_CHANCE = 1e-4
_TYPICAL_ITERATIONS = 12


def reconstruct(
    records: Data | Iterable[Data],
    *,
    cutoff: int | None = None,
    noise: Noise | RoundModel | None = None,
    detector: str | None = None,
    efficiency: float | str | None = None,
    rank: int | None = None,
    method: str = "maximum_likelihood",
    tolerance: float = 0.01,
    max_iterations: int = 200,
) -> Reconstruction:
    """The cavity's density matrix, from homodyne data at several angles or from heterodyne data.

    Args:
        records: A `Record` or `Quadratures`, or any number of them.
        cutoff: Fock levels of the result, at most 100. The default is as many as the data call for.
        noise: The `Noise` or `Device` that the records were taken under. The default is their own.
        detector: "exact", the default for records, is the POVM of their rounds under the noise.
            "ideal" is ordinary homodyne or heterodyne detection of their values.
        efficiency: What the ideal detector compensates for. For records the default is 1, and
            "auto" computes it from the noise; `Quadratures` have their own.
        rank: The largest rank that the state is assumed to have; 1 declares it pure.
        method: "maximum_likelihood", or the paper's "least_squares" on the histograms.
        tolerance: How many nats short of the optimum the fit may stop. One standard deviation of
            a parameter is half a nat.
        max_iterations: After these the fit stops, and says that it has not converged.
    """
    data = listed_data(records)
    method = check_choice("method", method, METHODS)
    tolerance = check_positive("tolerance", tolerance)
    max_iterations = check_integer("max_iterations", max_iterations, 1, 100_000)
    if cutoff is not None:
        cutoff = check_integer("cutoff", cutoff, 2, MAX_TOMOGRAPHY_CUTOFF)
    if rank is not None:
        rank = check_integer("rank", rank, 1, cutoff or MAX_TOMOGRAPHY_CUTOFF)
    model = Detectors(data, noise, detector, efficiency)

    levels = cutoff or max(_chosen_cutoff(model), rank or 0)
    observations = model.observe(levels)
    objective = METHODS[method].of(observations)
    with progress_bar("Fit", _TYPICAL_ITERATIONS) as advance:
        solution = solve(objective, tolerance, max_iterations, advance)

    rank = None if rank == levels else rank
    refit = partial(_fit, rank=rank, tolerance=tolerance, max_iterations=max_iterations)
    parameters, covariance = uncertainty(objective, solution.rho)
    if rank is not None:
        solution = solve_low_rank(objective, solution.rho, rank, tolerance, max_iterations)
        parameters = low_rank_parameters(objective, solution.rho, rank)
    fit = Reconstruction(
        read_only(solution.rho),
        rank,
        solution.converged,
        solution.gap,
        assess(observations, solution.rho, parameters, covariance),
        method,
        model.description,
        observations,
        objective,
        refit,
    )
    _warn_of_doubts(fit, observations)
    return fit


def _chosen_cutoff(model: Detectors) -> int:
    """Raised while its top levels are in use, and more levels fit better by Akaike's criterion."""

    def fitted(objective: Objective) -> np.ndarray:
        return solve(objective, 0.1, 200).rho

    def score(objective: Objective, rho: np.ndarray) -> float:
        cost = objective.derivatives(objective.effects @ to_vector(rho))[0]
        return cost + uncertainty(objective, rho)[0]

    levels = model.likely_cutoff()
    objective = Likelihood.of(model.observe(levels))
    rho = fitted(objective)
    noticeable = min(_NOTICEABLE_SHOTS / objective.counts.sum(), _PILED_WEIGHT)
    while levels < LARGEST_CHOSEN_CUTOFF and _top_weight(rho) > noticeable:
        more = min(levels * 3 // 2, LARGEST_CHOSEN_CUTOFF)
        wide = Likelihood.of(model.observe(more))
        narrow = replace(wide, effects=lowest_levels(wide.effects, levels))
        rho = fitted(wide)
        if score(wide, rho) > score(narrow, fitted(narrow)) - 2:
            break
        levels = more
    return levels


def _fit(objective: Objective, rank: int | None, tolerance: float, max_iterations: int) -> Solution:
    solution = solve(objective, tolerance, max_iterations)
    if rank is None:
        return solution
    return solve_low_rank(objective, solution.rho, rank, tolerance, max_iterations)


def _top_weight(rho: np.ndarray) -> float:
    """In the last two levels, since a state of one parity leaves every other level empty."""
    return float(rho.diagonal().real[-2 if len(rho) > 6 else -1 :].sum())


def _warn_of_doubts(fit: Reconstruction, observations: Sequence[Observations]) -> None:
    if not fit.converged:
        warn(
            f"the fit has not converged, and may be {fit.gap:.2g} nats short of the optimum; "
            "raise max_iterations"
        )
    if (top := _top_weight(fit.rho)) > _PILED_WEIGHT:
        warn(
            f"{top:.1%} of the state is piled at the top of cutoff {fit.cutoff}; raise the cutoff, "
            "and check the scale of the values"
        )
    phases = [each.phases for each in observations if each.phases is not None]
    filled = filled_levels(fit.photon_distribution, 0.95)
    # Coherences whose distances from the diagonal add up to twice the angles look alike.
    angles = _useful_angles(np.concatenate(phases)) if len(phases) == len(observations) else np.inf
    if angles < (needed := max(filled, 3)):
        warn(
            f"too few angles: a state that fills {needed} Fock levels needs as many, spread "
            f"over pi, and these data are worth {angles}; other states may fit them equally well"
        )
    elif fit.rank is None and not _determine(observations, min(filled, _LEVELS_CHECKED)):
        warn(
            f"these measurements cannot tell all states of {filled} Fock levels apart, so others "
            "may fit equally well; use more rounds"
        )
    views = [view for each in observations for view in each.views]
    far = sum(int(view.counts[-1]) for view in views)
    allowed = sum(v.counts.sum() * v.bins.effects[-1] @ to_vector(fit.rho) for v in views)
    if far and pdtrc(far - 1, max(allowed, 0)) < _OUTLIER_CHANCE:
        warn(
            f"{far:,} of the samples lie far beyond the fitted state and pull it upwards; remove "
            "them if they are glitches or placeholders, or else raise the cutoff"
        )
    if fit.goodness.rejected:
        suspects = "the noise model, the efficiency, the scale, the phases and the cutoff"
        if fit.rank:
            suspects = f"the assumed rank, {suspects}"
        warn(f"the data reject the fit at the 0.1 % level; check {suspects}")


def _useful_angles(phases: np.ndarray) -> int:
    """The distinct ones modulo π; fewer if they leave a wide gap."""
    phases = np.sort(phases % np.pi)
    gaps = np.diff(phases, append=phases[0] + np.pi)
    return int(min((gaps > 1e-4).sum(), 2 * np.pi / gaps.max()))


def _determine(observations: Sequence[Observations], levels: int) -> bool:
    """Whether the effects span the operators on the lowest levels."""
    views = [view for each in observations for view in each.histograms]
    effects = np.concatenate([lowest_levels(view.bins.effects, levels) for view in views])
    return bool(np.linalg.matrix_rank(effects, rtol=1e-6) == levels**2)
