import numpy as np
import pytest
import qutip
from oracle import random_state
from qiskit.quantum_info import DensityMatrix, Statevector
from scipy import stats

import qubitdyne_qiskit as qd

N, ALPHA = 70, 1.2 - 0.7j
PROTOCOL = qd.Homodyne(qd.Coupling.constant(0.15, 200))


@pytest.mark.parametrize(
    ("state", "expected"),
    [
        (qd.fock(3), qutip.basis(N, 3)),
        (qd.coherent(ALPHA), qutip.coherent(N, ALPHA)),
        (qd.cat(ALPHA, 0.8), qutip.coherent(N, ALPHA) + np.exp(0.8j) * qutip.coherent(N, -ALPHA)),
        (qd.cat(ALPHA, np.pi), qutip.coherent(N, ALPHA) - qutip.coherent(N, -ALPHA)),
        (
            qd.squeezed(0.5, 1.1, ALPHA),
            qutip.displace(N, ALPHA) * qutip.squeeze(N, 0.5 * np.exp(1.1j)) * qutip.basis(N, 0),
        ),
        (qd.thermal(1.3), qutip.thermal_dm(N, 1.3)),
        (qd.binomial(), qutip.basis(N, 0) + qutip.basis(N, 4)),
        (qd.binomial(1, order=2, spacing=2), 3**0.5 * qutip.basis(N, 3) + qutip.basis(N, 9)),
        (
            qd.binomial([1, 1j]),
            (qutip.basis(N, 0) + qutip.basis(N, 4)).unit() + 1j * qutip.basis(N, 2),
        ),
    ],
    ids=lambda value: getattr(value, "label", ""),
)
def test_named_states_equal_qutips(state, expected):
    rho = expected.unit().proj() if expected.isket else expected
    np.testing.assert_allclose(state.density_matrix(N), rho.full(), atol=1e-7)


@pytest.mark.parametrize("logical", [0, 1])
def test_gkp_is_mehlers_comb_of_gaussians(logical):
    delta, x = 0.3, np.linspace(-14, 14, 2801)
    peaks, t = (2 * np.arange(-10, 11)[:, None] + logical) * np.sqrt(np.pi), delta**2
    wave = np.exp(x * peaks / np.sinh(t) - (x**2 + peaks**2) / (2 * np.tanh(t))).sum(axis=0)
    density = qd.ideal_distribution(PROTOCOL, qd.gkp(delta, logical)).pdf(x)
    np.testing.assert_allclose(density, wave**2 / np.trapezoid(wave**2, x), atol=2e-5)


@pytest.mark.parametrize("convert", [np.asarray, np.ndarray.tolist, qutip.Qobj, "qiskit"])
def test_foreign_states(convert):
    ket, rho = np.array([0.6, 0.48j, 0, -0.64]), random_state(4, 2, seed=0)
    to_ket, to_rho = (Statevector, DensityMatrix) if convert == "qiskit" else (convert, convert)
    np.testing.assert_allclose(qd.as_state(to_ket(ket)).ket(4), ket, atol=1e-12)
    np.testing.assert_allclose(qd.as_state(to_rho(rho)).density_matrix(4), rho, atol=1e-12)


@pytest.mark.parametrize(
    "bad",
    [
        [0, 0],
        [1, 1],
        [np.nan, 1],
        [],
        2,
        "cat",
        None,
        np.ones((2, 3)),
        np.ones((1, 1, 1)),
        [[1, 0], [0]],
        np.eye(2),
        [[0.5, 0.5], [0, 0.5]],
        np.diag([1.5, -0.5]),
        qutip.basis(3, 1).dag(),
        qutip.basis([2, 2], [0, 1]),
        np.eye(5000)[0],
        np.eye(600)[-1],
    ],
    ids=lambda bad: type(bad).__name__,
)
def test_what_is_no_state_is_refused_by_name(bad):
    with pytest.raises((ValueError, TypeError), match="state"):
        qd.run(PROTOCOL, bad)


@pytest.mark.parametrize("alpha", [0.3, 2, 4.5j, 19])
def test_default_cutoff_is_the_smallest_that_loses_under_1e_4(alpha):
    cutoff = qd.coherent(alpha).cutoff
    lost = stats.poisson(abs(alpha) ** 2).sf
    assert lost(cutoff - 1) < 1e-4 <= lost(cutoff - 2)


def test_a_small_cutoff_warns_and_a_tiny_one_fails():
    lost = stats.poisson(4).sf(11)
    with pytest.warns(qd.QubitdyneWarning, match=f"loses {lost:.2g} .* needs cutoff 14") as caught:
        qd.build_circuit(PROTOCOL, qd.coherent(2), cutoff=12)
    assert caught[0].filename == __file__
    with pytest.raises(ValueError, match=r"cutoff 8 loses .* needs cutoff 14"):
        qd.build_circuit(PROTOCOL, qd.coherent(2), cutoff=8)


@pytest.mark.filterwarnings("ignore:the values will not follow")
def test_default_cutoff_leaves_room_for_heating():
    noise = qd.Noise(cavity_t1=20e-6, thermal_photons=1.0)
    chosen, ample = (
        qd.distribution(PROTOCOL, qd.fock(0), noise=noise, cutoff=c) for c in (None, 24)
    )
    assert chosen.var() == pytest.approx(ample.var(), abs=2e-3)  # 1e-4 of weight, 13 photons up
    with pytest.raises(ValueError, match="as the run adds photons"):
        qd.run(PROTOCOL, qd.fock(0), noise=noise, cutoff=2)


@pytest.mark.parametrize("state", [qd.fock(0), qd.fock(3), qd.coherent(ALPHA)], ids=repr)
def test_default_cutoff_leaves_room_for_displacements(state):
    protocol = qd.Homodyne(PROTOCOL.coupling, 0.4, interaction="conditional_displacement")
    chosen, ample = (qd.distribution(protocol, state, cutoff=c) for c in (None, 20))
    assert qd.ks_distance(chosen, ample) < 2e-4


def test_equal_states_are_equal():
    assert qd.cat(2) == qd.cat(-2) == qd.as_state(1j * qd.cat(2).factor) != qd.cat(2j)
    assert len({qd.fock(1), qd.as_state(np.diag([0, 1])), qd.fock(2)}) == 2


def test_a_published_matrix_can_be_repaired_and_a_wrong_one_cannot():
    published = np.array([[0.501, 0.501j], [-0.501j, 0.499]])
    with pytest.raises(ValueError, match="repair=True"):
        qd.as_state(published)
    repaired = qd.as_state(published, repair=True)
    assert repaired.is_pure and abs(repaired.density_matrix() - published).max() < 2e-3
    with pytest.raises(ValueError, match="too far"):
        qd.as_state(np.array([[0.5, 0.9], [0.9, 0.5]]), repair=True)
