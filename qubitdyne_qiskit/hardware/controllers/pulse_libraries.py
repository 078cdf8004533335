"""Where a round's pulses come from: a `Device`'s calibration, or a laboratory's own operations.

Either is a `PulseLibrary`, and knows of the controller only what `Controller` lists.
"""

from __future__ import annotations

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import TypeAlias

import numpy as np

from ...model.checks import collecting_warnings
from ...model.interactions import EQUATOR
from ...model.round_models import RoundModel, as_noise
from ...protocols.interface import Protocol
from ...pulse.controls.events import Event, FrameChange, IfBit, JoinFrames, Readout, Wait
from ...pulse.device import Device
from ..device_target import events_of_round, for_device
from ..sequence import Apply, SequenceRound
from .laboratory import Operations, Steps, looked_up

NANOSECOND = 1e-9
NEXT_TO_NOTHING = 1e-10
"""A displacement in place of 0, which plays the pulse and so fits the same loop as others."""
TRIAL_FREQUENCIES = {"cavity": 5e9, "qubit": 6e9, "ef": 5.8e9, "sideband": 6.8e9, "flux": 0.0}
_LARGEST_MISMATCH = 50e6  # beyond this, a line's frequency is not that of the transition we mean
_SOME_ANGLE = 0.1
_NOTICEABLE_MISMATCH = 1e6


@dataclass(frozen=True)
class Controller:
    """What the pulses must know of a controller, from its configuration or setup.

    Attributes:
        name: For messages.
        dt: Seconds between samples.
        grid: Readouts and decisions start at multiples of this many nanoseconds.
        shift_time: The nanoseconds that a shift by the bit takes.
        has_one_answer: Whether what follows a bit must be the same throughout a program.
        start: Nanoseconds from the reset of the oscillators' phases to the preparation.
        readout: The readout's length in nanoseconds.
        latency: Nanoseconds from its end to the first thing that may depend on its bit.
        shared_phases: For a line whose shifts are also another's, that other line.
        frequency_of: A line's frequency in hertz.
        length_of: The nanoseconds of the laboratory's operation, given its line and its name.
    """

    name: str
    dt: float
    grid: int
    shift_time: int
    has_one_answer: bool
    start: int
    readout: int
    latency: int
    shared_phases: Mapping[str, str]
    frequency_of: Callable[[str], float]
    length_of: Callable[[str, str], int]


@dataclass(frozen=True)
class Call:
    """The laboratory's operations that start together: for each line, a name and a factor.

    A factor multiplies the raising operator, as a `Play`'s samples do.
    """

    names: Mapping[str, str]
    factors: Mapping[str, complex] = field(default_factory=dict)


LibraryEvent: TypeAlias = Event | Call


@dataclass(frozen=True)
class Frames:
    """How the frames that the pulses assume differ from the controller's oscillators, in hertz.

    Attributes:
        offsets: Each frame's frequency minus that of its line's oscillator.
        joined: If the qubit takes its phase from the cavity in the interaction: the frequency of
            that phase, minus that of the qubit's oscillator. Otherwise `None`.
    """

    offsets: Mapping[str, float]
    joined: float | None

    @property
    def follow_the_clock(self) -> bool:
        """Whether a phase depends on the time since the oscillators were reset."""
        return bool(self.joined or self.offsets.get("sideband"))


