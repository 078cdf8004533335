"""The POVMs that tomography rests on, against independent ones."""

import numpy as np
import pytest
import qutip
from oracle import all_records, padded, random_state, record_probabilities
from scipy import stats

import qubitdyne_qiskit as qd
from qubitdyne_qiskit.analysis.tomography.exact_detector import ExactDetector
from qubitdyne_qiskit.analysis.tomography.ideal_detector import ideal_bins
from qubitdyne_qiskit.model.hermitian import to_matrix, to_vector

NOISE = qd.Noise(cavity_t1=30e-6, kerr=4e3, qubit_t2=20e-6, readout_error=(0.01, 0.04))


@pytest.mark.parametrize("kind", [qd.Homodyne, qd.Heterodyne])
@pytest.mark.parametrize("interaction", ["partial_swap", "conditional_displacement"])
def test_exact_effects_sum_the_records_of_each_bin(kind, interaction):
    protocol = kind(qd.Coupling.ramp(0.3, 0.05, 7), theta=0.7, interaction=interaction)
    detector, rho = ExactDetector(protocol, NOISE, 4), random_state(4, 2, 1)
    levels = detector.lattice.levels
    chances = record_probabilities(protocol, padded(rho, levels), NOISE, levels)
    outcomes = 1 - 2 * all_records(7)
    values = outcomes @ detector.lattice.weights
    expected = sum(
        p * detector.bins.count(np.array([v])) for p, v in zip(chances, values, strict=True)
    )
    np.testing.assert_allclose(detector.bins.effects @ to_vector(rho), expected, atol=2e-6)

    signal, idle = outcomes @ detector.signal[0], outcomes @ detector.idle[0]
    np.testing.assert_allclose(
        detector.moment_effects[:3] @ to_vector(rho),
        [idle, idle * signal, idle**2] @ chances,
        atol=1e-6,
    )


@pytest.mark.parametrize(
    "coupling",
    [
        qd.Coupling.constant(0.157, 200),
        qd.Coupling.constant(0.6, 40),
        qd.Coupling.ramp(0.2, 0.02, 30),
    ],
)
def test_long_records_lose_no_term(coupling):
    protocol, rho = qd.Homodyne(coupling, theta=0.4), random_state(10, 1, 2)
    detector = ExactDetector(protocol, NOISE, 10)
    law = qd.distribution(protocol, rho, noise=NOISE, filter=detector.lattice.weights, cutoff=10)
    found = detector.bins.effects[:-1] @ to_vector(rho)
    np.testing.assert_allclose(found, np.diff(law.cdf(detector.bins.edges[0])), atol=1e-5)
    assert np.linalg.eigvalsh(to_matrix(detector.bins.effects)).min() > -1e-6


@pytest.mark.parametrize("preset", [None, "flux"])
def test_one_povm_serves_every_angle(preset):
    noise = qd.Device.preset(preset) if preset else qd.Noise(cavity_t1=9e-6, reset_error=0.02)
    options = {"interaction": getattr(noise, "interaction", "partial_swap")}
    plain, turned = (
        ExactDetector(qd.Homodyne(qd.Coupling.constant(0.3, 9), theta, **options), noise, 4).bins
        for theta in (0.0, 1.1)
    )
    np.testing.assert_allclose(plain.turned(np.array([1.1])).effects, turned.effects, atol=1e-6)


def test_ideal_effects_give_a_coherent_state_its_gaussians():
    alpha, efficiency, theta = 0.9 - 0.6j, 0.7, 0.5
    state = to_vector(qutip.coherent_dm(20, alpha, method="analytic").full())
    centre = np.sqrt(2 * efficiency) * alpha
    bins = ideal_bins(20, 1, efficiency).turned(np.array([theta]))
    expected = np.diff(stats.norm.cdf(bins.edges[0], (centre * np.exp(-1j * theta)).real, 0.5**0.5))
    np.testing.assert_allclose(bins.effects[:-1] @ state, expected, atol=1e-7)
    bins = ideal_bins(20, 2, efficiency)
    real, imag = (np.diff(stats.norm.cdf(bins.edges[0], c)) for c in (centre.real, centre.imag))
    np.testing.assert_allclose(bins.effects[:-1] @ state, np.outer(real, imag).ravel(), atol=1e-7)
