"""The interactions as one- and two-qubit gates, for machines that emulate the cavity.

Every circuit here acts on the cavity's qubits, least significant first, and then the ancilla.
"""

from __future__ import annotations

from collections.abc import Sequence
from functools import cache
from typing import Any

import numpy as np
from qiskit.circuit import QuantumCircuit
from qiskit.circuit.library import UnitaryGate
from scipy.linalg import hadamard, schur

from ..model.operators import cavity_qubits, displacement, pad_to_register

# A cascade of flips costs 2^(q+1) − q − 2 gates, and the Fourier transform 2q² − 1.
_WIDEST_CASCADE = 4


def _multiplex(
    circuit: QuantumCircuit,
    axis: str,
    angles: np.ndarray,
    controls: Sequence[int],
    target: int,
    *,
    scale: Any = 1.0,
    closed: bool = True,
) -> None:
    """Rotate `target` by scale·angles[n], where n is the number in `controls`.

    If not `closed`, the last gate is saved, and a CZ from the last control is left over.
    """
    size = len(angles)
    gray = np.arange(size) ^ np.arange(size) >> 1
    rotate, flip = (circuit.ry, circuit.cz) if axis == "y" else (circuit.rz, circuit.cx)
    for step, share in enumerate((hadamard(size)[gray] @ angles / size).tolist()):
        rotate(scale * share, target)
        if step < size - 1 or closed:
            flip(controls[int(gray[step] ^ gray[(step + 1) % size]).bit_length() - 1], target)


@cache
def _decrement(width: int) -> tuple[QuantumCircuit, np.ndarray]:
    """n → n − 1 if the ancilla is 1, up to the signs [ancilla, n] that come with it.

    Gates that are right only up to signs are cheaper, and the rotation beside them can undo those.
    """
    circuit, signs = QuantumCircuit(width + 1), np.ones((2, 2**width))
    if width > _WIDEST_CASCADE:
        fourier = QuantumCircuit(width + 1)
        for high in range(width - 1, 0, -1):
            fourier.h(high)
            for low in range(high):
                fourier.cp(np.pi / 2 ** (high - low), low, high)
        circuit.compose(fourier, inplace=True)
        circuit.cx(width, 0)
        for qubit in range(1, width):
            circuit.cp(-np.pi / 2**qubit, width, qubit)
        return circuit.compose(fourier.inverse()), signs
    circuit.cx(width, 0)
    excited = np.arange(2)[:, None]
    n = np.arange(2**width) ^ excited
    for qubit in range(1, width):
        half_turn = np.pi * np.eye(2 ** (qubit + 1))[-1]
        _multiplex(circuit, "y", half_turn, [*range(qubit), width], qubit, closed=False)
        borrows = excited & ((n + 1) % 2**qubit == 0)
        signs *= (-1.0) ** (borrows & n >> qubit)
        n = n ^ borrows << qubit
        signs *= (-1.0) ** (excited & n >> qubit)
    return circuit, signs


def partial_swap_circuit(angle: Any, cutoff: int, *, from_ground: bool = False) -> QuantumCircuit:
    """An increment, a rotation multiplexed on n, and the decrement; `angle` may be a parameter.

    With `from_ground` it is right only for an ancilla in |0⟩, where the increment does nothing.
    """
    width = cavity_qubits(cutoff)
    decrement, (in_g, in_e) = _decrement(width)
    n, circuit = np.arange(2**width), QuantumCircuit(width + 1)
    angles = 2 * np.sqrt(n) * (n < cutoff) * in_g * in_e
    if from_ground:
        angles *= (-1.0) ** (n >> width - 1)  # for the CZ that is left over
    else:
        circuit.s(width)
        circuit.compose(decrement.inverse(), inplace=True)
    _multiplex(circuit, "y", angles, range(width), width, scale=angle, closed=not from_ground)
    circuit.compose(decrement, inplace=True)
    circuit.sdg(width)
    return circuit


def displacement_circuit(alpha: complex, cutoff: int) -> QuantumCircuit:
    """On the cavity alone: a real matrix, which is cheaper, between turns of the cavity."""
    circuit = QuantumCircuit(cavity_qubits(cutoff))
    turns = np.angle(alpha) * 2.0 ** np.arange(circuit.num_qubits)
    for qubit, turn in enumerate(turns):
        circuit.p(-turn, qubit)
    matrix = pad_to_register(displacement(abs(alpha), cutoff).real, cutoff)
    circuit.append(UnitaryGate(matrix), circuit.qubits)
    for qubit, turn in enumerate(turns):
        circuit.p(turn, qubit)
    return circuit


def conditional_displacement_circuit(beta: complex, cutoff: int) -> QuantumCircuit:
    """Parity reverses a displacement, and it is the Z of the cavity's lowest qubit."""
    width = cavity_qubits(cutoff)
    circuit = QuantumCircuit(width + 1)
    circuit.cz(width, 0)
    circuit.compose(displacement_circuit(beta / 2, cutoff), range(width), inplace=True)
    circuit.cz(width, 0)
    return circuit


def parity_conserving_circuit(matrix: np.ndarray) -> QuantumCircuit:
    """Any gate that keeps the parity of n plus the ancilla, as a whole Trotter sequence does.

    With that parity in the lowest qubit, it is one of two smaller gates on the others.
    """
    width = len(matrix).bit_length() - 2
    index = np.arange(len(matrix))
    index ^= index >> width
    matrix = matrix[np.ix_(index, index)]
    even, odd = matrix[::2, ::2], matrix[1::2, 1::2]
    triangle, vectors = schur(even @ odd.conj().T, output="complex")
    phases = np.angle(triangle.diagonal())
    circuit, others = QuantumCircuit(width + 1), list(range(1, width + 1))
    circuit.cx(width, 0)
    circuit.append(UnitaryGate(np.exp(0.5j * phases)[:, None] * vectors.conj().T @ odd), others)
    _multiplex(circuit, "z", -phases, others, 0)
    circuit.append(UnitaryGate(vectors), others)
    circuit.cx(width, 0)
    return circuit
