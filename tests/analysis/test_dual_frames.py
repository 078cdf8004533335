import numpy as np
import pytest
import qutip

import qubitdyne_qiskit as qd
from qubitdyne_qiskit.analysis.dual_frames import dual_frame, normal_ordered

NOISE = qd.Noise(cavity_t1=60e-6, readout_error=(0.01, 0.03), detuning=4e3, kerr=-2e3)
KET = qutip.rand_ket(3, seed=4)


def equal_shares(rounds):
    return qd.Coupling(np.arcsin(np.sqrt(1 / np.arange(rounds, 0, -1))))


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize("whole_records", [True, False])
def test_moments_are_unbiased_for_the_state_before_the_wait(whole_records):
    protocol = qd.Heterodyne(equal_shares(10), theta=0.4)
    joint = qd.Joint([protocol] * 2, shared_ancilla=True)
    record = qd.run(joint, [qd.fock(0), KET], 100_000, noise=NOISE, seed=1).cavities[1]
    waits = joint.waits([NOISE] * 2)[1]
    frame = dual_frame(protocol, NOISE, 3, waits=waits, whole_records=whole_records)
    outcomes = frame.povm.outcomes(record)
    a = qutip.destroy(3)
    for p, q in [(0, 0), (0, 1), (1, 1), (2, 0), (1, 2), (2, 2)]:
        values = frame.moment(p, q).table[outcomes]
        truth = qutip.expect(a.dag() ** p * a**q, KET)
        assert abs(values.mean() - truth) < 4 * values.std() / len(values) ** 0.5 + 1e-9


def test_the_variance_is_least_for_the_prior():
    protocol = qd.Heterodyne(equal_shares(8))
    frames = [dual_frame(protocol, NOISE, 3, prior=np.diag(each)) for each in np.eye(3)]
    tables = np.array([frame.moment(1, 1).table for frame in frames])
    for n, frame in enumerate(frames):
        assert np.argmin(tables**2 @ frame.probabilities) == n


def test_bias_and_range_are_reported():
    found = dual_frame(qd.Heterodyne(equal_shares(8)), NOISE, 3).moment(2, 2)
    assert found.bias_by_level[2] < 1e-8 < 0.01 < found.bias_by_level[3]
    assert np.allclose(found.operator[:3, :3], np.diag([0, 0, 2]), atol=1e-8)
    assert found.range[0] < 0 and found.range[1] > 2


def test_what_cannot_be_seen_is_refused():
    counting = dual_frame(qd.PhotonCounting(equal_shares(6)), qd.Noise(), 3)
    assert counting.moment(1, 1).bias_by_level[2] < 1e-8
    with pytest.raises(ValueError, match="cannot estimate"):
        counting.estimator(normal_ordered(0, 1, 3))
