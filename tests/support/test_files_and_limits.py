import csv
import io
import os
import re
import subprocess
import sys
from pathlib import Path

import pytest

import qubitdyne_qiskit as qd
from qubitdyne_qiskit._support import memory
from qubitdyne_qiskit._support.files import atomic_write, check_writable, check_writable_folder
from qubitdyne_qiskit._support.progress import progress_bar
from qubitdyne_qiskit._support.text import parse_json, read_toml

linux = pytest.mark.skipif(sys.platform != "linux", reason="needs Linux's limits and pipes")


@pytest.mark.parametrize("check", [check_writable, check_writable_folder])
def test_trying_a_place_finds_what_permissions_miss_and_leaves_nothing(tmp_path, check):
    (tmp_path / "taken").write_text("kept")
    assert check(tmp_path / "new/deeper/name") == tmp_path / "new/deeper/name"
    with pytest.raises(OSError, match="taken is a file"):
        check(tmp_path / "taken/name")
    with pytest.raises(OSError, match=r"cannot write .*too long"):
        check(tmp_path / "new" / ("n" * 300))
    assert os.listdir(tmp_path) == ["taken"]  # noqa: PTH208


@linux
def test_a_pipe_is_not_replaced_by_a_file(tmp_path):
    os.mkfifo(tmp_path / "pipe")
    with pytest.raises(OSError, match="pipe"), atomic_write(tmp_path / "pipe"):
        pass
    assert (tmp_path / "pipe").is_fifo()


@pytest.mark.parametrize("label", ["a\rb", "a\nb", "a\r\n", 'a,"b', "α"])
def test_a_label_stays_in_its_cell(tmp_path, label):
    qd.Sweep([{"state": label, "ks": 0.5, "error": ""}], ("state",)).to_csv(tmp_path / "t.csv")
    with (tmp_path / "t.csv").open(newline="", encoding="utf-8") as file:
        assert list(csv.reader(file)) == [["state", "ks", "error"], [label, "0.5", ""]]


@pytest.mark.parametrize("depth", [150, 100_000])
@pytest.mark.parametrize("form", ["list", "inline", "key", "table"])
def test_deep_toml_is_refused_by_name(tmp_path, form, depth):
    text = {
        "list": "a = " + "[" * depth + "]" * depth,
        "inline": "a = " + "{a = " * depth + "1" + "}" * depth,
        "key": "[sweep]\n" + "a." * depth + "a = [1]",
        "table": "[" + "'a' . " * depth + "a]",
    }[form]
    (tmp_path / "deep.toml").write_text(text)
    for read in (qd.Experiment.from_toml, qd.Device.from_toml):
        with pytest.raises(ValueError, match=r"deep\.toml is nested too deeply"):
            read(tmp_path / "deep.toml")


def test_long_lists_and_many_dots_are_not_depth(tmp_path):
    (tmp_path / "a.toml").write_text(f"# {'.' * 300}\nangles = {[0.5] * 300}")
    assert read_toml(tmp_path / "a.toml") == {"angles": [0.5] * 300}


@pytest.mark.parametrize("depth", [150, 100_000])
def test_deep_json_is_refused_by_name(depth):
    with pytest.raises(ValueError, match=r"x\.json is nested too deeply"):
        parse_json("[" * depth + "]" * depth, "x.json")


def test_a_bar_shows_a_name_as_it_is(monkeypatch):
    class Terminal(io.StringIO):
        def isatty(self):
            return True

    monkeypatch.setenv("TERM", "xterm")
    monkeypatch.setenv("COLUMNS", "120")
    monkeypatch.setattr(sys, "stderr", screen := Terminal())
    with progress_bar("Reading run[/old][bold]:smile:\x1b[2J.csv", 2, True) as advance:
        advance(1)
    assert r"run[/old][bold]:smile:\x1b[2J.csv" in screen.getvalue()


def test_a_limit_on_a_group_above_ours_is_seen(tmp_path, monkeypatch):
    (tmp_path / "own").write_text("0::/job/step\n")
    (tmp_path / "job/step").mkdir(parents=True)
    (tmp_path / "job/step/memory.max").write_text("max\n")
    (tmp_path / "job/memory.max").write_text("50000000\n")
    monkeypatch.setattr(memory, "_OWN_GROUPS", tmp_path / "own")
    monkeypatch.setattr(memory, "_GROUPS", tmp_path)
    with pytest.raises(MemoryError, match=r"needs 60 MB .* limit of 50 MB on this container"):
        memory.require_memory(6e7, "this", "ask for more")


@linux
@pytest.mark.parametrize(
    ("megabytes", "shots", "message"),
    [
        (1500, 30_000_000, r"30,000,000 shots needs \d\.\d GB .* 1\.5 GB set by ulimit -v"),
        (200, 10, r"cannot load under the limit of 205 MB set by ulimit -v"),
    ],
)
def test_ulimit_is_named(tmp_path, megabytes, shots, message):
    limited = ["sh", "-c", f'ulimit -v {megabytes}000; exec "$@"', "sh", sys.executable]
    line = f"-m qubitdyne_qiskit run --state fock:1 --shots {shots}".split()
    done = subprocess.run([*limited, *line], cwd=tmp_path, capture_output=True, text=True)
    assert done.returncode == 1
    assert re.fullmatch(f"(Warning: .*\n)?Error: .*{message}.*\n", done.stderr)
    assert not list(Path(tmp_path).iterdir())
