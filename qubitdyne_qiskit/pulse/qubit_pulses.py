"""Transmon rotations, shaped to be the same at every photon number."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import lru_cache
from typing import TYPE_CHECKING, Any

import numpy as np

from ..model.operators import annihilation, qubit_rotation
from .hamiltonians import TWO_PI, Hamiltonian, Pulse, raised_cosine, transition
from .tuning import TUNED_LEVELS, evolve, fit_line, level_weights, phases, sample_times, tune

if TYPE_CHECKING:
    from .devices import Device

_HARMONICS = 8
_STEPS = 160
_BIAS_WEIGHT = 40


@dataclass(frozen=True)
class QubitPulse(Pulse):
    """Ω(t)/2·(|e⟩⟨g| + √2 e^{iαt}|f⟩⟨e|) + adjoint, with the dispersive shift on.

    Attributes:
        shape: Ω·duration is a raised cosine times Σ shape[k]·cos(kπt/duration).
        carrier: The drive's offset from the g-e transition, in radians a second.
        nudge: A small cavity displacement played at the same time.
    """

    device: Device
    name: str
    shape: tuple[complex, ...]
    carrier: float = 0.0
    nudge: complex = 0.0

    @property
    def duration(self) -> float:  # type: ignore[override]
        return self.device.rotation_time

    def basis(self, time: Any) -> np.ndarray:
        fraction = np.asarray(time)[..., None] / self.duration
        harmonics = np.cos(np.pi * fraction * np.arange(len(self.shape)))
        turning = np.exp(-1j * self.carrier * self.duration * fraction)
        return raised_cosine(fraction) * harmonics * turning / self.duration

    def rabi(self, time: Any) -> Any:
        return self.basis(time) @ self.shape

    def cavity_drive(self, time: Any) -> Any:
        return 1j * self.nudge * raised_cosine(time / self.duration) / self.duration

    def hamiltonian(self, cutoff: int) -> Hamiltonian:
        levels, identity = self.device._levels, np.eye(cutoff)
        terms: list[Any] = [(transition(levels, 1, 0, identity) / 2, self.rabi)]
        if levels == 3:
            detuning = self.device._anharmonicity
            upper = transition(3, 2, 1, identity) / np.sqrt(2)
            terms.append((upper, lambda t: self.rabi(t) * np.exp(1j * detuning * t)))
        if self.nudge:
            terms.append((np.kron(np.eye(levels), annihilation(cutoff).T), self.cavity_drive))
        return Hamiltonian(self.device._energies(cutoff), terms)

    def waveforms(self, times: np.ndarray) -> dict[str, np.ndarray]:
        played = {"qubit": self.rabi(times) / TWO_PI}
        return played | ({"cavity": self.cavity_drive(times) / TWO_PI} if self.nudge else {})


@dataclass(frozen=True, eq=False)
class TunedPulse:
    """A pulse, and the phases by which it differs from its ideal.

    Attributes:
        turns: How far it turns the cavity when it ends in g, and in e.
        input_phases: For each photon number, the extra phase that the excited input gets.
    """

    pulse: QubitPulse
    turns: np.ndarray
    input_phases: np.ndarray


@lru_cache(maxsize=32)
def basis_rotation(device: Device, levels: int, any_input_phase: bool) -> TunedPulse:
    """R(−π/2, 0). Unless the interaction can undo it, the input's phase may not depend on n."""
    target = np.zeros((device._levels, 2), complex)
    target[:2] = qubit_rotation(-np.pi / 2, 0)
    # Turning too far and coming back cancels the dispersive phase gathered on the way.
    overshoot = 0.0 if any_input_phase else -8.0
    guess = QubitPulse(device, "basis rotation", (-np.pi / 2, overshoot) + (0,) * (_HARMONICS - 2))
    return _tune(guess, target, 1, levels, any_input_phase)


@lru_cache(maxsize=32)
def f_to_e(device: Device, levels: int) -> TunedPulse:
    target = np.array([[1, 0], [0, -1j], [0, 0]])
    shape = (np.pi / np.sqrt(2),) + (0,) * (_HARMONICS - 1)
    return _tune(
        QubitPulse(device, "f to e", shape, device._anharmonicity), target, 2, levels, True
    )


def _tune(
    guess: QubitPulse, target: np.ndarray, excited: int, levels: int, any_input_phase: bool
) -> TunedPulse:
    device, times = guess.device, sample_times(guess.duration, _STEPS)
    size, levels = device._levels, max(levels, TUNED_LEVELS)
    energies = device._energies(levels)[:, None, :, None]
    basis, n = guess.basis(times), np.arange(levels)[:, None]
    ladder = np.array([1, np.sqrt(2)])[: size - 1] / 2
    ladder = ladder * np.exp(1j * device._anharmonicity * np.outer(times, np.arange(size - 1)))

    def compare(knobs: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        rabi = basis @ (knobs[:_HARMONICS] + 1j * knobs[_HARMONICS:])
        up = ladder[:, :, None, None, None] * rabi[:, None, None, None, :]

        def apply(j: int, state: np.ndarray) -> np.ndarray:
            result = energies * state
            result[1:] += up[j] * state[:-1]
            result[:-1] += up[j].conj() * state[1:]
            return result

        start = np.eye(size)[:, [0, excited], None, None] * np.ones((levels, knobs.shape[1]))
        made = evolve(apply, start, times)  # [output, input, n, trial]
        # Each output's phase is read from the input g, or shared where g does not lead there.
        rows = [row if target[row, 0] else 0 for row in range(size)]
        lines = [fit_line(phases(made[row, 0] / target[row, 0])) for row in rows]
        made /= np.exp(1j * np.array([offset + slope * n for offset, slope in lines]))[:, None]
        overlap = np.einsum("o,ont->nt", target[:, 1].conj(), made[:, 1])
        if not any_input_phase:
            overlap = (level_weights(levels) ** 2 @ overlap) * np.ones_like(overlap)
        made[:, 1] *= np.exp(-1j * np.angle(overlap))
        errors = made - target[..., None, None]
        # A bias in the outcome of the input g adds up over all the rounds of a shot.
        bias = abs(made[0, 0]) ** 2 - 0.5 if target[1, 0] else made[1, 0]
        errors = (
            np.concatenate([*errors, _BIAS_WEIGHT * bias[None]])
            * np.sqrt(level_weights(levels))[:, None]
        )
        return errors, np.array([slope for _, slope in lines[:2]]), np.angle(overlap)

    start = np.array([*np.real(guess.shape), *np.imag(guess.shape)])
    knobs = tune(lambda trial: compare(trial)[0], start, restraint=2e-3)
    _, turns, input_phases = compare(knobs[:, None])
    shape = tuple((knobs[:_HARMONICS] + 1j * knobs[_HARMONICS:]).tolist())
    return TunedPulse(replace(guess, shape=shape), turns[:, 0], input_phases[:, 0])
