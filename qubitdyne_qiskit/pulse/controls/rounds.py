"""Everything that is played in a round, or in one native operation, in order.

A round is any displacement, its interaction, its basis rotation and its *window*: the readout, any
waits and echo, the reset, and the frame change by the recorded bit.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from functools import lru_cache
from typing import TypeAlias

import numpy as np

from ...model.checks import check_real, warn
from ...model.interactions import BASIS_ROTATION, Round
from ..devices.parameters import FINE_STEP, TWO_PI, DeviceParameters
from .events import Event, FrameChange, IfBit, Readout, Reset, Wait
from .hamiltonians import Pulse, Step
from .qubit_pulses import Controls, Swap
from .tuning import FAILED_CALIBRATION, TUNED_LEVELS, fit_line

_SHORTEST_STEP = 1e-11
_LONGEST_STEP = 1e-8
_FAITHFUL_OVERSAMPLING = 16
READOUT_ROTATION = "basis_rotation"
"""The operation `r`, where it stands between a round's interaction and its readout."""
NO_PULSES_FOR_KICKS = (
    "phase estimation and bare conditional displacements are not simulated at pulse level, where "
    "only whole partial SWAPs are calibrated; give a Noise in place of the device"
)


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
WindowPart: TypeAlias = PlayedPart | FeedbackPulse


@dataclass(frozen=True)
class ReadoutWindow:
    """Readout and reset.

    Attributes:
        parts: What happens, in order.
        turns: The cavity gains exp(i·turn·n) from the basis rotation to the round's end, when the
            qubit is found in g and in e, is read rightly and does not decay.
        frames: The change of the cavity's frame after bit 0 and after bit 1.
    """

    parts: tuple[WindowPart, ...]
    turns: tuple[float, float]
    frames: tuple[float, float]

    @property
    def duration(self) -> float:
        return sum(part.duration for part in self.parts)

    def played(self, bit: int) -> tuple[PlayedPart, ...]:
        """The parts as they go after this recorded bit."""
        return _played(self.parts, bit)


def _played(parts: tuple[WindowPart, ...], bit: int) -> tuple[PlayedPart, ...]:
    def resolved(part: WindowPart) -> PlayedPart:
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
) -> ReadoutWindow:
    """The window of a round with or without a basis rotation, and with this kind of reset."""
    speeds = turning_speeds(controls)
    before = controls.basis_rotation().turns if rotated else np.zeros(2)
    readout_time = device.on_clock(device.readout_time)
    reset_time = device.on_clock(device.reset_time)
    latency = device.on_clock(device.feedback_latency)

    parts: list[WindowPart] = [Readout(readout_time)]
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
    return ReadoutWindow(kept, (in_g, in_e), _frames(device.compensation, in_g, in_e))


def _nearest_tick(device: DeviceParameters, seconds: float) -> float:
    return seconds if device.is_idealised else device.on_clock(seconds - device.tick / 2)


def _turn(controls: Controls, parts: tuple[WindowPart, ...], found: int) -> float:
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


@dataclass(frozen=True)
class PlayedRound:
    """The pulses of one round.

    Attributes:
        displacement: A pulse and a frame change; empty if the round displaces nothing.
        swap: The interaction.
        rotation: The basis rotation, as a frame change and a pulse; empty to read the energy.
        window: Readout and reset.
    """

    displacement: tuple[Step, ...]
    swap: Swap
    rotation: tuple[FrameChange, Pulse] | tuple[()]
    window: ReadoutWindow

    @property
    def steps(self) -> tuple[Step, ...]:
        """All that comes before the readout."""
        return self.displacement + self.swap.steps + self.rotation


def calibrated_swap(
    device: DeviceParameters, controls: Controls, angle: float, steps: int, reset: str
) -> Swap:
    """The interaction of any sign of φ; a half turn of the cavity changes the sign."""
    # Only a comb depends on the window, and asking for that tunes the qubit pulses.
    window = readout_window(device, controls, True, reset) if controls.cancels_kerr else None
    swap = controls.swap(abs(angle), steps, window.duration if window else 0.0)
    if angle >= 0:
        return swap
    return Swap((FrameChange(cavity=np.pi), *swap.steps, FrameChange(cavity=-np.pi)), swap.error)


