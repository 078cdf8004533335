"""Compiling for machines of qubits, which hold the cavity in a binary register."""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any

from qiskit import transpile
from qiskit.circuit import Measure, QuantumCircuit, Reset
from qiskit.transpiler import Target

from .gates import PartialSwapGate, SidebandGate
from .layout import Placed, all_operations, placed
from .preparation import PrepareCavity
from .routing import FromGround, append_cheaply, route_in_blocks
from .timing import add_timing, target_durations, warn_of_limits


def compile_for_qubits(
    circuit: QuantumCircuit, target: Target, measure: str | None, measures_once: bool
) -> QuantumCircuit:
    if target.num_qubits and circuit.num_qubits > target.num_qubits:
        raise ValueError(
            f"the circuit needs {circuit.num_qubits} qubits and the target has "
            f"{target.num_qubits}; use a smaller cutoff"
        )
    instructions = list(_simplified(circuit))
    measurement = _measurement(target, measure, instructions, measures_once)
    if "reset" not in target.operation_names:
        instructions = list(_without_resets(instructions, circuit, target))
    compiled = route_in_blocks(circuit, instructions, target, measurement)
    if compiled is None:
        compiled = _transpiled_whole(circuit, instructions, target, measurement)
    add_timing(compiled, target_durations(target))
    used = (
        compiled.layout.initial_index_layout(True) if compiled.layout else range(circuit.num_qubits)
    )
    warn_of_limits(compiled, target, used[:-1])
    return compiled


def _simplified(circuit: QuantumCircuit) -> Iterator[Placed]:
    """Use what is known of qubits in |0⟩: they need no reset, and make a partial SWAP cheaper."""
    # A circuit that measures nothing may be meant as an operator, on any input.
    fresh = set(range(circuit.num_qubits)) if circuit.num_clbits else set()
    for operation, qubits, clbits in _opened(placed(circuit)):
        if operation.name == "reset" and qubits[0] in fresh:
            continue
        if isinstance(operation, PartialSwapGate | SidebandGate) and qubits[-1] in fresh:
            operation = FromGround(operation)
        yield operation, qubits, clbits
        if operation.name == "reset":
            fresh.add(qubits[0])
        elif operation.name not in ("barrier", "delay"):
            fresh.difference_update(qubits)


def _opened(instructions: Iterator[Placed]) -> Iterator[Placed]:
    for operation, qubits, clbits in instructions:
        if isinstance(operation, PrepareCavity):
            yield from _opened(placed(operation.definition, qubits))
        elif operation.name == "initialize":
            yield from ((Reset(), (qubit,), ()) for qubit in qubits)
            yield operation.definition.data[-1].operation, qubits, ()
        else:
            yield operation, qubits, clbits


def _measurement(
    target: Target, name: str | None, instructions: list[Placed], measures_once: bool
) -> Any:
    measured: set[int] = set()
    midway = False
    for operation, qubits, _ in all_operations(iter(instructions)):
        midway |= operation.name != "barrier" and bool(measured.intersection(qubits))
        measured.update(qubits if operation.name == "measure" else ())
    offered = sorted(each for each in target.operation_names if each.startswith("measure"))
    if (midway and measures_once) or (measured and not offered):
        raise ValueError(
            "the target cannot measure in the middle of a circuit, which every round does; "
            "choose a machine with mid-circuit measurement"
        )
    if name is not None and name not in offered:
        raise ValueError(f"measure must be one of the target's, {', '.join(offered)}; got {name!r}")
    return target.operation_from_name(name or offered[0]) if offered else Measure()


def _without_resets(
    instructions: list[Placed], circuit: QuantumCircuit, target: Target
) -> Iterator[Placed]:
    """An X if the qubit was found in 1."""
    for position, (operation, qubits, clbits) in enumerate(instructions):
        if operation.name != "reset":
            yield operation, qubits, clbits
            continue
        if "if_else" not in target.operation_names:
            raise ValueError(
                "the target has neither reset nor if_else, so it cannot reuse a qubit after a "
                "mid-circuit measurement; choose a machine that has one of them"
            )
        before, on_qubits, bits = instructions[position - 1]
        if not position or before.name != "measure" or on_qubits != qubits:
            # A bit that is written only later is free to hold this outcome.
            earlier = {bit for _, _, used in instructions[:position] for bit in used}
            later = (c for op, _, c in instructions[position:] if op.name == "measure")
            if not (bits := next((c for c in later if c[0] not in earlier), ())):
                raise ValueError(
                    "the target has no reset; measure the qubit just before resetting it"
                )
            yield Measure(), qubits, bits
        holder = QuantumCircuit([circuit.qubits[qubits[0]]], [circuit.clbits[bits[0]]])
        with holder.if_test((holder.clbits[0], 1)):
            holder.x(0)
        yield holder.data[0].operation, qubits, bits


def _transpiled_whole(
    circuit: QuantumCircuit, instructions: list[Placed], target: Target, measurement: Any
) -> QuantumCircuit:
    whole = circuit.copy_empty_like()
    for operation, qubits, clbits in instructions:
        if operation.name == "measure":
            whole.append(measurement, qubits, clbits)
        else:
            append_cheaply(whole, operation, qubits, clbits)
    return transpile(whole, target=target, optimization_level=1, seed_transpiler=0)
