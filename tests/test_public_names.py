"""A program that worked must keep working. Run this file to add new names to the stored list."""

import dataclasses
import inspect
import json
from pathlib import Path

import typer

import qubitdyne_qiskit as qd
from qubitdyne_qiskit.cli.main import app

ROOT = Path(__file__).parent.parent
STORED = ROOT / "tests" / "data" / "public-names.json"
NO_SIGNATURE = ("plot", "__version__", "StateLike", "NoiseLike")
EXPORTED = {name: getattr(qd, name) for name in qd.__all__ if name not in NO_SIGNATURE}
EXPORTED |= {f"plot.{name}": getattr(qd.plot, name) for name in qd.plot.__all__}
# Users read these, and do not make them.
RESULTS = {"Comparison", "ComplexDistribution", "Design", "Distribution", "ErrorBudget", "Goodness"}
RESULTS |= {"Prediction", "Preview", "PulseSchedule", "Reconstruction", "Sweep", "Calibration"}
RESULTS |= {"Certificate", "NegativityCertificate", "Covariance", "Entanglement", "JointState"}
RESULTS |= {"JointComparison", "JointDistribution", "JointReconstruction"}
# What the package's parts ask of one another. So is every method that has no example.
INTERNAL = """
    stored_as description controls hamiltonian_fields pulse_lengths drift_steps implied_kerr
    is_idealised has_electronics limit_fields sample_time tick line_time settling_samples ladder
    noiseless coherent tuned turns_with_theta matched_filter headroom survives_truncation
    remedy_for_heating feedback resolution starts_on_equator per_cavity for_tomography noises_seen
    frame_offsets largest_amplitudes levels tuned_for before_drift
    Record.cavities JointRecord.shared_ancilla Discriminator.calibration
"""


def arguments(function):
    """Each name, after "*" if it is keyword-only and before "=" if it is optional."""
    found = inspect.signature(function).parameters.values()
    return [
        "*" * (each.kind >= each.KEYWORD_ONLY) + each.name + "=" * (each.default is not each.empty)
        for each in found
        if not each.name.startswith("_")
    ]


def surface():
    names = {}
    for name, thing in EXPORTED.items():
        if not inspect.isclass(thing):
            names[name] = arguments(thing)
            continue
        ours = [kind for kind in thing.__mro__ if kind.__module__.startswith(qd.__name__)]
        made_by_users = name not in RESULTS and any("__init__" in vars(kind) for kind in ours)
        names[name] = arguments(thing.__init__) if made_by_users else []
        fields = (
            [f.name for f in dataclasses.fields(thing)] if dataclasses.is_dataclass(thing) else []
        )
        for member in [*fields, *(member for kind in ours for member in vars(kind))]:
            if not member.startswith(("_", "model_")):
                value = getattr(thing, member, None)
                names[f"{name}.{member}"] = (
                    arguments(value) if inspect.isfunction(value) or inspect.ismethod(value) else []
                )
    for name, command in typer.main.get_command(app).commands.items():
        flags = (flag for option in command.params for flag in option.opts if flag.startswith("-"))
        names[f"qubitdyne {name}"] = [f"*{flag}=" for flag in flags]
    return names


def is_promised(name):
    owner, _, member = name.rpartition(".")
    if owner not in EXPORTED:
        return True
    value = getattr(EXPORTED[owner], member, None)
    return (
        ">>>" in (inspect.getdoc(value) or "")
        if callable(value)
        else {member, name}.isdisjoint(INTERNAL.split())
    )


def test_every_released_call_still_fits():
    now = surface()
    for name, before in json.loads(STORED.read_text("utf-8")).items():
        after = now[name]
        positional = [each.rstrip("=") for each in before if not each.startswith("*")]
        assert [each.rstrip("=") for each in after[: len(positional)]] == positional, name
        assert {each.strip("*=") for each in before} <= {each.strip("*=") for each in after}, name
        assert {each for each in after if not each.endswith("=")} <= set(before), name


def test_every_name_is_in_the_reference_and_has_an_example():
    reference = (ROOT / "docs" / "api.md").read_text("utf-8").splitlines()
    for name, thing in EXPORTED.items():
        assert f"::: qubitdyne_qiskit.{name}" in reference and ">>>" in thing.__doc__, name
    assert [name for name in json.loads(STORED.read_text("utf-8")) if not is_promised(name)] == []


if __name__ == "__main__":
    promised = sorted(item for item in surface().items() if is_promised(item[0]))
    lines = (f"{json.dumps(name)}: {json.dumps(listed)}" for name, listed in promised)
    STORED.write_text("{\n" + ",\n".join(lines) + "\n}\n", "utf-8")
