"""The partial SWAP by a comb of |g, n+1⟩ ↔ |f, n⟩ tones, and then a pulse from f to e."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property, lru_cache
from typing import Any

import numpy as np
from scipy.interpolate import CubicSpline

from ..model.checks import check_integer, check_real
from ..model.interactions import Round
from ..model.operators import annihilation
from .devices import Device, hertz, seconds
from .hamiltonians import TWO_PI, FrameChange, Hamiltonian, Pulse, Step, raised_cosine, transition
from .qubit_pulses import TunedPulse, basis_rotation, f_to_e
from .tuning import evolve, fit_line, level_weights, sample_times, tune

_MAX_TONES = 47
_MAX_PERIODS = 32


@dataclass(frozen=True, kw_only=True)
class SidebandDevice(Device):
    """H = −χ_e n|e⟩⟨e| − χ_f n|f⟩⟨f| − s|Ω(t)|²|f⟩⟨f| + Ω(t) a|f⟩⟨g| + adjoint.

    Attributes:
        chi_e: The cavity's frequency falls by this with the transmon in e.
        chi_f: Likewise in f; it is the spacing of the tones.
        anharmonicity: The e-f frequency minus the g-e one.
        comb_time: The length of the comb, a few periods of `chi_f`.
        tones: One for each photon number from 1 up to this.
        max_drive: The largest peak Ω/2π of one tone.
        stark_coefficient: s, in hertz of shift for each hertz squared of Ω/2π.
    """

    kind = "sideband"
    interaction = "sideband"
    _levels = 3

    chi_e: float = hertz()
    chi_f: float = hertz()
    anharmonicity: float = hertz()
    comb_time: float = seconds()
    tones: int = 15
    max_drive: float = hertz(250e3)
    stark_coefficient: float = 0.0

    def __post_init__(self) -> None:
        super().__post_init__()
        self._check_frequencies("chi_e", "chi_f", "anharmonicity", "max_drive")
        self._check_times(comb_time=_MAX_PERIODS / abs(self.chi_f))
        self._set("tones", check_integer("tones", self.tones, 1, _MAX_TONES))
        self._set("stark_coefficient", check_real("stark_coefficient", self.stark_coefficient))
        if self.comb_time * abs(self.chi_f) < 1:
            raise ValueError(
                "comb_time must be at least 1/chi_f, or the tones cannot be told apart"
            )

    @property
    def max_angle(self) -> float:
        return np.pi * abs(self.max_drive) * self.comb_time

    @property
    def _anharmonicity(self) -> float:
        return TWO_PI * self.anharmonicity

    def _shifts(self, n: np.ndarray) -> np.ndarray:
        return -TWO_PI * np.outer([0, self.chi_e, self.chi_f], n)

    def _basis_rotation(self) -> TunedPulse:
        return basis_rotation(self, self.tones + 1, True)

    def _interaction(self, setting: Round) -> tuple[Step, ...]:
        return _calibrate(self, setting.interaction.angle)

    def _interaction_time(self, setting: Round) -> float:
        return self.comb_time + self.rotation_time


def _resonances(device: SidebandDevice) -> np.ndarray:
    energies = device._energies(device.tones + 1)
    return energies[2, :-1] - energies[0, 1:]


def _comb(fraction: Any, rates: np.ndarray, turns: np.ndarray) -> Any:
    """Ω before the chirp, from each tone's mean rate and its phase advance over the pulse."""
    waves = np.exp(-1j * np.multiply.outer(fraction - 0.5, turns))
    return (raised_cosine(fraction) * (rates * waves).sum(axis=-1).T).T


