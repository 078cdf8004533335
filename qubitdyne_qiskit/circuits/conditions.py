"""Conditions on measured bits: recognising a feedback reset, and flattening nested ones."""

from __future__ import annotations

from collections.abc import Iterable, Iterator
from itertools import groupby

from qiskit.circuit import Clbit, ControlFlowOp, IfElseOp, Instruction, QuantumCircuit
from qiskit.circuit.classical import expr

from ..model.checks import warn
from .layout import Placed, all_operations, placed


def flip_if(circuit: QuantumCircuit, qubit: int, clbit: int) -> Placed:
    """X on the qubit if the bit is 1."""
    bit = circuit.clbits[clbit]
    body = QuantumCircuit([circuit.qubits[qubit]], [bit])
    body.x(0)
    return IfElseOp((bit, 1), body), (qubit,), (clbit,)


def is_flip_if(operation: Instruction, bit: Clbit) -> bool:
    """Whether all that it does is X on its one qubit, if `bit` is 1."""
    if not isinstance(operation, IfElseOp) or operation.num_qubits != 1:
        return False
    names = [[step.name for step in block.data] for block in operation.blocks]
    if names not in ([["x"]], [["x"], []]):
        return False
    return _as_expression(operation.condition) == expr.lift(bit)


def flattened(circuit: QuantumCircuit) -> Iterator[Placed]:
    """The circuit's instructions, with no `if` inside another, which IBM's machines refuse.

    `if a: {if b: U else: V}` becomes `if a and b: U` and then `if a and not b: V`. That is the same
    only if nothing inside writes a bit, so such a nest stays, with a warning.
    """
    is_still_nested = False
    for instruction in placed(circuit):
        operation = instruction[0]
        if not _is_nested(operation):
            yield instruction
        elif _can_flatten(operation, circuit):
            flat = circuit.copy_empty_like()
            _add_branches(flat, instruction, None)
            yield from placed(flat)
        else:
            is_still_nested = True
            yield instruction
    if is_still_nested:
        warn(
            "the circuit has nested control flow with a loop or a measurement inside, which cannot "
            "be flattened, and IBM's machines refuse nested conditions; keep to if_test with only "
            "gates inside"
        )


def _is_nested(operation: Instruction) -> bool:
    return isinstance(operation, ControlFlowOp) and any(
        step.is_control_flow() for block in operation.blocks for step in block.data
    )


def _can_flatten(operation: ControlFlowOp, circuit: QuantumCircuit) -> bool:
    if not isinstance(operation, IfElseOp):
        return False
    for block in operation.blocks:
        if block.num_vars or any(register not in circuit.cregs for register in block.cregs):
            return False
        inner = [step for step, _, _ in placed(block) if isinstance(step, ControlFlowOp)]
        if not all(_can_flatten(step, circuit) for step in inner):
            return False
        if any(step.num_clbits for step, _, _ in all_operations(placed(block))):
            return False
    return True


def _add_branches(flat: QuantumCircuit, if_else: Placed, outer: expr.Expr | None) -> None:
    """Append each branch's steps under its condition, joined to that of the `outer` branches."""
    operation, qubits, clbits = if_else
    holds = _as_expression(operation.condition)
    for block, own in zip(operation.blocks, (holds, expr.logic_not(holds)), strict=False):
        condition = own if outer is None else expr.logic_and(outer, own)
        # Composing makes the inner conditions name the whole circuit's bits.
        branch = flat.copy_empty_like().compose(block, qubits, clbits)
        for are_conditions, run in groupby(placed(branch), lambda step: step[0].name == "if_else"):
            if are_conditions:
                for inner in run:
                    _add_branches(flat, inner, condition)
            else:
                _add_under(flat, condition, run)


def _add_under(flat: QuantumCircuit, condition: expr.Expr, steps: Iterable[Placed]) -> None:
    with flat.if_test(condition):
        for operation, qubits, _ in steps:
            flat.append(operation, qubits, copy=False)


def _as_expression(condition: expr.Expr | tuple[Clbit, int]) -> expr.Expr:
    if isinstance(condition, expr.Expr):
        return condition
    tested, value = condition
    if isinstance(tested, Clbit):
        return expr.lift(tested) if value else expr.logic_not(tested)
    return expr.equal(tested, value)
