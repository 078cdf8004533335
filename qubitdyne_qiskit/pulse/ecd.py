"""The Trotter sequence from echoed conditional displacements, under a weak dispersive shift."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cache, lru_cache
from typing import Any

import numpy as np

from ..model.checks import check_positive, check_real
from ..model.interactions import Kick, Round, partial_swap, trotter_sequence
from ..model.operators import annihilation, qubit_rotation
from .devices import Device, hertz, seconds
from .hamiltonians import TWO_PI, Hamiltonian, Pulse, Step
from .qubit_pulses import QubitPulse
from .tuning import match_frames, one_by_one, small_propagator, tune

_MODEL_LEVELS, _TUNED_COLUMNS = 12, 8
_Z = np.diag([1.0, -1.0])


@dataclass(frozen=True, kw_only=True)
class EcdDevice(Device):
    """H = (χ/2) n σz − (χ′/2) a†²a²|e⟩⟨e| + (K/2) a†²a² + ε(t) a† + Ω(t) σ₊/2 + adjoints.

    Attributes:
        chi: The cavity's frequency falls by this from g to e.
        chi_prime: The second-order dispersive shift.
        displacement_time: Each excursion of the cavity, out and back; an echo has two.
        max_displacement: The largest amplitude |α| of an excursion.
    """

    kind = "ecd"
    interaction = "conditional_displacement"

    chi: float = hertz()
    chi_prime: float = hertz(0.0)
    displacement_time: float = seconds(50e-9)
    max_displacement: float = 30.0

    def __post_init__(self) -> None:
        super().__post_init__()
        self._check_frequencies("chi")
        self._check_times(displacement_time=1e-5)
        self._set("chi_prime", check_real("chi_prime", self.chi_prime))
        self._set("max_displacement", check_positive("max_displacement", self.max_displacement))

    @property
    def max_angle(self) -> float:
        return TWO_PI * abs(self.chi) * self.displacement_time * self.max_displacement

    def _shifts(self, n: np.ndarray) -> np.ndarray:
        return np.pi * np.array([self.chi * n, -self.chi * n - self.chi_prime * n * (n - 1)])

    def _interaction(self, setting: Round) -> tuple[Step, ...]:
        return _calibrate(self, setting.interaction.angle, setting.interaction.steps)

    def _interaction_time(self, setting: Round) -> float:
        echoes = 1 if setting.interaction.name == Kick.name else 2 * setting.interaction.steps + 1
        return 2 * echoes * (self.displacement_time + self.rotation_time) + self.rotation_time


@dataclass(frozen=True)
class Excursion(Pulse):
    """The cavity is driven along α(t) = peak·sin²(πt/duration), and solved in that frame."""

    device: EcdDevice
    peak: complex
    name = "displacement"

    @property
    def duration(self) -> float:  # type: ignore[override]
        return self.device.displacement_time

    def displacement(self, time: Any) -> Any:
        return self.peak * np.sin(np.pi * time / self.duration) ** 2

    def hamiltonian(self, cutoff: int) -> Hamiltonian:
        """H with a → a + α(t); the drive cancels the terms that the moving frame adds."""
        device, alpha, up = self.device, self.displacement, annihilation(cutoff).T
        number, identity = up @ up.T, np.eye(cutoff)
        linear = np.pi * device.chi * _Z
        quartic = np.pi * np.diag([device.kerr, device.kerr - device.chi_prime])
        stark = np.kron(linear, identity) + 4 * np.kron(quartic, number)
        terms: list[Any] = [
            (np.kron(linear, up) + 2 * np.kron(quartic, up @ number), alpha),
            (stark / 2, lambda t: abs(alpha(t)) ** 2),
            (np.kron(quartic, up @ up), lambda t: alpha(t) ** 2),
            (2 * np.kron(quartic, up), lambda t: abs(alpha(t)) ** 2 * alpha(t)),
            (np.kron(quartic, identity) / 2, lambda t: abs(alpha(t)) ** 4),
        ]
        return Hamiltonian(device._energies(cutoff), terms)

    def waveforms(self, times: np.ndarray) -> dict[str, np.ndarray]:
        """ε = i dα/dt, for a cavity without loss."""
        slope = self.peak * np.pi / self.duration * np.sin(TWO_PI * times / self.duration)
        return {"cavity": 1j * slope / TWO_PI}


def echoed_displacement(device: EcdDevice, beta: complex, axis: float) -> list[Pulse]:
    """CD(β) and then R(π, axis)."""
    peak = 1j * beta / (TWO_PI * device.chi * device.displacement_time)
    echo = QubitPulse(device, "echo", (np.pi * np.exp(1j * axis),))
    return [Excursion(device, peak), echo, Excursion(device, -peak)]


def _sequence(device: EcdDevice, angle: float, steps: int, sizes: np.ndarray) -> list[Pulse]:
    """`sizes` scales three kinds of displacement and the rotation before each, and the last one."""
    pulses: list[Pulse] = []
    frame = np.eye(2, dtype=complex)

    def axis_towards(wanted: np.ndarray) -> float:
        """The quarter turn after which σz stands for `wanted`, seen from the round's start."""

        def match(axis: float) -> float:
            turned = qubit_rotation(np.pi / 2, axis) @ frame
            return np.trace(turned.conj().T @ _Z @ turned @ wanted).real

        return float(max(np.pi / 2 * np.arange(4), key=match))

    def rotate(wanted: np.ndarray, size: complex) -> np.ndarray:
        axis = axis_towards(wanted)
        pulses.append(QubitPulse(device, "rotation", (np.pi / 2 * size * np.exp(1j * axis),)))
        return qubit_rotation(np.pi / 2, axis) @ frame

    for count, (axis, beta) in enumerate(trotter_sequence(angle, steps)):
        kind = 1 if count % 2 else 2 if count else 0
        into_z = qubit_rotation(-np.pi / 2, axis)
        frame = rotate(into_z.conj().T @ _Z @ into_z, sizes[3 + kind])
        # The dispersive phase of three echoes through e cancels that of the first and last pulses.
        echo = axis_towards(_Z if count >= 3 and count % 2 else -_Z)
        pulses += echoed_displacement(device, complex(beta * sizes[kind]), echo)
        frame = qubit_rotation(np.pi, echo) @ frame
    rotate(_Z, sizes[6])
    return pulses


@lru_cache(maxsize=4096)
def _calibrate(device: EcdDevice, angle: float, steps: int) -> tuple[Step, ...]:
    """Tune the displacements and rotations; the last pulse also nudges the cavity back."""
    propagator = cache(lambda pulse: small_propagator(pulse, _MODEL_LEVELS))
    ideal = partial_swap(angle, _MODEL_LEVELS)[:, :_TUNED_COLUMNS]

    def play(knobs: np.ndarray) -> tuple[list[Step], np.ndarray]:
        nudge, *changes = (knobs[::2] + 1j * knobs[1::2]).tolist()
        *pulses, last = _sequence(device, angle, steps, 1 + np.array(changes))
        assert isinstance(last, QubitPulse)
        pulses.append(replace(last, nudge=nudge))
        made = np.eye(2 * _MODEL_LEVELS, _TUNED_COLUMNS)
        for pulse in pulses:
            made = propagator(pulse) @ made
        frame, errors = match_frames(made, ideal, angle)
        return [*pulses, frame], errors

    knobs = tune(one_by_one(lambda k: play(k)[1]), np.zeros(16), restraint=3e-2)
    return tuple(play(knobs)[0])
