"""A whole measurement, described by plain settings."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from functools import lru_cache, partial
from pathlib import Path
from typing import Annotated, Any

import numpy as np
from pydantic import PrivateAttr, ValidationError

from .._support.files import PathLike
from .._support.text import read_toml
from .._support.versions import check_version
from ..model.checks import MAX_CUTOFF, check_choice, check_integer, warn
from ..model.round_models import Noise
from ..model.states import State
from ..protocols.couplings import Coupling
from ..protocols.filters import nearest_noise
from ..protocols.interface import PROTOCOLS, Protocol
from ..protocols.phase_estimation import PhaseEstimation
from ..protocols.swaps import Homodyne
from ..protocols.weights import FilterChoice
from ..pulse.devices import NO_PULSES_FOR_KICKS, Device
from ..pulse.presets import read_field
from ..pulse.solvers import SOLVERS
from ..records.record import Record
from .axes import MAX_POINTS, axis_values, flattened
from .notation import parse_device, parse_state
from .settings import (
    AnalysisTable,
    Count,
    CouplingTable,
    DesignTable,
    NoiseTable,
    ProtocolTable,
    Table,
    choice,
    explained,
    known_keys,
    unknown_key,
    whole,
)

FILE_VERSION = 1
_FIT_OPTIONS = {"detector", "efficiency", "rank", "cutoff"}
PAPER_ANGLE, PAPER_ROUNDS = 0.05 * np.pi, 200
_ESTIMATION_ROUNDS = {"nonadaptive": 100, "iterative": 5, "adaptive": 50}


class Experiment(Table):
    """A state, how to measure and analyse it, and what to sweep.

    The arguments are the keys of an experiment file, with a dictionary for each table. Read a file
    with `from_toml`; `qubitdyne init` writes one that explains every key.
    """

    version: int = FILE_VERSION
    state: str | None = None
    shots: Count = 1000
    seed: Annotated[int, whole(0, 2**128 - 1)] | None = None
    cutoff: Annotated[int, whole(2, MAX_CUTOFF)] | None = None
    backend: Annotated[str, choice(("trajectory", "aer"))] = "trajectory"
    protocol: ProtocolTable = ProtocolTable()
    coupling: CouplingTable = CouplingTable()
    design: DesignTable | None = None
    noise: NoiseTable = NoiseTable()
    device: str | dict[str, Any] | None = None
    solver: Annotated[str, choice(SOLVERS)] | None = None
    analysis: AnalysisTable = AnalysisTable()
    sweep: dict[str, Any] = {}  # noqa: RUF012 - pydantic copies it

    _folder: Path = PrivateAttr(Path())
    _axes: dict[str, list[Any]] = PrivateAttr({})
    _repeats: int = PrivateAttr(1)

    def __init__(self, /, **settings: Any) -> None:
        check_version("the file", "experiment", settings.get("version", FILE_VERSION), FILE_VERSION)
        try:
            super().__init__(**settings)
        except ValidationError as error:
            raise ValueError(explained(Experiment, error)) from None
        if self.sweep:
            self._read_sweep()

    @classmethod
    def from_toml(cls, path: PathLike) -> Experiment:
        """Read an experiment file. The files that it names are looked for beside it."""
        settings = read_toml(path)
        try:
            experiment = cls(**settings)
        except ValueError as error:
            raise ValueError(f"{path}: {error}") from None
        experiment._folder = Path(path).expanduser().resolve().parent
        return experiment

    def replace(self, changes: Mapping[str, Any]) -> Experiment:
        """A copy with some settings changed, by dotted name; `None` removes one."""
        kind = changes.get("protocol.kind")
        settings = (self if kind is None else self._as_kind(kind)).model_dump(exclude_defaults=True)
        for key, value in changes.items():
            table, _, name = key.partition(".")
            if not name:
                settings[key] = value
            elif isinstance(inner := settings.setdefault(table, {}), dict):
                settings[table] = {
                    k: v for k, v in (inner | {name: value}).items() if v is not None
                }
            elif table == "device":
                settings[table] = parse_device(inner, self._folder).to_dict() | {name: value}
            else:
                raise ValueError(unknown_key(key, known_keys(Experiment)))
        changed = Experiment(**{key: value for key, value in settings.items() if value is not None})
        changed._folder = self._folder
        return changed

    def _as_kind(self, kind: Any) -> Experiment:
        """With another kind of protocol, and without the settings that only the old one has."""
        kind = check_choice("protocol.kind", kind, PROTOCOLS)
        dropped = ["protocol.epsilon", "protocol.strategy", "protocol.rounds"]
        if kind == "phase_estimation":
            dropped = ["coupling", "design", "protocol.interaction", "protocol.trotter_steps"]
        elif kind == "photon_counting":
            dropped += ["protocol.theta", "protocol.angles"]
        return self if kind == self.protocol.kind else self.replace(dict.fromkeys(dropped))

    def _read_sweep(self) -> None:
        axes = dict(flattened(self.sweep))
        self._repeats = check_integer("sweep.repeats", axes.pop("repeats", 1), 1, MAX_POINTS)
        known = [key for key in known_keys(Experiment) if key not in ("sweep", "version")]
        for key, given in axes.items():
            if key not in known and not key.startswith("device."):
                raise ValueError(f"in [sweep], {unknown_key(key, [*known, 'repeats'])}")
            self._axes[key] = axis_values(key, given, partial(_as_read, key))
        if (points := self._repeats * math.prod(map(len, self._axes.values()))) > MAX_POINTS:
            raise ValueError(f"the sweep has {points:,} points, and the limit is {MAX_POINTS:,}")

    def build_state(self) -> State:
        if self.state is None:
            raise ValueError(
                'say what to measure, such as --state cat:2, or state = "cat:2" in a file'
            )
        return parse_state(self.state, self._folder)

    def build_noise(self) -> Noise | Device:
        """The noise; or the device, with the noise table's entries in place of its own."""
        given = self.noise.model_dump(exclude_none=True)
        if len(given.get("readout_error", ())) == 1:
            given["readout_error"] = given["readout_error"][0]
        if self.device is None:
            return Noise(**given)
        if timing := sorted(given.keys() & {"round_time", "qubit_time"}):
            raise ValueError(f"noise.{timing[0]} follows from the device's pulses; leave it out")
        return parse_device(self.device, self._folder).replace(**given)

    def _backend(self) -> Any:
        if self.solver is None:
            return self.backend
        from ..backends.pulse_backend import PulseBackend

        device = self.build_noise()
        if not isinstance(device, Device) or self.backend != "trajectory":
            raise ValueError("solver goes with a device and the trajectory backend; leave it out")
        return PulseBackend(device, self.solver)

    def build_coupling(self) -> Coupling:
        """The coupling; a `Design`, if the experiment asks for one."""
        table = self.coupling
        if self.design is not None:
            if given := sorted(table.model_dump(exclude_defaults=True)):
                raise ValueError(f"coupling.{given[0]} does not go with a design; leave one out")
            state = _Fingerprinted(self.build_state()) if self.design.max_photons is None else None
            return _designed(state, self.build_noise(), self.design)
        if table.angles is not None:
            _only(table, "coupling", "angles")
            return Coupling(table.angles)
        angle, step = PAPER_ANGLE if table.angle is None else table.angle, table.step or 0.0
        if table.photons_left is None:
            return Coupling.ramp(angle, step, table.rounds or PAPER_ROUNDS)
        _only(table, "coupling", "photons_left", "angle", "step")
        first_round = Homodyne(Coupling([angle]), **self._interaction())
        noise = nearest_noise(self.build_noise(), first_round)
        return Coupling.until_empty(
            angle, self.build_state(), table.photons_left, step=step, noise=noise
        )

    def build_filter(self) -> FilterChoice:
        """What to give as `filter`: its name, or the design's weights."""
        if self.analysis.filter != "designed":
            return self.analysis.filter
        weights = getattr(self.build_coupling(), "weights", None)
        if weights is None or self.protocol.kind != "homodyne":
            raise ValueError('the filter "designed" needs homodyne and a design for statistics')
        return weights

    def _interaction(self) -> dict[str, Any]:
        default = getattr(self.build_noise(), "interaction", "partial_swap")
        return {
            "interaction": self.protocol.interaction or default,
            "trotter_steps": self.protocol.trotter_steps,
        }

    def _estimation(self) -> dict[str, Any]:
        table = self.protocol
        _only(table, "protocol", "kind", "theta", "angles", "epsilon", "strategy", "rounds")
        if others := sorted(self.coupling.model_dump(exclude_defaults=True).keys() - {"rounds"}):
            raise ValueError(
                f"coupling.{others[0]} does not go with phase estimation; give epsilon"
            )
        if self.design is not None:
            raise ValueError("phase estimation has no coupling to design; leave the design out")
        strategy = table.strategy or "nonadaptive"
        epsilon = table.epsilon
        return {
            "epsilon": PhaseEstimation.suggest_epsilon(self.build_state())
            if epsilon is None
            else epsilon,
            "rounds": table.rounds or self.coupling.rounds or _ESTIMATION_ROUNDS[strategy],
            "strategy": strategy,
        }

    def build_protocols(self) -> list[Protocol]:
        """One protocol for each quadrature angle."""
        table = self.protocol
        kind = PROTOCOLS[table.kind]
        if kind is PhaseEstimation:
            options = self._estimation()
        else:
            angles = ("theta", "angles") if table.kind != "photon_counting" else ()
            _only(table, "protocol", "kind", "interaction", "trotter_steps", *angles)
            options = {"coupling": self.build_coupling(), **self._interaction()}
        if table.kind == "photon_counting":
            return [kind(**options)]
        if table.angles and table.theta is not None:
            raise ValueError("protocol.angles and protocol.theta both set the angles; keep one")
        evenly = np.linspace(0, np.pi, table.angles or 1, endpoint=False)
        return [kind(theta=theta, **options) for theta in table.theta or evenly]

    def _check_can_run(self) -> None:
        """Refuse now what `run`, or the analysis after it, would."""
        first, analysis = self.build_protocols()[0], self.analysis
        self._backend()
        if isinstance(first, PhaseEstimation) and self.device is not None:
            raise ValueError(NO_PULSES_FOR_KICKS)
        if self.backend == "aer" and isinstance(first, PhaseEstimation):
            from ..circuits.builder import assemble
            from ..circuits.feedback import check_portable

            check_portable(assemble(first, None, 2))
        if analysis.tomography and first.kind == "photon_counting":
            raise ValueError("photon counting has no phase, and so no tomography; leave one out")
        fitting = analysis.model_dump(exclude_defaults=True).keys() & _FIT_OPTIONS
        if fitting and not analysis.tomography:
            warn(f"analysis.{min(fitting)} has no effect without analysis.tomography = true")

    def run(self, *, progress: bool | None = None) -> list[Record]:
        """One record for each quadrature angle. The sweep, if there is one, is for `sweep`."""
        from ..running.run import run

        self._check_can_run()
        return run(
            self.build_protocols(),
            self.build_state(),
            self.shots,
            backend=self._backend(),
            noise=self.build_noise(),
            cutoff=self.cutoff,
            seed=self.seed,
            progress=progress,
        )

    def reconstruct(self, records: Sequence[Record]) -> Any:
        """`reconstruct`, with the options of the analysis table."""
        from ..analysis.tomography.fitting import reconstruct

        options = self.analysis.model_dump(include=_FIT_OPTIONS)
        return reconstruct(records, **options)


