"""Putting the cavity into a state."""

from __future__ import annotations

from typing import Any

import numpy as np
from qiskit.circuit import Instruction, QuantumCircuit
from qiskit.circuit.library import UnitaryGate
from qiskit.exceptions import QiskitError
from qiskit.quantum_info import DensityMatrix

from ..model.checks import MAX_CUTOFF, check_cutoff
from ..model.operators import cavity_qubits
from ..model.states import State, as_state, truncated_factor


class PrepareCavity(Instruction):
    """Reset the cavity and put it into a state, cut to `cutoff` levels and renormalised.

    The qubits are the cavity's, least significant first. A mixed state needs the ancilla after
    them, which carries the entropy away and ends in |0⟩.

    Args:
        state: One of ours, or a `Qobj`, `Statevector`, `DensityMatrix` or array.
        cutoff: Fock levels of the cavity.
    """

    def __init__(self, state: Any, cutoff: int) -> None:
        self.state, self.cutoff = as_state(state), check_cutoff(cutoff)
        width = cavity_qubits(self.cutoff) + (not self.state.is_pure)
        super().__init__("prepare_cavity", width, 0, [], label=self.state.label)

    def _register_factor(self) -> np.ndarray:
        """F with ρ = F F†, on all the levels of the binary register."""
        unused = 2 ** cavity_qubits(self.cutoff) - self.cutoff
        return np.pad(truncated_factor(self.state, self.cutoff), ((0, unused), (0, 0)))

    def _expand(self, dephase: Instruction | None = None) -> QuantumCircuit:
        """The definition; `dephase` is a one-qubit channel to use in place of the ancilla."""
        circuit = QuantumCircuit(self.num_qubits)
        factor = self._register_factor()
        if self.state.is_pure:
            circuit.initialize(factor[:, 0])
            return circuit
        *cavity, ancilla = circuit.qubits
        eigenvectors, roots, _ = np.linalg.svd(factor)
        circuit.initialize(np.pad(roots, (0, len(factor) - len(roots))), cavity)
        for qubit in cavity:
            if dephase is None:
                circuit.cx(qubit, ancilla)
                circuit.reset(ancilla)
            else:
                circuit.append(dephase, [qubit])
        circuit.append(UnitaryGate(eigenvectors), cavity)
        return circuit

    def _define(self) -> None:
        self.definition = self._expand()


def prepared_state(preparation: QuantumCircuit) -> State:
    """The state that a user's circuit leaves on the cavity's qubits."""
    if not 1 <= preparation.num_qubits <= cavity_qubits(MAX_CUTOFF):
        raise ValueError(
            f"state as a circuit must have 1 to {cavity_qubits(MAX_CUTOFF)} qubits, "
            f"got {preparation.num_qubits}"
        )
    try:
        rho = DensityMatrix(preparation)
    except (QiskitError, TypeError) as error:
        raise ValueError(
            f"state as a circuit must have no measurements or free parameters ({error}); "
            "compose it in front of build_circuit(protocol, cutoff=...) instead"
        ) from None
    return State(as_state(rho).factor, "circuit")
