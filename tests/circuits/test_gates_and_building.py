import numpy as np
import oracle
import pytest
import qutip
from qiskit import AncillaRegister, QuantumCircuit, QuantumRegister, transpile
from qiskit.circuit import Parameter
from qiskit.quantum_info import DensityMatrix, Operator, partial_trace
from qiskit_aer import AerSimulator

import qubitdyne_qiskit as qd

pytestmark = oracle.ignore_conditions
BETA = 0.4 - 0.3j
SHORT = qd.Homodyne(qd.Coupling([0.5, 0.7, 0.9]), theta=0.6)
GATES = [
    (qd.PartialSwapGate(0.3, 8), oracle.interaction("partial_swap", 0.3, 8)),
    (qd.SidebandGate(0.3, 8), oracle.interaction("sideband", 0.3, 8)),
    (qd.TrotterSwapGate(0.3, 8), oracle.interaction("conditional_displacement", 0.3, 8)),
    (qd.TrotterSwapGate(0.3, 8, 3), oracle.interaction("conditional_displacement", 0.3, 8, 3)),
    (
        qd.ConditionalDisplacementGate(BETA, 8),
        (qutip.fock_dm(2, 0) & qutip.displace(8, BETA / 2))
        + (qutip.fock_dm(2, 1) & qutip.displace(8, -BETA / 2)),
    ),
]


@pytest.mark.parametrize(("gate", "expected"), GATES, ids=lambda g: getattr(g, "name", ""))
def test_matrix_definition_and_inverse(gate, expected):
    np.testing.assert_allclose(gate.to_matrix(), expected.full(), atol=1e-12)
    np.testing.assert_allclose(Operator(gate.definition).data, expected.full(), atol=1e-10)
    np.testing.assert_allclose(gate.inverse().to_matrix(), expected.dag().full(), atol=1e-12)
    assert type(gate.inverse()) is type(gate)


def test_levels_beyond_the_cutoff_are_left_alone():
    matrix = qd.TrotterSwapGate(0.3, 5).to_matrix()
    used = [0, 1, 2, 3, 4, 8, 9, 10, 11, 12]
    expected = np.eye(16, dtype=complex)
    expected[np.ix_(used, used)] = oracle.interaction("conditional_displacement", 0.3, 5).full()
    np.testing.assert_allclose(matrix, expected, atol=1e-12)


def test_trotter_error_is_second_order():
    start = np.append(qd.cat(2).ket(32), np.zeros(32))
    exact = qd.PartialSwapGate(0.05 * np.pi, 32).to_matrix() @ start
    errors = [
        np.linalg.norm(qd.TrotterSwapGate(0.05 * np.pi, 32, steps).to_matrix() @ start - exact)
        for steps in (1, 2)
    ]
    assert errors[0] == pytest.approx(0.0017, abs=1e-4)
    assert errors[0] / errors[1] == pytest.approx(4, rel=0.02)


def test_angles_can_be_parameters():
    circuit = QuantumCircuit(3)
    circuit.append(qd.TrotterSwapGate(Parameter("φ"), 4, 2), range(3))
    bound = circuit.assign_parameters([0.4])
    assert Operator(bound.decompose()).equiv(qd.TrotterSwapGate(0.4, 4, 2).to_matrix())
    assert bound.data[0].operation == qd.TrotterSwapGate(0.4, 4, 2) != qd.TrotterSwapGate(0.4, 3, 2)


def test_rounds_are_unrolled_and_drawn_by_name():
    circuit = qd.build_circuit(SHORT, qd.coherent(0.5j))
    names = [instruction.name for instruction in circuit.data]
    assert names == ["prepare_cavity", *["partial_swap", "r", "measure", "reset"] * 3]
    drawing = str(circuit.draw("text", fold=-1)).lower()
    assert "partial_swap(0.7)" in drawing
    assert "coherent(0+0.5j)" in drawing
    assert circuit.draw("mpl").axes[0].texts


@pytest.mark.parametrize("rank", [1, 3])
def test_preparation_gives_the_state(rank):
    rho = oracle.random_state(6, rank, seed=1)
    prepare = qd.PrepareCavity(rho, 6)
    made = DensityMatrix(prepare.definition)
    made = partial_trace(made, [3]) if rank > 1 else made
    np.testing.assert_allclose(made.data, oracle.padded(rho, 8), atol=1e-9)


