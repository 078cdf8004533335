"""The partial SWAP by tuning the qubit into resonance with the cavity."""

from __future__ import annotations

from dataclasses import dataclass
from functools import lru_cache
from typing import Any

import numpy as np
from scipy.optimize import brentq, minimize_scalar

from ..model.interactions import Round, partial_swap
from .devices import Device, hertz, seconds
from .hamiltonians import TWO_PI, FrameChange, Hamiltonian, Pulse, Step
from .tuning import match_frames, one_by_one, small_propagator, tune

_TUNED_LEVELS = 9


@dataclass(frozen=True, kw_only=True)
class FluxDevice(Device):
    """H = Δ(t)|e⟩⟨e| + g(aσ₊ + a†σ₋). The coupling stays on at the idle detuning.

    Attributes:
        coupling: g/2π.
        idle_detuning: The qubit's frequency minus the cavity's, between pulses.
        edge_time: The rise, and the fall, of the flux pulse.
    """

    kind = "flux"
    interaction = "partial_swap"
    turns_with_theta = True

    coupling: float = hertz()
    idle_detuning: float = hertz()
    edge_time: float = seconds(2e-9)

    def __post_init__(self) -> None:
        super().__post_init__()
        self._check_frequencies("coupling", "idle_detuning")
        self._check_times(edge_time=1e-7)
        if not 5 * self.coupling <= abs(self.idle_detuning) <= 1000 * self.coupling:
            raise ValueError("idle_detuning must be 5 to 1000 times a positive coupling in size")

    @property
    def max_angle(self) -> float:
        return _strongest(self.without_decoherence())[1]

    def _doublet_shift(self, excitations: np.ndarray) -> np.ndarray:
        """How far the coupling pushes the qubit-like state of each doublet."""
        half = self.idle_detuning / 2
        return TWO_PI * (np.sign(half) * np.sqrt(half**2 + self.coupling**2 * excitations) - half)

    def _shifts(self, n: np.ndarray) -> np.ndarray:
        excited = self._doublet_shift(n + 1) - self._doublet_shift(np.ones(1))
        return np.array([-self._doublet_shift(n), excited])

    def _interaction(self, setting: Round) -> tuple[Step, ...]:
        return _calibrate(self, setting.interaction.angle)

    def _interaction_time(self, setting: Round) -> float:
        return abs(setting.interaction.angle) / (TWO_PI * self.coupling) + 1.5 * self.edge_time


@dataclass(frozen=True)
class FluxPulse(Pulse):
    """Cosine edges around a flat top of length `top`, `depth` times the way to resonance."""

    device: FluxDevice
    depth: float
    top: float
    name = "flux pulse"

    @property
    def duration(self) -> float:  # type: ignore[override]
        return 2 * self.device.edge_time + self.top

    def excursion(self, time: Any) -> Any:
        """The change of the qubit's frequency, in hertz."""
        rise = np.minimum(np.minimum(time, self.duration - time) / self.device.edge_time, 1)
        return -self.device.idle_detuning * self.depth * np.sin(np.pi / 2 * rise) ** 2

    def hamiltonian(self, cutoff: int) -> Hamiltonian:
        """In the eigenbasis of the idle system, which is what is prepared and read out."""
        device, n = self.device, np.arange(1, cutoff)
        mixing = np.arctan(2 * device.coupling * np.sqrt(n) / device.idle_detuning) / 2
        bare_excited = np.zeros((cutoff, 2 * cutoff))  # ⟨e, n| in that basis
        bare_excited[n - 1, cutoff + n - 1], bare_excited[n - 1, n] = (
            np.cos(mixing),
            -np.sin(mixing),
        )
        bare_excited[-1, -1] = 1
        energies = device._energies(cutoff)
        energies[1] += TWO_PI * device.idle_detuning + device._doublet_shift(np.ones(1))
        return Hamiltonian(energies, [(np.pi * bare_excited.T @ bare_excited, self.excursion)])

    def waveforms(self, times: np.ndarray) -> dict[str, np.ndarray]:
        return {"flux": self.excursion(times)}


def _plain_pulse(device: FluxDevice, strength: float) -> FluxPulse:
    """The edges alone already swap, so up to 1 it is the depth that grows, and then the top."""
    return FluxPulse(device, min(strength, 1), max(strength - 1, 0) / (TWO_PI * device.coupling))


def _angle(device: FluxDevice, strength: float) -> float:
    column = small_propagator(_plain_pulse(device, strength), 2)[:, 1]
    return float(np.arctan2(abs(column[2]), abs(column[1])))


@lru_cache(maxsize=32)
def _strongest(device: FluxDevice) -> tuple[float, float]:
    best = minimize_scalar(lambda s: -_angle(device, s), bounds=(1, 1.1 + np.pi / 2))
    return float(best.x), float(-best.fun)


@lru_cache(maxsize=4096)
def _calibrate(device: FluxDevice, angle: float) -> tuple[Step, ...]:
    if abs(angle) < 1e-9:
        return (FrameChange(),)
    strength = brentq(lambda s: _angle(device, s) - abs(angle), 0, _strongest(device)[0], xtol=1e-8)
    pulse = _plain_pulse(device, strength)
    ideal = partial_swap(angle, _TUNED_LEVELS)[:, :_TUNED_LEVELS]

    def compare(trial: FluxPulse) -> tuple[FrameChange, np.ndarray]:
        return match_frames(small_propagator(trial, _TUNED_LEVELS)[:, :_TUNED_LEVELS], ideal, angle)

    def varied(knobs: np.ndarray) -> FluxPulse:
        overshoot, length = knobs.tolist()
        return FluxPulse(device, 1 + overshoot / 100, abs(length) / (TWO_PI * device.coupling))

    if pulse.top:
        # The edges, all on one side of resonance, act as a Kerr term; an overshoot undoes it.
        pulse = varied(
            tune(one_by_one(lambda k: compare(varied(k))[1]), np.array([0, strength - 1]), 1e-4)
        )
    return pulse, compare(pulse)[0]
