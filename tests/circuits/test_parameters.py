"""Every gate takes Qiskit's parameters, and then equals QuTiP's matrix for the bound values."""

import io

import numpy as np
import pytest
import qutip
from oracle import interaction
from qiskit import QuantumCircuit, qpy, transpile
from qiskit.circuit import Parameter
from qiskit.quantum_info import Operator
from qiskit.transpiler import CouplingMap, Target

import qubitdyne_qiskit as qd
from qubitdyne_qiskit.circuits.layout import assembled, placed

X, Y = Parameter("x"), Parameter("y")


def conditional(beta, cutoff):
    forward = qutip.displace(cutoff, beta / 2)
    return (qutip.fock_dm(2, 0) & forward) + (qutip.fock_dm(2, 1) & forward.dag())


MATRICES = {
    qd.PartialSwapGate: lambda angle, cutoff: interaction("partial_swap", angle, cutoff),
    qd.SidebandGate: lambda angle, cutoff: interaction("sideband", angle, cutoff),
    qd.TrotterSwapGate: lambda angle, cutoff: interaction(
        "conditional_displacement", angle, cutoff
    ),
    qd.DisplacementGate: lambda alpha, cutoff: qutip.displace(cutoff, alpha),
    qd.ConditionalDisplacementGate: conditional,
    qd.EchoedConditionalDisplacementGate: lambda beta, cutoff: (
        (qutip.sigmax() & qutip.qeye(cutoff)) * conditional(beta, cutoff)
    ),
}


def holding(gate):
    circuit = QuantumCircuit(gate.num_qubits)
    circuit.append(gate, circuit.qubits)
    return circuit


def reloaded(circuit):
    file = io.BytesIO()
    qpy.dump(circuit, file)
    return qpy.load(io.BytesIO(file.getvalue()))[0]


def assert_acts_as(circuit, values, expected, cutoff, transpiled=False):
    bound = circuit.assign_parameters({p.name: value for p, value in values.items()})
    found = Operator.from_circuit(bound).data
    used = np.r_[:cutoff, len(found) // 2 + np.arange(cutoff)][: len(expected)]
    found = found[np.ix_(used, used)]
    if transpiled:  # Qiskit 1.3's transpiler loses global phases
        found = found * np.exp(1j * np.angle(np.vdot(found, expected)))
    np.testing.assert_allclose(found, expected, atol=1e-8)


@pytest.mark.parametrize("kind", MATRICES, ids=lambda kind: kind.__name__)
def test_a_gate_binds_transpiles_inverts_and_compiles(kind):
    value = -0.4 + 0.3j if "Displacement" in kind.__name__ else -0.4
    cutoff = 3
    circuit = holding(kind(X, cutoff))
    expected = MATRICES[kind](value, cutoff).full()
    line = Target.from_configuration(
        ["rz", "sx", "cx"], circuit.num_qubits, CouplingMap.from_line(circuit.num_qubits)
    )
    assert circuit.assign_parameters([value]).data[0].operation == kind(value, cutoff)
    assert_acts_as(circuit.inverse(), {X: value}, expected.conj().T, cutoff)
    for form in (
        circuit,
        transpile(circuit, basis_gates=["u", "cx"]),
        qd.compile_circuit(circuit, line),
    ):
        assert set(form.parameters) == {X}
        assert_acts_as(form, {X: value}, expected, cutoff, transpiled=form is not circuit)


@pytest.mark.parametrize(
    ("amplitude", "value_of"),
    [
        (X + 1j * Y, lambda x, y: x + 1j * y),
        ((0.3 - 0.4j) * X - 2j * Y + 0.1, lambda x, y: (0.3 - 0.4j) * x - 2j * y + 0.1),
        ((X * Y.cos(), X * Y.sin()), lambda x, y: x * np.exp(1j * y)),
        (X * Y, lambda x, y: x * y),
        ((0.2, X + Y), lambda x, y: 0.2 + 1j * (x + y)),
    ],
    ids=["parts", "linear", "polar", "real", "half bound"],
)
def test_an_amplitude_may_be_an_expression(amplitude, value_of):
    cutoff = 7
    circuit = holding(qd.DisplacementGate(amplitude, cutoff))
    loaded = reloaded(circuit)
    forms = [circuit.decompose(), loaded.decompose(), assembled(loaded, placed(loaded))]
    # The axes and the origin are where a polar form is singular.
    for x, y in [(0.5, -0.7), (-0.5, 0.0), (0.0, 0.6), (0.0, 0.0)]:
        expected = qutip.displace(cutoff, value_of(x, y)).full()
        for form in forms:
            assert_acts_as(form, {X: x, Y: y}, expected, cutoff)


def test_a_trotter_gate_keeps_its_steps_when_transpiled_unbound():
    circuit = transpile(holding(qd.TrotterSwapGate(2 * X, 8, 3)), basis_gates=["u", "cx"])
    expected = interaction("conditional_displacement", 0.6, 8, 3).full()
    assert_acts_as(circuit, {X: 0.3}, expected, 8, transpiled=True)


def test_a_sampler_sweeps_an_amplitude():
    rounds = qd.build_circuit(qd.PhotonCounting(qd.Coupling([np.pi / 2])), cutoff=2)
    circuit = rounds.compose(holding(qd.DisplacementGate(1j * X, 2)), [0], front=True)
    (result,) = (
        qd.TrajectorySampler(seed=1).run([(circuit, [[0.0], [np.pi / 2]])], shots=20).result()
    )
    assert result.data.record.array.reshape(2, 20).tolist() == [[0] * 20, [1] * 20]


def test_an_amplitude_that_cannot_be_split_says_how_to_give_it():
    with pytest.raises(ValueError, match=r"pair \(real, imag\)"):
        qd.DisplacementGate(X * (1j * Y).exp(), 4)
    with pytest.raises(TypeError, match="each part of beta must be a real number"):
        qd.ConditionalDisplacementGate((1j, X), 4)


def test_noise_that_an_unbound_interaction_would_escape_is_said():
    circuit = holding(qd.TrotterSwapGate(X, 4))
    with pytest.warns(qd.QubitdyneWarning, match="assign them before transpiling"):
        qd.aer_noise_model(qd.Noise(cavity_t1=1e-4), circuit)
    qd.aer_noise_model(qd.Noise(cavity_t1=1e-4), circuit.assign_parameters([0.1]))
    qd.aer_noise_model(qd.Noise(readout_error=0.01), circuit)
