import numpy as np
import oracle
import pytest
from reference_values import HETERODYNE, HETERODYNE_COUPLING, HOMODYNE

import qubitdyne_qiskit as qd

pytestmark = pytest.mark.filterwarnings("ignore:the values will not follow.*cavity loss")
SHOTS = {"aer": 400, "trajectory": 40_000}


def settings(row):
    state, coupling, theta, loss, readout_error = row[:5]
    noise = qd.Noise(cavity_t1=1e-6 / loss if loss else None, readout_error=readout_error)
    return qd.Homodyne(coupling, theta), state, noise


@pytest.mark.parametrize("row", HOMODYNE)
def test_exact_homodyne(row):
    protocol, state, noise = settings(row)
    law = qd.distribution(protocol, state, noise=noise, cutoff=32)
    left = qd.preview(protocol, state, noise=noise, cutoff=32).photons_left
    assert (law.mean(), law.var(), left) == pytest.approx(row[5:8], abs=1e-5)
    assert law.ks_to_ideal() == pytest.approx(row[8], abs=2e-4)


@pytest.mark.parametrize("row", HETERODYNE)
def test_exact_heterodyne(row):
    law = qd.distribution(qd.Heterodyne(HETERODYNE_COUPLING), row[0], cutoff=24)
    moments = law.real.mean(), law.real.var(), law.imag.mean(), law.imag.var()
    assert moments == pytest.approx(row[1:], abs=1e-5)


@pytest.mark.parametrize("backend", SHOTS)
@pytest.mark.parametrize("index", range(len(HOMODYNE)))
def test_sampled_homodyne(index, backend):
    row = HOMODYNE[index]
    protocol, state, noise = settings(row)
    record = qd.run(protocol, state, SHOTS[backend], backend=backend, noise=noise, seed=index)
    oracle.assert_moments(record.values, *row[5:7])
    distance = qd.ks_distance(record, qd.ideal_distribution(protocol, state))
    assert abs(distance - row[8]) < oracle.ks_limit(record.shots)


@pytest.mark.parametrize("backend", SHOTS)
@pytest.mark.parametrize("index", range(len(HETERODYNE)))
def test_sampled_heterodyne(index, backend):
    state, *moments = HETERODYNE[index]
    protocol = qd.Heterodyne(HETERODYNE_COUPLING)
    values = qd.run(protocol, state, SHOTS[backend], backend=backend, seed=index).values
    oracle.assert_moments(np.real(values), *moments[:2])
    oracle.assert_moments(np.imag(values), *moments[2:])
