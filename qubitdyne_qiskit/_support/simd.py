"""A vector of eight doubles for Numba, and the product of a sparse matrix that it speeds up.

Left to itself LLVM keeps a kernel's running sums in memory, because it cannot tell that the work
arrays are distinct. With an explicit vector type they stay in registers, on any processor.
"""

from __future__ import annotations

import operator
from collections.abc import Callable
from typing import Any

import numba
import numpy as np
from llvmlite import ir
from numba import types
from numba.extending import intrinsic, models, overload, register_model

from .threads import WIDTH

_LLVM_VECTOR = ir.VectorType(ir.DoubleType(), WIDTH)


def compiled(function: Callable[..., Any]) -> Any:
    try:
        return numba.njit(nogil=True, error_model="numpy", cache=True)(function)
    except RuntimeError:  # nowhere to write the cache
        return numba.njit(nogil=True, error_model="numpy")(function)


class _VectorType(types.Type):
    def __init__(self) -> None:
        super().__init__(name=f"QubitdyneVector{WIDTH}")


_vector = _VectorType()


@register_model(_VectorType)
class _VectorModel(models.PrimitiveModel):
    def __init__(self, manager: Any, numba_type: Any) -> None:
        super().__init__(manager, numba_type, _LLVM_VECTOR)


def _address(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
    data = context.make_array(signature.args[0])(context, builder, arguments[0]).data
    return builder.bitcast(builder.gep(data, [arguments[1]]), _LLVM_VECTOR.as_pointer())


@intrinsic
def load(typing: Any, array: Any, start: Any) -> Any:
    """array[start : start + WIDTH] of a contiguous float64 array, unchecked."""

    def build(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return builder.load(_address(context, builder, signature, arguments), align=8)

    return _vector(array, types.intp), build


@intrinsic
def store(typing: Any, array: Any, start: Any, value: Any) -> Any:
    def build(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        builder.store(arguments[2], _address(context, builder, signature, arguments), align=8)
        return context.get_dummy_value()

    return types.none(array, types.intp, _vector), build


@intrinsic
def splat(typing: Any, value: Any) -> Any:
    """A number in every lane."""

    def build(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        index = ir.IntType(32)
        first = builder.insert_element(_LLVM_VECTOR(ir.Undefined), arguments[0], index(0))
        return builder.shuffle_vector(first, first, ir.VectorType(index, WIDTH)([0] * WIDTH))

    return _vector(types.float64), build


@intrinsic
def sqrt(typing: Any, value: Any) -> Any:
    def build(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        name = f"llvm.sqrt.v{WIDTH}f64"
        function = builder.module.globals.get(name) or ir.Function(
            builder.module, ir.FunctionType(_LLVM_VECTOR, [_LLVM_VECTOR]), name
        )
        return builder.call(function, arguments)

    return _vector(_vector), build


@intrinsic
def where_below(typing: Any, value: Any, limit: Any, then: Any, otherwise: Any) -> Any:
    """`then` in the lanes where value < limit, and `otherwise` in the rest."""

    def build(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return builder.select(builder.fcmp_ordered("<", *arguments[:2]), *arguments[2:])

    return _vector(_vector, _vector, _vector, _vector), build


@intrinsic
def any_at_least(typing: Any, value: Any, limit: Any) -> Any:
    def build(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        mask = builder.bitcast(builder.fcmp_ordered(">=", *arguments), ir.IntType(WIDTH))
        return builder.icmp_unsigned("!=", mask, ir.IntType(WIDTH)(0))

    return types.boolean(_vector, _vector), build


@intrinsic
def _rounded_product(typing: Any, left: Any, right: Any) -> Any:
    """Unlike `*`, it is never fused with the sum that follows."""

    def build(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return builder.fmul(*arguments)

    return _vector(_vector, _vector), build


def _define_arithmetic(python_operator: Any, instruction: str) -> None:
    @intrinsic
    def apply(typing: Any, left: Any, right: Any) -> Any:
        def build(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
            return getattr(builder, instruction)(*arguments, flags=["contract"])

        return _vector(_vector, _vector), build

    def implement(left, right):  # type: ignore[no-untyped-def]  # noqa: ANN001, ANN202
        # Numba compares this signature with the lambda's, annotations included.
        return (lambda left, right: apply(left, right)) if left == right == _vector else None

    overload(python_operator)(implement)


_define_arithmetic(operator.add, "fadd")
_define_arithmetic(operator.sub, "fsub")
_define_arithmetic(operator.mul, "fmul")
_define_arithmetic(operator.truediv, "fdiv")


@compiled
def sparse_product(
    starts: np.ndarray, places: np.ndarray, entries: np.ndarray, given: np.ndarray, made: np.ndarray
) -> None:
    """made = A·given for a CSR matrix, and 2·WIDTH columns or more. It rounds as SciPy does."""
    count = given.shape[1]
    for row in range(len(made)):
        for block in range(0, count, 2 * WIDTH):
            first = min(block, count - 2 * WIDTH)  # the last block may overlap the one before
            low = high = splat(0.0)
            for k in range(np.uint32(starts[row]), np.uint32(starts[row + 1])):
                entry = splat(entries[k])
                at = places[k] * count + first
                low = low + _rounded_product(entry, load(given, at))
                high = high + _rounded_product(entry, load(given, at + WIDTH))
            store(made, row * count + first, low)
            store(made, row * count + first + WIDTH, high)
