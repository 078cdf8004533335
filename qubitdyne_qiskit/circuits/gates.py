"""The gates that couple the ancilla to a binary-encoded cavity."""

from __future__ import annotations

from typing import Any

import numpy as np
from qiskit.circuit import Gate, ParameterExpression, QuantumCircuit
from qiskit.circuit.library import UnitaryGate

from ..model import interactions
from ..model.checks import check_complex, check_cutoff, check_integer, check_real
from ..model.operators import cavity_qubits, displacement, pad_to_register
from . import synthesis

INTERACTION_NAMES = (
    "partial_swap",
    "trotter_swap",
    "conditional_displacement",
    "sideband",
    "ecd",
    "interaction",
)


class CavityGate(Gate):
    """A gate on the cavity's qubits, least significant first, and perhaps then the ancilla.

    Levels of the register at and above `cutoff` are left alone.
    """

    _ancillas = 0

    def __init__(self, name: str, params: list[Any], cutoff: int, label: str | None) -> None:
        self.cutoff = check_cutoff(cutoff)
        super().__init__(name, cavity_qubits(self.cutoff) + self._ancillas, params, label=label)

    def _truncated_matrix(self) -> np.ndarray:
        raise NotImplementedError

    def _identity(self) -> tuple[Any, ...]:
        """Everything that fixes the matrix."""
        return self.name, self.cutoff, *self.params

    def __array__(self, dtype: Any = None, copy: bool | None = None) -> np.ndarray:
        if copy is False:
            raise ValueError("the matrix is computed on request and cannot be shared")
        if self.is_parameterized():
            raise TypeError(f"{self.name} has unbound parameters; assign them first")
        return np.asarray(pad_to_register(self._truncated_matrix(), self.cutoff), dtype)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, CavityGate) and self._identity() == other._identity()


class InteractionGate(CavityGate):
    """A gate on the cavity and the ancilla."""

    _ancillas = 1


def _parts(name: str, number: complex) -> list[float]:
    number = check_complex(name, number)
    return [number.real + 0.0, number.imag + 0.0]  # adding 0 keeps "-0" out of drawings


def _check_angle(angle: Any) -> Any:
    return angle if isinstance(angle, ParameterExpression) else check_real("angle", angle)


class PartialSwapGate(InteractionGate):
    """exp(−iφ(aσ₊ + a†σ₋)), with σ₊ = |1⟩⟨0|.

    The qubits are the cavity's, least significant first, and then the ancilla.

    Args:
        angle: φ; π/2 swaps one photon fully.
        cutoff: Fock levels of the cavity.
        label: Shown in drawings.
    """

    def __init__(self, angle: Any, cutoff: int, *, label: str | None = None) -> None:
        super().__init__("partial_swap", [_check_angle(angle)], cutoff, label)

    def _truncated_matrix(self) -> np.ndarray:
        return interactions.partial_swap(float(self.params[0]), self.cutoff)

    def _define(self) -> None:
        self.definition = synthesis.partial_swap_circuit(self.params[0], self.cutoff)

    def inverse(self, annotated: bool = False) -> PartialSwapGate:
        return PartialSwapGate(-self.params[0], self.cutoff)


class SidebandGate(InteractionGate):
    """The partial SWAP made by a comb of |g, n+1⟩ ↔ |f, n⟩ tones, with f then mapped to e.

    Its ideal matrix and qubit order are `PartialSwapGate`'s; a `PulseBackend` plays the comb.

    Args:
        angle: φ; π/2 swaps one photon fully.
        cutoff: Fock levels of the cavity.
        label: Shown in drawings.
    """

    def __init__(self, angle: Any, cutoff: int, *, label: str | None = None) -> None:
        super().__init__("sideband", [_check_angle(angle)], cutoff, label)

    def _truncated_matrix(self) -> np.ndarray:
        return interactions.partial_swap(float(self.params[0]), self.cutoff)

    def _define(self) -> None:
        self.definition = synthesis.partial_swap_circuit(self.params[0], self.cutoff)

    def inverse(self, annotated: bool = False) -> SidebandGate:
        return SidebandGate(-self.params[0], self.cutoff)


class ConditionalDisplacementGate(InteractionGate):
    """D(β/2) ⊗ |0⟩⟨0| + D(−β/2) ⊗ |1⟩⟨1|, with D(α) = exp(α a† − α* a).

    The qubits are the cavity's, least significant first, and then the ancilla. The gate's two
    parameters are the real and imaginary parts of β.

    Args:
        beta: The distance between the two branches.
        cutoff: Fock levels of the cavity.
        label: Shown in drawings.
    """

    def __init__(self, beta: complex, cutoff: int, *, label: str | None = None) -> None:
        super().__init__("conditional_displacement", _parts("beta", beta), cutoff, label)

    @property
    def beta(self) -> complex:
        return complex(*self.params)

    def _truncated_matrix(self) -> np.ndarray:
        return interactions.conditional_displacement(self.beta, self.cutoff)

    def _define(self) -> None:
        self.definition = synthesis.conditional_displacement_circuit(self.beta, self.cutoff)

    def inverse(self, annotated: bool = False) -> ConditionalDisplacementGate:
        return ConditionalDisplacementGate(-self.beta, self.cutoff)


