"""Rounds that depend on the bits so far, as tests of single bits."""

from __future__ import annotations

from collections.abc import Callable, Hashable, Sequence
from typing import TypeVar

import numpy as np
from qiskit.circuit import Instruction, QuantumCircuit

from ..model.interactions import Round
from ..protocols.histories import all_histories
from ..protocols.interface import Protocol

MAX_TREE_ROUNDS = 10

Choice = TypeVar("Choice", bound=Hashable)


class AdaptivePhase(Instruction):
    """RZ(ϕ) on the ancilla, with the adaptive strategy's ϕ for the bits of all earlier rounds."""

    def __init__(self, earlier_rounds: int) -> None:
        super().__init__("adaptive_phase", 1, earlier_rounds, [])


def check_portable(circuit: QuantumCircuit) -> None:
    """Refuse a circuit that only our trajectory backend can run."""
    if any(each.name == "adaptive_phase" for each in circuit.data):
        raise ValueError(
            f"adaptive phase estimation of more than {MAX_TREE_ROUNDS} rounds is no portable "
            "circuit, because its decision tree doubles with each round. Only the trajectory "
            "backend computes the feedback as it runs; use that, fewer rounds or another strategy"
        )


def possible_settings(protocol: Protocol) -> list[list[Round]]:
    """For each round, its setting after every history; or just one, if only a phase rule varies."""
    if (fixed := protocol.settings()) is not None:
        return [[setting] for setting in fixed]
    if _phase_rule(protocol):
        return [[setting] for setting in protocol.outline()]
    if protocol.rounds > MAX_TREE_ROUNDS:
        raise ValueError(
            f"the rounds of this {protocol.name} depend on the bits, so its circuit is a decision "
            f"tree, which doubles with each round; it has {protocol.rounds}, and the limit is "
            f"{MAX_TREE_ROUNDS}"
        )
    return [protocol.settings_after(all_histories(done)) for done in range(protocol.rounds)]


def add_tree(
    circuit: QuantumCircuit, choices: Sequence[Choice], add: Callable[[Choice], None], bit: int = 0
) -> None:
    """`add(choices[h])` after history h, which has round k in its bit k."""
    if len(set(choices)) == 1:
        add(choices[0])
        return
    # Each test is of a single bit, which every backend with feedback can do.
    with circuit.if_test((circuit.clbits[bit], 1)) as otherwise:
        add_tree(circuit, choices[1::2], add, bit + 1)
    with otherwise:
        add_tree(circuit, choices[::2], add, bit + 1)


def add_phase(
    circuit: QuantumCircuit, protocol: Protocol, settings: Sequence[Round], done: int
) -> None:
    """Turn the ancilla, the last qubit, for the round that follows `done` others."""

    def turn(phase: float | None) -> None:
        if phase is not None:
            circuit.rz(phase, circuit.qubits[-1])

    if rule := _phase_rule(protocol):
        rule(circuit, protocol, done)
    else:
        add_tree(circuit, [setting.phase for setting in settings], turn)


def _phase_rule(protocol: Protocol) -> Callable[[QuantumCircuit, Protocol, int], None] | None:
    """A way to feed the phase forward that needs no tree."""
    if protocol.feedback == "additive":
        return _add_phase_for_each_bit
    if protocol.feedback == "posterior" and protocol.rounds > MAX_TREE_ROUNDS:
        return _add_computed_phase
    return None


def _add_phase_for_each_bit(circuit: QuantumCircuit, protocol: Protocol, done: int) -> None:
    after_single_ones = protocol.settings_after(np.eye(done, dtype=int))
    for bit, setting in zip(circuit.clbits, after_single_ones, strict=False):
        with circuit.if_test((bit, 1)):
            circuit.rz(setting.phase, circuit.qubits[-1])


def _add_computed_phase(circuit: QuantumCircuit, protocol: Protocol, done: int) -> None:
    circuit.append(AdaptivePhase(done), circuit.qubits[-1:], circuit.clbits[:done])
