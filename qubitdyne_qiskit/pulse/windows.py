"""From the readout to the end of the round: waits, the echo, the reset and the frames by bit."""

from __future__ import annotations

from dataclasses import dataclass
from functools import lru_cache
from typing import TypeAlias

import numpy as np

from .controls import Controls
from .device_parameters import TWO_PI, DeviceParameters
from .events import Readout, Reset, Wait
from .hamiltonians import Pulse
from .tuning import TUNED_LEVELS, fit_line


@dataclass(frozen=True)
class FeedbackPulse:
    """A π pulse that is played after one recorded bit. Its time passes after the other too."""

    bit: int
    pulse: Pulse

    @property
    def duration(self) -> float:
        return self.pulse.duration


PlayedPart: TypeAlias = Readout | Wait | Reset | Pulse
"""A part of the window once the recorded bit is known."""
Part: TypeAlias = PlayedPart | FeedbackPulse


@dataclass(frozen=True)
class Window:
    """Readout and reset.

    Attributes:
        parts: What happens, in order.
        turns: The cavity gains exp(i·turn·n) from the basis rotation to the round's end, when the
            qubit is found in g and in e, is read rightly and does not decay.
        frames: The change of the cavity's frame after bit 0 and after bit 1.
    """

    parts: tuple[Part, ...]
    turns: tuple[float, float]
    frames: tuple[float, float]

    @property
    def duration(self) -> float:
        return sum(part.duration for part in self.parts)

    def played(self, bit: int) -> tuple[PlayedPart, ...]:
        """The parts as they go after this recorded bit."""
        return _played(self.parts, bit)


def _played(parts: tuple[Part, ...], bit: int) -> tuple[PlayedPart, ...]:
    def resolved(part: Part) -> PlayedPart:
        if not isinstance(part, FeedbackPulse):
            return part
        return part.pulse if part.bit == bit else Wait(part.duration)

    return tuple(map(resolved, parts))


def turning_speeds(controls: Controls) -> np.ndarray:
    """How fast the cavity turns in its frame with the qubit in g and in e, in radians a second."""
    return -fit_line(controls.idle_device.energies(TUNED_LEVELS)[:2].T)[1]


@lru_cache(maxsize=64)
def readout_window(
    device: DeviceParameters, controls: Controls, rotated: bool, reset: str
) -> Window:
    """The window of a round with or without a basis rotation, and with this kind of reset."""
    speeds = turning_speeds(controls)
    before = controls.basis_rotation().turns if rotated else np.zeros(2)
    readout_time = device.on_clock(device.readout_time)
    reset_time = device.on_clock(device.reset_time)
    latency = device.on_clock(device.feedback_latency)

    parts: list[Part] = [Readout(readout_time)]
    if device.compensation == "echo":
        # Both outcomes then spend half the window in e, so the bit no longer matters:
        # readout_time + first = (padding − first) + reset_time.
        padding = max(latency, abs(reset_time - readout_time))
        first = device.on_clock((padding + reset_time - readout_time) / 2)
        echo = controls.flip().pulse
        parts += [Wait(first), Pulse("echo", echo.drives), Wait(device.on_clock(padding - first))]
    elif device.compensation == "timing":
        relative_speed = speeds[1] - speeds[0]
        turned = before[1] - before[0] + relative_speed * (readout_time + reset_time + latency)
        to_whole_turn = (-turned * np.sign(relative_speed)) % TWO_PI / abs(relative_speed)
        parts.append(Wait(latency + _nearest_tick(device, float(to_whole_turn))))
    else:
        parts.append(Wait(latency))
    if reset == "feedback":
        flip = controls.flip().pulse
        leaves_e = 0 if device.compensation == "echo" else 1
        parts += [Wait(device.on_clock(reset_time - flip.duration)), FeedbackPulse(leaves_e, flip)]
    else:
        parts.append(Reset(reset_time))
    kept = tuple(part for part in parts if part.duration > 1e-15)

    in_g, in_e = (before[found] + _turn(controls, kept, found) for found in (0, 1))
    return Window(kept, (in_g, in_e), _frames(device.compensation, in_g, in_e))


def _nearest_tick(device: DeviceParameters, seconds: float) -> float:
    return seconds if device.is_idealised else device.on_clock(seconds - device.tick / 2)


def _turn(controls: Controls, parts: tuple[Part, ...], found: int) -> float:
    """How far the parts turn the cavity, if the level found is read rightly and does not decay."""
    speeds = turning_speeds(controls)
    level = found
    turn = 0.0
    for part in _played(parts, found):
        if isinstance(part, Pulse):
            level = 1 - level
            turn += controls.flip().turns[level]
        else:
            turn += speeds[level] * part.duration
    return float(turn)


def _frames(compensation: str, in_g: float, in_e: float) -> tuple[float, float]:
    """The changes of the cavity's frame after bit 0 and bit 1, against its turns in g and e."""
    apart = float(np.angle(np.exp(1j * (in_e - in_g))))
    if compensation == "none":  # the mean turn is only the cavity's frequency
        mean = float(in_g + apart / 2)
        return -mean, -mean
    if compensation == "feed_forward":
        return -float(in_g), -float(in_e)
    # Timing and the echo leave only what the clock rounds off, and that is fed forward.
    return -float(in_g), -float(in_g + apart)
