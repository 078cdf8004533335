"""Compiling for circuit-QED machines, which have a real cavity."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Sequence
from typing import Any

import numpy as np
from qiskit.circuit import Gate, IfElseOp, QuantumCircuit
from qiskit.circuit.library import RGate, RZGate, XGate, get_standard_gate_name_mapping
from qiskit.quantum_info import Operator
from qiskit.synthesis import OneQubitEulerDecomposer
from qiskit.transpiler import Target

from ..model.checks import warn
from ..model.named_states import coherent
from ..model.states import mean_amplitude, truncated_factor
from .gates import (
    CavityGate,
    ConditionalDisplacementGate,
    DisplacementGate,
    EchoedConditionalDisplacementGate,
    PartialSwapGate,
    SidebandGate,
    TrotterSwapGate,
)
from .preparation import PrepareCavity
from .timing import add_timing, warn_of_limits

_SWAPS = {"partial_swap": PartialSwapGate, "sideband": SidebandGate}
_STANDARD = frozenset(get_standard_gate_name_mapping()) | {
    "unitary",
    "initialize",
    "state_preparation",
}


class CavityMachine(ABC):
    """What a `Target` has no field for. The targets that `device_target` makes carry one."""

    name: str
    interaction: str
    max_angle: float

    @abstractmethod
    def duration(self, operation: Any, qubits: tuple[int, ...]) -> float:
        """In seconds, for these parameters; one that the machine cannot reach is an error."""

    @abstractmethod
    def pulsed_target(self) -> Target:
        """The target whose operations are those that are calibrated as a whole."""

    @abstractmethod
    def calibrations(self, operations: Sequence[Any], dt: float) -> list[str]:
        """Lines of OpenQASM 3 that define the operations as pulses."""

    @abstractmethod
    def readout(self, rotated: bool) -> tuple[float, tuple[float, float]]:
        """The wait before the reset, and the turn of the cavity's frame after each bit."""


def machine_of(target: Any) -> CavityMachine | None:
    return getattr(target, "_cavity_machine", None)


def compile_for_cavity(
    circuit: QuantumCircuit, target: Target, machine: CavityMachine
) -> QuantumCircuit:
    if circuit.num_qubits != target.num_qubits:
        raise ValueError(
            f"the circuit has {circuit.num_qubits} qubits and the target {target.num_qubits}; "
            "make the target with the circuit's cutoff"
        )
    lowering = _Lowering(circuit.copy_empty_like(), target, machine, circuit.num_qubits - 1)
    compiled = lowering.lowered(circuit)
    add_timing(compiled, machine.duration)
    warn_of_limits(compiled, target, range(circuit.num_qubits - 1))
    return compiled


