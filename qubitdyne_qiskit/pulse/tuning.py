"""Tools for tuning a pulse on a small model, which no solver or cutoff enters."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np
from scipy.optimize import least_squares

from .hamiltonians import FrameChange, Pulse

TUNED_LEVELS = 16
"""Pulses are tuned for photon numbers below this, the low ones most."""

_DIFFERENCE = 1e-6


def level_weights(levels: int) -> np.ndarray:
    return np.exp(-np.arange(levels) / 4)


def fit_line(values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The offset and slope that best follow values[n, ...] over the photon number n."""
    flat = values.reshape(len(values), -1)
    line = np.polynomial.polynomial.polyfit(
        np.arange(len(flat)), flat, 1, w=level_weights(len(flat))
    )
    return line[0].reshape(values.shape[1:]), line[1].reshape(values.shape[1:])


def phases(amplitudes: np.ndarray) -> np.ndarray:
    return np.unwrap(np.angle(amplitudes), axis=0)


def sample_times(duration: float, steps: int) -> np.ndarray:
    """The times at which `evolve` needs the Hamiltonian."""
    return np.linspace(0, duration, 2 * steps + 1)


def evolve(
    apply: Callable[[int, np.ndarray], np.ndarray], start: np.ndarray, times: np.ndarray
) -> np.ndarray:
    """Runge-Kutta steps for many small systems at once; `apply(j, y)` is H(times[j])·y."""
    state, step = start.astype(complex), -1j * times[2]
    for j in range(0, len(times) - 1, 2):
        first = apply(j, state)
        second = apply(j + 1, state + step / 2 * first)
        third = apply(j + 1, state + step / 2 * second)
        fourth = apply(j + 2, state + step * third)
        state = state + step / 6 * (first + 2 * (second + third) + fourth)
    return state


def small_propagator(pulse: Pulse, cutoff: int) -> np.ndarray:
    hamiltonian = pulse.hamiltonian(cutoff)
    energies = hamiltonian.energies.ravel()
    fastest = abs(hamiltonian.at(sample_times(pulse.duration, 8))).sum(axis=2).max()
    times = sample_times(pulse.duration, 32 + int(12 * fastest * pulse.duration))
    matrices = hamiltonian.at(times)
    return evolve(lambda j, state: matrices[j] @ state, np.eye(len(energies)), times)


def match_frames(
    made: np.ndarray, ideal: np.ndarray, angle: float
) -> tuple[FrameChange, np.ndarray]:
    """The frame change that brings `made` closest to `ideal`, and the weighted errors that remain.

    Both hold the columns for a two-level qubit in g and the lowest photon numbers.
    """
    cutoff, scale = len(made) // 2, max(abs(angle), 0.02)
    # An error in g returns every round, so it counts for more than one in e.
    weights = np.sqrt(level_weights(made.shape[1])) / np.repeat([scale**2, scale], cutoff)[:, None]
    overlaps = (ideal.conj() * made * weights**2).sum(axis=1).reshape(2, cutoff)
    n, trials = np.arange(cutoff), np.linspace(-np.pi, np.pi, 256)
    cavity = trials[np.argmax(abs(overlaps @ np.exp(1j * np.outer(n, trials))).sum(axis=0))]
    for _ in range(4):  # Newton's method on the best of the trials
        turned = overlaps * np.exp(1j * cavity * n)
        common = np.angle(turned.sum(axis=1, keepdims=True))
        turned *= np.exp(-1j * common)
        sizes = abs(turned)
        centred = n - (sizes @ n / np.maximum(sizes.sum(axis=1), 1e-300))[:, None]
        cavity -= (turned.imag * centred).sum() / (turned.real * centred**2).sum()
    frame = FrameChange(float(cavity), float(common[0, 0] - common[1, 0]))
    made = np.exp(-1j * common[0, 0]) * frame.diagonal(2, cutoff)[:, None] * made
    return frame, (made - ideal) * weights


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
        trials = stacked(knobs[:, None] + _DIFFERENCE * np.eye(len(knobs), len(knobs) + 1))
        return (trials[:, :-1] - trials[:, -1:]) / _DIFFERENCE

    fit = least_squares(
        lambda knobs: stacked(knobs[:, None])[:, 0],
        guess,
        jacobian,
        method="lm",
        ftol=1e-3,
        xtol=1e-6,
        max_nfev=80,
    )
    return fit.x
