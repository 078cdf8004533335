"""The interactions as one- and two-qubit gates, for machines that emulate the cavity.

Every circuit here acts on the cavity's qubits, least significant first, and then the ancilla.
`width` is the number of the cavity's qubits, so it is also the ancilla's index.
"""

from __future__ import annotations

from collections.abc import Sequence
from functools import cache
from typing import Literal

import numpy as np
from qiskit.circuit import QuantumCircuit
from qiskit.circuit.library import UnitaryGate

from ...model.interferometers import splitter_generator
from ...model.operators import cavity_qubits, displacement, pad_to_register, position_eigenbasis
from .amplitudes import Real, is_bound, polar_form

# On q qubits a cascade of flips costs 2^(q+1) − q − 2 gates, and the Fourier transform 2q² − 1.
_WIDEST_CASCADE = 4


def partial_swap_circuit(angle: Real, cutoff: int, *, from_ground: bool = False) -> QuantumCircuit:
    """exp(−iφ(aσ₊ + a†σ₋)), with φ = `angle`, which may be a parameter.

    The gate mixes |g, n⟩ with |e, n − 1⟩. Let `decrement` take |e, n⟩ to |e, n − 1⟩ and leave
    |g, n⟩ alone. Between it and its inverse both states hold the number n, so that

        U = S† · decrement · Σ_n |n⟩⟨n| ⊗ RY(2φ√n) · decrement† · S,

    where S on the ancilla turns RY into RX. Our `decrement` multiplies |g, n⟩ and |e, n⟩ by the
    signs `in_g[n]` and `in_e[n]`. Where those differ they reverse the rotation, so its angle is
    2φ√n · in_g[n] · in_e[n].

    Args:
        angle: φ.
        cutoff: Levels at and above it are left alone.
        from_ground: Be right only for an ancilla in |0⟩, on which decrement† · S does nothing.

    Returns:
        A circuit on `width` + 1 qubits.

    Example:
        >>> partial_swap_circuit(0.1, 8, from_ground=True).num_nonlocal_gates()
        18
    """
    width = cavity_qubits(cutoff)
    ancilla = width
    decrement, (in_g, in_e) = _decrement(width)
    n = np.arange(2**width)
    angles = 2 * np.sqrt(n) * (n < cutoff) * in_g * in_e

    circuit = QuantumCircuit(width + 1)
    if from_ground:
        # The rotation's last CZ is saved. On |g⟩ its absence only reverses the upper half's angles.
        top_bit = n >> (width - 1)
        angles *= (-1.0) ** top_bit
    else:
        circuit.s(ancilla)
        circuit.compose(decrement.inverse(), inplace=True)
    _multiplex(circuit, "y", angles, range(width), ancilla, scale=angle, closed=not from_ground)
    circuit.compose(decrement, inplace=True)
    circuit.sdg(ancilla)
    return circuit


def displacement_circuit(real: Real, imag: Real, cutoff: int) -> QuantumCircuit:
    """D(α) = exp(α a† − α* a) with α = real + i·imag, on the cavity alone.

    With α = radius · exp(i·direction) and the turn T(ϑ) = exp(iϑn),

        D(α) = T(direction) · D(radius) · T(−direction).

    D(radius) is a real matrix, which is cheaper than a complex one. If the parts are parameters
    there is no matrix yet. Then, with a + a† = vectors · diag(values) · vectorsᵀ,

        D(radius) = T(π/2) · vectors · diag(exp(−i·radius·values)) · vectorsᵀ · T(−π/2).

    Returns:
        A circuit on `width` qubits.

    Example:
        >>> from qiskit.quantum_info import Statevector
        >>> Statevector(displacement_circuit(0.3, -0.4, 16)).equiv(qd.coherent(0.3 - 0.4j).ket(16))
        True
    """
    width = cavity_qubits(cutoff)
    radius, direction = polar_form(real, imag)
    circuit = QuantumCircuit(width)
    if is_bound(radius):
        matrix = displacement(float(radius), cutoff).real
        _turn(circuit, -direction)
        circuit.append(UnitaryGate(pad_to_register(matrix, cutoff)), circuit.qubits)
        _turn(circuit, direction)
        return circuit

    _turn(circuit, -(direction + np.pi / 2))
    circuit.compose(push_circuit(radius, cutoff), inplace=True)
    _turn(circuit, direction + np.pi / 2)
    return circuit


def push_circuit(size: Real, cutoff: int) -> QuantumCircuit:
    """D(−i·size) = exp(−i·size·(a + a†)), in gates whose angles are fixed or linear in `size`."""
    circuit = QuantumCircuit(cavity_qubits(cutoff))
    values, vectors = position_eigenbasis(cutoff)
    values = np.pad(values, (0, 2**circuit.num_qubits - cutoff))
    vectors = pad_to_register(vectors, cutoff)
    circuit.append(UnitaryGate(vectors.T), circuit.qubits)
    _traceless_phases(circuit, -values, scale=size)
    circuit.append(UnitaryGate(vectors), circuit.qubits)
    return circuit


