"""A circuit that has been through QPY is the circuit that it was."""

import io
from pathlib import Path

import numpy as np
import pytest
from oracle import (
    assert_frequencies,
    ignore_conditions,
    ignore_cutoff,
    random_state,
    record_probabilities,
)
from qiskit import QuantumCircuit, qasm3, qpy, transpile
from qiskit.circuit import Gate, IfElseOp, Parameter
from qiskit.quantum_info import Operator
from qiskit.transpiler import CouplingMap, Target
from qiskit_aer import AerSimulator

import qubitdyne_qiskit as qd
from qubitdyne_qiskit.circuits.layout import all_operations, find_layout, placed

pytestmark = [ignore_conditions, ignore_cutoff]
RAMP = qd.Coupling([0.4, 0.55, 0.7])
MIXED = random_state(3, 2, seed=1)
NOISE = qd.Noise(cavity_t1=5e-6, thermal_photons=0.2, readout_error=0.05)
GATES = [
    qd.PartialSwapGate(0.3, 5, label="mine"),
    qd.SidebandGate(0.4, 6),
    qd.TrotterSwapGate(0.5, 7, 3),
    qd.ConditionalDisplacementGate(0.1 - 0.2j, 5),
    qd.EchoedConditionalDisplacementGate(-0.2 + 0.3j, 6),
    qd.DisplacementGate(0.3 + 0.1j, 7),
]
PROTOCOLS = {
    "ramp": qd.Heterodyne(RAMP, 0.3),
    "sideband": qd.Homodyne(RAMP, interaction="sideband"),
    "trotter": qd.Homodyne(RAMP, interaction="conditional_displacement", trotter_steps=2),
    "iterative": qd.PhaseEstimation(0.2, 3, strategy="iterative"),
    "adaptive": qd.PhaseEstimation(0.2, 3, strategy="adaptive"),
    "long adaptive": qd.PhaseEstimation(0.05, 12, strategy="adaptive"),
}


def reloaded(circuit, **options):
    file = io.BytesIO()
    qpy.dump(circuit, file, **options)
    return qpy.load(io.BytesIO(file.getvalue()))[0]


def memory(backend, circuit, shots=200):
    compiled = qd.compile_circuit(circuit, backend)
    return backend.run(compiled, shots=shots, memory=True, seed_simulator=1).result().get_memory()


def operations(circuit):
    return [operation for operation, _, _ in all_operations(placed(circuit))]


def machine():
    names = ["rz", "sx", "x", "cx", "measure", "reset"]
    target = Target.from_configuration(names, 4, CouplingMap.from_line(4))
    target.add_instruction(IfElseOp, name="if_else")
    return target


@pytest.mark.parametrize("version", [qpy.QPY_COMPATIBILITY_VERSION, qpy.QPY_VERSION])
def test_each_gate_gets_its_class_cutoff_and_steps_back(version):
    circuit = QuantumCircuit(4, 1)
    for gate in GATES:
        circuit.append(gate, range(gate.num_qubits))
    with circuit.if_test((0, 1)):
        circuit.append(GATES[2], range(4))
    found = operations(reloaded(reloaded(circuit, version=version)))
    assert found == [*GATES, GATES[2]]
    assert found[0].label == "mine"


def test_a_loaded_circuit_can_be_bound_and_inverted():
    circuit = QuantumCircuit(4)
    circuit.append(qd.TrotterSwapGate(Parameter("angle"), 7, 3), range(4))
    circuit.append(qd.DisplacementGate(1j * Parameter("size"), 7), range(3))
    bound = reloaded(circuit).assign_parameters([0.5, 0.2])
    assert operations(bound) == [GATES[2], qd.DisplacementGate(0.2j, 7)]
    assert operations(bound.inverse()) == [qd.DisplacementGate(-0.2j, 7), GATES[2].inverse()]


def test_somebody_elses_gate_of_our_name_is_left_alone():
    theirs = Gate("partial_swap", 3, [0.3])
    theirs.definition = QuantumCircuit(3).compose(qd.PartialSwapGate(0.31, 4).definition)
    circuit = QuantumCircuit(3)
    circuit.append(theirs, range(3))
    (found,) = operations(reloaded(circuit))
    assert Operator(found) == Operator(qd.PartialSwapGate(0.31, 4))


