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
from .interior_point import interior_steps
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
    tolerance = max(tolerance, _RESOLUTION * objective.samples)
    # The quick steps may take about as long as the sure ones would.
    quick = itertools.islice(quasi_newton_steps(objective), 8 + objective.cutoff**2 // 32)
    steps = itertools.chain(quick, interior_steps(objective, tolerance))
    best = np.eye(objective.cutoff, dtype=complex)
    best_gap = np.inf
    small = objective.effects.size < _ENTRIES_WORTH_THREADS
    with single_threaded() if small else nullcontext():
        for rho in itertools.islice(steps, max_iterations):
            gap = _gap(objective, rho)
            if gap < best_gap:
                best = rho
                best_gap = gap
            if gap <= tolerance:
                break
            advance(1)
    best = (best + best.conj().T) / (2 * np.trace(best).real)
    return Solution(best, best_gap, best_gap <= tolerance)


def _gap(objective: Objective, rho: np.ndarray) -> float:
    """tr(Gρ) − λ_min(G)."""
    probabilities = objective.probabilities(rho)
    _, slope, _ = objective.derivatives(probabilities)
    lowest = np.linalg.eigvalsh(objective.operator(slope))[0]
    return max(float(slope @ probabilities - lowest), 0.0)
