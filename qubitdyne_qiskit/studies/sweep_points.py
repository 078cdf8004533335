"""One point of a sweep: all that decides its result, and how to compute it."""

from __future__ import annotations

import hashlib
import itertools
import json
from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np

from .._support.failures import explain
from .._support.progress import hidden_progress
from .._support.threads import single_threaded
from .._version import __version__
from ..analysis.distributions.densities import ks_distance
from ..analysis.distributions.exact import distribution
from ..analysis.distributions.ideal import ideal_distribution
from ..model.checks import collecting_warnings
from ..model.joint_states import JointState
from ..model.states import State
from ..protocols.aimed import AimedDesign
from ..protocols.filters import nearest_noise
from ..protocols.interface import real_parts
from ..protocols.joint import Joint
from ..protocols.previews import compute_preview
from ..records.joint_record import JointRecord
from ..records.record import Record
from .changes import kind_of, read_grid
from .experiment import Experiment, any_setup_of
from .notation import parse_device
from .settings import Settings
from .setups import CavitySetup, ExperimentSetup
from .sweep_folders import Row

_MOST_CORRELATED = 12


@dataclass(frozen=True)
class SweepPoint:
    """A job that needs no file, and so can be sent to any machine.

    Attributes:
        key: A hash of everything that the result depends on.
        labels: The swept settings' values, and the repeat.
        settings: The experiment, with its device or calibration spelled out, and its own seed.
        state: The state, if it came from a file.
        subject: What is measured, in words.
        doubts: Those of its calibrations, which the values in `settings` do not carry.
        design: The aimed protocols, if they or their target came from a file.
    """

    key: str
    labels: Row
    settings: dict[str, Any]
    state: State | JointState | None
    subject: str
    doubts: tuple[str, ...]
    version: str = __version__
    design: AimedDesign | None = None

    def setup(self, threads: int | None = None) -> ExperimentSetup:
        with collecting_warnings():  # slips of units had their warning when the sweep was read
            settings = Settings(**self.settings)
        return ExperimentSetup(settings, Path(), self.state, threads, self.design)


def points_of(experiment: Experiment) -> list[SweepPoint]:
    """Every combination and repeat, in the table's order."""
    base = experiment.replace({"sweep": None, "version": None})
    with collecting_warnings():  # as above
        grid = read_grid(experiment.sweep)
    stored: dict[object, tuple[State | JointState, str]] = {}
    points = []
    for labels in grid.combinations():
        with collecting_warnings():
            # In sorted order, a whole device is chosen before its fields are changed.
            setup = any_setup_of(base.replace(dict(sorted(labels.items()))))
        settings = _spelled_out(setup)
        state_name = settings.get("state") or setup.state.label  # which refuses its absence
        state, state_hash = None, ""
        if setup.state_files:
            if (source := (state_name, setup.settings.joint)) not in stored:
                stored[source] = setup.state, _hash_of(setup.state)
            state, state_hash = stored[source]
        design = setup.aimed if setup.aim_files else None
        state_hash += design[0].design if design else ""
        subject = f"{kind_of(setup.settings)} of {state_name}"
        doubts = tuple(dict.fromkeys(each for cavity in setup.cavities for each in cavity.doubts))
        doubts += design.doubts if design else ()
        # Points that differ only in their analysis get the same shots, and compare in pairs.
        physics = {key: value for key, value in settings.items() if key != "analysis"}
        for repeat in range(grid.repeats):
            seeded = settings | {"seed": int(_digest(physics, state_hash, repeat)[:12], 16)}
            key = _digest(seeded, state_hash, __version__, *doubts)[:32]
            point = SweepPoint(key, labels | {"repeat": repeat}, seeded, state, subject, doubts)
            points.append(replace(point, design=design))
    return points


def _digest(*parts: object) -> str:
    return hashlib.sha256(json.dumps(parts, sort_keys=True, default=str).encode()).hexdigest()


def _hash_of(state: State | JointState) -> str:
    return _digest(state.factor.shape, hashlib.sha256(state.factor.tobytes()).hexdigest())


def _spelled_out(setup: ExperimentSetup) -> dict[str, Any]:
    """The settings, with the content of a device's or a calibration's file for its name."""
    # A table has no intervals, so a calibration's values are all that a point needs.
    settings = setup.with_calibrations_spelled_out()
    if isinstance(setup.settings.device, str):
        settings["device"] = parse_device(setup.settings.device, setup.folder).to_dict()
    return settings