def played_round(device: DeviceParameters, controls: Controls, setting: Round) -> PlayedRound:
    """The pulses of a setting that the device can play."""
    interaction = setting.interaction
    swap = calibrated_swap(device, controls, interaction.angle, interaction.steps, setting.reset)
    window = readout_window(device, controls, setting.theta is not None, setting.reset)
    displacement = controls.displacement(setting.displacement) if setting.displacement else ()
    if setting.theta is None:
        return PlayedRound(displacement, swap, (), window)
    # RZ(phase) and then R(−t, θ) measure as R(−t, θ − phase) does.
    theta = setting.theta - (setting.phase or 0.0)
    return PlayedRound(displacement, swap, controls.readout_rotation(theta, setting.tilt), window)


def checked_steps(swap: Swap, controls: Controls) -> tuple[Step, ...]:
    """The swap's steps, for handing out; with a warning if its calibration failed."""
    if swap.error > FAILED_CALIBRATION:
        warn(
            f"calibration failed: these pulses of the {controls.device.kind} device are far from "
            f"the partial SWAP; {controls.remedy}"
        )
    return swap.steps


def operation_steps(
    device: DeviceParameters, controls: Controls, name: str, params: Sequence[float], reset: str
) -> tuple[Step, ...]:
    """A native operation; nothing for one that is the controller's own."""
    if name in ("partial_swap", "sideband", "trotter_swap"):
        steps = round(params[1]) if len(params) > 1 else 1
        return checked_steps(calibrated_swap(device, controls, params[0], steps, reset), controls)
    if name == "ecd":
        return controls.echoed_displacement(complex(*params))
    if name == "displacement":
        return controls.displacement(complex(*params))
    if name == "rz":
        return (FrameChange(qubit=params[0]),)
    if name not in ("r", READOUT_ROTATION):
        return ()
    angle, axis = params
    if name == READOUT_ROTATION or angle == BASIS_ROTATION:  # its axis is in the frame
        return *controls.readout_rotation(axis, -angle), FrameChange(qubit=axis)
    return (controls.rotation(angle, axis),)


def sample_step(device: DeviceParameters, dt: float | None) -> float:
    """The time between exported samples, with a warning if holding them changes the pulses."""
    if dt is None:
        return device.sample_time
    dt = check_real("dt", dt, 0)
    repeats = device.sample_time / dt if dt else np.inf
    if device.is_idealised:
        if dt > 2 * FINE_STEP:
            warn(
                f"these pulses were tuned for a perfect clock, and samples held for {dt * 1e9:g} "
                "ns may play something else; give the device its sample_rate"
            )
    elif repeats < _FAITHFUL_OVERSAMPLING and (
        repeats < 0.5 or abs(repeats - round(repeats)) > 1e-6
    ):
        warn(
            f"these pulses were tuned as samples of {device.sample_time * 1e9:g} ns, and dt = "
            f"{dt * 1e9:g} ns does not divide that, so they will play something else; leave dt "
            "out, or change the device's sample_rate"
        )
    return dt


def as_events(
    device: DeviceParameters, parts: Sequence[Step | WindowPart], dt: float | None
) -> tuple[Event, ...]:
    """Steps and parts of a window as a controller holds them."""
    step = sample_step(device, dt)
    if dt is not None:
        check_real("dt", step, _SHORTEST_STEP, max(_LONGEST_STEP, device.sample_time))

    def event(part: Step | WindowPart) -> Event:
        if isinstance(part, FeedbackPulse):
            return IfBit(part.bit, (part.pulse.sampled(step),))
        return part.sampled(step) if isinstance(part, Pulse) else part

    return tuple(map(event, parts))


def frames_by_bit(window: ReadoutWindow) -> tuple[IfBit, ...]:
    """The events that end a round."""
    return tuple(IfBit(bit, (FrameChange(cavity=turn),)) for bit, turn in enumerate(window.frames))