def conditional_displacement_circuit(real: Real, imag: Real, cutoff: int) -> QuantumCircuit:
    """D(β/2) if the ancilla is 0 and D(−β/2) if it is 1, with β = real + i·imag.

    The parity P = (−1)ⁿ reverses a displacement, P D(α) P = D(−α), and P is the Z of the cavity's
    lowest qubit. So the gate is CZ · D(β/2) · CZ.

    Returns:
        A circuit on `width` + 1 qubits.

    Example:
        >>> conditional_displacement_circuit(0.3, -0.4, 8).count_ops()["cz"]
        2
    """
    width = cavity_qubits(cutoff)
    ancilla = width
    circuit = QuantumCircuit(width + 1)
    circuit.cz(ancilla, 0)
    circuit.compose(
        displacement_circuit(real * 0.5, imag * 0.5, cutoff), range(width), inplace=True
    )
    circuit.cz(ancilla, 0)
    return circuit


def beam_splitter_circuit(angle: Real, phase: Real, cutoffs: tuple[int, int]) -> QuantumCircuit:
    """exp(angle·(exp(i·phase) b†a − exp(−i·phase) a†b)), on a's qubits and then b's.

    With the turn T(ϑ) = exp(iϑ b†b) and i(b†a − a†b) = vectors · diag(values) · vectors†, it is

        T(phase) · vectors · diag(exp(−i·angle·values)) · vectors† · T(−phase).

    Returns:
        A circuit on both cavities' qubits.
    """
    from scipy.linalg import expm

    widths = [cavity_qubits(cutoff) for cutoff in cutoffs]
    used = (2 ** widths[0] * np.arange(cutoffs[1])[:, None] + np.arange(cutoffs[0])).ravel()
    generator = np.zeros((2 ** sum(widths),) * 2)
    generator[np.ix_(used, used)] = splitter_generator(*cutoffs)

    circuit = QuantumCircuit(sum(widths))
    second = range(widths[0], sum(widths))
    for place, qubit in enumerate(second):
        circuit.p(-phase * 2.0**place, qubit)
    if is_bound(angle):
        circuit.append(UnitaryGate(expm(float(angle) * generator)), circuit.qubits)
    else:
        values, vectors = np.linalg.eigh(1j * generator)
        circuit.append(UnitaryGate(vectors.conj().T), circuit.qubits)
        _traceless_phases(circuit, -values, scale=angle)
        circuit.append(UnitaryGate(vectors), circuit.qubits)
    for place, qubit in enumerate(second):
        circuit.p(phase * 2.0**place, qubit)
    return circuit


def parity_conserving_circuit(matrix: np.ndarray) -> QuantumCircuit:
    """Any gate that keeps the parity of n plus the ancilla, as a whole Trotter sequence does.

    A CX from the ancilla puts that parity into the lowest qubit. The gate is then `even` or `odd`
    on the other qubits, as the lowest is 0 or 1. With

        even · odd† = vectors · diag(exp(i·phases)) · vectors†,
        first = diag(exp(i·phases/2)) · vectors† · odd,

    these are vectors · diag(exp(±i·phases/2)) · first: two plain gates around an RZ(−phases) of the
    lowest qubit (Shende, Bullock and Markov, quant-ph/0406176).

    Args:
        matrix: The gate on the whole register, shape (2^(width + 1), 2^(width + 1)).

    Returns:
        A circuit on `width` + 1 qubits.

    Example:
        >>> from qiskit.quantum_info import Operator
        >>> matrix = qd.TrotterSwapGate(0.3, 8, steps=5).to_matrix()
        >>> Operator(parity_conserving_circuit(matrix)).equiv(matrix)
        True
    """
    from scipy.linalg import schur

    width = len(matrix).bit_length() - 2
    ancilla = width
    index = np.arange(len(matrix))
    after_cx = index ^ (index >> ancilla)
    by_parity = matrix[np.ix_(after_cx, after_cx)]
    even = by_parity[::2, ::2]
    odd = by_parity[1::2, 1::2]

    # Schur's vectors stay orthogonal where eigenvalues coincide, as eig's do not.
    diagonal, vectors = schur(even @ odd.conj().T, output="complex")
    phases = np.angle(diagonal.diagonal())
    first = np.exp(0.5j * phases)[:, None] * vectors.conj().T @ odd

    others = list(range(1, width + 1))
    circuit = QuantumCircuit(width + 1)
    circuit.cx(ancilla, 0)
    circuit.append(UnitaryGate(first), others)
    _multiplex(circuit, "z", -phases, others, 0)
    circuit.append(UnitaryGate(vectors), others)
    circuit.cx(ancilla, 0)
    return circuit


