"""Taking a circuit of several cavities apart: their preparation, and then each one's rounds."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import NoReturn

from qiskit.circuit import QuantumCircuit

from .gates import interaction_name
from .layout import Placed, all_operations, placed


@dataclass
class Part:
    """One cavity's rounds.

    Attributes:
        qubits: The cavity's and then its ancilla, as indices in the whole circuit.
        instructions: All that act on those after the preparation.
        waits_for: The parts that its ancilla serves first.
    """

    qubits: tuple[int, ...]
    instructions: list[Placed] = field(default_factory=list)
    waits_for: list[Part] = field(default_factory=list)

    @property
    def clbits(self) -> list[int]:
        return sorted({bit for _, _, clbits in self.instructions for bit in clbits})

    @property
    def rounds(self) -> int:
        return sum(bool(interaction_name(operation)) for operation, _, _ in self.instructions)

    def alone(self, whole: QuantumCircuit, waits: Sequence[float]) -> QuantumCircuit:
        """A circuit of this cavity and its ancilla, which first waits for these times."""
        circuit = QuantumCircuit(
            [whole.qubits[qubit] for qubit in self.qubits],
            [whole.clbits[bit] for bit in self.clbits],
        )
        for wait in waits:
            circuit.delay(wait, 0, unit="s")
            circuit.barrier()  # or the delays would merge, and Kerr does not commute with loss
        for operation, qubits, clbits in self.instructions:
            on_qubits = [whole.qubits[qubit] for qubit in qubits]
            circuit.append(operation, on_qubits, [whole.clbits[bit] for bit in clbits], copy=False)
        return circuit


def has_several_cavities(circuit: QuantumCircuit) -> bool:
    """Whether it has interactions, and also acts on qubits outside the first one's."""
    site: set[int] = set()
    used: set[int] = set()
    for operation, qubits, _ in all_operations(placed(circuit)):
        if not site and interaction_name(operation):
            if len(qubits) == circuit.num_qubits:
                return False
            site = set(qubits)
        if operation.name not in ("barrier", "delay"):
            used.update(qubits)
    return bool(site) and used != site


def split(circuit: QuantumCircuit) -> tuple[list[Placed], list[Part]]:
    """The preparation, and a part for each cavity, in the order of their qubits."""
    instructions = [each for each in placed(circuit) if each[0].name != "barrier"]
    sites = {q for op, q, _ in all_operations(instructions) if interaction_name(op)}
    parts = {site: Part(site) for site in sorted(sites)}
    of_cavity = {qubit: part for site, part in parts.items() for qubit in site[:-1]}
    ancillas = {site[-1] for site in sites}
    if len(of_cavity) < sum(len(site) - 1 for site in sites) or ancillas & of_cavity.keys():
        _refuse("a cavity that is coupled to several ancillas")

    preparation: list[Placed] = []
    begun: set[int] = set()
    served: dict[int, list[Part]] = {ancilla: [] for ancilla in ancillas}
    for instruction in instructions:
        operation, qubits, clbits = instruction
        is_round = clbits or interaction_name(operation) or operation.name == "delay"
        if not is_round and begun.isdisjoint(qubits):
            preparation.append(instruction)
            continue
        if operation.name == "delay" and not served.get(qubits[0], qubits[0] in of_cavity):
            continue  # of a spectator, or of an ancilla that has not begun
        part = _owner(instruction, of_cavity, served)
        if part.qubits[-1] in qubits:
            _take_turn(part, served[part.qubits[-1]])
        part.instructions.append(instruction)
        begun.update(qubits)

    bits = [bit for part in parts.values() for bit in part.clbits]
    if len(set(bits)) < len(bits):
        _refuse("a bit that the rounds of two cavities share")
    return preparation, list(parts.values())


def _owner(instruction: Placed, of_cavity: dict[int, Part], served: dict[int, list[Part]]) -> Part:
    """The part of the cavity that it touches, or else the one that its ancilla now serves."""
    operation, qubits, _ = instruction
    owners = [of_cavity[qubit] for qubit in qubits if qubit in of_cavity]
    owners = owners or served.get(qubits[0], [])[-1:]
    if not owners or not set(qubits) <= set(owners[0].qubits):
        _refuse(f"'{operation.name}' on qubits {list(qubits)}, outside one cavity's rounds")
    return owners[0]


def _take_turn(part: Part, served: list[Part]) -> None:
    if served and served[-1] is part:
        return
    if any(each is part for each in served):
        _refuse("an ancilla that returns to a cavity after it has served another")
    if served and served[-1].instructions[-1][0].name != "reset":
        _refuse("an ancilla that goes on to the next cavity without a reset")
    part.waits_for = list(served)
    served.append(part)


def _refuse(what: str) -> NoReturn:
    raise ValueError(
        f"the circuit has {what}. We simulate a joint preparation, and then rounds on each cavity "
        "by itself; run other circuits on Aer, with a noise model of your own"
    )
