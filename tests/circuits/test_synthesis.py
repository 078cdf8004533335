"""Compiled circuits equal the originals."""

import pickle

import numpy as np
import pytest
import qutip
from hypothesis import given, settings
from hypothesis import strategies as st
from oracle import (
    assert_frequencies,
    ignore_conditions,
    interaction,
    random_state,
    record_probabilities,
)
from qiskit import QuantumCircuit, transpile
from qiskit.circuit import Gate, IfElseOp, Instruction, Measure, Parameter, Reset
from qiskit.circuit.library import CXGate, UGate
from qiskit.primitives import BackendSamplerV2
from qiskit.providers.fake_provider import GenericBackendV2
from qiskit.quantum_info import Operator, Statevector
from qiskit.transpiler import CouplingMap, InstructionProperties, Target
from qiskit_aer import AerSimulator
from qiskit_aer.primitives import SamplerV2 as AerSampler

import qubitdyne_qiskit as qd

pytestmark = ignore_conditions
ignore_limits = pytest.mark.filterwarnings("ignore:(the circuit takes|a shot will suffer)")
RAMP = qd.Coupling.ramp(0.3, 0.04, 10)


def machine(qubits, line=False, without=(), feedback=False):
    names = [n for n in ("rz", "sx", "x", "cx", "measure", "reset") if n not in without]
    target = Target.from_configuration(
        names, qubits, CouplingMap.from_line(qubits) if line else None
    )
    if feedback:
        target.add_instruction(IfElseOp, name="if_else")
    return target


def bits_on_aer(compiled, protocol, shots=6000):
    result = (
        AerSimulator(method="statevector").run(compiled, shots=shots, seed_simulator=1).result()
    )
    return qd.Record.from_result(result, protocol).bits


