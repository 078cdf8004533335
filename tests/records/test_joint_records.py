from dataclasses import replace

import numpy as np
import oracle
import pytest
from samples import DATA

import qubitdyne_qiskit as qd

pytestmark = oracle.ignore_conditions
COUPLING = qd.Coupling([0.5, 0.7, 0.9, 1.1, 1.3])
JOINT = qd.Joint(
    [qd.Heterodyne(COUPLING, 0.3), qd.PhotonCounting(COUPLING), qd.Homodyne(COUPLING, 1.0)],
    shared_ancilla=True,
)
NOISES = [qd.Noise(cavity_t1=1e-4), qd.Noise(readout_error=0.01), qd.Noise(detuning=1e3)]
STATES = {
    "product": qd.product([qd.fock(1), qd.thermal(0.1), qd.coherent(0.2j)]),
    "interfered": qd.interfere(
        [qd.fock(1), qd.fock(0), qd.fock(1)], np.fft.fft(np.eye(3)) / 3**0.5
    ),
    "explicit": qd.entangled_cat([0.4, 0.3j, 0.2]),
}


@pytest.fixture(scope="module")
def record():
    return qd.run(JOINT, STATES["interfered"], 40, noise=NOISES, seed=7)


@pytest.mark.parametrize("name", STATES)
def test_a_saved_record_comes_back_whole(name, tmp_path):
    saved = qd.run(JOINT, STATES[name], 30, noise=NOISES, seed=1)[::2]
    saved.save(tmp_path / "joint.npz")
    loaded = qd.load(tmp_path / "joint.npz")
    np.testing.assert_array_equal(loaded.values, saved.values)
    assert loaded.protocol == JOINT and loaded.seed == 1 and loaded.state == STATES[name]
    assert [each.noise for each in loaded.cavities] == NOISES
    assert loaded.cavities[2].selections == saved.cavities[2].selections != ()


def test_format_1_stays_readable():
    loaded = qd.load(DATA / "joint-record-v1.npz")
    assert loaded.protocol == JOINT and loaded.state == STATES["interfered"]
    assert loaded.values.shape == (40, 3) and [each.noise for each in loaded.cavities] == NOISES


def test_damage_is_explained(record, tmp_path):
    record.save(path := tmp_path / "joint.npz")
    content = bytearray(path.read_bytes())
    content[content.rindex(b"\x93NUMPY") + 140] ^= 1
    path.write_bytes(content)
    with pytest.raises(ValueError, match="damaged"):
        qd.load(path)


def test_shots_stay_aligned(record):
    mask = record.cavities[1].values > 0
    np.testing.assert_array_equal(record[mask].bits, record.bits[mask])
    joined = qd.JointRecord.concatenate([record[:10], record[10:]])
    np.testing.assert_array_equal(joined.values, record.values)
    with pytest.raises(ValueError, match="the same shots"):
        qd.JointRecord([record.cavities[0][:20], record.cavities[1]])
    with pytest.raises(ValueError, match="different states"):
        qd.JointRecord.concatenate([record, qd.run(JOINT, STATES["product"], 5)])


def test_csv_holds_every_real_column(record, tmp_path):
    record.to_csv(tmp_path / "joint.csv")
    table = np.genfromtxt(tmp_path / "joint.csv", delimiter=",", names=True)
    assert table.dtype.names == ("real_0", "imag_0", "count_1", "value_2")
    np.testing.assert_array_equal(table["imag_0"], record.values[:, 0].imag)
    np.testing.assert_array_equal(table["value_2"], record.cavities[2].values)


def test_one_cavity_answers_as_several_do(record):
    alone = record.cavities[2]
    assert alone.cavities == (alone,)
    for each in (record, alone):
        assert each.protocol.per_cavity == tuple(own.protocol for own in each.cavities)


def test_ingest_takes_the_discriminator_of_a_joint_record(command):
    joint = qd.Joint([qd.PhotonCounting(qd.Coupling([1.0, 1.2]))] * 2)
    qd.export(joint, [qd.fock(1), qd.fock(0)], "job")
    np.save("points.npy", [[0.9 + 1j, 0.1, 0.2, -0.1], [0.0, 1.2, 0.1j, 0.3]])
    assert command("ingest job points.npy --threshold 0.5 --ground below -o first")[0] == 0
    assert command("ingest job points.npy --discriminator first/setting-0.npz -o again")[0] == 0
    assert qd.load("again/setting-0.npz").bits.tolist() == [[1, 0, 0, 0], [0, 1, 0, 0]]


def test_joined_records_claim_only_what_all_of_them_do(record):
    first = replace(record[:10], metadata={"files": ["a.npy"], "day": 3})
    second = replace(record[10:], state=None, metadata={"files": ["b.npy"], "day": 3})
    joined = qd.JointRecord.concatenate([first, second])
    assert joined.state is None and joined.metadata == {"day": 3} and joined.protocol == JOINT


def test_an_array_can_hold_joint_records(record):
    assert np.array([record, record[:3]], object).shape == (2,)
