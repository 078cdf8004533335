import json
from pathlib import Path

import numpy as np
import pytest
from oracle import ignore_conditions
from test_tomography_statistics import Measured, coherent, scan

import qubitdyne_qiskit as qd

pytestmark = ignore_conditions
SAMPLE = Path(__file__).parents[1] / "data" / "fit-v1.npz"
STATE = qd.coherent(0.3 + 0.4j)
PAIR_SAMPLE = SAMPLE.with_name("fit-v1-pair.npz")
PAIR = qd.as_joint_state(np.array([0, 1, 1j, 0]) / np.sqrt(2), [2, 2])


def calibrated_fit():
    noise = qd.Noise(readout_error=0.02, detuning=2e3)
    records = qd.run(scan(qd.Coupling.constant(0.5, 8), 3), STATE, 500, noise=noise, seed=1)
    data = [coherent(0.3 + 0.4j, 200, 1), *records]
    return qd.reconstruct(data, cutoff=4, noise=Measured(noise, {"readout_error": 0.004}))


def heterodyne_fit():
    points = np.random.default_rng(1).normal(size=(3000, 2)) @ [1, 1j] + 0.5j
    options = {"efficiency": qd.Estimate(0.8, 0.02), "rank": 1, "method": "least_squares"}
    return qd.reconstruct(qd.Quadratures(points), cutoff=4, **options)


def pair_fit(shared=True):
    """The second cavity waits for the ancilla; the two share one calibration, or one has none."""
    noise = qd.Noise(readout_error=0.02, cavity_t1=200e-6)
    joint = qd.Joint([qd.Heterodyne(qd.Coupling.constant(0.6, 8))] * 2, shared_ancilla=True)
    records = qd.run([joint, joint], PAIR, 1000, noise=noise, seed=1)
    measured = Measured(noise, {"readout_error": 0.004})
    given = measured if shared else [noise.replace(detuning=2e3), measured]
    return qd.reconstruct(records, cutoff=(2, 3), noise=given)


@pytest.mark.filterwarnings("ignore:these shots barely")
@pytest.mark.parametrize("shared", [pytest.param(True, marks=pytest.mark.slow), False])
def test_a_saved_fit_of_two_cavities_says_all_that_it_did(shared, tmp_path):
    fit = pair_fit(shared)
    fit.save(tmp_path / "fit")
    qd.load(tmp_path / "fit").save(tmp_path / "again")
    loaded = qd.load(tmp_path / "again")
    np.testing.assert_array_equal(loaded.rho, fit.rho)
    assert loaded.summary(resamples=6) == fit.summary(resamples=6)
    before, after = (each.interval("purity", resamples=6) for each in (fit, loaded))
    assert after.systematic == before.systematic is not None


def test_the_first_version_of_two_cavities_opens():
    fit = qd.load(PAIR_SAMPLE)
    assert (fit.samples, fit.cutoffs) == (2000, (2, 3)) and fit.fidelity(PAIR) > 0.85
    assert not fit.goodness.rejected


@pytest.mark.parametrize("make", [calibrated_fit, heterodyne_fit])
def test_a_saved_fit_says_all_that_it_did(make, tmp_path):
    fit = make()
    fit.save(tmp_path / "fit")
    qd.load(tmp_path / "fit").save(tmp_path / "again")
    loaded = qd.load(tmp_path / "again")
    np.testing.assert_array_equal(loaded.rho, fit.rho)
    assert loaded.summary(STATE, resamples=8) == fit.summary(STATE, resamples=8)
    for level in (0.1, 0.87):
        before, after = (each.interval("parity", level, resamples=16) for each in (fit, loaded))
        assert after.systematic == before.systematic is not None


def test_the_first_version_opens():
    fit = qd.load(SAMPLE)
    assert (fit.samples, len(fit.records)) == (1700, 3) and fit.fidelity(STATE) > 0.95
    assert not fit.goodness.rejected and fit.interval("parity", resamples=8).systematic


@pytest.mark.parametrize(
    ("sample", "change", "message"),
    [
        (SAMPLE, {"version": 99}, "version"),
        (SAMPLE, {"data": [{}]}, "damaged fit"),
        (PAIR_SAMPLE, {"cutoffs": [2, 2]}, "damaged fit"),
        (PAIR_SAMPLE, {"calibration_of": [0, 1]}, "damaged fit"),
    ],
)
def test_a_bad_file_is_named(sample, change, message, tmp_path):
    arrays = dict(np.load(sample))
    header = json.loads(arrays["header"].tobytes()) | change
    arrays["header"] = np.frombuffer(json.dumps(header).encode(), np.uint8)
    np.savez(tmp_path / "bad.npz", **arrays)
    with pytest.raises(ValueError, match=message):
        qd.load(tmp_path / "bad.npz")