class PulseLibrary(ABC):
    """The pulses and frame changes of each step of a played sequence."""

    @property
    @abstractmethod
    def lines(self) -> tuple[str, ...]:
        """The drives that it uses."""

    @property
    def named_steps(self) -> Steps:
        """The laboratory's operations that it may call."""
        return ()

    @property
    @abstractmethod
    def cavity_t1(self) -> float | None:
        """The cavity's lifetime, if it is known."""

    @property
    def noise_doubts(self) -> tuple[str, ...]:
        """Those of the calibration that its noise is from, if any."""
        return ()

    @abstractmethod
    def trial_readout(self) -> int:
        """The nanoseconds of a readout, where no configuration says."""

    @abstractmethod
    def trial_frequencies(self) -> dict[str, float]:
        """Frequencies for the drives, where no configuration says."""

    @abstractmethod
    def playable(self, protocol: Protocol) -> Protocol:
        """The protocol as it will be played."""

    def doubts(self, controller: Controller) -> list[str]:
        """Warnings that the controller's lines are not those that the pulses were made for."""
        return []

    @abstractmethod
    def frames(self, controller: Controller) -> Frames:
        """How the lines' phases must be followed on this controller."""

    @abstractmethod
    def displacement(self, alpha: complex, controller: Controller) -> Sequence[LibraryEvent]:
        """D(α), with the qubit in g."""

    @abstractmethod
    def round(self, played: SequenceRound, controller: Controller) -> Sequence[LibraryEvent]:
        """With exactly one `Readout`. A herald is a round with nothing before that."""

    @abstractmethod
    def noise(self, played: SequenceRound, round_time: float, controller: Controller) -> RoundModel:
        """What to expect of rounds like this one, which last `round_time` on average."""


def _pump_mismatch(controller: Controller, with_ef: bool, signs: tuple[int, ...]) -> float:
    """qubit + ef − cavity − sign · sideband. A pump that gives up its photon has sign +1."""
    resonance = controller.frequency_of("qubit") - controller.frequency_of("cavity")
    resonance += controller.frequency_of("ef") if with_ef else 0.0
    pump = controller.frequency_of("sideband")
    mismatch = min((resonance - sign * pump for sign in signs), key=abs)
    if abs(mismatch) > _LARGEST_MISMATCH:
        rule = "qubit + ef - cavity" if with_ef else "the difference of qubit and cavity"
        raise ValueError(
            f"the sideband line is at {pump / 1e9:.6g} GHz, and {rule} is "
            f"{abs(resonance) / 1e9:.6g} GHz, so the interaction's phase cannot be followed; "
            "check the lines' frequencies, local oscillators included"
        )
    return round(mismatch, 3)


def step_length(step: Mapping[str, str], controller: Controller) -> int:
    return max(controller.length_of(line, name) for line, name in step.items())


def nanoseconds(seconds: float) -> int:
    count = round(seconds / NANOSECOND)
    if abs(seconds / NANOSECOND - count) > 1e-3:
        raise ValueError(
            f"a pulse or a wait lasts {seconds / NANOSECOND:.6g} ns, which is no whole number; "
            'give the device a clock such as "4 ns"'
        )
    return count


def rounded_up(length: float, grid: int) -> int:
    return grid * int(np.ceil(length / grid - 1e-6))


