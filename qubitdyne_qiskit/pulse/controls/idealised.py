"""What idealised devices share: smooth waveforms, tuned by finite differences for a perfect clock.

Records and device files that name no electronics mean these pulses, so their tuning is fixed.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy.optimize import least_squares

from ..devices.parameters import TWO_PI, DeviceParameters
from .hamiltonians import Pulse, Step
from .lines import CAVITY, EF, QUBIT, Kind, Waveform, raised_cosine
from .qubit_pulses import (
    BEFORE_READOUT,
    HARMONICS,
    Comparison,
    Controls,
    Mismatch,
    PulseSeries,
    QubitTarget,
)
from .tuning import DIFFERENCE, TUNED_LEVELS, SwapMatch, SwapTarget

_STEPS = 160
# Turning too far and coming back cancels the dispersive phase gathered on the way.
_OVERSHOOT = -8.0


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
    """Errors of one set of parameters, in the form that `tune` takes."""
    return lambda trials: np.stack([errors(trial) for trial in trials.T], axis=-1)


def tune(
    errors: Callable[[np.ndarray], np.ndarray], guess: np.ndarray, regularisation: float
) -> np.ndarray:
    """The x that minimises |errors(x)|² + regularisation²·|x − guess|².

    `errors` takes the shape (parameters, trials) and returns complex numbers, (..., trials).
    """

    def stacked(parameters: np.ndarray) -> np.ndarray:
        values = errors(parameters).reshape(-1, parameters.shape[1])
        return np.vstack([values.real, values.imag, regularisation * (parameters - guess[:, None])])

    def jacobian(parameters: np.ndarray) -> np.ndarray:
        trials = stacked(
            parameters[:, None] + DIFFERENCE * np.eye(len(parameters), len(parameters) + 1)
        )
        return (trials[:, :-1] - trials[:, -1:]) / DIFFERENCE

    fit = least_squares(
        lambda parameters: stacked(parameters[:, None])[:, 0],
        guess,
        jacobian,
        method="lm",
        ftol=1e-3,
        xtol=1e-6,
        max_nfev=80,
    )
    return np.asarray(fit.x)


@dataclass(frozen=True)
class SmoothWaveform(Waveform):
    """A function of time, which no clock and no filter changes."""

    length: float

    @property
    def duration(self) -> float:
        return self.length


@dataclass(frozen=True)
class CosineSeries(SmoothWaveform):
    """Ω(t)·length is a raised cosine times Σ_k series[k]·cos(kπt/length)."""

    series: tuple[complex, ...]

    def arriving(self, times: np.ndarray, line_time: float) -> np.ndarray:
        return _harmonics(times / self.length, len(self.series)) @ self.series / self.length


@dataclass(frozen=True)
class Nudge(SmoothWaveform):
    """A raised cosine on the cavity's line, which displaces it by `alpha`."""

    alpha: complex

    def arriving(self, times: np.ndarray, line_time: float) -> np.ndarray:
        return 1j * self.alpha * raised_cosine(times / self.length) / self.length

    def area(self, times: np.ndarray, line_time: float) -> np.ndarray:
        fraction = times / self.length
        return 1j * self.alpha * (fraction - np.sin(TWO_PI * fraction) / TWO_PI)


def _harmonics(fractions: np.ndarray, count: int) -> np.ndarray:
    return raised_cosine(fractions)[:, None] * np.cos(np.pi * np.outer(fractions, range(count)))


def plain_rotation(device: DeviceParameters, area: complex, name: str = "rotation") -> Pulse:
    """A raised cosine that turns by |area| about the axis of its phase."""
    waveform = CosineSeries(device.rotation_time, (abs(area),))
    return Pulse.on(QUBIT, waveform, name, float(np.angle(area)))


class IdealisedControls(Controls[Kind]):
    """Smooth pulses in place of sampled ones. It goes before a kind's own `Controls`."""

    def series(self, target: QubitTarget, photons: int) -> PulseSeries:
        return _SmoothSeries(self.device, target, max(photons, TUNED_LEVELS))

    def rotation(self, angle: float, axis: float) -> Pulse:
        return plain_rotation(self.device, angle * np.exp(1j * axis))

    def displacement(self, alpha: complex) -> tuple[Step, ...]:
        return (Pulse.on(CAVITY, Nudge(self.device.rotation_time, alpha), "displacement"),)


class _SmoothSeries(PulseSeries):
    """The series as a function of time."""

    def fit(self, compare: Comparison, guess: np.ndarray | None) -> np.ndarray:
        if guess is None:
            guess = np.zeros(2 * HARMONICS)
            guess[:2] = self.target.area, _OVERSHOOT if self.target is BEFORE_READOUT else 0.0
        return tune(lambda trials: compare(self._made(trials)).errors, guess, regularisation=2e-3)

    def pulse(self, parameters: np.ndarray) -> Pulse:
        series = parameters[:HARMONICS] + 1j * parameters[HARMONICS:]
        waveform = CosineSeries(self.device.rotation_time, tuple(series.tolist()))
        return Pulse.on(self.target.line, waveform, self.target.name)

    def mismatch(self, compare: Comparison, parameters: np.ndarray) -> Mismatch:
        return compare(self._made(parameters[:, None]))

    def _made(self, parameters: np.ndarray) -> np.ndarray:
        """The amplitudes that a `Comparison` takes, from parameters with a trial a column."""
        device = self.device
        line = self.target.line
        length = device.rotation_time
        times = sample_times(length, _STEPS)
        harmonics = _harmonics(times / length, HARMONICS) / length
        energies = device.energies(self.photons)[:, None, :, None]
        # ⟨l + 1|H|l⟩ = Ω·√(l + 1)/2, turning at the beat between the line and that transition.
        elements = np.sqrt(np.arange(1, device.levels)) / 2
        ladder = elements * np.exp(1j * np.outer(times, np.diff(line.beat(device))))
        inputs = np.eye(device.levels)[:, [0, 2 if line is EF else 1], None, None]
        rabi = harmonics @ (parameters[:HARMONICS] + 1j * parameters[HARMONICS:])
        up = ladder[:, :, None, None, None] * rabi[:, None, None, None, :]

        def apply(j: int, state: np.ndarray) -> np.ndarray:
            result = energies * state
            result[1:] += up[j] * state[:-1]
            result[:-1] += up[j].conj() * state[1:]
            return result

        return evolve(apply, inputs * np.ones((self.photons, parameters.shape[1])), times)