@pytest.mark.parametrize("name", PROTOCOLS)
def test_simulators_give_the_same_bits(name):
    circuit = qd.build_circuit(PROTOCOLS[name], MIXED, cutoff=3)
    loaded = reloaded(circuit)
    assert find_layout(loaded) == find_layout(circuit)
    backends = [qd.TrajectoryBackend(NOISE)]
    if name != "long adaptive":
        backends += [AerSimulator(method="statevector")]
    for backend in backends:
        assert memory(backend, loaded) == memory(backend, circuit)


@pytest.mark.filterwarnings("ignore:on the ecd device the partial SWAP")
@pytest.mark.parametrize("name", ["ramp", "trotter", "adaptive"])
def test_machines_get_the_same_program(name):
    circuit = qd.build_circuit(PROTOCOLS[name], [0.6, 0.48j, 0.64], cutoff=3)
    assert qd.to_qasm(reloaded(circuit)) == qd.to_qasm(circuit)
    assert qd.to_qasm(reloaded(circuit), machine()) == qd.to_qasm(circuit, machine())
    circuit = qd.build_circuit(PROTOCOLS[name], qd.coherent(0.3 - 0.2j), cutoff=4)
    device = qd.device_target(qd.Device.preset("ecd"), 4)
    assert qd.to_qasm(reloaded(circuit), device) == qd.to_qasm(circuit, device)


@pytest.mark.slow
def test_the_pulse_backend_gives_the_same_bits():
    protocol = qd.Homodyne(qd.Coupling([0.3, 0.4]), 0.3)
    circuit = qd.build_circuit(protocol, MIXED, cutoff=3)
    backend = qd.PulseBackend(qd.Device.preset("flux"))
    assert memory(backend, reloaded(circuit)) == memory(backend, circuit)


@pytest.mark.parametrize(
    "way",
    ["transpiled after", "routed after", "exported after", "compiled before", "routed before"],
)
def test_other_steps_may_come_on_either_side(way):
    protocol = PROTOCOLS["ramp"]
    circuit = qd.build_circuit(protocol, MIXED, cutoff=3)
    noise = NOISE if way in ("transpiled after", "compiled before") else qd.Noise()
    simulator = AerSimulator(method="statevector", noise_model=qd.aer_noise_model(noise, circuit))
    if way == "transpiled after":
        ready = transpile(reloaded(circuit), simulator)
    elif way == "routed after":
        ready = qd.compile_circuit(reloaded(circuit), machine())
    elif way == "exported after":
        ready = transpile(qasm3.loads(qd.to_qasm(reloaded(circuit))), simulator)
    else:
        compiled = qd.compile_circuit(circuit, machine() if way == "routed before" else simulator)
        ready = reloaded(compiled)
        if way == "routed before":
            assert ready.layout.final_index_layout() == compiled.layout.final_index_layout()
    result = simulator.run(ready, shots=1000, seed_simulator=1).result()
    expected = record_probabilities(protocol, MIXED, noise, 3)
    assert_frequencies(qd.Record.from_result(result, protocol).bits, expected)


@pytest.mark.parametrize("name", ["circuits-v1.qpy", "circuits-v2.qpy"])
def test_a_stored_file_is_restored(name):
    with (Path(__file__).parents[1] / "data" / name).open("rb") as file:
        swaps, trotter = qpy.load(file)
    preparation, first, *_ = operations(swaps)
    np.testing.assert_allclose(preparation.state.density_matrix(3), MIXED, atol=1e-12)
    assert first == qd.PartialSwapGate(0.4, 3)
    assert operations(trotter)[1] == qd.TrotterSwapGate(0.4, 3, 2)
    result = qd.TrajectoryBackend(NOISE).run(swaps, shots=5000, seed_simulator=1).result()
    expected = record_probabilities(PROTOCOLS["ramp"], MIXED, NOISE, 3)
    assert_frequencies(qd.Record.from_result(result, PROTOCOLS["ramp"]).bits, expected)
