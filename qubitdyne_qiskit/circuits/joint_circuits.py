"""The circuit of a joint measurement, with its preparation and the beam splitter."""

from __future__ import annotations

import math
from collections.abc import Sequence

import numpy as np
from numpy.typing import DTypeLike
from qiskit.circuit import ClassicalRegister, Gate, QuantumCircuit, QuantumRegister
from qiskit.exceptions import QiskitError
from qiskit.quantum_info import DensityMatrix, Operator, Statevector

from ..model.checks import check_cutoff, shown
from ..model.interferometers import decompose
from ..model.joint_states import JointState, check_joint_size, fock_inputs, padded
from ..model.named_joint_states import JointStateLike, as_joint_state
from ..model.operators import cavity_qubits
from ..protocols.interface import RECORD_REGISTER
from ..protocols.joint import Joint, JointCutoffLike, JointNoiseLike, Turn, joint_cutoffs, turns
from . import synthesis
from .amplitudes import Real, check_angle
from .layout import all_operations, placed
from .native import portable_preparation
from .preparation import PrepareCavity
from .round_circuits import assemble, record_registers

_WIDEST_SPLITTER = 10


class BeamSplitterGate(Gate):
    """exp(θ(exp(iϕ) b†a − exp(−iϕ) a†b)), which takes a† to a† cos θ + b† exp(iϕ) sin θ.

    The qubits are a's, least significant first, and then b's. It is exact while the two cavities
    together hold fewer photons than the smaller cutoff.

    Args:
        angle: θ, a number or a Qiskit `Parameter`; π/4 splits evenly.
        cutoffs: Fock levels of a and of b; or one number for both.
        phase: ϕ.
        label: Shown in drawings.

    Example:
        >>> matrix = qd.BeamSplitterGate(np.pi / 6, cutoffs=2).to_matrix()
        >>> matrix[:, 1].real.round(3)  # a photon in a
        array([0.   , 0.866, 0.5  , 0.   ])
    """

    def __init__(
        self,
        angle: Real,
        cutoffs: int | Sequence[int],
        phase: Real = 0.0,
        *,
        label: str | None = None,
    ) -> None:
        first, second = map(check_cutoff, joint_cutoffs(cutoffs, 2))
        self.cutoffs = first, second
        width = cavity_qubits(first) + cavity_qubits(second)
        if width > _WIDEST_SPLITTER:
            raise ValueError(
                f"a beam splitter may act on {_WIDEST_SPLITTER} qubits, and cutoffs {self.cutoffs} "
                f"have {width}; use smaller ones, or give the state as interfere(...)"
            )
        parameters = [check_angle("angle", angle), check_angle("phase", phase)]
        super().__init__("beam_splitter", width, parameters, label=label)

    def _steps(self) -> QuantumCircuit:
        angle, phase = self.params
        return synthesis.beam_splitter_circuit(angle, phase, self.cutoffs)

    def _define(self) -> None:
        self.definition = self._steps()

    def __array__(self, dtype: DTypeLike | None = None, copy: bool | None = None) -> np.ndarray:
        if self.is_parameterized():
            raise TypeError("beam_splitter has unbound parameters; assign them first")
        return np.asarray(Operator(self._steps()).data, dtype)

    def inverse(self, annotated: bool = False) -> BeamSplitterGate:
        """Undo the gate.

        Returns:
            The gate of angle −θ.

        Example:
            >>> qd.BeamSplitterGate(0.1, 2, phase=0.5).inverse().params
            [-0.1, 0.5]
        """
        return BeamSplitterGate(-self.params[0], self.cutoffs, self.params[1])


class _Prepared(JointState):
    """A state that keeps the user's circuit, and the indices of each cavity's qubits in it."""

    def __init__(
        self, factor: np.ndarray, circuit: QuantumCircuit, qubits: list[list[int]]
    ) -> None:
        super().__init__(factor, "circuit")
        self.circuit = circuit
        self.qubits = qubits


