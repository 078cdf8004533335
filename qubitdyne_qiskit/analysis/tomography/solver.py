"""Minimising a convex objective over density matrices.

It stops on the bound f(ρ) − min f ≤ tr(Gρ) − λ_min(G), where G is the gradient, which holds for any
convex f and owes nothing to how ρ was found.
"""

from __future__ import annotations

import itertools
from contextlib import nullcontext
from dataclasses import dataclass

import numpy as np

from ..._support.progress import Advance
from ..._support.threads import single_threaded
from ...model.hermitian import to_matrix, to_vector
from .interior_point import hessian_of, interior_steps, sandwich
from .objectives import Objective
from .quasi_newton import quasi_newton_steps

# The bound cannot be computed more finely than this many nats for each sample.
_RESOLUTION = 1e-9
_ENTRIES_WORTH_THREADS = 2_000_000


@dataclass(frozen=True, eq=False)
class Solution:
    """A state, and how many nats above the minimum it can be at most."""

    rho: np.ndarray
    gap: float
    converged: bool


def solve(
    objective: Objective, tolerance: float, max_iterations: int, advance: Advance = lambda _: None
) -> Solution:
    """Quick quasi-Newton steps, and the interior-point method if those do not get there."""
    effects, cutoff = objective.effects, objective.cutoff
    tolerance = max(tolerance, _RESOLUTION * objective.counts.sum())
    # The quick steps may take about as long as the sure ones would.
    quick = itertools.islice(quasi_newton_steps(objective), 8 + cutoff**2 // 32)
    steps = itertools.chain(quick, interior_steps(objective, tolerance))
    best, best_gap = np.eye(cutoff, dtype=complex), np.inf
    with single_threaded() if effects.size < _ENTRIES_WORTH_THREADS else nullcontext():
        for rho in itertools.islice(steps, max_iterations):
            probabilities = effects @ to_vector(rho)
            slope = objective.derivatives(probabilities)[1]
            gap = max(slope @ probabilities - np.linalg.eigvalsh(to_matrix(slope @ effects))[0], 0)
            if gap < best_gap:
                best, best_gap = rho, gap
            if gap <= tolerance:
                break
            advance(1)
    best = (best + best.conj().T) / (2 * np.trace(best).real)
    return Solution(best, float(best_gap), bool(best_gap <= tolerance))


def uncertainty(objective: Objective, rho: np.ndarray) -> tuple[float, np.ndarray]:
    """How many degrees of freedom the fit takes from the data, and roughly its covariance.

    The first is the trace of its response to them. A direction counts for less than one where
    positivity holds it back, and for nothing where the data do not fix it.
    """
    probabilities = objective.effects @ to_vector(rho)
    _, slope, curvature = objective.derivatives(probabilities)
    sizes, vectors = np.linalg.eigh(to_matrix(slope @ objective.effects))
    dual = (vectors * (sizes - sizes[0])) @ vectors.conj().T
    sizes, vectors = np.linalg.eigh(rho)
    inverse = (vectors / np.maximum(sizes, 1e-9)) @ vectors.conj().T
    hessian = hessian_of(objective.effects, curvature)
    # The identity keeps unfixed directions within the set of states.
    stiffness = sandwich(inverse, dual) + sandwich(dual, inverse) + np.eye(rho.size)
    covariance = np.linalg.inv(hessian + stiffness)
    return max(float(np.vdot(covariance, hessian)) - 1, 0.0), covariance