def _multiplex(
    circuit: QuantumCircuit,
    axis: Literal["y", "z"],
    angles: np.ndarray,
    controls: Sequence[int],
    target: int,
    *,
    scale: Real = 1.0,
    closed: bool = True,
) -> None:
    """Rotate `target` by scale·angles[n], where n is the number in `controls`.

    This is a multiplexed rotation (Shende, Bullock and Markov, quant-ph/0406176). Rotations by
    shares[step] alternate with flips that reverse the axis, each controlled by the bit in which
    gray[step] and the next Gray code differ. So for the number n they add up to

        angles[n] = Σ_step (−1)^(n · gray[step]) shares[step],

    a Hadamard transform, which is its own inverse up to the factor `size`.

    If not `closed`, the last flip is saved, and one from the last control is left over.
    """
    from scipy.linalg import hadamard

    size = len(angles)
    steps = np.arange(size)
    gray = steps ^ (steps >> 1)
    shares = hadamard(size)[gray] @ angles / size
    changed_bits = gray ^ np.roll(gray, -1)
    rotate = circuit.ry if axis == "y" else circuit.rz
    flip = circuit.cz if axis == "y" else circuit.cx
    for step, share in enumerate(shares.tolist()):
        rotate(scale * share, target)
        if controls and (closed or step < size - 1):
            control = controls[int(changed_bits[step]).bit_length() - 1]
            flip(control, target)


def _turn(circuit: QuantumCircuit, angle: Real) -> None:
    """exp(i·angle·n): the qubit of weight 2^k gets the phase 2^k·angle."""
    for qubit in range(circuit.num_qubits):
        circuit.p(angle * 2.0**qubit, qubit)


def _traceless_phases(circuit: QuantumCircuit, phases: np.ndarray, scale: Real) -> None:
    """diag(exp(i·scale·phases)), for phases that sum to zero.

    Each pair of neighbours is an RZ by their difference on the lowest qubit, times the phase of
    their mean. The means are the same problem on one qubit fewer, and the last of them is zero.
    """
    for qubit in range(circuit.num_qubits):
        differences = phases[1::2] - phases[::2]
        higher = range(qubit + 1, circuit.num_qubits)
        # RZ = SX · RY · SX†. Unlike RZ, RY keeps parameters out of the global phase.
        circuit.sxdg(qubit)
        _multiplex(circuit, "y", differences, higher, qubit, scale=scale)
        circuit.sx(qubit)
        phases = (phases[1::2] + phases[::2]) / 2


@cache
def _decrement(width: int) -> tuple[QuantumCircuit, np.ndarray]:
    """n → n − 1 (modulo 2^width) if the ancilla is 1, up to signs.

    Gates that are right only up to signs are cheaper, and the rotation beside them can undo those.

    Returns:
        The circuit, and the sign that each input gets, indexed [ancilla, n].
    """
    if width > _WIDEST_CASCADE:
        return _fourier_decrement(width), np.ones((2, 2**width))
    return _cascade_decrement(width)


def _cascade_decrement(width: int) -> tuple[QuantumCircuit, np.ndarray]:
    """Subtraction by hand: flip each bit in turn, if the ancilla and all lower bits now read 1.

    A flip is RY(π), which takes |1⟩ to −|0⟩, with its last CZ saved. To find the signs, `n` follows
    each input [ancilla, n] through the gates.
    """
    ancilla = width
    circuit = QuantumCircuit(width + 1)
    signs = np.ones((2, 2**width))
    excited = np.arange(2)[:, None]

    circuit.cx(ancilla, 0)
    n = np.arange(2**width) ^ excited
    for qubit in range(1, width):
        angles = np.zeros(2 ** (qubit + 1))
        angles[-1] = np.pi
        _multiplex(circuit, "y", angles, [*range(qubit), ancilla], qubit, closed=False)

        lower_bits_are_ones = (n + 1) % 2**qubit == 0
        borrows = excited & lower_bits_are_ones
        bit_before = (n >> qubit) & 1
        bit_after = bit_before ^ borrows
        signs *= (-1.0) ** (borrows & bit_before)  # from RY(π)
        signs *= (-1.0) ** (excited & bit_after)  # from the CZ that is left over
        n = n ^ (borrows << qubit)
    return circuit, signs


def _fourier_decrement(width: int) -> QuantumCircuit:
    """Subtraction as phases: after a Fourier transform, qubit k holds the phase πn/2^k.

    This is Draper's adder (quant-ph/0008033). The lowest qubit needs no transform, since
    subtracting 1 only flips it.
    """
    ancilla = width
    fourier = QuantumCircuit(width + 1)
    for high in range(width - 1, 0, -1):
        fourier.h(high)
        for low in range(high):
            fourier.cp(np.pi / 2 ** (high - low), low, high)

    circuit = QuantumCircuit(width + 1)
    circuit.compose(fourier, inplace=True)
    circuit.cx(ancilla, 0)
    for qubit in range(1, width):
        circuit.cp(-np.pi / 2**qubit, ancilla, qubit)
    circuit.compose(fourier.inverse(), inplace=True)
    return circuit
