"""A pulse-level device as a Qiskit `Target`."""

from __future__ import annotations

import copy
from collections.abc import Sequence
from typing import Any

from qiskit.circuit import Delay, IfElseOp, Measure, Parameter, Reset
from qiskit.circuit.library import RGate, RZGate
from qiskit.providers import QubitProperties
from qiskit.transpiler import InstructionProperties, Target

from ..circuits import gates
from ..circuits.cavity_machines import CavityMachine, CavityTarget, is_conditional_pi_pulse
from ..circuits.layout import DT
from ..circuits.timing import target_durations
from ..model.checks import check_cutoff
from ..model.interactions import INTERACTIONS, Round
from ..model.operators import cavity_qubits
from ..pulse.devices import Device, check_device
from ..pulse.ecd import EcdDevice
from ..pulse.hamiltonians import Pulse
from ..pulse.schedules import readout_window
from .openpulse import calibrations, native_steps


def device_target(device: Device, cutoff: int) -> Target:
    """The native operations of a circuit-QED machine, with their durations, for `compile_circuit`.

    They are the ancilla's `r` and `rz`, `measure`, `reset`, `delay`, `if_else`, `displacement`, and
    the device's `partial_swap`, `sideband` or `ecd`. The target lists an interaction's longest
    duration, and a compiled circuit's timing uses that of each angle.

    Args:
        device: The machine.
        cutoff: That of the circuits. It only sets how many of their qubits stand for the cavity.
    """
    device, cutoff = check_device(device), check_cutoff(cutoff)
    ancilla = cavity_qubits(cutoff)
    cavity = tuple(range(ancilla))
    lifetimes = [QubitProperties(t1=device.cavity_t1) for _ in cavity]
    lifetimes.append(QubitProperties(t1=device.qubit_t1, t2=device.qubit_t2))
    target = _DeviceTarget(f"{device.kind} device", ancilla + 1, dt=DT, qubit_properties=lifetimes)

    def add(operation: Any, qubits: tuple[int, ...], duration: float) -> None:
        target.add_instruction(operation, {qubits: InstructionProperties(duration)})

    add(RGate(Parameter("angle"), Parameter("axis")), (ancilla,), device.rotation_time)
    add(RZGate(Parameter("angle")), (ancilla,), 0.0)
    add(Measure(), (ancilla,), device.readout_time)
    add(Reset(), (ancilla,), readout_window(device).duration - device.readout_time)
    displacement = gates.DisplacementGate(0, cutoff)
    add(_with_free_parameters(displacement), cavity, device.rotation_time)
    interaction = {
        "partial_swap": gates.PartialSwapGate,
        "sideband": gates.SidebandGate,
        "conditional_displacement": gates.EchoedConditionalDisplacementGate,
    }[device.interaction](device.max_angle, cutoff)
    if isinstance(device, EcdDevice):
        longest = 2 * device.displacement_time + device.rotation_time
    else:
        longest = device._interaction_time(
            Round(INTERACTIONS[device.interaction](device.max_angle), None)
        )
    add(_with_free_parameters(interaction), (*cavity, ancilla), longest)
    target.add_instruction(Delay(Parameter("time")), {(q,): None for q in range(ancilla + 1)})
    target.add_instruction(IfElseOp, name="if_else")
    target.device, target.cutoff = device, cutoff
    return target


class _DeviceTarget(CavityTarget):
    device: Device
    cutoff: int

    @property
    def machine(self) -> CavityMachine:
        return _Machine(self)

    def __getstate__(self) -> tuple[Any, Device, int]:
        return super().__getstate__(), self.device, self.cutoff

    def __setstate__(self, state: tuple[Any, Device, int]) -> None:
        super().__setstate__(state[0])
        self.device, self.cutoff = state[1:]


def _with_free_parameters(gate: Any) -> Any:
    names = ("angle",) if len(gate.params) == 1 else ("real", "imag")
    gate.params = [Parameter(name) for name in names]
    return gate


class _Machine(CavityMachine):
    def __init__(self, target: _DeviceTarget) -> None:
        device = self.device = target.device
        self.target, self.listed = target, target_durations(target)
        self.name, self.interaction = f"the {device.kind} device", device.interaction
        self.max_angle = device.max_angle

    def duration(self, operation: Any, qubits: tuple[int, ...]) -> float:
        if is_conditional_pi_pulse(operation):  # a feedback reset fills the same window
            return self.listed(Reset(), qubits)
        if not isinstance(operation, gates.InteractionGate):
            return self.listed(operation, qubits)
        size = abs(complex(*operation.params)) / getattr(operation, "steps", 1)
        if size > self.max_angle:
            remedy = "a smaller angle"
            if isinstance(self.device, EcdDevice):
                remedy += " or more trotter_steps, or for phase estimation a smaller epsilon"
            raise ValueError(
                f"{operation.name} of size {size:.4g} is beyond {self.name}, which reaches "
                f"{self.max_angle:.4g}; use {remedy}"
            )
        if operation.name not in ("partial_swap", "trotter_swap"):  # the others' length is fixed
            return self.listed(operation, qubits)
        return sum(s.duration for s in native_steps(self.device, operation) if isinstance(s, Pulse))

    def pulsed_target(self) -> Target:
        if not isinstance(self.device, EcdDevice):
            return self.target
        target = copy.deepcopy(self.target)
        whole = _with_free_parameters(gates.TrotterSwapGate(0, target.cutoff))
        target.add_instruction(whole, {tuple(range(whole.num_qubits)): None})
        return target

    def calibrations(self, operations: Sequence[Any], dt: float) -> list[str]:
        return calibrations(self.device, operations, dt)

    def readout(self, rotated: bool) -> tuple[float, tuple[float, float]]:
        window = readout_window(self.device, rotated)
        return max(
            window.duration - self.device.readout_time - self.device.reset_time, 0
        ), window.frames
