"""Several cavities through experiment files, sweeps, export, ingest and the command line."""

import json
from pathlib import Path

import numpy as np
import oracle
import pytest
from qiskit import qasm3, qpy
from qiskit.providers.fake_provider import GenericBackendV2
from qiskit_aer import AerSimulator
from typer.testing import CliRunner

import qubitdyne_qiskit as qd
from qubitdyne_qiskit.cli.main import app

pytestmark = [oracle.ignore_conditions, oracle.ignore_cutoff]
DATA = Path(__file__).parents[1] / "data"
SHORT = qd.Coupling([0.6, 0.9, 1.2])
JOINTS = [qd.Joint([qd.Homodyne(SHORT, theta), qd.Heterodyne(SHORT)]) for theta in (0.3, 2.0)]
STATE = qd.as_joint_state([0, 0.6, 0.8j, 0], [2, 2])
NOISES = [qd.Noise(readout_error=0.01), qd.Noise(cavity_t1=50e-6)]
FILE = """
state = "fock:1 x coherent:0.4j"
shots = 4000
seed = 1
protocol.angles = 2
coupling = { angle = 0.5, rounds = 20 }
noise.readout_error = 0.01
joint = { interferometer = "unitary.npy", shared_ancilla = true }
[cavity.1]
protocol.kind = "photon_counting"
coupling.angles = [0.6, 0.9, 1.2]
noise.cavity_t1 = "200 us"
"""
UNITARY = np.array([[0.6, 0.8j], [0.8j, 0.6]]) * [1, 1j]


@pytest.fixture
def file(tmp_path):
    np.save(tmp_path / "unitary.npy", UNITARY)
    (tmp_path / "pair.toml").write_text(FILE)
    return tmp_path / "pair.toml"


def command(*arguments):
    return CliRunner().invoke(app, [str(each) for each in arguments])


def assert_covariance(record, state):
    first, second = record.values.T
    columns = np.array([first.real, second.real, second.imag])
    expected = qd.distribution(record.protocol, state).covariance()
    assert abs(np.cov(columns) - expected).max() < oracle.SIGMAS * 1.5 / np.sqrt(record.shots)
    assert abs(expected[0, 1:]).max() > 0.15


def test_a_file_gives_each_cavity_its_own_settings(file):
    experiment = qd.Experiment.from_toml(file)
    coupling = qd.Coupling.constant(0.5, 20)
    joints = [
        qd.Joint([qd.Homodyne(coupling, theta), qd.PhotonCounting(SHORT)], shared_ancilla=True)
        for theta in (0, np.pi / 2)
    ]
    noises = [qd.Noise(readout_error=0.01), qd.Noise(readout_error=0.01, cavity_t1=200e-6)]
    state = qd.interfere([qd.fock(1), qd.coherent(0.4j)], UNITARY)
    by_hand = qd.run(joints, state, 4000, noise=noises, seed=1)
    for ours, theirs in zip(experiment.run(), by_hand, strict=True):
        np.testing.assert_array_equal(ours.bits, theirs.bits)


def test_states_in_text_and_in_files(tmp_path):
    np.save(tmp_path / "a x b.npy", np.eye(6)[4])
    np.save(tmp_path / "one.npy", [0.6, 0.8j])
    cases = [
        ({"state": "two-mode-squeezed:0.2,phase=pi/3"}, qd.two_mode_squeezed(0.2, np.pi / 3)),
        ({"state": "entangled_cat(1, 0.5j, phase=pi)"}, qd.entangled_cat([1, 0.5j], np.pi)),
        ({"state": f"vacuum x {tmp_path}/one.npy"}, qd.product([qd.fock(0), [0.6, 0.8j]])),
        (
            {"state": tmp_path / "a x b.npy", "joint": {"levels": "2,3"}},
            qd.product([qd.fock(1), qd.fock(1)]),
        ),
    ]
    for settings, state in cases:
        assert qd.Experiment(**settings).build_state() == state
    assert qd.Experiment(state=tmp_path / "a x b.npy").build_state().mean_photons == 4


@pytest.mark.parametrize(
    ("changes", "words"),
    [
        ({"cavity.2.cutoff": 4}, "no cavity.2"),
        ({"cavity.left.cutoff": 4}, "cavity's number"),
        ({"cavity.0.shots": 4}, "not among a cavity's own"),
        ({"cavity.0.noise.cavity_t": 1}, "did you mean noise.cavity_t1"),
        ({"device": "flux"}, "one cavity only"),
        ({"protocol.kind": "phase_estimation"}, "one cavity only"),
        ({"joint.interferometer": "even"}, "balanced"),
        ({"state": "fock:1", "joint.shared_ancilla": True}, "is of one cavity"),
        ({"state": "two_mode_squeezed:0.1", "joint.interferometer": "balanced"}, "product"),
        ({"protocol.angles": 1000}, "combinations"),
    ],
)
def test_mistakes_are_named(changes, words):
    with pytest.raises(ValueError, match=words):
        qd.Experiment(state="fock:1 x fock:0").replace(changes).run()


