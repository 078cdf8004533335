"""The gates on a binary-encoded cavity and its ancilla, and the interaction that each plays."""

from __future__ import annotations

from collections.abc import Callable, Hashable
from typing import Any

import numpy as np
from numpy.typing import DTypeLike
from qiskit.circuit import Gate, Instruction, ParameterExpression, QuantumCircuit
from qiskit.circuit.library import UnitaryGate
from qiskit.quantum_info import Operator

from ...model import interactions
from ...model.checks import check_cutoff, check_integer
from ...model.interactions import Interaction, Kick, PartialSwap, Sideband, TrotterSwap
from ...model.operators import cavity_qubits, displacement, pad_to_register
from ..qiskit_versions import noting_cutoff
from . import synthesis
from .amplitudes import Amplitude, Real, amplitude_parts, check_angle, joined, scaled

INTERACTION_NAMES = (
    "partial_swap",
    "trotter_swap",
    "conditional_displacement",
    "sideband",
    "ecd",
    "interaction",
)
IN_ROUND = "displace"
"""The label of a round's displacement, by which the first round's is told from a preparation."""


class CavityGate(Gate):
    """A gate on the cavity's qubits, least significant first, and perhaps then the ancilla.

    Levels of the register at and above `cutoff` are left alone. A subclass gives
    `_truncated_matrix` and `_decomposition`, and `_identity` if more than `params` fixes those.
    """

    _ancillas = 0

    def __init__(self, name: str, params: list[Real], cutoff: int, label: str | None) -> None:
        self.cutoff = check_cutoff(cutoff)
        super().__init__(name, cavity_qubits(self.cutoff) + self._ancillas, params, label=label)

    def _truncated_matrix(self) -> np.ndarray:
        """The matrix on `cutoff` levels, indexed by ancilla·cutoff + n."""
        raise NotImplementedError

    def _decomposition(self) -> QuantumCircuit:
        """The gate in simpler ones, also while its parameters are free."""
        raise NotImplementedError

    def _define(self) -> None:
        self.definition = noting_cutoff(self._decomposition(), self.cutoff)

    def _identity(self) -> Hashable:
        return self.name, self.cutoff, *self.params

    def __array__(self, dtype: DTypeLike | None = None, copy: bool | None = None) -> np.ndarray:
        if copy is False:
            raise ValueError("the matrix is computed on request and cannot be shared")
        if self.is_parameterized():
            raise TypeError(f"{self.name} has unbound parameters; assign them first")
        return np.asarray(pad_to_register(self._truncated_matrix(), self.cutoff), dtype)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, CavityGate) and gate_key(self) == gate_key(other)


class InteractionGate(CavityGate):
    """A gate on the cavity and the ancilla."""

    _ancillas = 1


class ExactSwapGate(InteractionGate):
    """A gate whose matrix is the partial SWAP's, whichever pulses make it."""

    def _truncated_matrix(self) -> np.ndarray:
        return interactions.partial_swap(float(self.params[0]), self.cutoff)

    def _decomposition(self) -> QuantumCircuit:
        return synthesis.partial_swap_circuit(self.params[0], self.cutoff)


class PartialSwapGate(ExactSwapGate):
    """exp(−iφ(aσ₊ + a†σ₋)), with σ₊ = |1⟩⟨0|.

    The qubits are the cavity's q, least significant first, and then the ancilla. So the matrix has
    shape (2^(q+1), 2^(q+1)), and is indexed by ancilla·2^q + n.

    Args:
        angle: φ, a number or a Qiskit `Parameter`; π/2 swaps one photon fully.
        cutoff: Fock levels of the cavity.
        label: Shown in drawings.

    Example:
        >>> matrix = qd.PartialSwapGate(np.pi / 6, cutoff=4).to_matrix()
        >>> round(float(matrix[4, 1].imag), 3)  # ⟨e, 0| U |g, 1⟩ = −i sin φ
        -0.5
    """

    def __init__(self, angle: Real, cutoff: int, *, label: str | None = None) -> None:
        super().__init__("partial_swap", [check_angle("angle", angle)], cutoff, label)

    def inverse(self, annotated: bool = False) -> PartialSwapGate:
        """Undo the gate.

        Returns:
            The gate of angle −φ.

        Example:
            >>> qd.PartialSwapGate(0.1, 4).inverse().params
            [-0.1]
        """
        return PartialSwapGate(-self.params[0], self.cutoff)