class _Lowering:
    """Writes native operations, and gathers the ancilla's gates between them into one pulse."""

    def __init__(
        self, compiled: QuantumCircuit, target: Target, machine: CavityMachine, ancilla: int | None
    ) -> None:
        self.compiled, self.target, self.machine, self.ancilla = compiled, target, machine, ancilla
        self.rotations: list[Gate] = []
        self.warned = self.is_branch = False

    def lowered(self, circuit: QuantumCircuit) -> QuantumCircuit:
        self.add_all(circuit, range(circuit.num_qubits), range(circuit.num_clbits))
        self.flush(keep_phase=True)
        return self.compiled

    def add_all(
        self, circuit: QuantumCircuit, qubits: Sequence[int], clbits: Sequence[int]
    ) -> None:
        for each in circuit.data:
            self.add(
                each.operation,
                [qubits[circuit.find_bit(qubit).index] for qubit in each.qubits],
                [clbits[circuit.find_bit(clbit).index] for clbit in each.clbits],
            )

    def add(self, operation: Any, qubits: list[int], clbits: list[int]) -> None:
        name, on_ancilla = operation.name, qubits == [self.ancilla]
        if operation.is_parameterized() and not isinstance(operation, IfElseOp):
            raise ValueError(f"{name} has unbound parameters; assign them before compiling")
        if (
            isinstance(operation, Gate)
            and on_ancilla
            and (name in _STANDARD or operation.definition)
        ):
            self.rotations.append(operation)
        elif isinstance(operation, PrepareCavity):
            self.prepare(operation, qubits)
        elif isinstance(operation, CavityGate):
            self.add_cavity_gate(operation, qubits)
        elif isinstance(operation, IfElseOp):
            inner = qubits.index(self.ancilla) if self.ancilla in qubits else None
            blocks = []
            for block in operation.blocks:
                branch = _Lowering(block.copy_empty_like(), self.target, self.machine, inner)
                branch.is_branch = True
                blocks.append(branch.lowered(block))
            self.write(operation.replace_blocks(blocks), qubits, clbits)
        elif name in ("barrier", "delay") or (name in ("measure", "reset") and on_ancilla):
            self.write(operation, qubits, clbits)
        elif name in _STANDARD or hasattr(operation, "blocks"):
            raise ValueError(
                f"a real cavity has no {name!r}, which acts on the qubits that only stand for it; "
                "prepare it with DisplacementGate, the interactions and rotations of the ancilla, "
                "or with a named gate of your controller's"
            )
        elif name in self.target.operation_names or operation.definition is None:
            self.write(operation, qubits, clbits)
        else:
            self.add_all(operation.definition, qubits, clbits)

    def prepare(self, preparation: PrepareCavity, qubits: list[int]) -> None:
        state = preparation.state
        factor, alpha = state.factor, mean_amplitude(state)
        wanted = truncated_factor(coherent(alpha), len(factor))
        if (
            self.compiled.data
            or self.is_branch
            or np.linalg.norm(wanted.conj().T @ factor) < 1 - 1e-6
        ):
            raise ValueError(
                f"{self.machine.name} cannot prepare {state.label}: it prepares only coherent "
                "states, at the start. Give your own preparation circuit, or leave the preparation "
                "to your controller (build_circuit with no state; export with prepare=False or "
                "--no-prepare)"
            )
        if alpha:
            alpha = complex(round(alpha.real, 12), round(alpha.imag, 12))
            self.write(DisplacementGate(alpha, preparation.cutoff), qubits, [])

    def add_cavity_gate(self, gate: CavityGate, qubits: list[int]) -> None:
        if qubits != list(range(len(qubits))) or self.ancilla not in (len(qubits), len(qubits) - 1):
            raise ValueError(
                f"{gate.name} must act on the cavity's qubits in order, then the ancilla"
            )
        swap = _SWAPS.get(self.machine.interaction)
        if gate.name in self.target.operation_names:
            self.write(gate, qubits, [])
        elif swap and isinstance(gate, PartialSwapGate | SidebandGate | TrotterSwapGate):
            if isinstance(gate, TrotterSwapGate):
                self.warn_of_translation("the Trotter sequence becomes the exact partial SWAP")
            self.write(swap(gate.params[0], gate.cutoff), qubits, [])
        elif swap:
            raise ValueError(f"{self.machine.name} has no {gate.name}; use a device of kind ecd")
        elif isinstance(gate, ConditionalDisplacementGate):
            self.write(EchoedConditionalDisplacementGate(gate.beta, gate.cutoff), qubits, [])
            self.rotations.append(XGate())
        elif isinstance(gate, TrotterSwapGate):
            self.add_all(gate.definition, qubits, [])
        else:
            self.warn_of_translation("the partial SWAP becomes its Trotter sequence")
            steps = max(1, int(np.ceil(abs(gate.params[0]) / self.machine.max_angle)))
            self.add(TrotterSwapGate(gate.params[0], gate.cutoff, steps), qubits, [])

    def warn_of_translation(self, change: str) -> None:
        if not self.warned:
            self.warned = True
            warn(
                f"on {self.machine.name} {change}, which differs slightly; give the protocol "
                f"interaction={self.machine.interaction!r} so that its analysis knows"
            )

    def write(self, operation: Any, qubits: list[int], clbits: list[int]) -> None:
        if self.ancilla in qubits:
            self.flush(keep_phase=operation.name not in ("measure", "reset"))
        self.compiled.append(operation, qubits, clbits, copy=False)

    def flush(self, keep_phase: bool) -> None:
        gates, self.rotations = self.rotations, []
        if len(gates) != 1 or gates[0].name not in ("r", "rz"):
            matrix = np.eye(2)
            for gate in gates:
                matrix = Operator(gate).data @ matrix
            # RZ(after)·RY(angle)·RZ(before) is a rotation about a turned axis, and then one RZ.
            angle, after, before = OneQubitEulerDecomposer("ZYZ").angles(matrix)
            phase = float(np.angle(np.exp(1j * (after + before)))) * keep_phase
            gates = [RGate(angle, np.pi / 2 - before), RZGate(phase)]
        for gate in gates:
            if abs(gate.params[0]) > 1e-12:
                self.compiled.append(gate, [self.ancilla], copy=False)
