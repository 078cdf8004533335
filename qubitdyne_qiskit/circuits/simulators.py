"""Compiling for Aer, when it imitates no machine."""

from __future__ import annotations

from qiskit import transpile
from qiskit.circuit import Instruction, QuantumCircuit
from qiskit.circuit.library import get_standard_gate_name_mapping
from qiskit.providers import BackendV2
from qiskit.transpiler import Target

from .layout import all_operations, placed
from .native import to_native_unitaries, without_initialize

_ALWAYS_THERE = frozenset({"measure", "reset", "delay"})
_MATRICES = frozenset({"unitary", "initialize", "kraus"})
# What each of these methods cannot run, and why.
_UNFIT_METHODS = {
    "stabilizer": (_MATRICES, "runs only Clifford gates"),
    "extended_stabilizer": (_MATRICES, "only approximates gates that are not Clifford"),
    "unitary": (frozenset({"measure"}), "cannot measure"),
    "superop": (frozenset({"measure"}), "cannot measure"),
}
# Where a statevector does not fit in memory, "automatic" may take a matrix product state.
_SURELY_A_STATEVECTOR = 24


def is_aer(backend: object) -> bool:
    """Whether it is one of Aer's backends. Asked by name, to spare the import of Aer."""
    return any(kind.__name__ == "AerBackend" for kind in type(backend).__mro__)


def noisy_instructions(backend: object) -> set[str]:
    """The names and labels that carry errors in the backend's noise model, if it has one."""
    model = getattr(getattr(backend, "options", None), "noise_model", None)
    return set() if model is None else set(model.noise_instructions)


def imitates_a_machine(simulator: BackendV2) -> bool:
    """Whether it has a coupling map, or errors on two-qubit gates."""
    standard = get_standard_gate_name_mapping()
    noisy_gates = [standard[name] for name in noisy_instructions(simulator) & standard.keys()]
    return simulator.coupling_map is not None or any(gate.num_qubits > 1 for gate in noisy_gates)


def compile_for_aer(circuit: QuantumCircuit, simulator: BackendV2) -> QuantumCircuit:
    """The circuit with each interaction as one labelled unitary, for the simulator's method."""
    native = suited_to_method(to_native_unitaries(circuit), simulator)
    standard = get_standard_gate_name_mapping()
    supported = {*simulator.target.operation_names, *_MATRICES, "barrier", "delay"}
    if not _can_initialize(simulator, circuit):
        supported.remove("initialize")
    noisy_gates = (noisy_instructions(simulator) & standard.keys()) - _ALWAYS_THERE
    if noisy_gates:
        # A rotation must go through the gates that carry the errors, as on the modelled machine.
        supported -= standard.keys() - set(simulator.options.noise_model.basis_gates)
        supported |= noisy_gates | _ALWAYS_THERE
    if _names_in(native) <= supported:
        return native
    target = Target(num_qubits=None)
    for name in sorted(supported):
        # Whatever is not a standard gate passes by its name, so the unitaries stay whole.
        target.add_instruction(standard.get(name, Instruction), name=name)
    return transpile(native, target=target, optimization_level=0)


def suited_to_method(native: QuantumCircuit, simulator: BackendV2) -> QuantumCircuit:
    """A circuit of matrices in the form that the simulator's method runs rightly, or an error."""
    method = _method(simulator)
    if method in _UNFIT_METHODS:
        missing, reason = _UNFIT_METHODS[method]
        if missing & _names_in(native):
            raise ValueError(
                f"Aer's {method} method {reason}, so it cannot run this circuit; use "
                'AerSimulator(method="statevector"), "density_matrix" or "matrix_product_state"'
            )
    return native if _can_initialize(simulator, native) else without_initialize(native)


def _method(simulator: BackendV2) -> str:
    return getattr(simulator.options, "method", None) or "automatic"


def _can_initialize(simulator: BackendV2, circuit: QuantumCircuit) -> bool:
    if _method(simulator) == "automatic":
        return circuit.num_qubits <= _SURELY_A_STATEVECTOR
    return _method(simulator) == "statevector"


def _names_in(circuit: QuantumCircuit) -> set[str]:
    return {operation.name for operation, _, _ in all_operations(placed(circuit))}
