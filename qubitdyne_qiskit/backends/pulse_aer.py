"""Solved rounds as a circuit of Kraus channels, measurements and feed-forward, for Aer."""

from __future__ import annotations

from functools import cache

import numpy as np
from qiskit.circuit import ClassicalRegister, Instruction, QuantumCircuit, QuantumRegister

from .._support.memory import require_memory
from ..circuits.native import to_native_unitaries
from ..circuits.preparation import PrepareCavity
from ..model.operators import cavity_qubits, pad_channel
from ..pulse.solved_rounds import SolvedRound
from .aer import kraus_instruction
from .played_circuit import PlayedCircuit

# The transmon's levels as values of (flag, ancilla). The ancilla alone is what the readout sees.
_CODES = (0b00, 0b01, 0b11)
# Aer holds a copy of every instruction's matrices, and makes more while it loads them.
_AER_COPIES = 5


def channel_circuit(
    original: QuantumCircuit, played: PlayedCircuit, solved: list[SolvedRound]
) -> QuantumCircuit:
    cutoff, levels = played.cutoff, len(solved[0].waiting)
    cavity = QuantumRegister(cavity_qubits(cutoff), "cavity")
    registers = [QuantumRegister(1, name) for name in ("ancilla", "flag")[: levels - 1]]
    transmon, level = (
        [register[0] for register in registers],
        ClassicalRegister(levels - 1, "level"),
    )
    require_memory(
        _AER_COPIES * 16 * 4 ** (len(cavity) + levels - 1) * sum(len(s.pulses) for s in solved),
        "this device's channels on Aer",
        "use fewer rounds or a smaller cutoff, or run the PulseBackend itself",
    )
    circuit = QuantumCircuit(
        cavity, *registers, original.clbits, *original.cregs, level, name=original.name
    )
    prepare = PrepareCavity(played.state, cutoff)
    circuit.append(prepare, circuit.qubits[: prepare.num_qubits])
    circuit = to_native_unitaries(circuit)

    @cache
    def channels(each: SolvedRound) -> tuple[Instruction, list[Instruction], Instruction]:
        waiting = [kraus_instruction(list(pad_channel(k, cutoff))) for k in each.waiting]
        moves = np.eye(4).reshape(4, 2, 2)  # |recorded⟩⟨found|
        misread = np.sqrt(each.recorded[:2].T).reshape(4, 1, 1) * moves
        return (
            kraus_instruction(list(_on_registers(each.pulses, levels, cutoff))),
            waiting,
            kraus_instruction([operator for operator in misread if operator.any()]),
        )

    for each, bit in zip(solved, played.bits, strict=True):
        pulses, waiting, misread = channels(each)
        circuit.append(pulses, circuit.qubits, copy=False)
        circuit.measure(transmon, level)
        for code, channel in zip(_CODES, waiting, strict=False):
            with circuit.if_test((level, code)):
                circuit.append(channel, cavity, copy=False)
        circuit.append(misread, transmon[:1], copy=False)
        circuit.measure(transmon[0], bit)
        for value, angle in enumerate(each.frames):
            with circuit.if_test((circuit.clbits[bit], bool(value))):
                for place, qubit in enumerate(cavity):
                    circuit.p(angle * 2**place, qubit)
        circuit.reset(transmon)
    return circuit


def _on_registers(pulses: np.ndarray, levels: int, cutoff: int) -> np.ndarray:
    """Operators from the cavity to transmon ⊗ cavity, made square for a transmon that is in g."""
    size = 2 ** cavity_qubits(cutoff)
    whole = size * 2 ** (levels - 1)
    rows = (size * np.array(_CODES[:levels])[:, None] + np.arange(cutoff)).ravel()
    kraus = np.zeros((len(pulses) + 1, whole, whole), complex)
    kraus[:-1, rows, :cutoff] = pulses
    kraus[-1, cutoff:, cutoff:] = np.eye(whole - cutoff)  # never met; Aer wants a whole channel
    return kraus