def prepared_by(circuit: QuantumCircuit, cavities: Sequence[str | QuantumRegister]) -> JointState:
    """The state that a circuit leaves in some of its registers; the others are traced out.

    Each register holds a photon number in binary, least significant qubit first, as
    bosonic-qiskit's do. A measurement's circuit starts with this circuit itself.

    Args:
        circuit: With no measurement and no free parameter.
        cavities: The registers, or their names, in the order of the `Joint`'s protocols.

    Returns:
        A `JointState`.

    Example:
        >>> from qiskit import QuantumCircuit, QuantumRegister
        >>> circuit = QuantumCircuit(QuantumRegister(2, "left"), QuantumRegister(2, "right"))
        >>> _ = circuit.x([0, 3])
        >>> [each.mean_photons for each in qd.prepared_by(circuit, ["left", "right"]).cavities]
        [1.0, 2.0]
    """
    if not isinstance(circuit, QuantumCircuit):
        raise TypeError(f"circuit must be a QuantumCircuit, got {shown(circuit)}")
    registers = {register.name: register for register in circuit.qregs}
    listed = [cavities] if isinstance(cavities, str | QuantumRegister) else cavities
    names = [getattr(each, "name", each) for each in listed]
    if not names or len(set(names)) < len(names) or not registers.keys() >= set(names):
        raise ValueError(
            f"cavities must name some of the registers {', '.join(registers)}, each once; "
            f"got {shown(names)}"
        )
    qubits = [[circuit.find_bit(qubit).index for qubit in registers[name]] for name in names]
    factor = _final_factor(circuit).reshape(*[2] * circuit.num_qubits, -1)
    # Qiskit's last qubit is the first axis.
    axes = [circuit.num_qubits - 1 - qubit for cavity in qubits for qubit in reversed(cavity)]
    factor = np.moveaxis(factor, axes, range(len(axes)))
    whole = JointState(factor.reshape(*(2 ** len(cavity) for cavity in qubits), -1), "circuit")
    return _Prepared(whole.reduced(range(len(qubits))).factor, circuit, qubits)


def _final_factor(circuit: QuantumCircuit) -> np.ndarray:
    """F of all the circuit's qubits."""
    operations = list(all_operations(placed(circuit)))
    if any(clbits for _, _, clbits in operations) or circuit.parameters:
        raise ValueError(
            "a circuit that prepares a state must have no measurements or free parameters; compose "
            "it in front of build_circuit(joint, cutoff=...) instead"
        )
    used: set[int] = set()
    is_pure = True
    for operation, qubits, _ in operations:
        resets_fresh = operation.name in ("reset", "initialize") and used.isdisjoint(qubits)
        is_pure &= isinstance(operation, Gate) or resets_fresh or operation.name == "barrier"
        used.update(qubits if operation.name not in ("reset", "barrier") else ())
    size = 2**circuit.num_qubits
    check_joint_size([size], 1 if is_pure else size, "the circuit's state")
    try:
        if is_pure:
            return Statevector(circuit).data
        return as_joint_state(DensityMatrix(circuit).data, [size]).factor
    except QiskitError as error:
        raise ValueError(f"the circuit's state cannot be computed ({error})") from None


def resolve_joint(
    joint: Joint, state: JointStateLike, noise: JointNoiseLike, cutoff: JointCutoffLike
) -> tuple[JointState, list[Turn]]:
    """The state, and each cavity's turn with a cutoff that also suits the preparation."""
    state = as_joint_state(state)
    parts = turns(joint, state, noise, cutoff)
    given = joint_cutoffs(cutoff, len(parts))
    for k, least in enumerate(_levels_of_preparation(state)):
        if given[k] is None:
            parts[k] = parts[k]._replace(cutoff=max(parts[k].cutoff, least))
        elif isinstance(state, _Prepared) and cavity_qubits(parts[k].cutoff) < cavity_qubits(least):
            raise ValueError(f"cutoff {given[k]} is too small for its register; use {least}")
    return state, parts


def _levels_of_preparation(state: JointState) -> list[int]:
    if isinstance(state, _Prepared):
        return [2 ** len(cavity) for cavity in state.qubits]
    photons = fock_inputs(state)
    return [2 if photons is None else sum(photons) + 1] * len(state)


