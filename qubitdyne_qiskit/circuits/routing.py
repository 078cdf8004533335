"""Routing a long circuit one round at a time, and each distinct round only once."""

from __future__ import annotations

from collections import Counter
from collections.abc import Hashable, Sequence
from itertools import groupby
from typing import Any

from qiskit.circuit import ControlFlowOp, Gate, Parameter, QuantumCircuit, QuantumRegister
from qiskit.circuit.library import get_standard_gate_name_mapping
from qiskit.transpiler import Layout, Target, TranspileLayout, generate_preset_pass_manager

from .._support.progress import progress_bar
from .gates import CavityGate, InteractionGate, TrotterSwapGate
from .layout import Placed
from .synthesis import parity_conserving_circuit, partial_swap_circuit

_ANGLE = Parameter("_angle")
_STANDARD = frozenset(get_standard_gate_name_mapping())
_REPEATS_WORTH_OWN_ROUTING = 8

Positions = tuple[int, ...]
"""Where each of the circuit's qubits is, as an index among the chosen physical ones."""


class FromGround(Gate):
    """A partial SWAP whose ancilla is known to be in |0⟩."""

    def __init__(self, gate: Any) -> None:
        self.cutoff = gate.cutoff
        super().__init__("swap_from_ground", gate.num_qubits, list(gate.params))


def append_cheaply(
    circuit: QuantumCircuit,
    operation: Any,
    qubits: Sequence[int],
    clbits: Sequence[int],
    angle: Any = None,
) -> None:
    if isinstance(operation, FromGround):
        angle = operation.params[0] if angle is None else angle
        parts = partial_swap_circuit(angle, operation.cutoff, from_ground=True)
    elif isinstance(operation, TrotterSwapGate) and not operation.is_parameterized():
        parts = parity_conserving_circuit(operation.to_matrix())
    elif isinstance(operation, InteractionGate) and operation.definition is not None:
        parts = operation.definition
    elif operation.name == "unitary" and operation.num_qubits > 2:
        parts = operation.definition  # Qiskit 1.3.0's own pass crashes on these
    else:
        circuit.append(operation, qubits, clbits)
        return
    circuit.global_phase += parts.global_phase
    for part in parts.data:
        append_cheaply(
            circuit, part.operation, [qubits[parts.find_bit(q).index] for q in part.qubits], ()
        )


def route_in_blocks(
    circuit: QuantumCircuit, instructions: list[Placed], target: Target, measurement: Any
) -> QuantumCircuit | None:
    """The compiled circuit, or `None` if it is not made of rounds on one cavity and ancilla."""
    sizes = {
        len(qubits)
        for op, qubits, _ in instructions
        if isinstance(op, FromGround | InteractionGate)
    }
    branching = [op for op, _, _ in instructions if isinstance(op, ControlFlowOp)]
    if sizes != {circuit.num_qubits} or not all(map(_is_conditional_rotation, branching)):
        return None
    if branching and "if_else" not in target.operation_names:
        raise ValueError(
            "the circuit has feedback, and the target has no if_else; choose another machine"
        )
    runs = [
        (gates, list(run)) for gates, run in groupby(instructions, lambda i: isinstance(i[0], Gate))
    ]
    blocks = [run for gates, run in runs if gates]
    router = _Router(circuit, target, blocks, measurement)
    with progress_bar("Compiling", len(runs)) as advance:
        for gates, run in runs:
            if gates:
                router.add_block(run)
            else:
                for instruction in run:
                    router.add_other(*instruction)
            advance(1)
    return router.finished()


def _is_conditional_rotation(operation: Any) -> bool:
    inside = [each.operation for block in operation.blocks for each in block.data]
    return (
        operation.name == "if_else"
        and operation.num_qubits == 1
        and all(isinstance(op, Gate) for op in inside)
    )


def _key(block: list[Placed], any_angle: bool = False) -> Hashable:
    def identity(operation: Any) -> Hashable:
        if isinstance(operation, FromGround):
            return operation.cutoff, None if any_angle else operation.params[0]
        if isinstance(operation, CavityGate):
            return operation._identity()
        return (operation.name, *operation.params) if operation.name in _STANDARD else id(operation)

    return tuple((identity(operation), qubits) for operation, qubits, _ in block)


