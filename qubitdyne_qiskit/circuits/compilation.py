"""Making a circuit ready for a backend."""

from __future__ import annotations

from typing import Any

from qiskit import transpile
from qiskit.circuit import Instruction, QuantumCircuit
from qiskit.circuit.library import get_standard_gate_name_mapping
from qiskit.transpiler import Target

from ..model.checks import shown, warn
from .cavity_machines import compile_for_cavity, machine_of
from .feedback import check_portable
from .gates import INTERACTION_NAMES
from .layout import all_operations, placed
from .native import to_native_unitaries
from .qubit_machines import compile_for_qubits

_SIMULATOR_INSTRUCTIONS = frozenset({"unitary", "initialize", "kraus", "barrier", "delay"})


def compile_circuit(
    circuit: QuantumCircuit, backend: Any, *, measure: str | None = None
) -> QuantumCircuit:
    """A circuit that `backend` can run, with the same classical bits.

    Aer gets each interaction as one labelled unitary, unless it imitates a machine, by a coupling
    map or by errors on two-qubit gates. Our own backends take the circuit as it is. For a machine,
    the result's `metadata` has its "duration" and "round_duration" in seconds.

    Args:
        circuit: One from `build_circuit`, or your own.
        backend: A Qiskit backend or `Target`, such as `device_target` makes.
        measure: Which of a qubit machine's measurements to use, such as "measure_2".
    """
    if not isinstance(circuit, QuantumCircuit):
        raise TypeError(f"circuit must be a QuantumCircuit, got {shown(circuit)}")
    target = target_of(backend)
    if getattr(backend, "_runs_cavity_circuits", False):
        return circuit.copy()
    check_portable(circuit)
    if machine := machine_of(target):
        return compile_for_cavity(circuit, target, machine)
    noisy = noisy_instructions(backend)
    if is_aer(backend) and backend.coupling_map is None and not _has_entangling_gate(noisy):
        return _for_aer(circuit, backend, noisy)
    if noisy & set(INTERACTION_NAMES):
        warn(
            "the interactions are decomposed for this backend, so the errors that its noise model "
            "attaches to them will not act; keep those errors in a model with no two-qubit errors"
        )
    measures_once = configured(backend, "multi_meas_enabled") is False
    return compile_for_qubits(circuit, target, measure, measures_once)


def target_of(backend: Any) -> Target:
    if not isinstance(target := getattr(backend, "target", backend), Target):
        raise TypeError(
            "backend must be a Qiskit backend or Target, such as AerSimulator() or "
            f"device_target(device, cutoff), got {shown(backend)}"
        )
    return target


def configured(backend: Any, name: str) -> Any:
    """An entry of the configuration that IBM's backends have beside their target."""
    return (
        getattr(backend.configuration(), name, None) if hasattr(backend, "configuration") else None
    )


def is_aer(backend: Any) -> bool:
    return any(kind.__name__ == "AerBackend" for kind in type(backend).__mro__)


def noisy_instructions(backend: Any) -> set[str]:
    model = getattr(getattr(backend, "options", None), "noise_model", None)
    return set() if model is None else set(model.noise_instructions)


def _has_entangling_gate(names: set[str]) -> bool:
    standard = get_standard_gate_name_mapping()
    return any(standard[name].num_qubits > 1 for name in names & standard.keys())


def _for_aer(circuit: QuantumCircuit, backend: Any, noisy: set[str]) -> QuantumCircuit:
    native = to_native_unitaries(circuit)
    standard = get_standard_gate_name_mapping()
    supported = set(backend.target.operation_names) | _SIMULATOR_INSTRUCTIONS
    if noisy_gates := noisy & standard.keys() - {"measure", "reset", "delay"}:
        # A rotation must go through the gates that carry the errors, as on the modelled machine.
        supported -= standard.keys() - set(backend.options.noise_model.basis_gates)
        supported |= noisy_gates | {"measure", "reset", "delay"}
    if all(operation.name in supported for operation, _, _ in all_operations(placed(native))):
        return native
    target = Target(num_qubits=None)
    for name in sorted(supported):
        # Whatever is not a standard gate passes by its name, so the unitaries stay whole.
        target.add_instruction(standard.get(name, Instruction), name=name)
    return transpile(native, target=target, optimization_level=0)
