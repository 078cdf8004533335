"""What a line carries over time: held samples behind a filter, or a smooth function."""

from __future__ import annotations

import math
from abc import ABC, abstractmethod
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from .device_parameters import TWO_PI, DeviceParameters


class Waveform(ABC):
    """A complex amplitude in radians a second, from time 0 to `duration`.

    Waveforms are frozen values, so that equal pulses are solved once.
    """

    @property
    @abstractmethod
    def duration(self) -> float: ...

    @property
    def pieces(self) -> int:
        """It is smooth within each of this many equal stretches."""
        return 1

    @abstractmethod
    def arriving(self, times: np.ndarray, line_time: float) -> np.ndarray:
        """The amplitude that reaches the machine, through a line of time constant `line_time`."""

    def area(self, times: np.ndarray, line_time: float) -> np.ndarray:
        """The integral of `arriving` from 0. Only the cavity's line needs it."""
        raise NotImplementedError


@dataclass(frozen=True)
class Held(Waveform):
    """Samples s_k, each held for `dt`, and then filtered: τ dy/dt = s − y, from y = 0.

    Within sample k that is y = s_k + (y_k − s_k) exp(−(t − k·dt)/τ), where y_k is y at its start.
    """

    packed: bytes
    dt: float

    @staticmethod
    def of(driven: np.ndarray, count: int, dt: float) -> Held:
        """The samples `driven`, and zeros after them up to `count`."""
        samples = np.zeros(count, complex)
        samples[: len(driven)] = driven
        return Held(samples.tobytes(), dt)

    @cached_property
    def samples(self) -> np.ndarray:
        return np.frombuffer(self.packed, complex)

    @property
    def duration(self) -> float:
        return float(f"{self.pieces * self.dt:.12g}")

    @property
    def pieces(self) -> int:
        return len(self.samples)

    def arriving(self, times: np.ndarray, line_time: float) -> np.ndarray:
        index = self._index(times)
        held = self.samples[index]
        if not line_time:
            return held
        behind = self._at_starts(line_time)[index] - held
        return held + behind * np.exp(-(times - index * self.dt) / line_time)

    def area(self, times: np.ndarray, line_time: float) -> np.ndarray:
        """∫y = ∫s − τy."""
        index = self._index(times)
        of_earlier = self.dt * (np.cumsum(self.samples) - self.samples)[index]
        of_held = of_earlier + self.samples[index] * (times - index * self.dt)
        return of_held - line_time * self.arriving(times, line_time)

    def clipped(self, largest_hertz: float | None) -> Held:
        """What a generator with this largest amplitude makes of it."""
        excess = np.maximum(abs(self.samples) / (TWO_PI * (largest_hertz or np.inf)), 1)
        return Held((self.samples / excess).tobytes(), self.dt) if excess.max() > 1 else self

    def _index(self, times: np.ndarray) -> np.ndarray:
        return np.minimum((times / self.dt).astype(int), self.pieces - 1)

    @cached_property
    def _starts(self) -> dict[float, np.ndarray]:
        return {}

    def _at_starts(self, line_time: float) -> np.ndarray:
        """y_k = (1 − r) Σ_{j<k} r^(k−1−j) s_j, with r = exp(−dt/τ)."""
        if line_time not in self._starts:
            kept = math.exp(-self.dt / line_time)
            remembered = min(self.pieces, math.ceil(36 * line_time / self.dt))
            response = np.append(0.0, (1 - kept) * kept ** np.arange(remembered))
            self._starts[line_time] = np.convolve(self.samples, response)[: self.pieces]
        return self._starts[line_time]


def driven_fractions(device: DeviceParameters, count: int) -> np.ndarray:
    """For a pulse of `count` samples, the middles of those before its settling, from 0 to 1."""
    driven = count - device.settling_samples
    return (np.arange(driven) + 0.5) / driven


def raised_cosine(fraction: np.ndarray) -> np.ndarray:
    """A window on [0, 1] whose mean is 1."""
    return 2 * np.sin(np.pi * fraction) ** 2
