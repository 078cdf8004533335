"""Tuning by finite differences, with many trial pulses evolved side by side."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np
from scipy.optimize import least_squares

from ..swap_errors import SwapMatch, SwapTarget
from ..tuning import DIFFERENCE


def sample_times(duration: float, steps: int) -> np.ndarray:
    """The times at which `evolve` needs the Hamiltonian."""
    return np.linspace(0, duration, 2 * steps + 1)


def evolve(
    apply: Callable[[int, np.ndarray], np.ndarray], start: np.ndarray, times: np.ndarray
) -> np.ndarray:
    """Runge-Kutta steps of dy/dt = −iHy for many small systems; `apply(j, y)` is H(times[j])·y."""
    state = start.astype(complex)
    step = -1j * times[2]
    for j in range(0, len(times) - 1, 2):
        first = apply(j, state)
        second = apply(j + 1, state + step / 2 * first)
        third = apply(j + 1, state + step / 2 * second)
        fourth = apply(j + 2, state + step * third)
        state = state + step / 6 * (first + 2 * (second + third) + fourth)
    return state


def match_swap(made: np.ndarray, angle: float) -> SwapMatch:
    """Compare a two-level qubit's amplitudes [level·cutoff + n, start] with the partial SWAP."""
    level, n, start = np.indices((2, len(made) // 2, made.shape[1])).reshape(3, -1)
    return SwapTarget(angle, level, n, start, max(angle, 0.02), 4.0).match(made.ravel())


def one_by_one(errors: Callable[[np.ndarray], np.ndarray]) -> Callable[[np.ndarray], np.ndarray]:
    """Errors of one set of knobs, in the form that `tune` takes."""
    return lambda trials: np.stack([errors(trial) for trial in trials.T], axis=-1)


def tune(
    errors: Callable[[np.ndarray], np.ndarray], guess: np.ndarray, restraint: float
) -> np.ndarray:
    """The knobs that minimise |errors|² + restraint²·|knobs − guess|².

    `errors` takes knobs of shape (knobs, trials) and returns complex numbers, (..., trials).
    """

    def stacked(knobs: np.ndarray) -> np.ndarray:
        values = errors(knobs).reshape(-1, knobs.shape[1])
        return np.vstack([values.real, values.imag, restraint * (knobs - guess[:, None])])

    def jacobian(knobs: np.ndarray) -> np.ndarray:
        trials = stacked(knobs[:, None] + DIFFERENCE * np.eye(len(knobs), len(knobs) + 1))
        return (trials[:, :-1] - trials[:, -1:]) / DIFFERENCE

    fit = least_squares(
        lambda knobs: stacked(knobs[:, None])[:, 0],
        guess,
        jacobian,
        method="lm",
        ftol=1e-3,
        xtol=1e-6,
        max_nfev=80,
    )
    return np.asarray(fit.x)
