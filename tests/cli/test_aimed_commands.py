"""Aiming from an experiment file and on the command line."""

from pathlib import Path

import numpy as np
import pytest
from samples import DATA

import qubitdyne_qiskit as qd

SMALL = "--rounds 2 --no-feedback --fidelity 0.9 --max-angle 1.4 --readout-error 0.01"


def test_a_design_is_saved_run_exported_and_ingested(command):
    code, out, _ = command(f"aim --state fock:1 {SMALL} -o one")
    assert code == 0 and "certify a fidelity of 0.9" in out and "--aim one.json" in out
    design = qd.load("one.json")
    assert (design[0].rounds, design[0].has_feedback, design[0].fidelity) == (2, False, 0.9)
    assert max(max(map(abs, each.angles)) for each in design) <= 1.4

    played = "--state fock:1 --aim one.json --shots 600 --readout-error 0.01"
    code, out, err = command(f"run {played} --seed 1 --csv v.csv")
    assert code == 0 and "mean log score" in out and "ideal" not in out + err
    records = [qd.load(path) for path in sorted(Path().glob("record-*.npz"))]
    assert [each.protocol for each in records] == design
    assert Path("v-0.csv").read_text().startswith("log_score\n")

    assert command(f"export {played} -o job")[0] == 0
    for k, record in enumerate(records):
        np.save(f"setting-{k}.npy", record.bits)
    assert command("ingest job -o back", *Path().glob("setting-*.npy"))[0] == 0
    code, out, _ = command("certify back")
    assert code == 0 and "at least 0.9" in out


@pytest.mark.slow
def test_a_sweep_plays_a_saved_design_and_certifies(tmp_path):
    experiment = qd.Experiment.from_toml(DATA / "experiment-v3-aimed.toml")
    design = experiment.build_protocols()
    assert design[0].reset == "feedback" and abs(design[0].target[1]) == pytest.approx(1)
    design.save(tmp_path / "one.json")
    saved = experiment.replace({"aim": {"file": tmp_path / "one.json"}})
    saved = saved.replace({"sweep": {"state": ["fock:1", "fock:0"]}})
    right, wrong = (row["lower_bound"] for row in qd.sweep(saved, tmp_path / "sweep").rows)
    assert right > 0.9 and wrong < 0.05


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ("--fidelity 0.9 --angles 3", "--angles does not go with aimed"),
        ("--protocol aimed --coupling 0.3", "--coupling does not go with aimed"),
        ("--protocol aimed --goal tomography", "does not go with aimed"),
        ("--protocol heterodyne --fidelity 0.9", "does not go with heterodyne"),
        (f"--aim {DATA / 'aim-v1.json'} --rounds 5", "a saved design has its own"),
        (f"--aim {DATA / 'record-v2.npz'}", "is an archive"),
    ],
)
def test_settings_that_do_not_go_with_it_are_refused(command, options, message):
    code, _, err = command(f"run --state fock:1 {options}")
    assert code != 0 and message in err and "Traceback" not in err


def test_another_protocol_displaces_the_files_aim(command):
    file = DATA / "experiment-v3-aimed.toml"
    code, out, _ = command("run --protocol homodyne --rounds 50 --coupling 0.3 --preview", file)
    assert code == 0 and out.startswith("50 rounds")
