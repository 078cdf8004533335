import json
import shutil
from pathlib import Path

import pytest
from samples import DATA

import qubitdyne_qiskit as qd
from qubitdyne_qiskit.studies import sweeping as running

SMALL = {"shots": 10, "coupling": {"angle": 0.5, "rounds": 16}}
FIRST = qd.Experiment(state="fock:1", sweep={"noise.readout_error": [0, 0.01]}, **SMALL)


def write(path, state="fock:1", errors=(0, 0.01)):
    path.write_text(
        f'state = "{state}"\nshots = 10\n[coupling]\nangle = 0.4\nrounds = 30\n'
        f"[sweep]\nnoise.readout_error = {list(errors)}"
    )
    return path


def contents(folder):
    return {path: path.read_bytes() for path in folder.rglob("*") if path.is_file()}


def test_a_second_sweep_is_kept_out_while_one_runs(tmp_path, monkeypatch):
    evaluate, refused = running.evaluate, []

    def evaluate_and_intrude(point):
        with pytest.raises(OSError, match="another sweep is running") as caught:
            qd.sweep(FIRST.replace({"shots": 20}), tmp_path, overwrite=True)
        refused.append(caught)
        assert len(qd.load_sweep(tmp_path).rows) == 2  # reading needs no lock
        return evaluate(point)

    monkeypatch.setattr(running, "evaluate", evaluate_and_intrude)
    result = qd.sweep(FIRST, tmp_path)
    assert len(refused) == 2 and qd.load_sweep(tmp_path).rows == result.rows


@pytest.mark.parametrize(
    "other",
    [{"state": "vacuum"}, {"protocol.kind": "heterodyne"}, {"sweep": {"shots": [5, 6]}}],
)
def test_another_experiment_is_refused_and_changes_nothing(tmp_path, other):
    qd.sweep(FIRST, tmp_path)
    before = contents(tmp_path)
    with pytest.raises(FileExistsError, match=r"homodyne of fock:1.*overwrite=True"):
        qd.sweep(FIRST.replace(other), tmp_path)
    assert contents(tmp_path) == before
    taken = qd.sweep(FIRST.replace(other), tmp_path, overwrite=True)
    assert qd.load_sweep(tmp_path).rows == taken.rows


@pytest.mark.parametrize(
    "edit", [{"shots": 20}, {"sweep.noise.readout_error": [0.002]}, {"sweep.shots": [5, 10]}]
)
def test_an_edit_in_python_goes_on_in_the_same_folder(tmp_path, edit):
    first = qd.sweep(FIRST, tmp_path)
    assert qd.sweep(FIRST.replace(edit), tmp_path).rows != first.rows
    assert qd.sweep(FIRST, tmp_path).rows == first.rows


def test_a_folder_belongs_to_its_file_wherever_both_are_moved(command):
    Path("old").mkdir()
    write(Path("old/a.toml"))
    write(Path("old/b.toml"), errors=(0, 0.002))
    qd.sweep("old/a.toml", "old/out")
    Path("old").rename("new")
    code, _, error = command("sweep new/b.toml -o new/out")
    assert code == 1 and "a.toml" in error and "--overwrite" in error
    assert len(qd.sweep(write(Path("new/a.toml"), "vacuum", [0.003]), "new/out").rows) == 1
    Path("new/a.toml").rename("new/renamed.toml")
    assert len(qd.sweep(write(Path("new/renamed.toml"), "vacuum"), "new/out").rows) == 2


def test_a_first_try_that_failed_does_not_hold_the_folder(tmp_path):
    with pytest.warns(qd.QubitdyneWarning, match="2 of 2 points failed"):
        qd.sweep(FIRST.replace({"state": "fok:1"}), tmp_path)
    assert not qd.sweep(FIRST, tmp_path).failures


def test_a_version_1_folder_goes_on_with_the_same_seeds(tmp_path):
    folder = shutil.copytree(DATA / "sweep-v1", tmp_path / "out")
    released = qd.load_sweep(folder).rows
    experiment = qd.Experiment(version=1, state="fock:1", sweep={"shots": [10, 20, 30]})
    for old, new in zip(released, qd.sweep(experiment, folder).rows[:2], strict=True):
        assert new["seed"] == old["seed"] and new["mean"] == pytest.approx(old["mean"])
    other = shutil.copytree(DATA / "sweep-v1", tmp_path / "other")
    with pytest.warns(qd.QubitdyneWarning, match="over shots, whose table this one replaces"):
        qd.sweep(FIRST, other)


def test_a_version_2_folder_opens_and_knows_its_subject(tmp_path):
    folder = shutil.copytree(DATA / "sweep-v2", tmp_path / "out")
    assert [row["noise.detuning"] for row in qd.load_sweep(folder).rows] == [0, 100]
    with pytest.raises(FileExistsError, match="homodyne of coherent"):
        qd.sweep(FIRST, folder)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"version": 3}, "upgrade"),
        ({"points": [{"key": "../x", "labels": {}}]}, "damaged"),
        ({"points": [{"key": "ab"}]}, "damaged"),
        ({"axes": [1]}, "damaged"),
        (None, "damaged"),
    ],
)
def test_an_index_that_cannot_be_read_is_named(tmp_path, change, message):
    index = json.loads((DATA / "sweep-v2/sweep.json").read_text())
    (tmp_path / "sweep.json").write_text(json.dumps(index | change) if change else "[" * 100_000)
    with pytest.raises(ValueError, match=rf"sweep\.json.*{message}"):
        qd.load_sweep(tmp_path)


def test_a_point_that_runs_out_of_memory_is_a_failure(tmp_path, monkeypatch):
    def exhausted(*arguments):
        raise MemoryError

    monkeypatch.setattr("qubitdyne_qiskit.studies.sweep_points.row_of", exhausted)
    with pytest.warns(qd.QubitdyneWarning, match="2 of 2 points failed.*out of memory"):
        qd.sweep(FIRST, tmp_path)


def test_a_picture_that_is_not_the_sweeps_is_kept(command):
    write(Path("a.toml"))
    Path("fidelity.png").write_text("mine")
    code, _, error = command("sweep a.toml -o .")
    assert code == 1 and "fidelity.png exists" in error
    assert Path("fidelity.png").read_text() == "mine"