class SidebandGate(ExactSwapGate):
    """The partial SWAP made by a comb of |g, n+1⟩ ↔ |f, n⟩ tones, with f then mapped to e.

    Its ideal matrix and qubit order are `PartialSwapGate`'s; a `PulseBackend` plays the comb.

    Args:
        angle: φ, a number or a Qiskit `Parameter`; π/2 swaps one photon fully.
        cutoff: Fock levels of the cavity.
        label: Shown in drawings.

    Example:
        >>> np.allclose(qd.SidebandGate(0.1, 4).to_matrix(), qd.PartialSwapGate(0.1, 4).to_matrix())
        True
    """

    def __init__(self, angle: Real, cutoff: int, *, label: str | None = None) -> None:
        super().__init__("sideband", [check_angle("angle", angle)], cutoff, label)

    def inverse(self, annotated: bool = False) -> SidebandGate:
        """Undo the gate.

        Returns:
            The gate of angle −φ.

        Example:
            >>> qd.SidebandGate(0.1, 4).inverse().params
            [-0.1]
        """
        return SidebandGate(-self.params[0], self.cutoff)


class ConditionalDisplacementGate(InteractionGate):
    """D(β/2) ⊗ |0⟩⟨0| + D(−β/2) ⊗ |1⟩⟨1|, with D(α) = exp(α a† − α* a).

    The qubits are the cavity's, least significant first, and then the ancilla. The gate's two
    parameters are the real and imaginary parts of β.

    Args:
        beta: The distance between the two branches: a number, a Qiskit `Parameter` (which may be
            given a complex value), an expression such as `x + 1j * y`, or the pair (real, imag).
        cutoff: Fock levels of the cavity.
        label: Shown in drawings.

    Example:
        >>> matrix = qd.ConditionalDisplacementGate(0.2, cutoff=8).to_matrix()
        >>> matrix[[1, 9], [0, 8]].real.round(2)  # ⟨1|D(±β/2)|0⟩, for g and for e
        array([ 0.1, -0.1])
    """

    def __init__(self, beta: Amplitude, cutoff: int, *, label: str | None = None) -> None:
        super().__init__("conditional_displacement", amplitude_parts("beta", beta), cutoff, label)

    @property
    def beta(self) -> complex | ParameterExpression:
        """β, which is an expression while it has free parameters.

        Example:
            >>> qd.ConditionalDisplacementGate((0.1, -0.2), 4).beta
            (0.1-0.2j)
        """
        return joined(*self.params)

    def _truncated_matrix(self) -> np.ndarray:
        return interactions.conditional_displacement(self.beta, self.cutoff)

    def _decomposition(self) -> QuantumCircuit:
        real, imag = self.params
        return synthesis.conditional_displacement_circuit(real, imag, self.cutoff)

    def inverse(self, annotated: bool = False) -> ConditionalDisplacementGate:
        """Undo the gate.

        Returns:
            The gate of −β.

        Example:
            >>> qd.ConditionalDisplacementGate(0.1 + 0.2j, 4).inverse().beta
            (-0.1-0.2j)
        """
        real, imag = self.params
        return ConditionalDisplacementGate((-real, -imag), self.cutoff)