def evaluate(point: SweepPoint, threads: int | None = None) -> dict[str, object]:
    """The point's "values" and "warnings", or its "error"."""
    if point.version != __version__:
        return {
            "error": f"a worker has qubitdyne-qiskit {__version__}; install {point.version} there"
        }
    try:
        with single_threaded(), hidden_progress(), collecting_warnings() as messages:
            values = row_of(point.setup(threads))
    except Exception as error:  # whatever it is, the other points go on
        return {"error": explain(error) or repr(error)}
    return {"values": values, "warnings": list(dict.fromkeys([*point.doubts, *messages]))}


# The results of one point of a sweep: the table's columns, which docs/studies.md defines.


def row_of(setup: ExperimentSetup) -> Row:
    """Run it, and measure."""
    setup.check()
    records = setup.run()
    each = [
        _measured(cavity, [record.cavities[cavity.number] for record in records])
        for cavity in setup.cavities
    ]
    row: Row = {"seed": setup.settings.seed}
    if setup.is_joint:
        row |= _worst(each, setup.settings.joint.shared_ancilla) | _moments(setup, records[0])
    else:
        row |= each[0]
    if setup.settings.analysis.tomography:
        fit: Any = setup.reconstruct(records)  # it is of the state's kind
        fidelity = fit.fidelity(setup.state)
        row |= {"fidelity": fidelity, "purity": fit.purity, "p_value": fit.goodness.p_value}
    return row


def _worst(cavities: Sequence[Row], shared_ancilla: bool) -> Row:
    """The rounds and the time of all the cavities, and in each other column the worst one's."""
    durations = [own["duration"] for own in cavities]
    efficiencies = [own["efficiency"] for own in cavities if own["efficiency"] is not None]
    row: Row = {
        "rounds": sum(own["rounds"] for own in cavities),
        "duration": sum(durations) if shared_ancilla else max(durations),
        "efficiency": min(efficiencies, default=None),
    }
    for name in ("max_excitation", "photons_left", "ks", "exact_ks"):
        if name in cavities[0]:
            row[name] = max(own[name] for own in cavities)
    return row


def _moments(setup: ExperimentSetup, record: Record | JointRecord) -> Row:
    """The means, variances and covariances of one setting's columns."""
    names = Joint(own.protocol for own in record.cavities).columns
    values = map(_values, setup.cavities, record.cavities)
    columns = dict(zip(names, (part for own in values for part in real_parts(own)), strict=True))
    row: Row = {}
    for name, column in columns.items():
        row |= {f"mean_{name}": float(column.mean()), f"variance_{name}": float(column.var())}
    for first, second in itertools.combinations(names[:_MOST_CORRELATED], 2):
        product = (columns[first] - columns[first].mean()) * columns[second]
        row[f"covariance_{first}_{second}"] = float(product.mean())
    return row


def _values(setup: CavitySetup, record: Record) -> np.ndarray:
    return record.integrate(setup.filter, vacuum_variance=setup.settings.analysis.vacuum_variance)


def _bound(setup: CavitySetup, records: Sequence[Record]) -> float | None:
    """The certified fidelity to the target of the aimed protocols."""
    from ..analysis.certification.certify import certify

    return certify(records, setup.experiment.aimed[0].target).lower_bound


def _measured(setup: CavitySetup, records: Sequence[Record]) -> Row:
    """Distances are to the initial state's ideal distribution, so a wait counts as error."""
    initial = setup.state
    variance = setup.settings.analysis.vacuum_variance
    first = records[0].protocol
    met = records[0].state or initial
    cutoff = records[0].cutoff or met.cutoff
    seen = compute_preview(first, met, nearest_noise(setup.noise, first), cutoff)
    samples = [_values(setup, record) for record in records]
    mean = samples[0].mean()
    row: Row = {
        "rounds": first.rounds,
        "duration": seen.duration,
        "efficiency": None if np.isnan(seen.efficiency) else seen.efficiency,
        "max_excitation": seen.max_excitation,
        "photons_left": seen.photons_left,
        "mean": float(mean.real),
        "variance": float(samples[0].var()),
    }
    if setup.experiment.is_aimed:
        return row | {"max_excitation": None, "ks": None, "lower_bound": _bound(setup, records)}
    protocols = dict.fromkeys(record.protocol for record in records)
    ideal = {p: ideal_distribution(p, initial, vacuum_variance=variance) for p in protocols}
    row["ks"] = max(map(ks_distance, samples, [ideal[record.protocol] for record in records]))
    if np.iscomplexobj(mean):
        row["mean_imag"] = float(mean.imag)
    if setup.settings.analysis.exact:
        exact = [
            distribution(
                protocol,
                met,
                noise=setup.noise,
                cutoff=cutoff,
                filter=setup.filter,
                vacuum_variance=variance,
            )
            for protocol in ideal
        ]
        row["exact_ks"] = max(map(ks_distance, exact, ideal.values()))
    return row
