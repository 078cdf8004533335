"""From an interaction to its gate, and back."""

from __future__ import annotations

from collections.abc import Callable, Hashable
from typing import Any

import numpy as np
from qiskit.circuit import Instruction, QuantumCircuit
from qiskit.circuit.library import UnitaryGate

from ..model.interactions import Interaction, Kick, PartialSwap, Sideband, TrotterSwap
from .gates import (
    ConditionalDisplacementGate,
    EchoedConditionalDisplacementGate,
    InteractionGate,
    PartialSwapGate,
    SidebandGate,
    TrotterSwapGate,
)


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