@pytest.mark.filterwarnings("ignore:.*drew warnings")
def test_a_sweep_varies_one_cavity_and_follows_its_files(file, tmp_path):
    changes = {"sweep.cavity.1.noise.cavity_t1": ["20 us", "2 ms"], "analysis.exact": True}
    experiment = qd.Experiment.from_toml(file).replace(changes)
    with pytest.warns(qd.QubitdyneWarning, match="cavity 1 waits"):
        result = qd.sweep(experiment, tmp_path / "sweep", progress=False)
    for row in result.rows:
        at_point = experiment.replace({result.axes[0]: row[result.axes[0]]})
        law = qd.distribution(
            at_point.build_protocols()[0], at_point.build_state(), noise=at_point.build_noise()
        )
        error = oracle.SIGMAS / np.sqrt(4000)
        assert row["mean_count_1"] == pytest.approx(law.mean()[1], abs=error)
        assert row["covariance_value_0_count_1"] == pytest.approx(law.covariance()[0, 1], abs=error)
        assert row["duration"] == pytest.approx(23e-6)
    assert result.rows[0]["exact_ks"] > 0.3 > result.rows[1]["exact_ks"]  # the wait counts
    np.save(tmp_path / "unitary.npy", np.eye(2))
    again = qd.sweep(experiment, tmp_path / "sweep", progress=False)
    assert again.rows[1]["mean_count_1"] < 0.3 < result.rows[1]["mean_count_1"]


@pytest.mark.parametrize("form", ["qasm", "qpy", "compiled"])
def test_an_export_runs_elsewhere_and_comes_back(form, tmp_path):
    machine = GenericBackendV2(5, seed=1) if form == "compiled" else None
    qd.export(JOINTS, STATE, tmp_path, noise=NOISES, target=machine)
    for k in range(2):
        with (tmp_path / f"setting-{k}.qpy").open("rb") as stored:
            (circuit,) = qpy.load(stored)
        if form == "qasm":
            circuit = qasm3.loads((tmp_path / f"setting-{k}.qasm").read_text())
        simulator = AerSimulator()
        job = simulator.run(qd.compile_circuit(circuit, simulator), shots=3000, seed_simulator=9**k)
        (tmp_path / f"setting-{k}.json").write_text(json.dumps(job.result().get_counts()))
    records = qd.ingest(tmp_path, sorted(tmp_path.glob("setting-*.json")))
    assert [record.protocol for record in records] == JOINTS
    for record in records:
        assert [each.noise for each in record.cavities] == NOISES
        assert record.state == STATE
        assert_covariance(record, STATE)


def test_the_exported_weights_give_the_records_values(tmp_path):
    joint = qd.Joint([qd.Heterodyne(SHORT, 0.4), qd.PhotonCounting(SHORT)])
    manifest = qd.export(joint, STATE, tmp_path, noise=NOISES, filter="unbiased")
    bits = oracle.all_records(6)
    (record,) = qd.ingest(tmp_path, bits)
    table = np.genfromtxt(tmp_path / "setting-0-weights.csv", delimiter=",", names=True)
    offsets = json.loads(manifest.read_text())["settings"][0]["offsets"]
    for k, expected in enumerate(record.integrate("unbiased").T):
        weights = (table["real"] + 1j * table["imag"]) * (table["cavity"] == k)
        np.testing.assert_allclose(
            complex(*offsets[k]) + (1 - 2 * bits) @ weights, expected, 0, 1e-12
        )


def test_a_stored_manifest_opens():
    records = qd.ingest(DATA / "joint-manifest-v1.json", np.eye(6, dtype=int).reshape(2, 3, 6))
    assert [record.protocol for record in records] == JOINTS
    assert records[1].state == STATE
    assert [each.noise for each in records[1].cavities] == NOISES


def test_the_commands_take_several_cavities_or_say_why_not(file, tmp_path):
    photons = ["--state", "fock:1 x fock:1", "--interferometer", "balanced"]
    counting = ["--protocol", "photon-counting", "--coupling", 0.6, "--rounds", 40]
    done = command("run", *photons, *counting, "--seed", 1, "-o", tmp_path / "dip.npz")
    assert done.exit_code == 0, done.output
    assert set(map(tuple, qd.load(tmp_path / "dip.npz").values.tolist())) == {(2, 0), (0, 2)}
    assert (tmp_path / "dip.png").exists()

    assert command("export", file, "-o", tmp_path / "job").exit_code == 0
    records = qd.Experiment.from_toml(file).run()
    np.save(tmp_path / "bits.npy", [record.bits for record in records])
    done = command("ingest", tmp_path / "job", tmp_path / "bits.npy")
    assert done.exit_code == 0, done.output
    stored = qd.load(tmp_path / "job" / "records" / "setting-1.npz")
    np.testing.assert_array_equal(stored.values, records[1].values)

    controller = ["export", "--controller", "qua", "-o", tmp_path / "qua"]
    for refusing in (["design"], ["budget"], ["pulses", "--device", "flux"], controller):
        done = command(*refusing, file)
        assert done.exit_code == 1
        assert "one cavity" in done.output
