"""One point of a sweep: all that decides its result, and how to compute it."""

from __future__ import annotations

import hashlib
import json
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from .._support.failures import explain
from .._support.progress import hidden_progress
from .._support.threads import single_threaded
from .._version import __version__
from ..model.checks import collecting_warnings
from ..model.joint_states import JointState
from ..model.states import State
from .axes import read_grid
from .experiment import Experiment, any_setup_of
from .joint_setups import JointSetup, setup_for
from .notation import parse_device
from .settings import Settings, given
from .setups import Setup
from .sweep_results import Row
from .sweep_rows import row_of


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
    state: State | JointState | None
    subject: str
    version: str = __version__

    def setup(self, threads: int | None = None) -> Setup | JointSetup:
        with collecting_warnings():  # slips of units had their warning when the sweep was read
            settings = Settings(**self.settings)
        return setup_for(settings, Path(), self.state, threads)


def points_of(experiment: Experiment) -> list[Point]:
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


def _hash_of(state: State | JointState) -> str:
    return _digest(state.factor.shape, hashlib.sha256(state.factor.tobytes()).hexdigest())


def _spelled_out(setup: Setup | JointSetup) -> dict[str, Any]:
    """The settings, with the content of a device's or a calibration's file for its name."""
    settings = given(setup.settings)
    if any(cavity.settings.calibration is not None for cavity in setup.cavities):
        # A table has no intervals, so a calibration's values are all that a point needs.
        settings.pop("calibration", None)
        settings.pop("noise", None)
        settings |= setup.noise_as_settings()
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
            values = row_of(point.setup(threads))
    except Exception as error:  # whatever it is, the other points go on
        return {"error": explain(error) or repr(error)}
    return {"values": values, "warnings": list(dict.fromkeys(messages))}
