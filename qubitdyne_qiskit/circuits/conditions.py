"""Conditions on measured bits: recognising a feedback reset, and flattening nested ones."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from itertools import groupby
from typing import TypeAlias

import numpy as np
from qiskit.circuit import (
    ClassicalRegister,
    Clbit,
    ControlFlowOp,
    IfElseOp,
    Instruction,
    QuantumCircuit,
)
from qiskit.circuit.classical import expr

from ..model.checks import warn
from .layout import Placed, placed

Condition: TypeAlias = expr.Expr | tuple[Clbit | ClassicalRegister, int]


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


def is_conditional_pi_pulse(operation: Instruction) -> bool:
    """Whether it is what a feedback reset is compiled to: a lone R(π) under a condition."""
    if not isinstance(operation, IfElseOp) or len(operation.blocks) != 1:
        return False
    steps = operation.blocks[0].data
    return len(steps) == 1 and steps[0].name == "r" and abs(steps[0].params[0]) == np.pi


def flattened(circuit: QuantumCircuit) -> Iterator[Placed]:
    """The circuit's instructions, with no `if` inside another, which IBM's machines refuse.

    `if a: {if b: U else: V}` becomes `if a and b: U` and then `if a and not b: V`. That is the same
    only if nothing inside writes a bit, so such a nest stays, with a warning.

    Example:
        >>> circuit = qd.build_circuit(qd.PhaseEstimation(0.1, 4, strategy="adaptive"), cutoff=2)
        >>> tests = [step for step, _, _ in flattened(circuit) if step.name == "if_else"]
        >>> {inner.name for test in tests for inner in test.blocks[0]}
        {'rz'}
    """
    is_still_nested = False
    same_bit = {bit: bit for bit in circuit.clbits}
    for instruction in placed(circuit):
        if not _is_nested(instruction[0]):
            yield instruction
            continue
        flat = circuit.copy_empty_like()
        try:
            _add_branches(flat, instruction, same_bit, None)
        except _CannotFlatten:
            is_still_nested = True
            yield instruction
        else:
            yield from placed(flat)
    if is_still_nested:
        warn(
            "the circuit has nested control flow that cannot be flattened, such as a loop or a "
            "measurement under a condition, and IBM's machines refuse nested conditions; keep to "
            "if_test on bits, with only gates inside"
        )


class _CannotFlatten(Exception):
    pass


def _is_nested(operation: Instruction) -> bool:
    return isinstance(operation, ControlFlowOp) and any(
        step.is_control_flow() for block in operation.blocks for step in block.data
    )


def _add_branches(
    flat: QuantumCircuit, if_else: Placed, outer_bit: Mapping[Clbit, Clbit], outer: expr.Expr | None
) -> None:
    """Append each branch's steps under its condition, joined to that of the `outer` branches.

    `outer_bit` takes the bits of the block that holds `if_else` to the whole circuit's.
    """
    operation, qubits, clbits = if_else
    if not isinstance(operation, IfElseOp):
        raise _CannotFlatten
    holds = _on_outer_bits(operation.condition, outer_bit)
    for block, own in zip(operation.blocks, (holds, expr.logic_not(holds)), strict=False):
        condition = own if outer is None else expr.logic_and(outer, own)
        block_bit = {bit: flat.clbits[k] for bit, k in zip(block.clbits, clbits, strict=True)}
        steps = placed(block, qubits, clbits)
        for is_control_flow, run in groupby(steps, lambda step: isinstance(step[0], ControlFlowOp)):
            if is_control_flow:
                for inner in run:
                    _add_branches(flat, inner, block_bit, condition)
            else:
                _add_under(flat, condition, list(run))


def _add_under(flat: QuantumCircuit, condition: expr.Expr, steps: list[Placed]) -> None:
    if any(clbits or operation.name == "store" for operation, _, clbits in steps):
        raise _CannotFlatten
    with flat.if_test(condition):
        for operation, qubits, _ in steps:
            flat.append(operation, qubits, copy=False)


def _on_outer_bits(condition: Condition, outer_bit: Mapping[Clbit, Clbit]) -> expr.Expr:
    if isinstance(condition, tuple) and condition[0] in outer_bit:
        bit, value = condition
        return _as_expression((outer_bit[bit], value))
    # Anything else is kept as it is, which is right if the block uses the whole circuit's own bits.
    expression = _as_expression(condition)
    for variable in expr.iter_vars(expression):
        bits = variable.var if isinstance(variable.var, ClassicalRegister) else [variable.var]
        if any(outer_bit.get(bit) != bit for bit in bits):
            raise _CannotFlatten
    return expression


def _as_expression(condition: Condition) -> expr.Expr:
    if isinstance(condition, expr.Expr):
        return condition
    tested, value = condition
    if isinstance(tested, Clbit):
        return expr.lift(tested) if value else expr.logic_not(tested)
    return expr.equal(tested, value)