class EchoedConditionalDisplacementGate(InteractionGate):
    """D(β/2) ⊗ |1⟩⟨0| + D(−β/2) ⊗ |0⟩⟨1|: a conditional displacement, and then X on the ancilla.

    This is the gate of Eickbusch et al., Nat. Phys. 18, 1464 (2022). The qubits, parameters and
    arguments are those of `ConditionalDisplacementGate`.

    Example:
        >>> matrix = qd.EchoedConditionalDisplacementGate(0.2, cutoff=8).to_matrix()
        >>> round(float(matrix[9, 0].real), 2)  # ⟨e, 1| U |g, 0⟩
        0.1
    """

    def __init__(self, beta: Amplitude, cutoff: int, *, label: str | None = None) -> None:
        super().__init__("ecd", amplitude_parts("beta", beta), cutoff, label)

    @property
    def beta(self) -> complex | ParameterExpression:
        """β, which is an expression while it has free parameters.

        Example:
            >>> qd.EchoedConditionalDisplacementGate((0.1, -0.2), 4).beta
            (0.1-0.2j)
        """
        return joined(*self.params)

    def __array__(self, dtype: DTypeLike | None = None, copy: bool | None = None) -> np.ndarray:
        # X flips the ancilla beside the register's unused levels too, so it follows the padding.
        without_echo = super().__array__(dtype, copy)
        return np.roll(without_echo, len(without_echo) // 2, axis=0)

    def _truncated_matrix(self) -> np.ndarray:
        return interactions.conditional_displacement(self.beta, self.cutoff)

    def _decomposition(self) -> QuantumCircuit:
        real, imag = self.params
        circuit = synthesis.conditional_displacement_circuit(real, imag, self.cutoff)
        circuit.x(-1)
        return circuit

    def inverse(self, annotated: bool = False) -> EchoedConditionalDisplacementGate:
        """Undo the gate.

        Returns:
            The same gate, which is its own inverse.

        Example:
            >>> qd.EchoedConditionalDisplacementGate(0.1 + 0.2j, 4).inverse().beta
            (0.1+0.2j)
        """
        real, imag = self.params
        return EchoedConditionalDisplacementGate((real, imag), self.cutoff)


class DisplacementGate(CavityGate):
    """D(α) = exp(α a† − α* a), on the cavity's qubits, least significant first.

    The gate's two parameters are the real and imaginary parts of α.

    Args:
        alpha: The coherent state that it makes of the vacuum: a number, a Qiskit `Parameter` (which
            may be given a complex value), an expression such as `x + 1j * y`, or the pair
            (real, imag).
        cutoff: Fock levels of the cavity.
        label: Shown in drawings.

    Example:
        >>> from_vacuum = qd.DisplacementGate(0.5j, cutoff=16).to_matrix()[:, 0]
        >>> np.allclose(from_vacuum, qd.coherent(0.5j).ket(16))
        True
    """

    def __init__(self, alpha: Amplitude, cutoff: int, *, label: str | None = None) -> None:
        super().__init__("displacement", amplitude_parts("alpha", alpha), cutoff, label)

    @property
    def alpha(self) -> complex | ParameterExpression:
        """α, which is an expression while it has free parameters.

        Example:
            >>> qd.DisplacementGate((0.1, -0.2), 4).alpha
            (0.1-0.2j)
        """
        return joined(*self.params)

    def _truncated_matrix(self) -> np.ndarray:
        return displacement(self.alpha, self.cutoff)

    def _decomposition(self) -> QuantumCircuit:
        real, imag = self.params
        return synthesis.displacement_circuit(real, imag, self.cutoff)

    def inverse(self, annotated: bool = False) -> DisplacementGate:
        """Undo the gate.

        Returns:
            The gate of −α.

        Example:
            >>> qd.DisplacementGate(0.1 + 0.2j, 4).inverse().alpha
            (-0.1-0.2j)
        """
        real, imag = self.params
        return DisplacementGate((-real, -imag), self.cutoff)


class TrotterSwapGate(InteractionGate):
    """The partial SWAP to second order, from conditional displacements and qubit rotations.

    Each step is exp(−iεxσx/(2√2)) exp(−iεpσy/√2) exp(−iεxσx/(2√2)) with ε = φ/steps: the
    second-order Suzuki-Trotter formula, as arXiv:2312.14720 applies it. The qubits are the
    cavity's, least significant first, and then the ancilla.

    Args:
        angle: φ, a number or a Qiskit `Parameter`; π/2 swaps one photon fully.
        cutoff: Fock levels of the cavity.
        steps: The error falls as 1/steps².
        label: Shown in drawings.

    Example:
        >>> qd.TrotterSwapGate(0.1, 8, steps=2).definition.count_ops()["conditional_displacement"]
        5
    """

    def __init__(
        self, angle: Real, cutoff: int, steps: int = 1, *, label: str | None = None
    ) -> None:
        self.steps = check_integer("steps", steps, 1, interactions.MAX_TROTTER_STEPS)
        super().__init__("trotter_swap", [check_angle("angle", angle)], cutoff, label)

    def _identity(self) -> Hashable:
        return super()._identity(), self.steps

    def _truncated_matrix(self) -> np.ndarray:
        return interactions.trotter_swap(float(self.params[0]), self.cutoff, self.steps)

    def _decomposition(self) -> QuantumCircuit:
        step_angle = self.params[0] / self.steps
        circuit = QuantumCircuit(self.num_qubits)
        # Each β is proportional to the angle of a step, so the sequence is asked for steps of 1.
        for axis, unit in interactions.trotter_sequence(self.steps, self.steps):
            beta = scaled(step_angle, unit.real), scaled(step_angle, unit.imag)
            circuit.r(-np.pi / 2, axis, -1)
            circuit.append(ConditionalDisplacementGate(beta, self.cutoff), circuit.qubits)
            circuit.r(np.pi / 2, axis, -1)
        return circuit

    def inverse(self, annotated: bool = False) -> TrotterSwapGate:
        """Undo the gate.

        Returns:
            The gate of angle −φ, which is the exact inverse because the sequence is symmetric.

        Example:
            >>> qd.TrotterSwapGate(0.1, 4).inverse().params
            [-0.1]
        """
        return TrotterSwapGate(-self.params[0], self.cutoff, self.steps)


class MatrixGate(InteractionGate):
    """The gate of an interaction that has none of its own."""

    def __init__(self, interaction: Interaction, cutoff: int) -> None:
        self.interaction = interaction
        super().__init__("interaction", [], cutoff, None)

    def _identity(self) -> Hashable:
        return self.name, self.cutoff, self.interaction

    def _truncated_matrix(self) -> np.ndarray:
        matrix = np.asarray(self.interaction.matrix(self.cutoff), complex)
        size = 2 * self.cutoff
        if matrix.shape != (size, size) or not np.allclose(matrix @ matrix.conj().T, np.eye(size)):
            raise ValueError(f"{self.interaction!r} must give a unitary of shape ({size}, {size})")
        return matrix

    def _decomposition(self) -> QuantumCircuit:
        circuit = QuantumCircuit(self.num_qubits)
        circuit.append(UnitaryGate(self.to_matrix()), circuit.qubits)
        return circuit


GATES: dict[str, Callable[..., CavityGate]] = {
    "partial_swap": PartialSwapGate,
    "sideband": SidebandGate,
    "trotter_swap": TrotterSwapGate,
    "conditional_displacement": ConditionalDisplacementGate,
    "ecd": EchoedConditionalDisplacementGate,
    "displacement": DisplacementGate,
}
"""Each gate's class, by its name in circuits."""


def gate_key(gate: CavityGate) -> Hashable:
    """Everything that fixes a gate's matrix, as a key for caches.

    Example:
        >>> gate_key(qd.TrotterSwapGate(0.1, 4)) == gate_key(qd.TrotterSwapGate(0.1, 4, steps=2))
        False
    """
    return gate._identity()


def interaction_name(operation: Instruction) -> str | None:
    """Which interaction an operation is, also once it is a labelled unitary; else `None`.

    Example:
        >>> interaction_name(native_unitary(qd.SidebandGate(0.1, 4)))
        'sideband'
    """
    name = operation.label if operation.name == "unitary" else operation.name
    return name if name in INTERACTION_NAMES else None


def native_unitary(gate: Gate) -> UnitaryGate:
    """The gate as one unitary, with the label that Aer's noise model looks for."""
    return UnitaryGate(Operator(gate).data, label=gate.name, check_input=False)


# By exact type, since a subclass may have another matrix.
_GATES: dict[type, Callable[[Any, int], InteractionGate]] = {
    PartialSwap: lambda swap, cutoff: PartialSwapGate(swap.angle, cutoff),
    Sideband: lambda swap, cutoff: SidebandGate(swap.angle, cutoff),
    TrotterSwap: lambda swap, cutoff: TrotterSwapGate(swap.angle, cutoff, swap.steps),
    Kick: lambda kick, cutoff: ConditionalDisplacementGate(kick.beta, cutoff),
}


def _kick(gate: ConditionalDisplacementGate | EchoedConditionalDisplacementGate) -> Kick:
    return Kick(float(np.sqrt(2) * abs(gate.beta)), float(np.angle(1j * gate.beta)))


_INTERACTIONS: dict[type, Callable[[Any], Interaction]] = {
    PartialSwapGate: lambda gate: PartialSwap(float(gate.params[0])),
    SidebandGate: lambda gate: Sideband(float(gate.params[0])),
    TrotterSwapGate: lambda gate: TrotterSwap(float(gate.params[0]), steps=gate.steps),
    ConditionalDisplacementGate: _kick,
    EchoedConditionalDisplacementGate: _kick,
    MatrixGate: lambda gate: gate.interaction,
}


def interaction_gate(interaction: Interaction, cutoff: int) -> InteractionGate:
    """The gate whose matrix is the interaction's."""
    return _GATES.get(type(interaction), MatrixGate)(interaction, cutoff)


def interaction_of(operation: Instruction) -> Interaction | None:
    """What a gate of ours plays, less the X that ends an echo; `None` for any other operation."""
    read = _INTERACTIONS.get(type(operation))
    return None if read is None else read(operation)
