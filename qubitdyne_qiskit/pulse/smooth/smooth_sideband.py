"""A smooth comb with one tone for each photon number, which leaves the Kerr phase alone."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property, lru_cache

import numpy as np
from scipy.interpolate import CubicSpline, PPoly

from ...model.interactions import Interaction
from ..controls import Swap
from ..device_kinds import SidebandParameters
from ..events import FrameChange
from ..hamiltonians import Pulse
from ..lines import SIDEBAND, stark_shift
from ..qubit_pulses import TunedPulse
from ..tuning import fit_line, level_weights
from ..waveforms import Waveform, raised_cosine
from .smooth_qubit import SmoothControls, basis_rotation, f_to_e
from .smooth_tuning import evolve, sample_times, tune


class SmoothSidebandControls(SmoothControls[SidebandParameters]):
    remedy = (
        "make comb_time four or more periods of chi_f, lengthen rotation_time or raise tones; or "
        "give the device a sample_rate, for a comb that also undoes the Kerr phase"
    )

    @property
    def max_angle(self) -> float:
        return self.device.comb_reach

    def swap(self, angle: float, steps: int, window_time: float) -> Swap:
        return _calibrate(self.device, angle)

    def interaction_time(self, interaction: Interaction) -> float:
        return self.device.comb_time + self.device.rotation_time

    def basis_rotation(self) -> TunedPulse:
        return basis_rotation(self.device, self.device.tones + 1, True)

    def readout_rotation(self, theta: float) -> tuple[FrameChange, Pulse]:
        # The comb has undone the rotation's input phases already, tone by tone.
        return FrameChange(qubit=-theta), self.basis_rotation().pulse


def _tones(fractions: np.ndarray, rates: np.ndarray, turns: np.ndarray) -> np.ndarray:
    """Ω before the chirp, from each tone's mean rate and its phase advance over the pulse.

    `rates` and `turns` have the shape (..., tones), and the result (times, ...).
    """
    waves = np.exp(-1j * np.multiply.outer(fractions - 0.5, turns))
    return (raised_cosine(fractions) * (rates * waves).sum(axis=-1).T).T


@dataclass(frozen=True)
class _Comb(Waveform):
    """Raised-cosine tones, each with a complex area and a detuning in radians over the pulse."""

    device: SidebandParameters
    areas: tuple[complex, ...]
    detunings: tuple[float, ...]

    @property
    def duration(self) -> float:
        return self.device.comb_time

    @cached_property
    def _turns(self) -> np.ndarray:
        return self.device.resonances() * self.duration + self.detunings

    def _unchirped(self, times: np.ndarray) -> np.ndarray:
        return _tones(times / self.duration, np.array(self.areas) / self.duration, self._turns)

    @cached_property
    def stark_phase(self) -> PPoly:
        """The integral of the Stark shift, as a function of time."""
        times = np.linspace(0, self.duration, 8001)
        return CubicSpline(times, stark_shift(self.device, self._unchirped(times))).antiderivative()

    def arriving(self, times: np.ndarray, line_time: float) -> np.ndarray:
        """Ω(t), chirped to follow the Stark shift that it causes."""
        return self._unchirped(times) * np.exp(-1j * self.stark_phase(times))


@lru_cache(maxsize=4096)
def _calibrate(device: SidebandParameters, angle: float) -> Swap:
    """Tune each tone's area, phase and detuning against all the others' off-resonant drive."""
    tones = device.tones
    duration = device.comb_time
    energies = device.energies(tones + 1)
    n = np.arange(1, tones + 1)
    mapping = f_to_e(device, tones + 1)
    rotation = basis_rotation(device, tones + 1, True)
    resonances = device.resonances()
    times = sample_times(duration, 64 + int(np.ptp(resonances) * duration))
    to_resonant_frame = np.sqrt(n) * np.exp(1j * np.outer(times - duration / 2, resonances))

    # The tones' phases also undo those that the two qubit pulses will add.
    later = mapping.input_phases[:tones] + rotation.input_phases[:tones]
    idle_turn = float(fit_line(-energies[0] * duration)[1])
    free = np.pi / 2 - later + (energies[2, :-1] + energies[0, 1:]) * duration / 2
    free += idle_turn * (n - 1)
    ideal = np.array([np.cos(angle * np.sqrt(n)), -1j * np.sin(angle * np.sqrt(n))])
    scale = max(angle, 1e-6)
    # A phase error in g returns every round, so it counts for more than one in f.
    weights = np.array([1 / scale**2, 1 / scale])[:, None] * np.sqrt(level_weights(tones))

    def settings(knobs: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The tones' areas and detunings, and the cavity's turn, for knobs (knobs, trials)."""
        size, phase, detuning = knobs[:-1].reshape(3, tones, -1)
        return angle * size * np.exp(1j * (phase + free[:, None])), detuning, knobs[-1] * scale**2

    def errors(knobs: np.ndarray) -> np.ndarray:
        areas, detunings, turn = settings(knobs)
        comb = _tones(times / duration, areas.T / duration, resonances * duration + detunings.T)
        drive = to_resonant_frame[..., None] * comb[:, None]
        exchange = np.stack([drive.conj(), drive], axis=1)
        start = np.array([1, 0])[:, None, None] * np.ones_like(areas)
        made = evolve(lambda j, state: exchange[j] * state[::-1], start, times)
        made[1] *= np.exp(-1j * free)[:, None]
        made *= np.exp(-1j * turn * np.array([n, n - 1])[..., None])
        return (made - ideal[..., None]) * weights[..., None]

    guess = np.concatenate([np.ones(tones), np.zeros(2 * tones + 1)])
    worth_tuning = angle > 1e-4
    knobs = tune(errors, guess, restraint=3e-3) if worth_tuning else guess
    areas, detunings, turn = settings(knobs[:, None])
    comb = _Comb(device, tuple(areas[:, 0].tolist()), tuple(detunings[:, 0].tolist()))
    steps = (
        Pulse.on(SIDEBAND, comb, "sideband comb"),
        FrameChange(qubit=float(comb.stark_phase(duration))),
        mapping.pulse,
        FrameChange(cavity=-float(turn[0] + idle_turn + mapping.turns[0])),
    )
    return Swap(steps, float(np.linalg.norm(errors(knobs[:, None]))) if worth_tuning else 0.0)
