"""The cheapest gates for a round on a machine of qubits, given what is known of its qubits."""

from __future__ import annotations

from collections.abc import Iterable, Iterator, Sequence

from qiskit.circuit import Gate, Instruction, QuantumCircuit, Reset

from .amplitudes import Real
from .gates import CavityGate, ExactSwapGate, TrotterSwapGate
from .layout import Placed, placed
from .preparation import PrepareCavity
from .qiskit_versions import needs_own_definition
from .synthesis import parity_conserving_circuit, partial_swap_circuit


class PendingSwap(Gate):
    """A partial SWAP that is yet to be synthesised, and whether its ancilla starts in |0⟩."""

    def __init__(self, gate: ExactSwapGate, from_ground: bool) -> None:
        self.cutoff = gate.cutoff
        self.from_ground = from_ground
        super().__init__("pending_swap", gate.num_qubits, list(gate.params))


def simplified(instructions: Iterable[Placed], circuit: QuantumCircuit) -> Iterator[Placed]:
    """Use what is known of qubits in |0⟩: they need no reset, and make a partial SWAP cheaper.

    Only a `reset` makes that known. After an X that depends on a recorded bit, a misread leaves the
    ancilla in |1⟩, and the next round must act on it as the protocol says.

    Example:
        >>> from qubitdyne_qiskit.circuits.layout import placed
        >>> protocol = qd.PhotonCounting(qd.Coupling([0.3, 0.3]), reset="feedback")
        >>> circuit = qd.build_circuit(protocol, cutoff=4)
        >>> steps = [operation for operation, _, _ in simplified(placed(circuit), circuit)]
        >>> [step.from_ground for step in steps if isinstance(step, PendingSwap)]
        [True, False]
    """
    # A circuit that measures nothing may be meant as an operator, on any input.
    in_ground = set(range(circuit.num_qubits)) if circuit.num_clbits else set()
    for operation, qubits, clbits in _with_preparations_opened(instructions):
        if operation.name == "reset" and qubits[0] in in_ground:
            continue
        if isinstance(operation, ExactSwapGate):
            operation = PendingSwap(operation, from_ground=qubits[-1] in in_ground)
        yield operation, qubits, clbits
        if operation.name == "reset":
            in_ground.add(qubits[0])
        elif operation.name not in ("barrier", "delay"):
            in_ground.difference_update(qubits)


def _with_preparations_opened(instructions: Iterable[Placed]) -> Iterator[Placed]:
    for operation, qubits, clbits in instructions:
        if isinstance(operation, PrepareCavity):
            yield from placed(operation.definition, qubits)
        elif operation.name == "initialize":
            from_ground = operation.definition.data[-1].operation
            yield from ((Reset(), (qubit,), ()) for qubit in qubits)
            yield from_ground, qubits, ()
        else:
            yield operation, qubits, clbits


def append_cheaply(
    circuit: QuantumCircuit,
    operation: Instruction,
    qubits: Sequence[int],
    clbits: Sequence[int],
    swap_angle: Real | None = None,
) -> None:
    """Append the operation in our own synthesis, if it has one, and else as it is.

    `swap_angle` takes the place of a `PendingSwap`'s own angle.
    """
    if isinstance(operation, PendingSwap):
        angle = operation.params[0] if swap_angle is None else swap_angle
        parts = partial_swap_circuit(angle, operation.cutoff, from_ground=operation.from_ground)
    elif isinstance(operation, TrotterSwapGate) and not operation.is_parameterized():
        parts = parity_conserving_circuit(operation.to_matrix())
    elif isinstance(operation, CavityGate) or needs_own_definition(operation):
        parts = operation.definition
    else:
        circuit.append(operation, qubits, clbits)
        return
    circuit.global_phase += parts.global_phase
    outer_index = dict(zip(parts.qubits, qubits, strict=True))
    for part in parts.data:
        append_cheaply(circuit, part.operation, [outer_index[qubit] for qubit in part.qubits], ())