@settings(max_examples=25)
@given(st.integers(2, 40), st.floats(-2, 2))
def test_the_partial_swaps_definition_holds_for_any_ancilla(cutoff, angle):
    definition = qd.PartialSwapGate(phi := Parameter("phi"), cutoff).definition
    found = Operator(definition.assign_parameters({phi: angle})).data
    used = np.r_[:cutoff, len(found) // 2 + np.arange(cutoff)]
    expected = interaction("partial_swap", angle, cutoff).full()
    np.testing.assert_allclose(found[np.ix_(used, used)], expected, atol=1e-7)


def test_displacements_match_qutip():
    beta, forward = 0.3 - 0.5j, qutip.displace(8, 0.15 - 0.25j)
    plain = (qutip.fock_dm(2, 0) & forward) + (qutip.fock_dm(2, 1) & forward.dag())
    for gate, expected in [
        (qd.DisplacementGate(beta / 2, 8), forward),
        (qd.ConditionalDisplacementGate(beta, 8), plain),
        (qd.EchoedConditionalDisplacementGate(beta, 8), (qutip.sigmax() & qutip.qeye(8)) * plain),
    ]:
        for form in (gate, gate.definition):
            np.testing.assert_allclose(Operator(form).data, expected.full(), atol=1e-12)
        np.testing.assert_allclose(Operator(gate.inverse()).data, expected.dag().full(), atol=1e-12)


@pytest.mark.parametrize(
    ("cutoff", "swap", "trotter"), [(4, 7, 10), (8, 18, 50), (16, 41, 218), (32, 80, 922)]
)
def test_two_qubit_gates_in_a_round(cutoff, swap, trotter):
    for name, most in (("partial_swap", swap), ("conditional_displacement", trotter)):
        protocol = qd.Homodyne(qd.Coupling.constant(0.157, 3), interaction=name)
        compiled = qd.compile_circuit(qd.build_circuit(protocol, cutoff=cutoff), machine(6))
        assert compiled.count_ops()["cx"] <= 3 * most


@pytest.mark.parametrize("gate", [qd.PartialSwapGate(0.4, 7), qd.TrotterSwapGate(0.4, 8, 2)])
def test_a_routed_circuit_is_the_same_operator(gate):
    circuit = QuantumCircuit(4)
    for _ in range(3):
        circuit.append(gate, range(4))
        circuit.r(0.3, 0.2, 3)
        circuit.barrier()
    assert Operator.from_circuit(qd.compile_circuit(circuit, machine(4, line=True))).equiv(circuit)


@pytest.mark.parametrize("rank", [1, 2])
@pytest.mark.parametrize(
    "target", [machine(5, line=True), machine(4, True, ["reset"], True)], ids=["reset", "feedback"]
)
def test_a_routed_ramp_gives_the_same_records(target, rank):
    protocol, rho = qd.Heterodyne(RAMP, theta=0.3), random_state(4, rank, 3)
    compiled = qd.compile_circuit(qd.build_circuit(protocol, rho, cutoff=4), target)
    for each in compiled.data:
        qubits = tuple(compiled.find_bit(qubit).index for qubit in each.qubits)
        assert target.instruction_supported(each.name, qubits)
    assert_frequencies(
        bits_on_aer(compiled, protocol), record_probabilities(protocol, rho, qd.Noise(), 4)
    )


def test_a_routed_circuit_keeps_its_name_and_says_where_its_qubits_went():
    circuit = QuantumCircuit(4, name="setting-3", metadata={"mine": 1}, global_phase=0.3)
    circuit.append(qd.DisplacementGate(0.4 - 0.6j, 8), range(3))
    circuit.append(qd.PartialSwapGate(0.4, 8), range(4))
    compiled = qd.compile_circuit(circuit, machine(6, line=True))
    assert (compiled.name, compiled.metadata) == ("setting-3", {"mine": 1})
    ends = compiled.layout.final_index_layout()
    assert ends != compiled.layout.initial_index_layout(filter_ancillas=True)
    expected = Statevector(QuantumCircuit(6).compose(circuit, ends))
    assert Statevector(compiled).equiv(expected)


def test_measurements_come_from_the_target():
    circuit = qd.build_circuit(qd.Homodyne(RAMP), cutoff=4)
    target = machine(3)
    target.add_instruction(Instruction("measure_2", 1, 1, []), {(k,): None for k in range(3)})
    assert qd.compile_circuit(circuit, target).count_ops()["measure"] == 10
    assert qd.compile_circuit(circuit, target, measure="measure_2").count_ops()["measure_2"] == 10
    for unfit, message in [
        (machine(3, without=["measure"]), "middle of a circuit"),
        (machine(3, without=["reset"]), "neither reset nor if_else"),
        (machine(2), "needs 3 qubits"),
    ]:
        with pytest.raises(ValueError, match=message):
            qd.compile_circuit(circuit, unfit)


def test_a_job_beyond_the_machine_warns():
    circuit = qd.build_circuit(qd.Homodyne(qd.Coupling.constant(0.157, 200)), cutoff=16)
    with pytest.warns(qd.QubitdyneWarning) as caught:
        compiled = qd.compile_circuit(circuit, GenericBackendV2(5, seed=1))
    time, errors = (str(each.message) for each in caught if each.category is qd.QubitdyneWarning)
    assert "coherent" in time and "gate errors" in errors
    assert compiled.metadata["duration"] == pytest.approx(
        200 * compiled.metadata["round_duration"], rel=0.02
    )


@ignore_limits
@pytest.mark.filterwarnings(
    "ignore:the data reject", "ignore:.* piled at the top", "ignore:.* cannot tell"
)
def test_a_fake_ibm_machine_gives_a_state_back():
    runtime = pytest.importorskip("qiskit_ibm_runtime", reason="it needs Qiskit 2")
    from qiskit_ibm_runtime.fake_provider import FakeKolkataV2

    sampler = runtime.SamplerV2(FakeKolkataV2())
    sampler.options.simulator.seed_simulator = 1
    state, coupling = np.array([0.6, 0.48 + 0.64j, 0, 0]), qd.Coupling([0.6, 0.8, 1.5])
    protocols = [qd.Homodyne(coupling, k * np.pi / 4) for k in range(4)]
    records = qd.run(protocols, state, 1000, backend=sampler, cutoff=4)
    assert records[0].backend == "fake_kolkata"
    with pytest.warns(qd.QubitdyneWarning, match="what noise"):
        assert 0.75 < qd.reconstruct(records, cutoff=2).fidelity(state) < 0.97


@pytest.mark.parametrize("preset", ["flux", "sideband", "ecd"])
def test_a_device_target_runs_its_own_operations(preset):
    device, state = qd.Device.preset(preset), qd.coherent(0.5 - 0.4j)
    protocol = qd.Heterodyne(qd.Coupling.constant(0.3, 5), interaction=device.interaction)
    target = pickle.loads(pickle.dumps(qd.device_target(device, 8)))
    compiled = qd.compile_circuit(qd.build_circuit(protocol, state, cutoff=8), target)
    assert set(compiled.count_ops()) <= set(target.operation_names)
    merged = device.rotation_time * (preset == "ecd")  # its last rotation joins the readout's
    assert compiled.metadata["round_duration"] == pytest.approx(
        device.schedule(protocol).duration - merged, rel=1e-6
    )
    expected = record_probabilities(protocol, state.density_matrix(8), qd.Noise(), 8)
    assert_frequencies(bits_on_aer(transpile(compiled, AerSimulator()), protocol), expected)
    result = qd.TrajectoryBackend().run(compiled, shots=20_000, seed_simulator=1).result()
    assert_frequencies(qd.Record.from_result(result, protocol).bits, expected)


def test_interactions_are_translated_for_a_device():
    circuit = QuantumCircuit(4)
    circuit.append(qd.PartialSwapGate(0.7, 8), range(4))
    circuit.t(3)
    compiled = qd.compile_circuit(circuit, qd.device_target(qd.Device.preset("sideband"), 8))
    assert compiled.data[0].name == "sideband" and Operator(compiled).equiv(circuit)
    with pytest.warns(qd.QubitdyneWarning, match="Trotter"):
        compiled = qd.compile_circuit(circuit, qd.device_target(qd.Device.preset("ecd"), 8))
    circuit.data[0] = circuit.data[0].replace(operation=qd.TrotterSwapGate(0.7, 8, 2))
    assert compiled.count_ops()["ecd"] == 5 and Operator(compiled).equiv(circuit)


def test_what_a_device_cannot_do_is_refused():
    target = qd.device_target(qd.Device.preset("sideband"), 4)
    protocol = qd.Homodyne(RAMP, interaction="sideband")
    own, flipped = QuantumCircuit(3), QuantumCircuit(2)
    own.append(Gate("snap", 3, [0.5]), range(3))
    flipped.x(0)
    text = qd.to_qasm(qd.build_circuit(protocol, cutoff=4).compose(own, front=True), target)
    assert "snap(0.5) $0, $1;" in text
    for circuit, message in [
        (qd.build_circuit(protocol, qd.fock(2), cutoff=4), "cannot prepare fock"),
        (qd.build_circuit(protocol, flipped), "real cavity has no 'x'"),
        (qd.build_circuit(protocol, cutoff=8), "circuit's cutoff"),
        (qd.build_circuit(qd.Homodyne(qd.Coupling([1.0])), cutoff=4), "reaches 0.7854"),
    ]:
        with pytest.raises(ValueError, match=message):
            qd.compile_circuit(circuit, target)


def test_a_seeded_sampler_gives_each_protocol_its_own_shots():
    protocol = qd.Homodyne(RAMP)
    sampler = BackendSamplerV2(backend=AerSimulator(), options={"seed_simulator": 3})
    for each in (sampler, AerSampler(seed=3)):
        first, second = qd.run([protocol, protocol], qd.coherent(0.3j), 50, backend=each)
        assert (first.bits != second.bits).mean() > 0.3
    with pytest.warns(qd.QubitdyneWarning, match="takes no seed"):
        assert qd.run(protocol, qd.coherent(0.3j), 5, backend=sampler, seed=1).seed is None


@pytest.mark.parametrize("shared_ancilla", [False, True])
def test_cavities_that_are_read_side_by_side_do_not_shorten_the_round(shared_ancilla):
    target = Target(num_qubits=4)
    for gate in (UGate(*map(Parameter, "abc")), CXGate()):
        target.add_instruction(gate)
    for step, seconds in ((Measure(), 1e-6), (Reset(), 5e-7)):
        target.add_instruction(step, {(q,): InstructionProperties(seconds) for q in range(4)})
    joint = qd.Joint([qd.Homodyne(qd.Coupling([0.3] * 3))] * 2, shared_ancilla=shared_ancilla)
    compiled = qd.compile_circuit(qd.build_circuit(joint, cutoff=2), target)
    assert compiled.metadata["round_duration"] == pytest.approx(1.5e-6)


def test_a_device_says_that_it_has_one_cavity():
    circuit = qd.build_circuit(qd.Joint([qd.Homodyne(qd.Coupling([0.3]))] * 2), cutoff=4)
    with pytest.raises(ValueError, match="has one cavity"):
        qd.compile_circuit(circuit, qd.device_target(qd.Device.preset("flux"), 4))
