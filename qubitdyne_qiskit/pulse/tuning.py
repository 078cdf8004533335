"""Tools for tuning a pulse on a small model, which no solver or cutoff of the user's enters."""

from __future__ import annotations

from collections.abc import Callable
from typing import TypeAlias

import numpy as np

from .device_parameters import TWO_PI, DeviceParameters
from .waveforms import Held

TUNED_LEVELS = 16
"""Pulses are tuned for photon numbers below this, the low ones most."""

DIFFERENCE = 1e-6
"""The step of a finite difference."""

_HEADROOM = 0.97
_OVERDRIVE_WEIGHT = 10

Linearised: TypeAlias = Callable[[np.ndarray], tuple[np.ndarray, Callable[[], np.ndarray]]]
"""From knobs to complex errors, and a function for their slopes, shape (errors, knobs)."""


def level_weights(levels: int) -> np.ndarray:
    """exp(−n/4), by which an error at n photons counts."""
    return np.exp(-np.arange(levels) / 4)


def fit_line(values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The offset and slope that best follow values[n, ...] over the photon number n."""
    flat = values.reshape(len(values), -1)
    n = np.arange(len(flat))
    offset, slope = np.polynomial.polynomial.polyfit(n, flat, 1, w=level_weights(len(n)))
    return offset.reshape(values.shape[1:]), slope.reshape(values.shape[1:])


def phases(amplitudes: np.ndarray) -> np.ndarray:
    """The phases of amplitudes[n, ...], continuous in n."""
    return np.unwrap(np.angle(amplitudes), axis=0)


def step_areas(device: DeviceParameters, shapes: np.ndarray, count: int, steps: int) -> np.ndarray:
    """For samples (shapes, driven), the area that arrives in each step, shape (shapes, steps)."""
    waveforms = [Held.of(shape, count, device.sample_time) for shape in shapes]
    edges = np.linspace(0, waveforms[0].duration, steps + 1)
    return np.diff([waveform.area(edges, device.line_time) for waveform in waveforms])


def overdrive(
    samples: np.ndarray, shapes: np.ndarray, largest_hertz: float | None
) -> tuple[np.ndarray, np.ndarray]:
    """Errors that keep a pulse within its line's limit: the excess of each sample that is too near.

    Args:
        samples: In radians a second.
        shapes: What each knob adds to them, shape (knobs, samples).
        largest_hertz: The limit.

    Returns:
        The weighted errors, and their slopes, shape (errors, knobs).
    """
    largest = TWO_PI * (largest_hertz or np.inf)
    over = np.flatnonzero(abs(samples) > _HEADROOM * largest)
    outward = (shapes[:, over] * np.exp(-1j * np.angle(samples[over]))).real.T
    excess = abs(samples[over]) / largest - _HEADROOM
    return _OVERDRIVE_WEIGHT * excess, _OVERDRIVE_WEIGHT * outward / largest


def least_squares(
    errors: Linearised,
    guess: np.ndarray,
    restraint: float | np.ndarray,
    *,
    centre: np.ndarray | None = None,
    tolerance: float = 1e-3,
    most_steps: int = 40,
    harmless: float = 0.0,
) -> np.ndarray:
    """The knobs that minimise |errors|² + |restraint·(knobs − centre)|², by Levenberg-Marquardt.

    It stops when a step gains less than the share `tolerance`, or |errors| is below `harmless`.
    `centre` is `guess` by default.
    """
    middle = guess if centre is None else centre
    stiffness = np.broadcast_to(restraint, guess.shape) ** 2

    def cost_of(values: np.ndarray, knobs: np.ndarray) -> float:
        return float(np.vdot(values, values).real + stiffness @ (knobs - middle) ** 2)

    knobs = guess
    values, find_slopes = errors(knobs)
    cost = cost_of(values, knobs)
    damping = 0.0
    for _ in range(most_steps):
        slopes = find_slopes()
        curvature = (slopes.conj().T @ slopes).real + np.diag(stiffness)
        gradient = (slopes.conj().T @ values).real + stiffness * (knobs - middle)
        for _ in range(12):
            damped = curvature + damping * np.eye(len(knobs))
            trial = knobs - np.linalg.solve(damped, gradient)
            trial_values, trial_slopes = errors(trial)
            trial_cost = cost_of(trial_values, trial)
            if trial_cost <= cost:
                break
            damping = max(5 * damping, 1e-7 * curvature.diagonal().mean())
        else:
            break
        settled = cost - trial_cost <= tolerance * cost
        knobs = trial
        values = trial_values
        find_slopes = trial_slopes
        cost = trial_cost
        damping /= 4
        if settled or np.linalg.norm(values) < harmless:
            break
    return knobs