@dataclass(frozen=True)
class CombPulse(Pulse):
    """Raised-cosine tones, each with a complex area and a detuning in radians over the pulse."""

    device: SidebandDevice
    areas: tuple[complex, ...]
    detunings: tuple[float, ...]
    name = "sideband comb"

    @property
    def duration(self) -> float:  # type: ignore[override]
        return self.device.comb_time

    @cached_property
    def _tones(self) -> tuple[np.ndarray, np.ndarray]:
        turns = _resonances(self.device) * self.duration + self.detunings
        return np.array(self.areas) / self.duration, turns

    def _unchirped(self, time: Any) -> Any:
        return _comb(time / self.duration, *self._tones)

    def stark_shift(self, time: Any) -> Any:
        return -self.device.stark_coefficient / TWO_PI * abs(self._unchirped(time)) ** 2

    @cached_property
    def stark_phase(self) -> Any:
        times = np.linspace(0, self.duration, 8001)
        return CubicSpline(times, self.stark_shift(times)).antiderivative()

    def drive(self, time: Any) -> Any:
        """Ω(t), chirped to follow the Stark shift that it causes."""
        return self._unchirped(time) * np.exp(-1j * self.stark_phase(time))

    def hamiltonian(self, cutoff: int) -> Hamiltonian:
        terms: list[Any] = [
            (transition(3, 2, 0, annihilation(cutoff)), self.drive),
            (transition(3, 2, 2, np.eye(cutoff)) / 2, self.stark_shift),
        ]
        return Hamiltonian(self.device._energies(cutoff), terms)

    def waveforms(self, times: np.ndarray) -> dict[str, np.ndarray]:
        return {"sideband": self.drive(times) / TWO_PI}


@lru_cache(maxsize=4096)
def _calibrate(device: SidebandDevice, angle: float) -> tuple[Step, ...]:
    """Tune each tone's area, phase and detuning against all the others' off-resonant drive."""
    tones, duration = device.tones, device.comb_time
    energies, n = device._energies(tones + 1), np.arange(1, tones + 1)
    mapping = f_to_e(device, tones + 1)
    resonances = _resonances(device)
    times = sample_times(duration, 64 + int(np.ptp(resonances) * duration))
    to_resonant_frame = np.sqrt(n) * np.exp(1j * np.outer(times - duration / 2, resonances))
    # The tones' phases also undo those that the two qubit pulses will add.
    later = mapping.input_phases[:tones] + device._basis_rotation().input_phases[:tones]
    free = np.pi / 2 - later + (energies[2, :-1] + energies[0, 1:]) * duration / 2
    ideal = np.array([np.cos(angle * np.sqrt(n)), -1j * np.sin(angle * np.sqrt(n))])
    idle_turn = float(fit_line(-energies[0] * duration)[1])
    free += idle_turn * (n - 1)
    scale = max(abs(angle), 1e-6)

    def settings(knobs: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        size, phase, detuning = knobs[:-1].reshape(3, tones, -1)
        return angle * size * np.exp(1j * (phase + free[:, None])), detuning, knobs[-1] * scale**2

    def errors(knobs: np.ndarray) -> np.ndarray:
        areas, detunings, turn = settings(knobs)
        comb = _comb(times / duration, areas.T / duration, resonances * duration + detunings.T)
        drive = to_resonant_frame[..., None] * comb[:, None]
        exchange = np.stack([drive.conj(), drive], axis=1)
        start = np.array([1, 0])[:, None, None] * np.ones_like(areas)
        made = evolve(lambda j, state: exchange[j] * state[::-1], start, times)
        made[1] *= np.exp(-1j * free)[:, None]
        made *= np.exp(-1j * turn * np.array([n, n - 1])[..., None])
        # A phase error in g returns every round, so it counts for more than one in f.
        weights = np.array([1 / scale**2, 1 / scale])[:, None] * np.sqrt(level_weights(tones))
        return (made - ideal[..., None]) * weights[..., None]

    guess = np.concatenate([np.ones(tones), np.zeros(2 * tones + 1)])
    knobs = tune(errors, guess, restraint=3e-3) if abs(angle) > 1e-4 else guess
    areas, detunings, turn = settings(knobs[:, None])
    comb = CombPulse(device, tuple(areas[:, 0].tolist()), tuple(detunings[:, 0].tolist()))
    cavity = float(turn[0] + idle_turn + mapping.turns[0])
    return (
        comb,
        FrameChange(qubit=float(comb.stark_phase(duration))),
        mapping.pulse,
        FrameChange(cavity=-cavity),
    )
