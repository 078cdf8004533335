"""An efficiency and a probe's phase from Gaussian samples, whose law is known in closed form."""

import pickle

import numpy as np
import pytest
from oracle import SIGMAS

import qubitdyne_qiskit as qd

ALPHA = 1.2 - 0.5j
EFFICIENCY = 0.7


def homodyne(phase, thetas, seed=1, shots=20_000, efficiency=EFFICIENCY):
    angles = np.resize(thetas, shots)
    centres = (np.sqrt(2 * efficiency) * ALPHA * np.exp(1j * (phase - angles))).real
    return qd.Quadratures(np.random.default_rng(seed).normal(centres, 0.5**0.5), angles)


@pytest.mark.parametrize(("phase", "words"), [(0.5, "phase is 0."), (-3.0, "point away")])
def test_a_phase_is_fitted_and_reported_and_is_no_loss(phase, words):
    with pytest.warns(qd.QubitdyneWarning, match=words):
        found = qd.calibrate_efficiency(homodyne(phase, [0.1, 0.9, 2.0]), ALPHA)
    value, error = found
    assert abs(value - EFFICIENCY) < SIGMAS * error < 0.05
    assert abs(found.phase.value - phase) < SIGMAS * found.phase.error < 0.05
    assert isinstance(found, qd.Estimate) and "phase" in repr(found)
    assert pickle.loads(pickle.dumps(found)).phase == found.phase


def test_the_errors_are_the_spread_over_seeds():
    found = [qd.calibrate_efficiency(homodyne(0, [0, 0.6], k, 2000), ALPHA) for k in range(200)]
    for estimates in (found, [each.phase for each in found]):
        values, errors = np.transpose(estimates)
        assert values.std() == pytest.approx(errors.mean(), rel=SIGMAS / np.sqrt(2 * 200))


@pytest.mark.parametrize("thetas", [[0.0], [0.3, 0.3 + np.pi]])
def test_angles_that_cannot_fix_the_phase_say_so(thetas):
    with pytest.warns(qd.QubitdyneWarning, match="cannot fix the probe's phase"):
        found = qd.calibrate_efficiency(homodyne(0, thetas), ALPHA)
    assert found.phase is None and abs(found.value - EFFICIENCY) < SIGMAS * found.error


def test_an_efficiency_above_one_is_doubted():
    with pytest.warns(qd.QubitdyneWarning, match="above 1"):
        qd.calibrate_efficiency(homodyne(0, [0, 1.5], efficiency=2), ALPHA)


def test_reconstruct_takes_the_result():
    data = homodyne(0, np.arange(8) * np.pi / 8)
    fit = qd.reconstruct(data, efficiency=qd.calibrate_efficiency(data, ALPHA), cutoff=9)
    assert fit.mean_photons == pytest.approx(abs(ALPHA) ** 2, rel=0.05)


@pytest.mark.filterwarnings("ignore:the values will not follow")
@pytest.mark.parametrize("kind", [qd.Homodyne, qd.Heterodyne])
def test_the_gain_of_strong_rounds_is_not_passed_off_as_efficiency(kind):
    protocols = kind(qd.Coupling.constant(0.6, 16)).at_angles(2)
    noise = qd.Noise(readout_error=0.1)
    records = qd.run(protocols, qd.coherent(0.2 + 0.2j), 100_000, noise=noise, seed=1)
    with pytest.warns(qd.QubitdyneWarning, match="gain of the filter") as caught:
        found = qd.calibrate_efficiency(records, 0.2 + 0.2j)
    nearer = float(str(caught[0].message).split("nearer ")[1][:5])
    assert abs(nearer - (1 - 2 * 0.1) ** 2) < SIGMAS * found.error < found.value - nearer
