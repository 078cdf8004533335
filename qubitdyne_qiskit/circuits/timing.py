"""How long a compiled circuit takes, and whether its machine lasts that long."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from qiskit.circuit import ControlFlowOp, QuantumCircuit
from qiskit.transpiler import Target
from qiskit.utils import apply_prefix

from ..model.checks import warn
from .layout import DT

Duration = Callable[[Any, tuple[int, ...]], float]
"""The seconds that an operation takes on some qubits."""

_MOST_LIKELY_ERRORS = 0.7  # beyond this, fewer than half the shots are free of gate errors


def properties(target: Target, name: str, qubits: tuple[int, ...]) -> Any:
    on_qubits = target[name] if name in target else {}  # noqa: SIM401 - its get() differs
    return on_qubits.get(qubits) or on_qubits.get(None)


def target_durations(target: Target) -> Duration:
    def duration(operation: Any, qubits: tuple[int, ...]) -> float:
        if operation.name == "delay":
            length = float(operation.params[0])
            in_steps = operation.unit == "dt"
            return length * (target.dt or DT) if in_steps else apply_prefix(length, operation.unit)
        return getattr(properties(target, operation.name, qubits), "duration", None) or 0.0

    return duration


def add_timing(compiled: QuantumCircuit, duration: Duration) -> None:
    """Put "duration" and "round_duration", in seconds, into the circuit's metadata."""
    free, measured = np.zeros(compiled.num_qubits), []

    def play(block: QuantumCircuit, outer: Sequence[int]) -> None:
        index = dict(zip(block.qubits, outer, strict=True))
        for instruction in block.data:
            qubits = [index[qubit] for qubit in instruction.qubits]
            if instruction.is_control_flow():
                longest: ControlFlowOp = max(instruction.operation.blocks, key=len)
                play(longest, qubits)
            elif qubits:
                free[qubits] = free[qubits].max() + duration(instruction.operation, tuple(qubits))
                if instruction.name.startswith("measure"):
                    measured.append(free[qubits[0]])

    play(compiled, range(compiled.num_qubits))
    if total := float(free.max()):
        spacing = float(np.diff(measured).mean()) if len(measured) > 1 else total
        compiled.metadata = {**compiled.metadata, "duration": total, "round_duration": spacing}


def warn_of_limits(compiled: QuantumCircuit, target: Target, cavity: Sequence[int]) -> None:
    """`cavity` is the physical qubits that must stay coherent from the first round to the last."""
    described = [(target.qubit_properties or [None] * (q + 1))[q] for q in cavity]
    lifetimes = [getattr(each, name, None) for each in described for name in ("t1", "t2")]
    lifetime = min(filter(None, lifetimes), default=np.inf)
    if (duration := compiled.metadata.get("duration", 0)) > lifetime:
        warn(
            f"the circuit takes {duration * 1e6:.4g} µs, beyond the {lifetime * 1e6:.4g} µs that "
            "the target keeps the cavity coherent; use fewer, stronger rounds"
        )
    index, errors = {qubit: k for k, qubit in enumerate(compiled.qubits)}, 0.0
    for instruction in compiled.data:
        if len(instruction.qubits) == 2:
            found = properties(
                target, instruction.name, tuple(index[q] for q in instruction.qubits)
            )
            errors += getattr(found, "error", None) or 0.0
    if errors > _MOST_LIKELY_ERRORS:
        warn(
            f"a shot will suffer {errors:.2g} two-qubit gate errors on this target, on average; "
            "use fewer, stronger rounds or a smaller cutoff"
        )
