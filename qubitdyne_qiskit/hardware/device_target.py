"""A pulse-level device as a machine: its Qiskit `Target`, and the pulses of a played sequence."""

from __future__ import annotations

import copy
import dataclasses
from collections.abc import Sequence
from typing import TypeAlias

import numpy as np
from qiskit.circuit import Delay, Gate, IfElseOp, Instruction, Measure, Parameter, Reset
from qiskit.circuit.library import RGate, RZGate
from qiskit.providers import BackendV2, QubitProperties
from qiskit.transpiler import InstructionProperties, Target

from .._support.messages import advising
from ..circuits.compiling.cavity_machines import CavityMachine, CavityTarget
from ..circuits.compiling.compilation import target_of
from ..circuits.compiling.dynamic_circuits import is_conditional_pi_pulse
from ..circuits.compiling.timing import target_durations
from ..circuits.gates import cavity_gates as gates
from ..circuits.layout import DT
from ..model.checks import check_cutoff, warn
from ..model.interactions import INTERACTIONS, Kick, TrotterSwap
from ..model.operators import cavity_qubits
from ..protocols.interface import Protocol
from ..protocols.swaps import SwapProtocol
from ..pulse.controls.events import Event
from ..pulse.controls.rounds import READOUT_ROTATION
from ..pulse.device import Device, check_device
from .sequence import Apply, Conditional, SequenceRound, applied

Machine: TypeAlias = BackendV2 | Target

_USUAL_ANGLE = 0.2
_WHOLE_SWAPS = ("partial_swap", "sideband", "trotter_swap")
_NATIVE_GATES = {
    "partial_swap": gates.PartialSwapGate,
    "sideband": gates.SidebandGate,
    TrotterSwap.name: gates.EchoedConditionalDisplacementGate,
}


def device_target(device: Device, cutoff: int) -> Target:
    """The native operations of a circuit-QED machine, with their durations, for `compile_circuit`.

    They are the ancilla's `r` and `rz`, `measure`, `reset`, `delay`, `if_else`, `displacement`, and
    the device's `partial_swap`, `sideband` or `ecd`. The target lists an interaction's longest
    duration and the reset of a homodyne round; a compiled circuit's timing uses each round's own.
    Compiling warns if the device's pulses cannot be calibrated.

    Args:
        device: The machine.
        cutoff: That of the circuits. It only sets how many of their qubits stand for the cavity.

    Returns:
        A `Target` on the cavity's qubits and then the ancilla.

    Example:
        >>> target = qd.device_target(qd.Device.preset("flux"), cutoff=8)
        >>> target.num_qubits, "partial_swap" in target.operation_names
        (4, True)
    """
    device = check_device(device)
    cutoff = check_cutoff(cutoff)
    ancilla = cavity_qubits(cutoff)
    cavity = tuple(range(ancilla))
    lifetimes = [QubitProperties(t1=device.cavity_t1) for _ in cavity]
    lifetimes.append(QubitProperties(t1=device.qubit_t1, t2=device.qubit_t2))
    target = _DeviceTarget(f"{device.kind} device", ancilla + 1, dt=DT, qubit_properties=lifetimes)

    def add(operation: Instruction, qubits: tuple[int, ...], duration: float) -> None:
        target.add_instruction(operation, {qubits: InstructionProperties(duration)})

    rotation_time = device.pulse_time(device.rotation_time)
    readout, *until_next_round = device.window_events(rotated=True)
    add(RGate(Parameter("angle"), Parameter("axis")), (ancilla,), rotation_time)
    add(RZGate(Parameter("angle")), (ancilla,), 0.0)
    add(Measure(), (ancilla,), readout.duration)
    add(Reset(), (ancilla,), _length(until_next_round))
    add(_with_free_parameters(gates.DisplacementGate(0, cutoff)), cavity, rotation_time)
    if device.interaction == TrotterSwap.name:
        # A kick is one echoed displacement between two quarter turns.
        longest = device.controls.interaction_time(Kick(0.0)) - 2 * rotation_time
    else:
        strongest = INTERACTIONS[device.interaction](device.max_angle)
        longest = device.controls.interaction_time(strongest)
    interaction = _NATIVE_GATES[device.interaction](device.max_angle, cutoff)
    add(_with_free_parameters(interaction), (*cavity, ancilla), longest)
    target.add_instruction(Delay(Parameter("time")), {(q,): None for q in range(ancilla + 1)})
    target.add_instruction(IfElseOp, name="if_else")
    target.device = device
    target.cutoff = cutoff
    return target


def device_of(machine: Machine | None) -> Device | None:
    """The device behind a `device_target`."""
    target = None if machine is None else target_of(machine)
    return target.device if isinstance(target, _DeviceTarget) else None


def target_for_pulses(machine: Machine | None) -> Target:
    """The device's target whose operations are those that are calibrated as a whole."""
    target = None if machine is None else target_of(machine)
    if not isinstance(target, _DeviceTarget):
        raise ValueError(
            advising(
                "pulses need a device; ", python="give a device_target", command="give --device"
            )
        )
    return target.machine.pulsed_target()


def _length(events: Sequence[Event]) -> float:
    return sum(event.duration for event in events)


class _DeviceTarget(CavityTarget):
    device: Device
    cutoff: int

    @property
    def machine(self) -> CavityMachine:
        return _DeviceMachine(self)

    def __getstate__(self) -> tuple[object, Device, int]:
        return super().__getstate__(), self.device, self.cutoff

    def __setstate__(self, state: tuple[object, Device, int]) -> None:
        super().__setstate__(state[0])
        self.device, self.cutoff = state[1:]


