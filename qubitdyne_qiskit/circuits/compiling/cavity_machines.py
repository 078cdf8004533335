"""Compiling for circuit-QED machines, which have a real cavity."""

from __future__ import annotations

from abc import ABC, abstractmethod
from typing import NoReturn

import numpy as np
from qiskit.circuit import Barrier, ControlFlowOp, Gate, IfElseOp, Instruction, QuantumCircuit
from qiskit.circuit.library import RGate, RZGate, XGate, get_standard_gate_name_mapping
from qiskit.synthesis import OneQubitEulerDecomposer
from qiskit.transpiler import Target

from ...model.checks import warn
from ...model.operators import cavity_qubits
from ...model.states import coherent, mean_amplitude
from ..gates.cavity_gates import (
    GATES,
    IN_ROUND,
    CavityGate,
    ConditionalDisplacementGate,
    DisplacementGate,
    EchoedConditionalDisplacementGate,
    ExactSwapGate,
    TrotterSwapGate,
)
from ..gates.preparation import PrepareCavity
from ..layout import has_matrix, has_several_cavities, placed, qubit_matrix
from .timing import add_timing, warn_of_limits

_STANDARD = {*get_standard_gate_name_mapping(), "unitary", "initialize", "state_preparation"}

Indices = tuple[int, ...]


class CavityMachine(ABC):
    """What a `Target` has no field for. The targets that `device_target` makes carry one.

    Attributes:
        name: As messages call it, such as "the flux device".
        interaction: The one that it plays, as a protocol names it.
        max_angle: The largest φ, or β, of one pulse.
    """

    name: str
    interaction: str
    max_angle: float

    @abstractmethod
    def duration(self, operation: Instruction, qubits: tuple[int, ...], last_gate: str) -> float:
        """In seconds, for these parameters; one that the machine cannot reach is an error."""

    @abstractmethod
    def pulsed_target(self) -> Target:
        """The target whose operations are those that are calibrated as a whole."""


class CavityTarget(Target):
    """The `Target` of a machine with a real cavity."""

    @property
    def machine(self) -> CavityMachine:
        """The rest of its description."""
        raise NotImplementedError


def machine_of(target: Target) -> CavityMachine | None:
    """The machine behind a target, or `None` if it has no real cavity.

    Example:
        >>> machine_of(qd.device_target(qd.Device.preset("sideband"), cutoff=4)).interaction
        'sideband'
    """
    return target.machine if isinstance(target, CavityTarget) else None


def compile_for_cavity(
    circuit: QuantumCircuit, target: Target, machine: CavityMachine
) -> QuantumCircuit:
    """The circuit in the machine's own operations, with its timing in the metadata."""
    if has_several_cavities(circuit):
        raise ValueError(
            f"{machine.name} has one cavity and one ancilla, and the circuit acts on more; compile "
            "each cavity's protocol by itself, or the whole for a machine of qubits"
        )
    if circuit.num_qubits != target.num_qubits:
        raise ValueError(
            f"the circuit has {circuit.num_qubits} qubits and the target {target.num_qubits}; "
            "make the target with the circuit's cutoff"
        )
    ancilla = circuit.num_qubits - 1
    lowering = _CavityCompiler(circuit, set(target.operation_names), machine, ancilla)
    compiled = lowering.lowered()
    for change in sorted(lowering.translations):
        warn(
            f"on {machine.name} {change}, which differs slightly; give the protocol "
            f"interaction={machine.interaction!r} so that its analysis knows"
        )
    add_timing(compiled, machine.duration)
    warn_of_limits(compiled, target, cavity=range(ancilla))
    return compiled