class DevicePulses(PulseLibrary):
    """Our pulses, calibrated for the readout and the latency that the controller has."""

    def __init__(self, device: Device) -> None:
        if device.sample_rate is None:
            raise ValueError(
                "a controller plays pulses that are calibrated on its clock; give the device a "
                'sample_rate and a clock, such as "1 GHz" and "4 ns"'
            )
        self.device = device

    def on(self, controller: Controller) -> Device:
        latency = max(self.device.feedback_latency, controller.latency * NANOSECOND)
        readout = controller.readout * NANOSECOND
        changes = {"feedback_latency": round(latency, 12), "readout_time": round(readout, 12)}
        rotation = self.device.pulse_time(self.device.rotation_time)
        if controller.shared_phases and nanoseconds(rotation) % controller.grid:
            # An output switches between its oscillators only on the grid.
            changes["clock"] = round(controller.grid * NANOSECOND, 12)
        return self.device.replace(**changes)

    @property
    def lines(self) -> tuple[str, ...]:
        return tuple(self.device.frame_offsets)

    @property
    def cavity_t1(self) -> float | None:
        return self.device.cavity_t1

    def trial_readout(self) -> int:
        return nanoseconds(self.device.readout_time)

    def trial_frequencies(self) -> dict[str, float]:
        cavity = TRIAL_FREQUENCIES["cavity"]
        qubit = (
            cavity + round(self.qubit_detuning())
            if "flux" in self.lines
            else TRIAL_FREQUENCIES["qubit"]
        )
        ef = qubit + round(self.device.anharmonicity or 0.0)
        tuned = {"cavity": cavity, "qubit": qubit, "ef": ef, "sideband": qubit + ef - cavity}
        return {line: tuned.get(line, 0.0) for line in self.lines}

    def qubit_detuning(self) -> float:
        """A flux device's qubit frequency minus its cavity's, in hertz."""
        with collecting_warnings():  # the angles that are played get their own
            events = self.device.operation_events(self.device.interaction, [_SOME_ANGLE])
        (join,) = (event for event in events if isinstance(event, JoinFrames))
        return join.frequency_difference + self.device.frame_offsets["cavity"]

    def doubts(self, controller: Controller) -> list[str]:
        expected = {}
        if "flux" in self.lines:
            expected["qubit", "cavity"] = self.qubit_detuning()
        if "ef" in self.lines:
            expected["ef", "qubit"] = self.device.anharmonicity or 0.0
        found = {
            pair: controller.frequency_of(pair[0]) - controller.frequency_of(pair[1])
            for pair in expected
        }
        return [
            f"the {line} line's frequency minus the {other} line's is "
            f"{found[line, other] / 1e6:.6g} MHz, and the pulses are tuned for "
            f"{wanted / 1e6:.6g} MHz; give the device the machine's own figures"
            for (line, other), wanted in expected.items()
            if abs(found[line, other] - wanted) > _NOTICEABLE_MISMATCH
        ]

    def playable(self, protocol: Protocol) -> Protocol:
        played = for_device(protocol, self.device)
        self.device.check_settings(played.outline())
        return played

    def frames(self, controller: Controller) -> Frames:
        offsets = dict(self.device.frame_offsets)
        if "sideband" in self.lines:
            # Played exactly at the sum, the pump keeps its phase against the other three.
            offsets["sideband"] += _pump_mismatch(controller, with_ef=True, signs=(1,))
        if "flux" not in self.lines:
            return Frames(offsets, None)
        cavity_frame = controller.frequency_of("cavity") + offsets["cavity"]
        return Frames(offsets, cavity_frame - controller.frequency_of("qubit"))

    def displacement(self, alpha: complex, controller: Controller) -> Sequence[LibraryEvent]:
        return self.on(controller).operation_events(
            "displacement", (alpha.real, alpha.imag), controller.dt
        )

    def round(self, played: SequenceRound, controller: Controller) -> Sequence[LibraryEvent]:
        return events_of_round(self.on(controller), played, controller.dt)

    def noise(self, played: SequenceRound, round_time: float, controller: Controller) -> RoundModel:
        return self.on(controller)


