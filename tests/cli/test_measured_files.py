"""What tomography and certify share: folders, targets, and one cavity or two."""

import os
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

import qubitdyne_qiskit as qd

COUPLING = qd.Coupling.ramp(0.5, 0.15, 7)
STATE = qd.as_state([0.8, 0.6j])
QUICK = "--cutoff 3 --resamples 0"


@pytest.fixture
def records(command):
    records = qd.run(qd.Homodyne(COUPLING).at_angles(3), STATE, 2000, seed=1)
    for k, record in enumerate(records):
        record.save(f"data/{k}.npz")
    return records


def test_a_folder_stands_for_its_records(command, records):
    named = "data/0.npz data/1.npz data/2.npz"
    for line in (f"tomography {QUICK}", "certify --max-photons 2"):
        status, out, _ = command(f"{line} data")
        assert (status, out) == (0, command(f"{line} {named}")[1])
        assert "named twice" in command(f"{line} data data/1.npz")[2]
    Path("empty").mkdir()
    assert "holds no .npz records" in command("tomography empty")[2]


def test_a_saved_fit_opens_as_python_would_have_made_it(command, records):
    status, out, _ = command(f"tomography data {QUICK} --save fit")
    assert status == 0 and "wrote fit.npz" in out
    np.testing.assert_allclose(qd.load("fit.npz").rho, qd.reconstruct(records, cutoff=3).rho)
    assert "--overwrite" in command(f"tomography data {QUICK} --save fit.npz")[2]
    assert "is an input" in command("tomography data --save data/0.npz --overwrite")[2]
    assert "--save writes the whole fit" in command(f"tomography data {QUICK} -o other.npz")[2]
    assert "of several cavities" in command("tomography data --state two-mode-squeezed:0.1")[2]


def test_two_cavities_take_any_target_and_save_their_fit(command):
    pair = np.array([0, 0.6, 0.8j, 0])
    joint = qd.Joint([qd.Heterodyne(COUPLING)] * 2)
    record = qd.run(joint, qd.as_joint_state(pair, [2, 2]), 3000, seed=1)
    record.save("pair.npz")
    np.save("other.npy", pair.conj())
    line = f"tomography pair.npz {QUICK} --state other.npy"
    assert "--levels" in command(line)[2]
    status, out, _ = command(f"{line} --levels 2,2 --save fit.npz --figure pair.png")
    fit = qd.load("fit.npz")
    np.testing.assert_allclose(fit.rho, qd.reconstruct(record, cutoff=3).rho)
    assert status == 0 and f"{fit.fidelity(qd.as_joint_state(pair.conj(), [2, 2])):.4f}" in out
    assert sorted(Path().glob("*.png")) == [Path("pair.png")]


def test_phase_estimation_has_no_figure_by_round_and_no_probes_or_pulses(command):
    estimation = "--protocol phase-estimation"
    assert command(f"run --state coherent:0.3 {estimation} --rounds 4 --angles 3 -o d/r")[0] == 0
    status, out, _ = command(f"tomography d {QUICK} --figure t.png")
    assert status == 0 and out.endswith("wrote t.png, t-fit.png\n")
    for name in ("probes", "pulses --device ecd"):
        assert "is for partial SWAPs" in command(f"{name} {estimation}")[2]


def test_an_efficiency_may_be_a_percentage_or_have_an_error(command, records):
    line = f"tomography data {QUICK} --detector ideal --efficiency"
    assert command(f"{line} 90%")[:2] == (0, command(f"{line} 0.9")[1])
    assert "systematic" in command(f"{line} 0.9,0.02 --resamples 10")[1]


def test_a_record_is_not_taken_for_an_experiment_file(command, records):
    assert "records go to tomography" in command("run data/0.npz")[2]


def test_a_reader_that_leaves_early_draws_no_message(tmp_path):
    reader, writer = os.pipe()
    os.close(reader)
    line = [sys.executable, "-u", "-m", "qubitdyne_qiskit", "init", tmp_path / "a.toml"]
    done = subprocess.run(line, stdout=writer, stderr=subprocess.PIPE, check=False)
    os.close(writer)
    assert done.stderr == b"" and (tmp_path / "a.toml").exists()