class _CavityCompiler:
    """Writes native operations, and gathers the ancilla's gates between them into one pulse."""

    def __init__(
        self,
        block: QuantumCircuit,
        native: set[str],
        machine: CavityMachine,
        ancilla: int | None,
        *,
        is_branch: bool = False,
    ) -> None:
        self.block = block
        self.native = native
        self.machine = machine
        self.ancilla = ancilla
        self.is_branch = is_branch
        self.compiled = block.copy_empty_like()
        self.rotations: list[Gate] = []
        self.translations: set[str] = set()

    def lowered(self) -> QuantumCircuit:
        self.add_all(self.block)
        self.flush_rotations(keep_phase=True)
        return self.compiled

    def add_all(self, circuit: QuantumCircuit, qubits: Indices = (), clbits: Indices = ()) -> None:
        for instruction in placed(circuit, qubits, clbits, keep=self.native):
            self.add(*instruction)

    def add(self, operation: Instruction, qubits: Indices, clbits: Indices) -> None:
        name = operation.name
        on_ancilla = qubits == (self.ancilla,)
        if isinstance(operation, IfElseOp):
            self.add_if_else(operation, qubits, clbits)
        elif operation.is_parameterized():
            raise ValueError(f"{name} has unbound parameters; assign them before compiling")
        elif on_ancilla and has_matrix(operation):
            self.rotations.append(operation)
        elif isinstance(operation, PrepareCavity):
            self.prepare(operation, qubits)
        elif isinstance(operation, CavityGate):
            self.add_cavity_gate(operation, qubits)
        elif name in ("barrier", "delay") or (name in ("measure", "reset") and on_ancilla):
            self.write(operation, qubits, clbits)
        elif name in _STANDARD or isinstance(operation, ControlFlowOp):
            raise ValueError(
                f"a real cavity has no {name!r}, which acts on the qubits that only stand for it; "
                "prepare it with DisplacementGate, the interactions and rotations of the ancilla, "
                "or with a named gate of your controller's"
            )
        elif name in self.native or operation.definition is None:
            self.write(operation, qubits, clbits)
        else:
            self.add_all(operation.definition, qubits, clbits)

    def add_if_else(self, operation: IfElseOp, qubits: Indices, clbits: Indices) -> None:
        ancilla = qubits.index(self.ancilla) if self.ancilla in qubits else None
        blocks = []
        for block in operation.blocks:
            branch = _CavityCompiler(block, self.native, self.machine, ancilla, is_branch=True)
            blocks.append(branch.lowered())
            self.translations |= branch.translations
        self.write(operation.replace_blocks(blocks), qubits, clbits)

    def prepare(self, preparation: PrepareCavity, qubits: Indices) -> None:
        """A displacement of the empty cavity by α = ⟨a⟩, if the state is |α⟩."""
        state = preparation.state
        alpha = mean_amplitude(state)
        coherent_ket = coherent(alpha).ket(len(state.factor))
        overlap = np.linalg.norm(coherent_ket.conj() @ state.factor)
        is_at_start = not self.compiled.data and not self.is_branch
        if overlap < 1 - 1e-6 or not is_at_start:
            raise ValueError(
                f"{self.machine.name} cannot prepare {state.label}: it prepares only coherent "
                "states, at the start. Give your own preparation circuit, or leave the preparation "
                "to your controller (build_circuit with no state; export with prepare=False or "
                "--no-prepare)"
            )
        if alpha:
            alpha = complex(round(alpha.real, 12), round(alpha.imag, 12))
            displacement = DisplacementGate(alpha, preparation.cutoff)
            self.add_cavity_gate(displacement, qubits[: displacement.num_qubits])

    def add_cavity_gate(self, gate: CavityGate, qubits: Indices) -> None:
        width = cavity_qubits(gate.cutoff)
        if qubits != tuple(range(len(qubits))) or self.ancilla != width:
            raise ValueError(
                f"{gate.name} must act on all the cavity's qubits in order, then the ancilla"
            )
        if gate.label == IN_ROUND and not self.is_branch:
            # Left to itself it would be scheduled during the last readout, with the qubit in e.
            self.write(Barrier(width + 1), (*qubits, width))
        if gate.name in self.native:
            self.write(gate, qubits)
        elif self.machine.interaction == "conditional_displacement":
            self.add_as_echoes(gate, qubits)
        else:
            self.add_as_swap(gate, qubits)

    def add_as_swap(self, gate: CavityGate, qubits: Indices) -> None:
        """For a machine that plays the exact partial SWAP."""
        if isinstance(gate, TrotterSwapGate):
            self.translations.add("the Trotter sequence becomes the exact partial SWAP")
        elif not isinstance(gate, ExactSwapGate):
            self.refuse(gate)
        own_swap = GATES[self.machine.interaction]
        self.write(own_swap(gate.params[0], gate.cutoff), qubits)

    def add_as_echoes(self, gate: CavityGate, qubits: Indices) -> None:
        """For a machine that plays echoed conditional displacements."""
        if isinstance(gate, ConditionalDisplacementGate):
            self.write(EchoedConditionalDisplacementGate(gate.beta, gate.cutoff), qubits)
            self.rotations.append(XGate())  # undoes the echo
        elif isinstance(gate, TrotterSwapGate):
            self.add_all(gate.definition, qubits)
        elif isinstance(gate, ExactSwapGate):
            self.translations.add("the partial SWAP becomes its Trotter sequence")
            angle = gate.params[0]
            steps = max(1, int(np.ceil(abs(angle) / self.machine.max_angle)))
            self.add_cavity_gate(TrotterSwapGate(angle, gate.cutoff, steps), qubits)
        else:
            self.refuse(gate)

    def refuse(self, gate: CavityGate) -> NoReturn:
        if gate.name in ("conditional_displacement", "ecd"):
            raise ValueError(f"{self.machine.name} has no {gate.name}; use a device of kind ecd")
        raise ValueError(
            f"{self.machine.name} has no pulses for an interaction of your own; "
            "simulate it, or compile it for a qubit machine"
        )

    def write(self, operation: Instruction, qubits: Indices, clbits: Indices = ()) -> None:
        if self.ancilla in qubits:
            self.flush_rotations(keep_phase=operation.name not in ("measure", "reset"))
        self.compiled.append(operation, qubits, clbits, copy=False)

    def flush_rotations(self, keep_phase: bool) -> None:
        # A basis rotation of tilt 0 is kept: it takes the time that the round's frames allow for.
        is_basis = [gate.name for gate in self.rotations] == ["r"]
        for gate in _as_one_pulse(self.rotations, keep_phase):
            if is_basis or abs(gate.params[0]) > 1e-12:
                self.compiled.append(gate, [self.ancilla], copy=False)
        self.rotations = []


def _as_one_pulse(gates: list[Gate], keep_phase: bool) -> list[Gate]:
    """Gates on one qubit as one pulse and one change of frame, which a measurement does not need.

    Their product is RZ(after) · RY(angle) · RZ(before) up to a phase, and that is

        RZ(after + before) · R(angle, π/2 − before).
    """
    names = [gate.name for gate in gates]
    if names in ([], ["r"], ["rz"]):
        return gates
    if names == ["x"]:
        return [RGate(np.pi, 0.0)]
    angle, after, before = OneQubitEulerDecomposer("ZYZ").angles(qubit_matrix(gates))
    pulse = RGate(angle, np.pi / 2 - before)
    phase = float(np.angle(np.exp(1j * (after + before))))  # between −π and π
    return [pulse, RZGate(phase)] if keep_phase else [pulse]
