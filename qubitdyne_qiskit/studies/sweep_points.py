"""One point of a sweep: all that decides its result, and how to compute it."""

from __future__ import annotations

import hashlib
import json
from dataclasses import dataclass
from functools import cache
from pathlib import Path
from typing import Any

import numpy as np

from .._support.failures import explain
from .._support.progress import hidden_progress
from .._support.threads import single_threaded
from .._version import __version__
from ..analysis.exact_law import distribution
from ..analysis.ideal_law import ideal_distribution
from ..analysis.laws import ks_distance
from ..model.checks import collecting_warnings
from ..model.round_models import check_noise
from ..model.states import State
from ..protocols.filters import nearest_noise
from ..protocols.previews import compute_preview
from .axes import read_grid
from .experiment import Experiment, setup_of
from .notation import names_file, parse_device, parse_state
from .settings import Settings, given
from .setups import Setup
from .sweep_results import Row


@dataclass(frozen=True)
class Point:
    """A job that needs no file, and so can be sent to any machine.

    Attributes:
        key: A hash of everything that the result depends on.
        labels: The swept settings' values, and the repeat.
        settings: The experiment, with its device or calibration spelled out, and its own seed.
        state: The state, if it came from a file.
        subject: What is measured, in words.
    """

    key: str
    labels: Row
    settings: dict[str, Any]
    state: State | None
    subject: str
    version: str = __version__

    def setup(self, threads: int | None = None) -> Setup:
        with collecting_warnings():  # slips of units had their warning when the sweep was read
            settings = Settings(**self.settings)
        return Setup(settings, loaded_state=self.state, threads=threads)


def points_of(experiment: Experiment) -> list[Point]:
    """Every combination and repeat, in the table's order."""
    base = experiment.replace({"sweep": None, "version": None})
    with collecting_warnings():  # as above
        grid = read_grid(experiment.sweep)
    read_state = cache(_stored_state)
    points = []
    for labels in grid.combinations():
        with collecting_warnings():
            # In sorted order, a whole device is chosen before its fields are changed.
            setup = setup_of(base.replace(dict(sorted(labels.items()))))
        settings = _spelled_out(setup)
        state_name = settings.get("state") or setup.state.label  # which refuses its absence
        in_file = names_file(state_name)
        state, state_hash = read_state(state_name, setup.folder) if in_file else (None, "")
        subject = f"{setup.settings.protocol.kind} of {state_name}"
        # Points that differ only in their analysis get the same shots, and compare in pairs.
        physics = {key: value for key, value in settings.items() if key != "analysis"}
        for repeat in range(grid.repeats):
            seeded = settings | {"seed": int(_digest(physics, state_hash, repeat)[:12], 16)}
            key = _digest(seeded, state_hash, __version__)[:32]
            points.append(Point(key, labels | {"repeat": repeat}, seeded, state, subject))
    return points


def _digest(*parts: object) -> str:
    return hashlib.sha256(json.dumps(parts, sort_keys=True, default=str).encode()).hexdigest()


def _stored_state(name: str, folder: Path) -> tuple[State, str]:
    """The state in a file, and a hash of its amplitudes."""
    state = parse_state(name, folder)
    return state, _digest(state.factor.shape, hashlib.sha256(state.factor.tobytes()).hexdigest())


def _spelled_out(setup: Setup) -> dict[str, Any]:
    """The settings, with the content of a device's or a calibration's file for its name."""
    settings = given(setup.settings)
    if setup.settings.calibration is not None:
        # A table has no intervals, so the calibration's values are all that a point needs.
        values = check_noise(setup.noise).to_dict()
        settings["noise"] = {name: value for name, value in values.items() if value is not None}
        del settings["calibration"]
    if isinstance(setup.settings.device, str):
        settings["device"] = parse_device(setup.settings.device, setup.folder).to_dict()
    return settings


def evaluate(point: Point, threads: int | None = None) -> dict[str, object]:
    """The point's "values" and "warnings", or its "error"."""
    if point.version != __version__:
        return {
            "error": f"a worker has qubitdyne-qiskit {__version__}; install {point.version} there"
        }
    try:
        with single_threaded(), hidden_progress(), collecting_warnings() as messages:
            values = _measure(point.setup(threads))
    except Exception as error:  # whatever it is, the other points go on
        return {"error": explain(error) or repr(error)}
    return {"values": values, "warnings": list(dict.fromkeys(messages))}


def _measure(setup: Setup) -> Row:
    """The table's columns, which docs/studies.md defines."""
    setup.check()
    records = setup.run()
    state = setup.state
    analysis = setup.settings.analysis
    variance = analysis.vacuum_variance
    first = setup.protocols[0]
    cutoff = records[0].cutoff or state.cutoff
    seen = compute_preview(first, state, nearest_noise(setup.noise, first), cutoff)
    samples = [record.integrate(setup.filter, vacuum_variance=variance) for record in records]
    ideal = [ideal_distribution(p, state, vacuum_variance=variance) for p in setup.protocols]
    mean = samples[0].mean()
    values: Row = {
        "seed": setup.settings.seed,
        "rounds": first.rounds,
        "duration": seen.duration,
        "efficiency": None if np.isnan(seen.efficiency) else seen.efficiency,
        "max_excitation": seen.max_excitation,
        "photons_left": seen.photons_left,
        "mean": float(mean.real),
        "variance": float(samples[0].var()),
        "ks": max(map(ks_distance, samples, ideal)),
    }
    if np.iscomplexobj(mean):
        values["mean_imag"] = float(mean.imag)
    if analysis.exact:
        values["exact_ks"] = max(
            distribution(
                protocol,
                state,
                noise=setup.noise,
                cutoff=cutoff,
                filter=setup.filter,
                vacuum_variance=variance,
            ).ks_to_ideal()
            for protocol in setup.protocols
        )
    if analysis.tomography:
        fit = setup.reconstruct(records)
        values["fidelity"] = fit.fidelity(state)
        values["purity"] = fit.purity
        values["p_value"] = fit.goodness.p_value
    return values