def assemble_joint(
    joint: Joint,
    state: JointState | None,
    cutoffs: Sequence[int],
    register_size: int | None = None,
) -> QuantumCircuit:
    """Registers "cavity_k", then "ancilla", and the bits of cavity k in "record_k"."""
    cavities = [QuantumRegister(cavity_qubits(c), f"cavity_{k}") for k, c in enumerate(cutoffs)]
    ancillas = QuantumRegister(1 if joint.shared_ancilla else len(cavities), "ancilla")
    sizes = [len(r) for p in joint.protocols for r in record_registers(p.rounds, register_size)]
    names = [f"{RECORD_REGISTER}_{k}" for k in range(len(sizes))]
    records = map(ClassicalRegister, sizes, names if len(sizes) > 1 else [RECORD_REGISTER])
    circuit = QuantumCircuit(*cavities, ancillas, *records, name=joint.kind)
    circuit.metadata = {"cutoffs": [int(each) for each in cutoffs]}
    if state is not None:
        _add_preparation(circuit, state, cavities, cutoffs)

    first_bit = 0
    for k, (protocol, cutoff) in enumerate(zip(joint.protocols, cutoffs, strict=True)):
        ancilla = ancillas[0 if joint.shared_ancilla else k]
        if joint.shared_ancilla and k and circuit.data[-1].name != "reset":
            circuit.reset(ancilla)  # a feedback reset would hand its misread on
        bits = range(first_bit, first_bit + protocol.rounds)
        circuit.compose(
            assemble(protocol, None, cutoff), [*cavities[k], ancilla], bits, inplace=True
        )
        first_bit += protocol.rounds
    return circuit


def _add_preparation(
    circuit: QuantumCircuit,
    state: JointState,
    cavities: list[QuantumRegister],
    cutoffs: Sequence[int],
) -> None:
    photons = fock_inputs(state)
    fits_splitters = photons is not None and sum(photons) < min(cutoffs) <= max(cutoffs) <= 32
    if isinstance(state, _Prepared):
        _add_users_circuit(circuit, state, cavities)
    elif state.inputs is not None and (state.interferometer is None or fits_splitters):
        for own, cavity, cutoff in zip(state.inputs, cavities, cutoffs, strict=True):
            prepare = PrepareCavity(own, cutoff)
            circuit.append(prepare, [*cavity, circuit.qubits[-1]][: prepare.num_qubits])
        if state.interferometer is not None:
            _add_splitters(circuit, state.interferometer, cavities, cutoffs)
    else:
        _add_purification(circuit, state.truncated(cutoffs), cavities)


def _add_users_circuit(
    circuit: QuantumCircuit, state: _Prepared, cavities: list[QuantumRegister]
) -> None:
    places = {
        index: qubit
        for indices, cavity in zip(state.qubits, cavities, strict=True)
        for index, qubit in zip(indices, cavity, strict=False)
    }
    others = [index for index in range(state.circuit.num_qubits) if index not in places]
    if others:
        circuit.add_register(spectators := QuantumRegister(len(others), "others"))
        places |= dict(zip(others, spectators, strict=True))
    for operation, qubits, _ in placed(portable_preparation(state.circuit)):
        circuit.append(operation, [places[index] for index in qubits], copy=False)


def _add_splitters(
    circuit: QuantumCircuit,
    unitary: np.ndarray,
    cavities: list[QuantumRegister],
    cutoffs: Sequence[int],
) -> None:
    """The inputs are Fock states, so the phases before the splitters do nothing."""
    for first, angle, phase in decompose(unitary)[1]:
        gate = BeamSplitterGate(angle, cutoffs[first : first + 2], phase)
        circuit.append(gate, [*cavities[first], *cavities[first + 1]], copy=False)


def _add_purification(
    circuit: QuantumCircuit, state: JointState, cavities: list[QuantumRegister]
) -> None:
    """Σ F[n₀, n₁, ..., r] |n₀, n₁, ..., r⟩, where nothing reads the register that holds r."""
    rank = state.factor.shape[-1]
    sizes = [2 ** len(cavity) for cavity in cavities]
    check_joint_size(sizes, rank, state.label)
    qubits = [qubit for cavity in cavities for qubit in cavity]
    if rank > 1:
        circuit.add_register(purifier := QuantumRegister(cavity_qubits(rank), "purifier"))
        qubits += purifier
    ket = np.zeros(2 ** len(qubits), complex)
    ket[: math.prod(sizes) * rank] = padded(state.factor, sizes).ravel(order="F")
    circuit.initialize(ket, qubits)
