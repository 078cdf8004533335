"""Reading from a circuit which qubits are the cavity, and when it waits."""

from __future__ import annotations

from collections import Counter
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any

from qiskit.circuit import ControlFlowOp, Instruction, QuantumCircuit
from qiskit.utils import apply_prefix

from ..model.checks import MAX_CUTOFF
from ..model.operators import cavity_qubits
from .gates import interaction_name

DT = 1e-9
"""Seconds in the unit "dt" of a delay."""

_WAIT_PREFIX = "wait_"

Placed = tuple[Any, tuple[int, ...], tuple[int, ...]]
"""An operation with the indices of its qubits and bits in the outermost circuit."""


@dataclass(frozen=True)
class Layout:
    cavity: tuple[int, ...]
    ancilla: int
    cutoff: int

    @property
    def qubits(self) -> tuple[int, ...]:
        return *self.cavity, self.ancilla


def placed(
    circuit: QuantumCircuit,
    qubits: Sequence[int] | None = None,
    clbits: Sequence[int] | None = None,
) -> Iterator[Placed]:
    """The circuit's instructions, with wrappers such as `to_instruction()` makes opened up."""
    qubit_index = dict(zip(circuit.qubits, qubits or range(circuit.num_qubits), strict=True))
    clbit_index = dict(zip(circuit.clbits, clbits or range(circuit.num_clbits), strict=True))
    for instruction in circuit.data:
        operation = instruction.operation
        on_qubits = tuple(qubit_index[qubit] for qubit in instruction.qubits)
        on_clbits = tuple(clbit_index[clbit] for clbit in instruction.clbits)
        if is_wrapper(operation):
            yield from placed(operation.definition, on_qubits, on_clbits)
        else:
            yield operation, on_qubits, on_clbits


def is_wrapper(operation: Any) -> bool:
    plain = type(operation).__name__ in ("Instruction", "Gate")
    return plain and not interaction_name(operation) and operation.definition is not None


def all_operations(instructions: Iterator[Placed]) -> Iterator[Placed]:
    """The instructions, and those inside their control flow."""
    for operation, qubits, clbits in instructions:
        if isinstance(operation, ControlFlowOp):
            for block in operation.blocks:
                yield from all_operations(placed(block, qubits, clbits))
        else:
            yield operation, qubits, clbits


def find_layout(circuit: QuantumCircuit) -> Layout:
    """The one cavity and ancilla of a circuit.

    The interaction gates say where they are. Without any, the ancilla is the measured qubit, or
    else the last one, and the others are the cavity.
    """
    sites, cutoffs, measured = set(), set(), set()
    for operation, qubits, _ in all_operations(placed(circuit)):
        if interaction_name(operation):
            sites.add(qubits)
            cutoffs.add(getattr(operation, "cutoff", None))
        elif operation.name == "measure":
            measured.add(qubits[0])
    if len(sites) > 1:
        raise ValueError(
            "the circuit couples several cavities or ancillas, and only one of each is supported "
            "here; run it on Aer, with a noise model of your own"
        )
    if sites:
        *cavity, ancilla = sites.pop()
    else:
        ancilla = max(measured, default=circuit.num_qubits - 1)
        cavity = [qubit for qubit in range(circuit.num_qubits) if qubit != ancilla]
    if len(cavity) > cavity_qubits(MAX_CUTOFF):
        raise ValueError(
            f"the cavity has {len(cavity)} qubits, and the largest cutoff, {MAX_CUTOFF}, has "
            f"{cavity_qubits(MAX_CUTOFF)}; use fewer, or run the circuit on Aer"
        )
    # A gate turned into a plain unitary has forgotten its cutoff; the circuit's metadata has not.
    candidates = [c or (circuit.metadata or {}).get("cutoff") for c in cutoffs]
    fitting = [c for c in candidates if isinstance(c, int) and cavity_qubits(c) == len(cavity)]
    return Layout(tuple(cavity), ancilla, max(fitting, default=2 ** len(cavity)))


class Wait(Instruction):
    """Time that passes for the cavity and the ancilla together."""

    def __init__(self, seconds: float) -> None:
        super().__init__("wait", 0, 0, [seconds], label=f"{_WAIT_PREFIX}{seconds!r}")


def wait_seconds(operation: Any) -> float | None:
    """The length of a `Wait`, also once it is a labelled identity."""
    if operation.name in ("wait", "unitary") and (operation.label or "").startswith(_WAIT_PREFIX):
        try:
            return float(operation.label.removeprefix(_WAIT_PREFIX))
        except ValueError:  # somebody else's label
            return None
    return None


def with_waits(instructions: Iterator[Placed]) -> Iterator[Placed]:
    """Follow each run of delays with one `Wait`, as long as the longest on any one qubit.

    No qubit can wait while the others stand still, and delays on different qubits overlap.
    """
    waited: Counter[int] = Counter()
    for instruction in instructions:
        operation, qubits, _ = instruction
        if operation.name == "delay":
            waited[qubits[0]] += _delay_seconds(operation)  # type: ignore[assignment]
        elif waited:
            if wait_seconds(operation) is None:  # else the circuit has been through here before
                yield Wait(max(waited.values())), (), ()
            waited.clear()
        yield instruction
    if waited:
        yield Wait(max(waited.values())), (), ()


def _delay_seconds(delay: Any) -> float:
    if delay.unit == "expr":
        raise ValueError("a delay must have a fixed duration, not an expression")
    duration = float(delay.params[0])
    return duration * DT if delay.unit == "dt" else float(apply_prefix(duration, delay.unit))
