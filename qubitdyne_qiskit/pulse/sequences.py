"""Everything that is played in a round or in one native operation, in order."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from ..model.checks import check_real, warn
from ..model.interactions import BASIS_ROTATION, Round
from .controls import Controls, Swap
from .device_parameters import FINE_STEP, DeviceParameters
from .events import Event, FrameChange, IfBit
from .hamiltonians import Pulse, Step
from .knob_tables import FAILED_CALIBRATION
from .windows import FeedbackPulse, Part, Window, readout_window

_SHORTEST_STEP = 1e-11
_LONGEST_STEP = 1e-8
_FAITHFUL_OVERSAMPLING = 16
NO_PULSES_FOR_KICKS = (
    "phase estimation and bare conditional displacements are not simulated at pulse level, where "
    "only whole partial SWAPs are calibrated; give a Noise in place of the device"
)


@dataclass(frozen=True)
class PlayedRound:
    """The pulses of one round.

    Attributes:
        swap: The interaction.
        rotation: The basis rotation, as a frame change and a pulse; empty to read the energy.
        window: Readout and reset.
    """

    swap: Swap
    rotation: tuple[Step, ...]
    window: Window

    @property
    def steps(self) -> tuple[Step, ...]:
        """All that comes before the readout."""
        return self.swap.steps + self.rotation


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
    if setting.theta is None:
        return PlayedRound(swap, (), window)
    # RZ(phase) and then R(−π/2, θ) measure as R(−π/2, θ − phase) does.
    theta = setting.theta - (setting.phase or 0.0)
    return PlayedRound(swap, controls.readout_rotation(theta), window)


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
    if name != "r":
        return ()
    angle, axis = params
    if angle == BASIS_ROTATION:  # the tuned pulse, with its axis in the frame
        return *controls.readout_rotation(axis), FrameChange(qubit=axis)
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
    device: DeviceParameters, parts: Sequence[Step | Part], dt: float | None
) -> tuple[Event, ...]:
    """Steps and parts of a window as a controller holds them."""
    step = sample_step(device, dt)
    if dt is not None:
        check_real("dt", step, _SHORTEST_STEP, max(_LONGEST_STEP, device.sample_time))

    def event(part: Step | Part) -> Event:
        if isinstance(part, FeedbackPulse):
            return IfBit(part.bit, (part.pulse.sampled(step),))
        return part.sampled(step) if isinstance(part, Pulse) else part

    return tuple(map(event, parts))


def frames_by_bit(window: Window) -> tuple[IfBit, ...]:
    """The events that end a round."""
    return tuple(IfBit(bit, (FrameChange(cavity=turn),)) for bit, turn in enumerate(window.frames))