@pytest.mark.parametrize("interaction", ["partial_swap", "conditional_displacement"])
@pytest.mark.parametrize("basis", [None, ["cx", "rz", "sx", "x"]])
def test_plain_transpile_keeps_the_statistics(interaction, basis):
    protocol = qd.Heterodyne(SHORT.coupling, 0.6, interaction=interaction)
    rho = oracle.random_state(2, 2, seed=2)
    circuit = qd.build_circuit(protocol, rho, cutoff=8 if basis is None else 6)
    # Cavity noise must survive too, wherever the interactions stay whole.
    noise = qd.Noise() if basis else qd.Noise(cavity_t1=2e-6, readout_error=0.1)
    simulator = AerSimulator(method="statevector", noise_model=qd.aer_noise_model(noise, circuit))
    compiled = transpile(circuit, basis_gates=basis) if basis else transpile(circuit, simulator)
    result = simulator.run(compiled, shots=1500 if basis else 6000, seed_simulator=5).result()
    expected = oracle.record_probabilities(protocol, rho, noise, circuit.metadata["cutoff"])
    oracle.assert_frequencies(qd.Record.from_result(result, protocol).bits, expected)


@pytest.mark.parametrize("backend", ["aer", "trajectory"])
def test_circuits_follow_a_users_preparation(backend):
    preparation = QuantumCircuit(2)
    preparation.ry(1.1, 0)
    preparation.cry(0.9, 0, 1)
    preparation.s(0)
    expected = oracle.record_probabilities(SHORT, DensityMatrix(preparation).data, qd.Noise(), 4)
    oracle.assert_frequencies(
        qd.run(SHORT, preparation, 5000, backend=backend, seed=1).bits, expected
    )

    composed = qd.build_circuit(SHORT, cutoff=4).compose(preparation, [0, 1], front=True)
    runner = AerSimulator() if backend == "aer" else qd.TrajectoryBackend()
    result = runner.run(qd.compile_circuit(composed, runner), shots=5000, seed_simulator=2).result()
    oracle.assert_frequencies(qd.Record.from_result(result, SHORT).bits, expected)


def test_aer_gets_one_unitary_a_round():
    protocol = qd.Homodyne(SHORT.coupling, interaction="conditional_displacement")
    compiled = qd.compile_circuit(qd.build_circuit(protocol, qd.fock(1)), AerSimulator())
    assert compiled.count_ops() == {"initialize": 1, "unitary": 3, "r": 3, "measure": 3, "reset": 3}


def test_a_circuit_without_a_state_needs_a_cutoff():
    with pytest.raises(ValueError, match="cutoff"):
        qd.build_circuit(SHORT)


COUNTING = qd.PhotonCounting(qd.Coupling([np.pi / 2]))


def test_several_registers_are_not_taken_for_one_cavity_in_silence():
    left, right = QuantumRegister(1, "left"), QuantumRegister(2, "right")
    preparation = QuantumCircuit(left, right)
    preparation.x([left[0], right[0]])
    with pytest.warns(qd.QubitdyneWarning, match=r"registers 'left', 'right'.*QuantumCircuit\(3\)"):
        qd.build_circuit(COUNTING, preparation)
    qd.build_circuit(COUNTING, QuantumCircuit(3).compose(preparation))


@pytest.mark.parametrize("ancilla", [AncillaRegister(1, "helper"), QuantumRegister(1, "ancilla")])
def test_an_ancilla_is_never_counted_as_photons(ancilla):
    cavity = QuantumRegister(1, "cavity")
    preparation = QuantumCircuit(cavity, ancilla)
    preparation.x([cavity[0], ancilla[0]])
    for unfit in (preparation, QuantumCircuit(ancilla, cavity)):
        with pytest.raises(ValueError, match="ancilla register"):
            qd.run(COUNTING, unfit, 10)
    preparation.reset(ancilla)
    assert qd.run(COUNTING, preparation, 10).values.tolist() == [1] * 10