def _with_free_parameters(gate: Gate) -> Gate:
    names = ("angle",) if len(gate.params) == 1 else ("real", "imag")
    gate.params = [Parameter(name) for name in names]
    return gate


class _DeviceMachine(CavityMachine):
    def __init__(self, target: _DeviceTarget) -> None:
        self.device = target.device
        self.target = target
        self.listed = target_durations(target)
        self.name = self.device.description
        self.interaction = self.device.interaction
        self.max_angle = self.device.max_angle
        self._swap_lengths: dict[tuple[str, float, int], float] = {}
        self._reset_lengths: dict[tuple[bool, str], float] = {}

    def duration(self, operation: Instruction, qubits: tuple[int, ...], last_gate: str) -> float:
        if operation.name == "reset":
            return self._reset_length(last_gate == "r", "unconditional")
        if is_conditional_pi_pulse(operation):
            return self._reset_length(last_gate == "r", "feedback")
        if isinstance(operation, gates.DisplacementGate) and operation.alpha:
            return self.device.controls.displacement_time(operation.alpha)
        if not isinstance(operation, gates.InteractionGate):
            return self.listed(operation, qubits, last_gate)
        steps = operation.steps if isinstance(operation, gates.TrotterSwapGate) else 1
        size = abs(complex(*operation.params)) / steps
        if not self.device.reaches(size):
            remedy = "a smaller angle"
            if self.interaction == TrotterSwap.name:
                remedy += " or more trotter_steps, or for phase estimation a smaller epsilon"
            raise ValueError(
                f"{operation.name} of size {size:.4g} is beyond {self.name}, which reaches "
                f"{self.max_angle:.4g}; use {remedy}"
            )
        if operation.name == "ecd":
            # Its pulses are only nominal, so a whole sequence stands in for them in the check.
            self._swap_length("trotter_swap", min(self.max_angle, _USUAL_ANGLE), 1)
            return self.listed(operation, qubits, last_gate)
        return self._swap_length(operation.name, float(operation.params[0]), steps)

    def _reset_length(self, rotated: bool, reset: str) -> float:
        """From the readout's end to the next round, with the waits and any echo.

        A wait that completes the cavity's turn in e is longer if no basis rotation began that turn.
        """
        key = rotated, reset
        if key not in self._reset_lengths:
            _, *after_readout = self.device.window_events(*key)
            self._reset_lengths[key] = _length(after_readout)
        return self._reset_lengths[key]

    def _swap_length(self, name: str, angle: float, steps: int) -> float:
        """Calibrates the pulses, which warns if that fails."""
        key = name, angle, steps
        if key not in self._swap_lengths:
            self._swap_lengths[key] = _length(self.device.operation_events(name, (angle, steps)))
        return self._swap_lengths[key]

    def pulsed_target(self) -> Target:
        if self.interaction != TrotterSwap.name:
            return self.target
        target = copy.deepcopy(self.target)
        whole = _with_free_parameters(gates.TrotterSwapGate(0, target.cutoff))
        target.add_instruction(whole, {tuple(range(whole.num_qubits)): None})
        return target


# A played sequence on a pulse-level device: its protocol there, and its rounds' events.


def for_device(protocol: Protocol, device: Device) -> Protocol:
    """The protocol with the interaction that the device will play, for the analysis to know."""
    if not isinstance(protocol, SwapProtocol) or protocol.interaction == device.interaction:
        return protocol
    warn(
        f"the {device.kind} device plays interaction={device.interaction!r}, so the export has "
        "that one"
    )
    steps = 1
    if device.interaction == TrotterSwap.name:
        largest = abs(protocol.coupling.angles).max()
        steps = max(1, int(np.ceil(largest / device.max_angle)))
    return dataclasses.replace(protocol, interaction=device.interaction, trotter_steps=steps)


def events_of_gate(
    device: Device, gate: Apply, within: SequenceRound | None, dt: float | None
) -> tuple[Event, ...]:
    """A gate's pulses and frame changes; none if it is the controller's own.

    An interaction may be tuned against what the rest of its round does to the cavity, and a basis
    rotation is tuned for the readout that follows it. `within` has no conditions before that.
    """
    if within is None or within.reset is None:
        return device.operation_events(gate.name, gate.parameters, dt)
    name = READOUT_ROTATION if is_basis_rotation(gate, within) else gate.name
    return device.operation_events(name, gate.parameters, dt, reset=within.reset)


def is_basis_rotation(gate: Apply, within: SequenceRound) -> bool:
    """Whether it is the one gate between a whole partial SWAP and the readout."""
    gates = list(applied(within.before))[-2:]
    return gate.name == "r" and gates[1:] == [gate] and gates[0].name in _WHOLE_SWAPS


def events_of_round(device: Device, played: SequenceRound, dt: float | None) -> tuple[Event, ...]:
    """A round of gates, a readout and a reset. Of a tree, give it one `SequenceRound.given`."""
    if any(isinstance(step, Conditional) for step in played.before):
        raise ValueError("this round depends on earlier bits, and has no one list of events")
    if played.reset is None:
        raise ValueError("a round must end in a reset, to be played by a controller")
    events: tuple[Event, ...] = ()
    for gate in applied(played.before):
        events += events_of_gate(device, gate, played, dt)
    return events + tuple(device.window_events(played.rotated, played.reset, dt))
