"""Compiling for machines of qubits, which hold the cavity in a binary register."""

from __future__ import annotations

from qiskit import transpile
from qiskit.circuit import QuantumCircuit
from qiskit.transpiler import Target

from .cheap_forms import append_cheaply, simplified
from .conditions import flattened
from .layout import Placed, all_operations, placed
from .mid_circuit import Readout, is_measurement, with_readout
from .routing import is_made_of_rounds, route_in_blocks
from .timing import add_timing, target_durations, warn_of_limits


def compile_for_qubits(
    circuit: QuantumCircuit, target: Target, readout: Readout, *, flatten: bool
) -> QuantumCircuit:
    """The circuit in the target's gates and on its qubits, with its timing in the metadata.

    With `flatten`, no condition is left inside another.
    """
    if target.num_qubits and circuit.num_qubits > target.num_qubits:
        raise ValueError(
            f"the circuit needs {circuit.num_qubits} qubits and the target has "
            f"{target.num_qubits}; use a smaller cutoff"
        )
    steps = flattened(circuit) if flatten else placed(circuit)
    instructions = list(simplified(steps, circuit))
    instructions = with_readout(instructions, circuit, readout)
    if not readout.has_feedback and any(each.name == "if_else" for each, _, _ in instructions):
        raise ValueError(
            "the circuit has feedback, and the target has no if_else; choose another machine, or a "
            'protocol without feedback, such as one with reset="unconditional"'
        )

    if is_made_of_rounds(instructions, circuit.num_qubits):
        compiled = route_in_blocks(circuit, instructions, target)
    else:
        compiled = _transpiled_whole(circuit, instructions, target)

    ancilla_of = {
        clbits[0]: qubits[0]
        for operation, qubits, clbits in all_operations(instructions)
        if is_measurement(operation.name)
    }
    add_timing(compiled, target_durations(target), ancilla_of)
    if compiled.layout is None:
        used = list(range(circuit.num_qubits))
    else:
        used = compiled.layout.initial_index_layout(filter_ancillas=True)
    ancillas = set(ancilla_of.values()) or {circuit.num_qubits - 1}
    warn_of_limits(compiled, target, cavity=[q for k, q in enumerate(used) if k not in ancillas])
    return compiled


def _transpiled_whole(
    circuit: QuantumCircuit, instructions: list[Placed], target: Target
) -> QuantumCircuit:
    whole = circuit.copy_empty_like()
    for operation, qubits, clbits in instructions:
        append_cheaply(whole, operation, qubits, clbits)
    return transpile(whole, target=target, optimization_level=1, seed_transpiler=0)
