"""Lowering for simulators that apply a matrix in one step."""

from __future__ import annotations

from collections.abc import Sequence
from functools import cached_property
from typing import Any

import numpy as np
from qiskit.circuit import ControlFlowOp, QuantumCircuit
from qiskit.circuit.library import UnitaryGate
from qiskit.quantum_info import Kraus

from .._support.memory import require_memory
from .feedback import check_portable
from .gates import InteractionGate, interaction_name, native_unitary
from .layout import Layout, Wait, find_layout, placed, with_waits
from .preparation import PrepareCavity

# Qiskit, Aer's assembler and Aer itself each keep a copy of every matrix.
_MATRIX_COPIES = 4


def to_native_unitaries(circuit: QuantumCircuit) -> QuantumCircuit:
    """Replace interactions and waits by labelled unitaries, where a noise model can find them."""
    check_portable(circuit)
    entries = sum(4 ** len(i.qubits) for i in circuit.data if interaction_name(i.operation))
    require_memory(
        16 * _MATRIX_COPIES * entries,
        "a matrix for every round",
        "use fewer rounds, a smaller cutoff or the trajectory backend",
    )
    return _Lowering(circuit).lower(circuit, range(circuit.num_qubits))


class _Lowering:
    def __init__(self, circuit: QuantumCircuit) -> None:
        self.circuit = circuit
        self.unitaries: dict[tuple[Any, ...], UnitaryGate] = {}

    @cached_property
    def layout(self) -> Layout:
        return find_layout(self.circuit)

    def lower(self, block: QuantumCircuit, outer_qubits: Sequence[int]) -> QuantumCircuit:
        lowered = block.copy_empty_like()
        for operation, qubits, clbits in with_waits(placed(block)):
            if isinstance(operation, PrepareCavity):
                dephase = Kraus([np.diag([1.0, 0]), np.diag([0, 1.0])]).to_instruction()
                lowered.compose(operation._expand(dephase), qubits, inplace=True)
                continue
            if isinstance(operation, Wait):
                operation, qubits = self.labelled_identity(operation, outer_qubits)
            elif isinstance(operation, ControlFlowOp):
                inner = [outer_qubits[qubit] for qubit in qubits]
                operation = operation.replace_blocks(self.lower(b, inner) for b in operation.blocks)
            elif interaction_name(operation) and operation.name != "unitary":
                operation = self.unitary(operation)
            lowered.append(operation, qubits, clbits, copy=False)
        return lowered

    def unitary(self, gate: Any) -> Any:
        if gate.is_parameterized():
            raise ValueError(f"{gate.name} has unbound parameters; assign them before compiling")
        if not isinstance(gate, InteractionGate):
            return native_unitary(gate)
        key = gate._identity()
        if key not in self.unitaries:
            self.unitaries[key] = native_unitary(gate)
        return self.unitaries[key]

    def labelled_identity(
        self, wait: Wait, outer_qubits: Sequence[int]
    ) -> tuple[UnitaryGate, tuple[int, ...]]:
        if not set(self.layout.qubits) <= set(outer_qubits):
            raise ValueError(
                "a delay inside control flow must cover the cavity and the ancilla, "
                "since time passes for both; call delay() with no qubit argument"
            )
        qubits = tuple(outer_qubits.index(qubit) for qubit in self.layout.qubits)
        return UnitaryGate(np.eye(2 ** len(qubits)), label=wait.label, check_input=False), qubits