class NamedPulses(PulseLibrary):
    """The laboratory's operations, with the frame changes that `Operations` describes."""

    def __init__(self, operations: Operations, reset: Steps) -> None:
        self.operations = operations
        self.reset = reset
        self.coupled = {line for step in operations.interaction for line in step}

    @property
    def lines(self) -> tuple[str, ...]:
        return "qubit", "cavity", *sorted(self.coupled - {"qubit", "cavity"})

    @property
    def named_steps(self) -> Steps:
        operations = self.operations
        on_qubit = [{"qubit": operations.rotation}, {"qubit": operations.flip}]
        return [*operations.interaction, *on_qubit, {"cavity": operations.displacement}]

    @property
    def cavity_t1(self) -> float | None:
        return as_noise(self.operations.noise).cavity_t1

    @property
    def noise_doubts(self) -> tuple[str, ...]:
        return self.operations._doubts  # noqa: SLF001 - it is no public attribute

    def trial_readout(self) -> int:
        return 400

    def trial_frequencies(self) -> dict[str, float]:
        exchange = {} if "ef" in self.coupled else {"sideband": 1e9}
        return {line: (TRIAL_FREQUENCIES | exchange).get(line, 4e9) for line in self.lines}

    def playable(self, protocol: Protocol) -> Protocol:
        return protocol

    def frames(self, controller: Controller) -> Frames:
        if {"sideband", "ef"} <= self.coupled:
            return Frames({"sideband": _pump_mismatch(controller, with_ef=True, signs=(1,))}, None)
        if "sideband" in self.coupled:
            return Frames({}, -_pump_mismatch(controller, with_ef=False, signs=(1, -1)))
        if "flux" in self.coupled:
            return Frames({}, controller.frequency_of("cavity") - controller.frequency_of("qubit"))
        return Frames({}, None)

    def displacement(self, alpha: complex, controller: Controller) -> Sequence[LibraryEvent]:
        operations = self.operations
        return [Call({"cavity": operations.displacement}, {"cavity": alpha / operations.alpha})]

    def round(self, played: SequenceRound, controller: Controller) -> Sequence[LibraryEvent]:
        operations = self.operations
        events: list[LibraryEvent] = []
        turn = 0.0
        if played.before:
            gates = [step for step in played.before if isinstance(step, Apply)]
            if is_displaced := gates[0].name == "displacement":
                events += self.displacement(complex(*gates.pop(0).parameters), controller)
            interaction, *rotation = gates
            angle = interaction.parameters[0]
            events += self.interaction(angle)
            turn = looked_up("turn", operations.turn, angle)
            for step in rotation:
                axis = step.parameters[1] - looked_up("phase", operations.phase, angle)
                events.append(self.rotation(-step.parameters[0], axis, is_displaced))
        events.append(Readout(controller.readout * NANOSECOND))
        events.append(Wait(controller.latency * NANOSECOND))
        if played.reset == "feedback":
            events.append(IfBit(1, (Call({"qubit": operations.flip}),)))  # type: ignore[arg-type]
        else:
            events += [Call(step) for step in self.reset]
        events.append(FrameChange(cavity=turn))
        after_one = operations.turn_after_one(self.excited_time(played, controller))
        events.append(IfBit(1, (FrameChange(cavity=after_one),)))
        return events

    def rotation(self, tilt: float, axis: float, is_displaced: bool) -> Call:
        """R(−t, θ) is R(A, 0) with its drive multiplied by −(t/A)·exp(iθ).

        An aimed round takes the π pulse, which reaches every tilt with a factor of at most 1.
        """
        if tilt == EQUATOR and not is_displaced:
            return Call({"qubit": self.operations.rotation}, {"qubit": -np.exp(1j * axis)})
        factor = math.remainder(tilt, 2 * np.pi) / np.pi
        return Call({"qubit": self.operations.flip}, {"qubit": -factor * np.exp(1j * axis)})

    def interaction(self, angle: float) -> list[LibraryEvent]:
        operations = self.operations
        amplitude = looked_up("amplitudes", operations.amplitudes, angle)
        events: list[LibraryEvent] = []
        for step in operations.interaction:
            scaled = [line for line, name in step.items() if name in operations.scaled]
            events.append(Call(step, dict.fromkeys(scaled, amplitude)))
        if self.coupled & {"sideband", "flux"}:
            events.append(JoinFrames(0.0))
        return events

    def excited_time(self, played: SequenceRound, controller: Controller) -> float:
        """Seconds from the middle of the rotation to the middle of the reset, at any tilt."""
        operations = self.operations
        rotation = controller.length_of("qubit", operations.rotation) if played.rotated else 0
        reset = [{"qubit": operations.flip}] if played.reset == "feedback" else self.reset
        resetting = sum(step_length(step, controller) for step in reset)
        return (rotation / 2 + controller.readout + controller.latency + resetting / 2) * NANOSECOND

    def noise(self, played: SequenceRound, round_time: float, controller: Controller) -> RoundModel:
        return self.operations.timed_noise(round_time, self.excited_time(played, controller))