class _Router:
    """Keeps to a few neighbouring qubits, and follows the circuit's qubits as swaps move them."""

    def __init__(
        self, circuit: QuantumCircuit, target: Target, blocks: list[list[Placed]], measurement: Any
    ) -> None:
        self.circuit, self.measurement = circuit, measurement
        self.repeats = Counter(map(_key, blocks))
        self.routed: dict[Hashable, tuple[QuantumCircuit, Positions]] = {}
        start, self.physical = self._choose_qubits(target, blocks)
        self.positions = self.start = tuple(map(self.physical.index, start))
        self.target = _restricted(target, self.physical)
        self.compiled = QuantumCircuit(
            QuantumRegister(target.num_qubits or circuit.num_qubits, "q"),
            circuit.clbits,
            *circuit.cregs,
            name=circuit.name,
            global_phase=circuit.global_phase,
            metadata=dict(circuit.metadata),
        )

    def _plain(self, block: list[Placed], angle: Any = None) -> QuantumCircuit:
        plain = QuantumCircuit(self.circuit.num_qubits)
        for instruction in block:
            append_cheaply(plain, *instruction, angle)
        return plain

    def _choose_qubits(
        self, target: Target, blocks: list[list[Placed]]
    ) -> tuple[list[int], list[int]]:
        """Where Qiskit would put one round, which takes the target's errors into account."""
        everything = list(range(self.circuit.num_qubits))
        if target.build_coupling_map() is None:
            return everything, everything
        widest = max(reversed(blocks), key=lambda block: max(len(qubits) for _, qubits, _ in block))
        probe = self._plain(widest)
        if "measure" in target.operation_names:
            probe.measure_all()
        trials = [_manager(target, None, seed).run(probe) for seed in range(4)]
        best = min(trials, key=lambda trial: trial.num_nonlocal_gates())
        start = best.layout.initial_index_layout(True)
        used = {best.find_bit(q).index for each in best.data for q in each.qubits}
        return start, sorted(used.union(start))

    def add_block(self, block: list[Placed]) -> None:
        swaps = [op for op, _, _ in block if isinstance(op, FromGround)]
        # The rounds of a ramp share one routing, with the angle left open.
        ramped = len(swaps) == 1 and self.repeats[_key(block)] < _REPEATS_WORTH_OWN_ROUTING < len(
            self.repeats
        )
        key = _key(block, ramped), self.positions
        if key not in self.routed:
            plain = self._plain(block, _ANGLE if ramped else None)
            routed = _manager(self.target, self.positions).run(plain)
            ends = routed.layout.final_index_layout() if routed.layout else self.positions
            self.routed[key] = routed, tuple(ends)
        routed, self.positions = self.routed[key]
        if ramped:
            routed = routed.assign_parameters({_ANGLE: swaps[0].params[0]}, strict=False)
        self.compiled.compose(routed, self.physical, inplace=True, copy=False)

    def add_other(self, operation: Any, qubits: Sequence[int], clbits: Sequence[int]) -> None:
        places = [self.physical[self.positions[qubit]] for qubit in qubits]
        if operation.name == "measure":
            operation = self.measurement
        elif isinstance(operation, ControlFlowOp):
            operation = operation.replace_blocks(map(self._translated, operation.blocks))
        elif operation.name not in ("reset", "barrier", "delay"):
            raise ValueError(
                f"a machine cannot run {operation.name!r}; remove it, or simulate on Aer"
            )
        self.compiled.append(operation, places, clbits, copy=False)

    def _translated(self, body: QuantumCircuit) -> QuantumCircuit:
        names = [name for name in self.target.operation_names if name in _STANDARD]
        native = generate_preset_pass_manager(1, basis_gates=names).run(body)
        return body.copy_empty_like().compose(native)

    def finished(self) -> QuantumCircuit:
        """The circuit, with the layout that Qiskit's exporters and users look for."""
        physical = self.compiled.qubits
        spare = QuantumRegister(len(physical) - len(self.start), "spare")
        virtual = [*self.circuit.qubits, *spare]

        def completed(positions: Positions) -> list[int]:
            places = [self.physical[position] for position in positions]
            return places + sorted(set(range(len(physical))) - set(places))

        start, end = completed(self.start), completed(self.positions)
        initial = Layout(dict(zip(virtual, start, strict=True)))
        for register in (*self.circuit.qregs, spare):
            initial.add_register(register)
        self.compiled._layout = TranspileLayout(
            initial,
            {qubit: index for index, qubit in enumerate(virtual)},
            Layout({physical[first]: last for first, last in zip(start, end, strict=True)}),
            len(self.start),
            physical,
        )
        return self.compiled


def _manager(target: Target, positions: Positions | None, seed: int = 0) -> Any:
    placed = positions is not None and target.build_coupling_map() is not None
    return generate_preset_pass_manager(
        2,
        target=target,
        initial_layout=list(positions or ()) if placed else None,
        seed_transpiler=seed,
        qubits_initially_zero=False,
    )


def _restricted(target: Target, physical: list[int]) -> Target:
    """The target's gates on these qubits, numbered from 0."""
    small, index = Target(num_qubits=len(physical)), {qubit: k for k, qubit in enumerate(physical)}
    for name in target.operation_names:
        gate = target.operation_from_name(name)
        if not isinstance(gate, Gate):
            continue
        if None in target[name]:
            small.add_instruction(gate, name=name)
        elif kept := {
            tuple(index[qubit] for qubit in qubits): properties
            for qubits, properties in target[name].items()
            if index.keys() >= set(qubits)
        }:
            small.add_instruction(gate, kept, name=name)
    return small
