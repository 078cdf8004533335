"""A device's calibrated operations. Each kind of device adds its interaction to these."""

from __future__ import annotations

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import ClassVar, Generic, NamedTuple

import numpy as np

from ..model.interactions import Interaction
from . import qubit_pulses
from .events import FrameChange
from .hamiltonians import Pulse, Step
from .lines import CAVITY, Kind
from .qubit_pulses import TunedPulse
from .tuning import TUNED_LEVELS
from .waveforms import Held, driven_fractions, raised_cosine


class Swap(NamedTuple):
    """A calibrated interaction.

    Attributes:
        steps: Pulses and frame changes that make the partial SWAP on a qubit in g.
        error: What calibration left, as `SwapMatch.size`.
    """

    steps: tuple[Step, ...]
    error: float


@dataclass(frozen=True)
class Controls(ABC, Generic[Kind]):
    """The pulses that are tuned for `device`, which has no drift and no decoherence."""

    remedy: ClassVar[str]
    """What to change if the interaction cannot be calibrated."""
    cancels_kerr: ClassVar[bool] = False
    """Whether the interaction undoes the Kerr phase of the whole round."""

    device: Kind

    @property
    @abstractmethod
    def max_angle(self) -> float:
        """The largest φ of one step of the interaction."""

    @abstractmethod
    def swap(self, angle: float, steps: int, window_time: float) -> Swap:
        """The partial SWAP of an angle φ ≥ 0, in a round with that readout window."""

    @abstractmethod
    def interaction_time(self, interaction: Interaction) -> float:
        """Its length in seconds, without calibrating it; near enough for a smooth flux pulse."""

    @property
    def idle_device(self) -> Kind:
        """The machine as the qubit pulses and the window's frames should see it."""
        return self.device.quietly(kerr=0.0) if self.cancels_kerr else self.device

    def basis_rotation(self) -> TunedPulse:
        """R(−π/2, 0) before a measurement."""
        return qubit_pulses.basis_rotation(self.idle_device, TUNED_LEVELS, False)

    def readout_rotation(self, theta: float) -> tuple[FrameChange, Pulse]:
        """R(−π/2, θ) before a measurement, with its axis in the qubit's frame."""
        rotation = self.basis_rotation()
        return FrameChange(qubit=-theta - float(rotation.input_phases[0])), rotation.pulse

    def flip(self) -> TunedPulse:
        """The π pulse of the readout window."""
        return qubit_pulses.flip(self.idle_device)

    def rotation(self, angle: float, axis: float) -> Pulse:
        """R(angle, axis), tuned with the cavity empty."""
        angle = (angle + np.pi) % (2 * np.pi) - np.pi
        return qubit_pulses.gate(self.device, abs(angle)).turned(axis + np.pi * (angle < 0))

    def displacement(self, alpha: complex) -> tuple[Step, ...]:
        """D(α) with the qubit in g, for as long as a qubit pulse or as the drive's limit needs.

        The cavity turns at the rate λ in its frame, so a pulse centred on t makes
        exp(−iλTn) D(area·exp(iλt)); its phase and a frame change undo both turns.
        """
        device = self.device
        largest = device.max_cavity_drive or np.inf
        settling = device.settling_samples * device.sample_time
        count = device.pulse_samples(
            max(device.rotation_time, abs(alpha) / (np.pi * largest) + settling)
        )
        window = raised_cosine(driven_fractions(device, count))
        drive = 1j * abs(alpha) * window / (window.sum() * device.sample_time)
        waveform = Held.of(drive, count, device.sample_time)
        speed = device.energies(2)[0, 1]
        centre = (waveform.duration - settling) / 2 + device.line_time
        pulse = Pulse.on(CAVITY, waveform, "displacement", float(np.angle(alpha) - speed * centre))
        return (pulse, FrameChange(cavity=float(speed * waveform.duration))) if speed else (pulse,)

    def echoed_displacement(self, beta: complex) -> tuple[Step, ...]:
        """CD(β) and then R(π, 0), where the device has that."""
        return ()
