"""Every command finds a bad output before it starts to work."""

from pathlib import Path

import numpy as np
import pytest
import typer

import qubitdyne_qiskit as qd
from qubitdyne_qiskit.cli.main import app
from qubitdyne_qiskit.plot.style import check_figure_path

# Each would fail in its work, with another message: the inputs are damaged, or ask too much.
FAILING = {
    "run": "--state fock:1 --goal tomography --max-rounds 1 --max-angle 0.01",
    "design": "--state fock:1 --max-rounds 1 --max-angle 0.01",
    "export": "--state fock:1 --goal tomography --max-rounds 1 --max-angle 0.01",
    "pulses": "--device flux --round 5000",
    "tomography": "damaged.npz",
    "calibrate": "damaged.npz",
    "probes": "--goal tomography --max-rounds 1 --max-angle 0.01",
    "ingest": "job damaged.npz",
    "sweep": "study.toml",
}
OUTPUTS = [
    (name, flag)
    for name, command in typer.main.get_command(app).commands.items()
    for option in command.params
    for flag in option.opts
    if flag in ("--output", "--figure", "--csv")
]


@pytest.mark.parametrize(("name", "flag"), OUTPUTS)
def test_a_place_that_cannot_be_written_is_found_first(command, name, flag):
    Path("file").write_text("kept")
    Path("damaged.npz").write_bytes(b"PK")
    Path("study.toml").write_text("[sweep]\nshots = [1, 2]")
    if name == "ingest":
        qd.export(qd.Homodyne(qd.Coupling([np.pi / 2])), qd.fock(0), "job")
    before = set(Path().rglob("*"))
    code, out, error = command(f"{name} {FAILING.get(name, '')} {flag} file/under.png")
    assert (code, out) == (1, "")
    assert error.startswith("Error: cannot write file/under.png") and "is a file" in error
    assert set(Path().rglob("*")) == before


def test_a_format_that_cannot_be_written_is_found_first(command):
    code, out, error = command("run --state fock:1 --figure plot.pgf")
    assert (code, out, list(Path().iterdir())) == (1, "", [])
    assert error.startswith("Error: cannot write plot.pgf") and ".pdf" in error
    assert check_figure_path("plot.eps") == Path("plot.eps")
