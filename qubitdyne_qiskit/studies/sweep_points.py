"""One point of a sweep: all that decides its result, and how to compute it."""

from __future__ import annotations

import hashlib
import itertools
import json
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cache
from pathlib import Path
from typing import Any

import numpy as np

from .._support.progress import hidden_progress
from .._support.threads import single_threaded
from .._version import __version__
from ..analysis.exact_law import distribution
from ..analysis.ideal_law import ideal_distribution
from ..analysis.laws import ks_distance
from ..model.checks import collecting_warnings
from ..model.states import State
from ..protocols.filters import nearest_noise
from ..protocols.previews import compute_preview
from .experiment import Experiment
from .notation import names_file, parse_device, parse_state


class _Resolved(Experiment):
    """An experiment that needs no file, and so runs on any machine."""

    _state: State | None = None
    _threads: int | None = None

    def build_state(self) -> State:
        return self._state or super().build_state()

    def _backend(self) -> Any:
        from ..backends.trajectory import TrajectoryBackend

        backend = super()._backend()
        if backend == "aer":
            from qiskit_aer import AerSimulator

            return AerSimulator(
                method="statevector", fusion_enable=False, max_parallel_threads=self._threads or 0
            )
        backend = TrajectoryBackend() if backend == "trajectory" else backend
        backend.set_options(threads=self._threads)
        return backend


@dataclass(frozen=True)
class Point:
    """A job that can be sent to any machine.

    Attributes:
        key: A hash of everything that the result depends on.
        labels: The swept settings' values, and the repeat.
        settings: The experiment, with its device spelled out and its own seed.
        state: The state, if it came from a file.
    """

    key: str
    labels: dict[str, Any]
    settings: dict[str, Any]
    state: State | None
    version: str = __version__

    def experiment(self, threads: int | None = None) -> Experiment:
        experiment = _Resolved(**self.settings)
        experiment._state, experiment._threads = self.state, threads
        return experiment


def _digest(*parts: Any) -> str:
    return hashlib.sha256(json.dumps(parts, sort_keys=True, default=str).encode()).hexdigest()


def points_of(experiment: Experiment) -> Iterator[Point]:
    base, axes = experiment.replace({"sweep": None}), experiment._axes

    @cache
    def stored_state(text: str, folder: Path) -> tuple[State, str]:
        state = parse_state(text, folder)
        return state, _digest(
            state.factor.shape, hashlib.sha256(state.factor.tobytes()).hexdigest()
        )

    for values in itertools.product(*axes.values()):
        labels = dict(zip(axes, values, strict=True))
        # A whole device must be chosen before its fields are changed.
        varied = base.replace(dict(sorted(labels.items())))
        settings = varied.model_dump(exclude_defaults=True)
        if varied.state is None:
            varied.build_state()
        state, content = (
            stored_state(varied.state, varied._folder)
            if names_file(settings["state"])
            else (None, "")
        )
        if isinstance(varied.device, str):
            settings["device"] = parse_device(varied.device, varied._folder).to_dict()
        # Points that differ only in their analysis get the same shots, and compare in pairs.
        physics = {key: value for key, value in settings.items() if key != "analysis"}
        for repeat in range(experiment._repeats):
            own = settings | {"seed": int(_digest(physics, content, repeat)[:12], 16)}
            yield Point(
                _digest(own, content, __version__)[:32], labels | {"repeat": repeat}, own, state
            )


def evaluate(point: Point, threads: int | None = None) -> dict[str, Any]:
    """The point's "values" and "warnings", or its "error"."""
    if point.version != __version__:
        return {
            "error": f"a worker has qubitdyne-qiskit {__version__}; install {point.version} there"
        }
    try:
        with single_threaded(), hidden_progress(), collecting_warnings() as messages:
            values = _measure(point.experiment(threads))
    except Exception as error:  # whatever it is, the other points go on
        expected = isinstance(error, ValueError | TypeError | MemoryError | ImportError)
        return {"error": str(error) if expected else repr(error)}
    return {"values": values, "warnings": list(dict.fromkeys(messages))}


def _measure(experiment: Experiment) -> dict[str, Any]:
    analysis, chosen = experiment.analysis, experiment.build_filter()
    records = experiment.run()
    first, state, noise = records[0], experiment.build_state(), experiment.build_noise()
    scale: dict[str, Any] = {"vacuum_variance": analysis.vacuum_variance}
    samples = [record.integrate(chosen, **scale) for record in records]
    ideal = [ideal_distribution(record.protocol, state, **scale) for record in records]
    seen = compute_preview(
        first.protocol, state, nearest_noise(noise, first.protocol), first.cutoff or 2
    )
    values = {
        "seed": experiment.seed,
        "rounds": first.rounds,
        "duration": seen.duration,
        "efficiency": None if np.isnan(seen.efficiency) else seen.efficiency,
        "max_excitation": seen.max_excitation,
        "photons_left": seen.photons_left,
        "mean": float(samples[0].mean().real),
        "variance": float(samples[0].var()),
        "ks": max(map(ks_distance, samples, ideal)),
    }
    if np.iscomplexobj(samples[0]):
        values["mean_imag"] = float(samples[0].mean().imag)
    if analysis.exact:
        laws = (
            distribution(r.protocol, state, noise=noise, cutoff=r.cutoff, filter=chosen, **scale)
            for r in records
        )
        values["exact_ks"] = max(law.ks_to_ideal() for law in laws)
    if analysis.tomography:
        fit = experiment.reconstruct(records)
        values |= {
            "fidelity": fit.fidelity(state),
            "purity": fit.purity,
            "p_value": fit.goodness.p_value,
        }
    return values


def rough_seconds(point: Point) -> float:
    """On one core of an ordinary machine, to within a factor of a few."""
    experiment = point.experiment()
    try:
        with collecting_warnings():
            levels = experiment.cutoff or experiment.build_state().cutoff
            designed = experiment.design is not None
            plain = (
                experiment.replace({"design": None, "coupling.rounds": 80})
                if designed
                else experiment
            )
            plain = Point("", {}, plain.model_dump(exclude_defaults=True), point.state).experiment()
            protocols = plain.build_protocols()
    except (ValueError, TypeError):
        return 0.0
    first, analysis = protocols[0], experiment.analysis
    dense = (
        getattr(first, "interaction", "") not in ("partial_swap", "sideband") or experiment.device
    )
    a_round = 1.2e-6 if experiment.backend == "aer" else 1.5e-8 if dense else 2e-9
    a_protocol = 0.025 + first.rounds * (
        1e-4 + experiment.shots * levels * a_round + 3e-5 * levels * analysis.exact
    )
    solving = 2 * len(set(first.outline())) * bool(experiment.device)
    once = (solving * len(protocols) + 0.2 * levels * designed) * (not point.labels["repeat"])
    return (
        len(protocols) * a_protocol + once + analysis.tomography * (0.1 + 0.1 * (levels / 16) ** 4)
    )
