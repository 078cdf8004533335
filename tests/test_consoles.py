"""All that we print fits cp1252, the encoding that Windows gives to redirected output."""

import ast
import contextlib
import inspect
import io
import os
import subprocess
import sys
import warnings
from pathlib import Path

import numpy as np

import qubitdyne_qiskit as qd

PACKAGE = Path(qd.__file__).parent


def fits(text):
    return text.encode("cp1252", "ignore").decode("cp1252") == text


def unprinted(node):
    """The parts of a node that are a docstring, or text to be recognised in a user's input."""
    match node:
        case ast.Expr(value=ast.Constant()) | ast.Compare():
            return [node]
        case ast.Dict():
            return [key for key in node.keys if key]
        case ast.Call(func=ast.Attribute(attr="compile" | "replace" | "lstrip" | "strip")):
            return node.args[:1]
        case ast.Call(func=ast.Attribute(attr="split")):
            return [node.func]
    return []


def within(nodes):
    return {inner for node in nodes for inner in ast.walk(node)}


def test_no_message_has_a_character_beyond_cp1252():
    """Another string that is only parsed, or written to a file, is marked "# not printed"."""
    found = []
    for path in PACKAGE.rglob("*.py"):
        source = path.read_text("utf-8")
        nodes, lines = within([ast.parse(source)]), source.splitlines()
        if path.parent.name == "plot":  # labels
            nodes = within(node for node in nodes if isinstance(node, ast.Raise))
        for node in nodes - within(part for each in nodes for part in unprinted(each)):
            if isinstance(node, ast.Constant) and isinstance(node.value, str):
                marked = "# not printed" in "".join(lines[node.lineno - 1 : node.end_lineno])
                if not (fits(node.value) or marked):
                    found.append(f"{path.relative_to(PACKAGE)}:{node.lineno} {node.value[:40]!r}")
    assert not found, "\n".join(sorted(found))


def results(folder):
    """One of each public type that has a text of its own, with Greek in the user's labels."""
    state = qd.State(qd.coherent(0.3 + 0.2j).factor, "ψ₀")
    noise = qd.Noise(cavity_t1=5e-4)
    coupling = qd.Coupling.constant(0.5, 16)
    protocols = [qd.Homodyne(coupling, k * np.pi / 4) for k in range(4)]
    records = qd.run(protocols, state, 300, noise=noise, seed=1)
    fit = qd.reconstruct(records, cutoff=3)
    design = qd.design(qd.fock(1), goal="tomography", max_rounds=6, max_angle=0.7)
    device = qd.Device.preset("flux", source="Ω lab")
    experiment = qd.Experiment(state="fock:1", shots=5, sweep={"seed": [1]})
    yield from (state, noise, coupling, protocols[0], records[0], fit, fit.goodness, device)
    yield from (design, design.prediction, qd.sweep(experiment, folder))
    yield experiment.replace({"state": "ψ.npy"})
    yield qd.Discriminator.fit(*np.random.default_rng(1).normal([[0], [5]], size=(2, 500)))
    yield qd.Record.from_result(records[0].bits, protocols[0], backend="κ machine")
    joint, pair = qd.Joint(protocols[:2]), qd.product([state, qd.fock(1)])
    yield from (joint, pair, qd.run(joint, pair, 5), qd.distribution(joint, pair))
    both = qd.run(qd.Joint([qd.Heterodyne(coupling)] * 2), pair, 600, seed=1)
    yield from (qd.compare(both), qd.preview(joint, pair), qd.covariance(both))
    yield from (qd.entanglement(both), qd.reconstruct(both, cutoff=2).summary(pair))
    yield qd.reconstruct(both, cutoff=2)
    yield qd.compare(records[0])
    yield qd.preview(protocols[0], state, noise=noise)
    yield qd.build_filter(protocols[0])
    yield qd.distribution(protocols[0], state)
    yield qd.ideal_distribution(qd.Heterodyne(coupling), state)
    yield qd.error_budget(protocols[0], state, noise=noise)
    yield qd.calibrate_efficiency(records, 0.3 + 0.2j)
    yield qd.calibrate(records, noise=noise, fit=["detuning"])
    yield qd.certify(records, state, max_photons=2)
    yield qd.certify_negativity(records, 0, max_photons=2)
    yield qd.Quadratures(records[0].values, 0.0)
    yield fit.interval("purity", resamples=10)
    yield fit.summary(state, resamples=10)
    yield device.schedule(qd.Homodyne(qd.Coupling.constant(0.1, 2)))


def has_own_text(kind):
    """Whether we wrote its repr; a dataclass's own only lists the fields."""
    codes = [getattr(vars(kind).get(name), "__code__", None) for name in ("__repr__", "__str__")]
    return any(code and Path(code.co_filename).is_relative_to(PACKAGE) for code in codes)


def test_every_public_result_prints(tmp_path):
    console = io.TextIOWrapper(io.BytesIO(), "cp1252")  # strict, as standard output is
    printed = []
    with (
        contextlib.redirect_stdout(console),
        contextlib.redirect_stderr(console),
        warnings.catch_warnings(record=True) as said,
    ):
        warnings.simplefilter("always")
        for result in results(tmp_path):
            print(result, repr(result))
            printed.append(result)
        print(*(warning.message for warning in said))
    console.seek(0)
    assert r"Homodyne of \u03c8\u2080 at theta = 0" in console.read()

    public = [thing for name in qd.__all__ if inspect.isclass(thing := getattr(qd, name))]
    with_own_text = [kind for kind in public if has_own_text(kind)]
    missed = [k.__name__ for k in with_own_text if not any(isinstance(r, k) for r in printed)]
    assert len(with_own_text) > 10 and not missed, "add one of each to results()"


def test_the_command_line_prints_any_file_name(tmp_path):
    def call(*arguments):
        line = [sys.executable, "-m", "qubitdyne_qiskit", *arguments]
        environment = os.environ | {"PYTHONIOENCODING": "cp1252"}
        return subprocess.run(line, cwd=tmp_path, env=environment, capture_output=True)

    assert call("init", "α.toml").stdout.startswith(rb"wrote \u03b1.toml")
    assert call("init", "α.toml").stderr.startswith(rb"Error: \u03b1.toml exists")


def test_every_help_text_fits(command):
    listed = command("--help")[1]
    names = [line.split()[0] for line in listed.partition("Commands:\n")[2].splitlines()]
    assert len(names) >= 9
    for name in names:
        code, text, _ = command(f"{name} --help")
        assert code == 0 and fits(text), name
