"""Putting the cavity into a state."""

from __future__ import annotations

import numpy as np
from qiskit.circuit import Instruction, QuantumCircuit
from qiskit.circuit.library import UnitaryGate
from qiskit.quantum_info import Kraus

from ..model.checks import check_cutoff
from ..model.operators import cavity_qubits
from ..model.states import State, StateLike, as_state, truncated_factor
from .gates import noting_cutoff


class PrepareCavity(Instruction):
    """Reset the cavity and put it into a state, cut to `cutoff` levels and renormalised.

    The qubits are the cavity's, least significant first. A mixed state needs the ancilla after
    them, in |0⟩. It carries the entropy away and ends in |0⟩ again.

    Args:
        state: One of ours, or a `Qobj`, `Statevector`, `DensityMatrix` or array.
        cutoff: Fock levels of the cavity.

    Example:
        >>> qd.PrepareCavity(qd.fock(2), cutoff=8).num_qubits
        3
        >>> qd.PrepareCavity(qd.thermal(0.1), cutoff=8).num_qubits
        4
    """

    def __init__(self, state: StateLike, cutoff: int) -> None:
        self.state = as_state(state)
        self.cutoff = check_cutoff(cutoff)
        ancillas = 0 if self.state.is_pure else 1
        width = cavity_qubits(self.cutoff) + ancillas
        super().__init__("prepare_cavity", width, 0, [], label=self.state.label)

    def _define(self) -> None:
        # As resets and a gate: some simulators lack `initialize`, and one of Aer's gets it wrong.
        initialize, *rest = preparation_circuit(self).data
        circuit = QuantumCircuit(self.num_qubits)
        circuit.compose(initialize.operation.definition, initialize.qubits, inplace=True)
        for step in rest:
            circuit.append(step, copy=False)
        self.definition = noting_cutoff(circuit, self.cutoff)


def register_factor(state: State, cutoff: int) -> np.ndarray:
    """F with ρ = F F†, cut to `cutoff` and padded to the binary register: shape (2^q, rank).

    Example:
        >>> register_factor(qd.fock(1), cutoff=3).real.T
        array([[0., 1., 0., 0.]])
    """
    unused = 2 ** cavity_qubits(cutoff) - cutoff
    return np.pad(truncated_factor(state, cutoff), ((0, unused), (0, 0)))


def preparation_circuit(
    preparation: PrepareCavity, *, with_channels: bool = False
) -> QuantumCircuit:
    """The steps of a preparation, starting with `initialize`.

    A mixed state is ρ = eigenvectors · diag(roots²) · eigenvectors†. The register is put into
    Σ roots[k] |k⟩, each of its qubits is dephased, and `eigenvectors` is applied as a gate.

    Args:
        preparation: What to prepare.
        with_channels: Dephase with a Kraus channel, as simulators can, and leave the ancilla alone.
            Otherwise each qubit is copied to the ancilla, which is then reset.

    Returns:
        A circuit on the preparation's qubits.

    Example:
        >>> [step.name for step in preparation_circuit(qd.PrepareCavity(np.eye(2) / 2, 2))]
        ['initialize', 'cx', 'reset', 'unitary']
    """
    circuit = QuantumCircuit(preparation.num_qubits)
    factor = register_factor(preparation.state, preparation.cutoff)
    if preparation.state.is_pure:
        circuit.initialize(factor[:, 0])
        return circuit

    *cavity, ancilla = circuit.qubits
    eigenvectors, roots, _ = np.linalg.svd(factor)
    circuit.initialize(np.pad(roots, (0, len(factor) - len(roots))), cavity)
    dephase = Kraus([np.diag([1.0, 0]), np.diag([0, 1.0])]).to_instruction()
    for qubit in cavity:
        if with_channels:
            circuit.append(dephase, [qubit])
        else:
            circuit.cx(qubit, ancilla)
            circuit.reset(ancilla)
    circuit.append(UnitaryGate(eigenvectors), cavity)
    return circuit


def initialized_ket(operation: Instruction) -> np.ndarray | None:
    """The amplitudes of an `initialize` that was given some, and not a label or a number."""
    if operation.name != "initialize" or len(operation.params) != 2**operation.num_qubits:
        return None
    return np.array(operation.params, complex)