class EchoedConditionalDisplacementGate(InteractionGate):
    """D(β/2) ⊗ |1⟩⟨0| + D(−β/2) ⊗ |0⟩⟨1|: a conditional displacement, and then X on the ancilla.

    The qubits, parameters and arguments are those of `ConditionalDisplacementGate`.
    """

    def __init__(self, beta: complex, cutoff: int, *, label: str | None = None) -> None:
        super().__init__("ecd", _parts("beta", beta), cutoff, label)

    @property
    def beta(self) -> complex:
        return complex(*self.params)

    def __array__(self, dtype: Any = None, copy: bool | None = None) -> np.ndarray:
        plain = ConditionalDisplacementGate(self.beta, self.cutoff).__array__(dtype, copy)
        return np.roll(plain, len(plain) // 2, axis=0)

    def _define(self) -> None:
        circuit = synthesis.conditional_displacement_circuit(self.beta, self.cutoff)
        circuit.x(-1)
        self.definition = circuit

    def inverse(self, annotated: bool = False) -> EchoedConditionalDisplacementGate:
        return EchoedConditionalDisplacementGate(self.beta, self.cutoff)


class DisplacementGate(CavityGate):
    """D(α) = exp(α a† − α* a), on the cavity's qubits, least significant first.

    The gate's two parameters are the real and imaginary parts of α.

    Args:
        alpha: The coherent state that it makes of the vacuum.
        cutoff: Fock levels of the cavity.
        label: Shown in drawings.
    """

    def __init__(self, alpha: complex, cutoff: int, *, label: str | None = None) -> None:
        super().__init__("displacement", _parts("alpha", alpha), cutoff, label)

    @property
    def alpha(self) -> complex:
        return complex(*self.params)

    def _truncated_matrix(self) -> np.ndarray:
        return displacement(self.alpha, self.cutoff)

    def _define(self) -> None:
        self.definition = synthesis.displacement_circuit(self.alpha, self.cutoff)

    def inverse(self, annotated: bool = False) -> DisplacementGate:
        return DisplacementGate(-self.alpha, self.cutoff)


class TrotterSwapGate(InteractionGate):
    """The partial SWAP to second order, from conditional displacements and qubit rotations.

    Each step is exp(−iεxσx/(2√2)) exp(−iεpσy/√2) exp(−iεxσx/(2√2)) with ε = φ/steps. The qubits
    are the cavity's, least significant first, and then the ancilla.

    Args:
        angle: φ; π/2 swaps one photon fully.
        cutoff: Fock levels of the cavity.
        steps: The error falls as 1/steps².
        label: Shown in drawings.
    """

    def __init__(
        self, angle: Any, cutoff: int, steps: int = 1, *, label: str | None = None
    ) -> None:
        self.steps = check_integer("steps", steps, 1, interactions.MAX_TROTTER_STEPS)
        super().__init__("trotter_swap", [_check_angle(angle)], cutoff, label)

    def _identity(self) -> tuple[Any, ...]:
        return *super()._identity(), self.steps

    def _truncated_matrix(self) -> np.ndarray:
        return interactions.trotter_swap(float(self.params[0]), self.cutoff, self.steps)

    def _define(self) -> None:
        if self.is_parameterized():
            return
        circuit = QuantumCircuit(self.num_qubits)
        for axis, beta in interactions.trotter_sequence(float(self.params[0]), self.steps):
            circuit.r(-np.pi / 2, axis, -1)
            circuit.append(ConditionalDisplacementGate(beta, self.cutoff), circuit.qubits)
            circuit.r(np.pi / 2, axis, -1)
        self.definition = circuit

    def inverse(self, annotated: bool = False) -> TrotterSwapGate:
        return TrotterSwapGate(-self.params[0], self.cutoff, self.steps)


def interaction_name(operation: Any) -> str | None:
    """Which interaction an operation is, also once it is a labelled unitary or read from QPY."""
    name = operation.label if operation.name == "unitary" else operation.name
    return name if name in INTERACTION_NAMES else None


def native_unitary(gate: Gate) -> UnitaryGate:
    """The gate as one unitary, with the label that Aer's noise model looks for."""
    from qiskit.quantum_info import Operator

    return UnitaryGate(Operator(gate).data, label=gate.name, check_input=False)


def native_circuit(gate: Gate) -> QuantumCircuit:
    circuit = QuantumCircuit(gate.num_qubits)
    circuit.append(native_unitary(gate), circuit.qubits)
    return circuit