def _as_read(key: str, value: Any) -> Any:
    """A setting's value with its units taken off, and its type checked."""
    table, _, name = key.partition(".")
    value = value.item() if isinstance(value, np.generic) else value
    if table == "device" and name:
        return read_field(name, value)
    experiment = Experiment(**{table: {name: value} if name else value})
    read = getattr(getattr(experiment, table), name) if name else getattr(experiment, table)
    return read[0] if isinstance(read, tuple) and len(read) == 1 else read


class _Fingerprinted:
    """A state that equals another with the same amplitudes, to be a cache's key."""

    def __init__(self, state: State) -> None:
        self.state, self.key = state, (state.factor.shape, state.factor.tobytes())

    def __hash__(self) -> int:
        return hash(self.key)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, _Fingerprinted) and self.key == other.key


@lru_cache(maxsize=256)
def _designed(state: _Fingerprinted | None, noise: Noise | Device, table: DesignTable) -> Coupling:
    from ..analysis.design.designing import design

    return design(state and state.state, noise=noise, **table.model_dump())


def _only(table: Table, name: str, chosen: str, *compatible: str) -> None:
    given = table.model_dump(exclude_defaults=True)
    if others := sorted(given.keys() - {chosen, *compatible}):
        raise ValueError(f"{name}.{others[0]} does not go with this {name}.{chosen}; leave one out")
