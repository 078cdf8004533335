"""Lowering for simulators that apply a matrix in one step."""

from __future__ import annotations

from collections.abc import Hashable, Iterator, Sequence
from functools import cached_property

import numpy as np
from qiskit.circuit import ControlFlowOp, Gate, QuantumCircuit
from qiskit.circuit.library import Initialize, UnitaryGate
from qiskit.quantum_info import Kraus, Statevector

from .._support.memory import require_memory
from ..model.checks import MAX_CUTOFF
from .feedback import check_portable
from .gates import InteractionGate, gate_key, interaction_name, native_unitary
from .layout import Layout, Placed, Wait, find_layout, placed, rewritten, with_waits
from .preparation import PrepareCavity, initialized_ket, preparation_circuit

# Qiskit, Aer's assembler and Aer itself each keep a copy of every matrix.
_MATRIX_COPIES = 4
_WIDEST_WHOLE_INITIALIZE = 12


def to_native_unitaries(circuit: QuantumCircuit) -> QuantumCircuit:
    """Replace interactions and waits by labelled unitaries, where a noise model can find them.

    Example:
        >>> circuit = qd.build_circuit(qd.PhotonCounting(qd.Coupling([0.3])), cutoff=3)
        >>> to_native_unitaries(circuit).data[0].label
        'partial_swap'
    """
    check_portable(circuit)
    entries = sum(
        4 ** len(instruction.qubits)
        for instruction in circuit.data
        if interaction_name(instruction.operation)
    )
    require_memory(
        16 * _MATRIX_COPIES * entries,
        "a matrix for every round",
        "use fewer rounds, a smaller cutoff or the trajectory backend",
    )
    lowered = _Lowering(circuit).lower(circuit, range(circuit.num_qubits))
    _widen_first_initialize(lowered)
    return lowered


class _Lowering:
    def __init__(self, circuit: QuantumCircuit) -> None:
        self.circuit = circuit
        self.unitaries: dict[Hashable, UnitaryGate] = {}

    @cached_property
    def layout(self) -> Layout:
        return find_layout(self.circuit)

    def lower(self, block: QuantumCircuit, outer_qubits: Sequence[int]) -> QuantumCircuit:
        lowered = block.copy_empty_like()
        for operation, qubits, clbits in with_waits(placed(block)):
            if isinstance(operation, PrepareCavity):
                steps = preparation_circuit(operation, with_channels=True)
                lowered.compose(steps, qubits, inplace=True)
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

    def unitary(self, gate: Gate) -> UnitaryGate:
        if gate.is_parameterized():
            raise ValueError(f"{gate.name} has unbound parameters; assign them before compiling")
        if not isinstance(gate, InteractionGate):
            return native_unitary(gate)
        key = gate_key(gate)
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


# Aer's matrix_product_state method gives a wrong state, with no error, when `initialize` is on
# only some of the qubits. Its density_matrix method has no `initialize`. What follows avoids both.


def _widen_first_initialize(circuit: QuantumCircuit) -> None:
    """Let an opening `initialize` cover every qubit, in case the method is changed at run time."""
    if not circuit.data or circuit.num_qubits > _WIDEST_WHOLE_INITIALIZE:
        return
    first = circuit.data[0]
    ket = initialized_ket(first.operation)
    others = [qubit for qubit in circuit.qubits if qubit not in first.qubits]
    if ket is None or not others:
        return
    # With the others first the qubits are out of order. The statevector method then draws one
    # random number, as it does for some of the qubits, so that a seed's bits do not depend on this.
    ground = np.eye(1, 2 ** len(others))[0]
    whole = Initialize(np.kron(ket, ground))
    circuit.data[0] = first.replace(operation=whole, qubits=[*others, *first.qubits])


def without_initialize(circuit: QuantumCircuit) -> QuantumCircuit:
    """The circuit with each `initialize` as perfect resets and a unitary."""
    return rewritten(circuit, _as_resets_and_unitary)


def _as_resets_and_unitary(instruction: Placed) -> Iterator[Placed]:
    operation, qubits, _ = instruction
    if operation.name != "initialize":
        yield instruction
        return
    # A channel, since a noise model would add its errors to `reset`.
    perfect_reset = Kraus([np.array([[1, 0], [0, 0]]), np.array([[0, 1], [0, 0]])]).to_instruction()
    for qubit in qubits:
        yield perfect_reset, (qubit,), ()

    from_ground = operation.definition.data[-1].operation
    if 2 ** len(qubits) > 2 * MAX_CUTOFF:  # too large as a matrix
        yield from_ground, qubits, ()
        return
    ket = initialized_ket(operation)
    if ket is None:
        ket = Statevector(from_ground).data
    # QR completes the ket to a basis, whose first vector is the ket up to a phase.
    basis, _ = np.linalg.qr(ket[:, None], mode="complete")
    yield UnitaryGate(basis, label="initialize", check_input=False), qubits, ()
