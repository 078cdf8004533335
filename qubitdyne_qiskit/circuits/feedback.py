"""Phase estimation's corrections, fed forward from the bits so far."""

from __future__ import annotations

from functools import cache

import numpy as np
from qiskit.circuit import Instruction, QuantumCircuit

from ..protocols.phase_rules import next_phases

MAX_TREE_ROUNDS = 10


class AdaptivePhase(Instruction):
    """RZ(ϕ) on the ancilla, with the adaptive strategy's ϕ for the bits of all earlier rounds."""

    def __init__(self, earlier_rounds: int) -> None:
        super().__init__("adaptive_phase", 1, earlier_rounds, [])


def check_portable(circuit: QuantumCircuit) -> None:
    if any(each.name == "adaptive_phase" for each in circuit.data):
        raise ValueError(
            f"adaptive phase estimation of more than {MAX_TREE_ROUNDS} rounds is no portable "
            "circuit, because its decision tree doubles with each round. Only the trajectory "
            "backend computes the feedback as it runs; use that, fewer rounds or another strategy"
        )


def add_feedback(circuit: QuantumCircuit, strategy: str, done: int) -> None:
    """Turn the ancilla, the last qubit, for the round that follows `done` others."""
    ancilla, bits = circuit.qubits[-1], circuit.clbits[:done]
    if strategy == "iterative":
        for bit, phase in zip(bits, next_phases(strategy, np.eye(done)).tolist(), strict=True):
            with circuit.if_test((bit, 1)):
                circuit.rz(phase, ancilla)
    elif strategy == "adaptive" and circuit.num_clbits > MAX_TREE_ROUNDS:
        circuit.append(AdaptivePhase(done), [ancilla], bits)
    elif strategy == "adaptive":
        _add_tree(circuit, _adaptive_phases(done), 0)


@cache
def _adaptive_phases(done: int) -> np.ndarray:
    """For each history, with round k in bit k of the index."""
    return next_phases("adaptive", np.arange(2**done)[:, None] >> np.arange(done) & 1)


def _add_tree(circuit: QuantumCircuit, phases: np.ndarray, bit: int) -> None:
    if not np.ptp(phases):
        circuit.rz(float(phases[0]), circuit.qubits[-1])
        return
    # Each test is of a single bit, which every backend with feedback can do.
    with circuit.if_test((circuit.clbits[bit], 1)) as otherwise:
        _add_tree(circuit, phases[1::2], bit + 1)
    with otherwise:
        _add_tree(circuit, phases[::2], bit + 1)
