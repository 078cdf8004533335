import numpy as np
import pytest
import qutip
from scipy.linalg import logm
from scipy.stats import unitary_group

import qubitdyne_qiskit as qd


def test_an_interferometer_is_qutips_for_any_inputs():
    unitary, levels = unitary_group.rvs(3, random_state=1), 5
    mixed = np.array([[0.7, 0.2j], [-0.2j, 0.3]])
    inputs = [qd.as_state([0.6, 0, 0.8j]), qd.as_state(mixed), qd.fock(1)]
    modes = [
        qutip.tensor([qutip.destroy(levels) if j == k else qutip.qeye(levels) for j in range(3)])
        for k in range(3)
    ]
    generator = sum(
        logm(unitary)[i, j] * modes[i].dag() * modes[j] for i in range(3) for j in range(3)
    )
    rho = qutip.tensor([qutip.Qobj(each.density_matrix(levels)) for each in inputs])
    expected = generator.expm() * rho * generator.expm().dag()
    state = qd.interfere(inputs, unitary)
    np.testing.assert_allclose(state.density_matrix([levels] * 3), expected.full(), atol=1e-10)
    np.testing.assert_allclose(
        state.cavities[2].density_matrix(5), expected.ptrace(2).full(), atol=1e-10
    )
    swapped = expected.ptrace([0, 2]).permute([1, 0])
    np.testing.assert_allclose(
        state.reduced([2, 0]).to_qobj([5, 5]).full(), swapped.full(), atol=1e-10
    )


def test_coherent_amplitudes_are_multiplied_by_the_matrix():
    unitary, alphas = unitary_group.rvs(2, random_state=2), np.array([0.9j, -0.4 + 0.3j])
    state = qd.interfere([qd.coherent(alpha) for alpha in alphas], unitary)
    assert state == qd.product([qd.coherent(alpha) for alpha in unitary @ alphas])
    assert state != qd.product([qd.coherent(alpha) for alpha in unitary.T @ alphas])


def test_the_closed_form_for_fock_inputs_is_the_partial_trace():
    state = qd.interfere([qd.fock(n) for n in (2, 0, 1, 3)], unitary_group.rvs(4, random_state=3))
    for k, own in enumerate(state.cavities):
        np.testing.assert_allclose(
            own.density_matrix(7), state.reduced([k]).density_matrix([7]), atol=1e-11
        )


def test_named_states_are_qutips():
    a, b = qutip.destroy(18) & qutip.qeye(18), qutip.qeye(18) & qutip.destroy(18)
    xi = 0.3 * np.exp(0.7j)
    squeezed = (xi.conjugate() * a * b - xi * a.dag() * b.dag()).expm() * qutip.basis([18, 18])
    assert qd.two_mode_squeezed(0.3, 0.7) == qd.as_joint_state(squeezed)
    plus, minus = (qutip.coherent(18, s * 0.8j) & qutip.coherent(14, s * 0.5) for s in (1, -1))
    assert qd.entangled_cat([0.8j, 0.5], "90deg") == qd.as_joint_state((plus + 1j * minus).unit())


@pytest.mark.parametrize(
    ("call", "words"),
    [
        (lambda: qd.interfere([qd.fock(1)] * 2, [[1, 1], [1, -1]]), "must be unitary"),
        (lambda: qd.interfere([qd.fock(1)] * 2, np.eye(3)), r"shape \(2, 2\)"),
        (lambda: qd.as_joint_state(np.eye(4)[0]), "dims"),
        (lambda: qd.as_joint_state(np.eye(4)[0], [2, 3]), "do not fit"),
        (lambda: qd.product(qd.fock(1)), "a list"),
        (lambda: qd.entangled_cat([3] * 6), r"limit is 2\^22"),
        (lambda: qd.two_mode_squeezed(0.2).reduced([0, 0]), "each once"),
    ],
)
def test_bad_input_is_named(call, words):
    with pytest.raises((TypeError, ValueError), match=words):
        call()


def test_joint_states_too_large_for_their_amplitudes_can_still_be_compared():
    photons = [qd.fock(1)] * 4 + [qd.fock(0)] * 16
    first, second = (unitary_group.rvs(20, random_state=seed) for seed in (1, 2))
    assert len({qd.interfere(photons, first), qd.interfere(photons, first)}) == 1
    assert qd.interfere(photons, first) != qd.interfere(photons, second)
    assert qd.product(photons) != qd.product(photons[::-1])
    assert qd.product([qd.fock(1)]) != qd.fock(1)
