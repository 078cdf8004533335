"""From an experiment's settings to the objects that `run` takes, each made once."""

from __future__ import annotations

import dataclasses
import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property, lru_cache
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from .._support.messages import about, verbatim
from ..model.checks import collecting_warnings, warn
from ..model.joint_states import JointState
from ..model.round_models import Noise, NoiseEstimate, NoiseLike, RoundModel, check_noise
from ..model.states import State
from ..protocols.aimed import Aimed, AimedDesign, read_design
from ..protocols.couplings import Coupling
from ..protocols.filters import check_filter, nearest_noise
from ..protocols.interface import PHOTON_NUMBER, PROTOCOLS, QUADRATURE, Protocol
from ..protocols.joint import Joint, every_combination
from ..protocols.phase_rules import suggest_epsilon
from ..protocols.swaps import Homodyne
from ..protocols.weights import FilterChoice
from .changes import kind_of, overridden, settings_taken
from .notation import (
    names_several,
    parse_device,
    parse_joint_state,
    parse_state,
    state_files,
)
from .settings import AimTable, DesignTable, Settings, given

if TYPE_CHECKING:
    from qiskit.providers import BackendV2

    from ..analysis.calibration.result import Calibration
    from ..analysis.design.designing import Design
    from ..analysis.tomography.joint_reconstruction import JointReconstruction
    from ..analysis.tomography.reconstruction import Reconstruction
    from ..records.joint_record import JointRecord
    from ..records.record import Record
    from ..records.shots import RecordList

PAPER_ANGLE = 0.05 * np.pi
PAPER_ROUNDS = 200
_ESTIMATION_ROUNDS = {"nonadaptive": 100, "iterative": 5, "adaptive": 50}
_FIT_OPTIONS = {"detector", "efficiency", "rank", "cutoff"}
_NO_STATE = 'say what to measure, such as --state cat:2, or state = "cat:2" in a file'
_NO_JOINT_STATE = 'say what to measure, such as --state "fock:1 x fock:0"'


@dataclass(frozen=True)
class ExperimentSetup:
    """An experiment's cavities, and what they share: the state, the run and the fit.

    One cavity is a list of one. Only `state`, `noise`, `cutoff` and `protocols` differ, since they
    are what `run` takes: for one cavity its own objects, and for several a `Joint` or a list.

    Attributes:
        settings: What to make them from.
        folder: Where the files that the settings name are looked for.
        loaded_state: The state, if its files have been read already.
        threads: How many the backend may use; `None` for all.
        loaded_design: The aimed protocols, if their files have been read already.
    """

    settings: Settings
    folder: Path = Path()
    loaded_state: State | JointState | None = None
    threads: int | None = None
    loaded_design: AimedDesign | None = None

    @cached_property
    def is_joint(self) -> bool:
        """Whether the state, or a key that only several cavities have, says that there are."""
        settings = self.settings
        return bool(names_several(settings.state or "") or given(settings.joint) or settings.cavity)

    @property
    def state_files(self) -> list[Path]:
        """The files that the state is read from."""
        settings = self.settings
        return state_files(settings.state or "", self.folder, settings.joint.interferometer)

    @property
    def files(self) -> list[Path]:
        """The files that it reads."""
        of_noise = [path for cavity in self.cavities for path in cavity.noise_files]
        return self.state_files + self.aim_files + of_noise

    @property
    def aim_files(self) -> list[Path]:
        """The files that an aimed design, or its target, is read from."""
        table = self.settings.aim or AimTable()
        saved = [self.folder / Path(table.file).expanduser()] if table.file else []
        return saved + state_files(table.target or "", self.folder, None)

    @property
    def is_aimed(self) -> bool:
        return kind_of(self.settings) == Aimed.kind

    @property
    def is_designed(self) -> bool:
        """Whether finding its protocols may take a search."""
        return self.is_aimed or any(cavity.settings.design is not None for cavity in self.cavities)

    @cached_property
    def aimed(self) -> AimedDesign:
        """The saved design, or the one that [aim] describes."""
        return self.loaded_design or _aimed(self.only_cavity)

    @cached_property
    def state(self) -> State | JointState:
        text, table = self.settings.state, self.settings.joint
        if self.loaded_state is not None:
            return self.loaded_state
        if text is None:
            raise ValueError(verbatim(_NO_JOINT_STATE if self.is_joint else _NO_STATE))
        if self.is_joint:
            return parse_joint_state(text, self.folder, table.interferometer, table.levels)
        return parse_state(text, self.folder)

    @property
    def cavity_states(self) -> tuple[State, ...]:
        """Each cavity's reduced state."""
        return self.state.cavities if isinstance(self.state, JointState) else (self.state,)

    @cached_property
    def cavities(self) -> list[CavitySetup]:
        """Each has the experiment's settings, changed by its own [cavity.K]."""
        each = self._settings_of_cavities() if self.is_joint else [self.settings]
        return [CavitySetup(own, self, number) for number, own in enumerate(each)]

    @property
    def only_cavity(self) -> CavitySetup:
        """For work that takes one."""
        if self.is_joint:
            raise ValueError(
                "this takes one cavity, and the experiment has several; give one's state"
            )
        return self.cavities[0]

    @property
    def noise(self) -> NoiseLike | list[NoiseLike]:
        noises = [cavity.noise for cavity in self.cavities]
        return noises if self.is_joint else noises[0]

    @property
    def cutoff(self) -> int | list[int | None] | None:
        cutoffs = [cavity.settings.cutoff for cavity in self.cavities]
        return cutoffs if self.is_joint else cutoffs[0]

    @property
    def count(self) -> int:
        """How many settings there are, found without designing any coupling. Aiming decides it."""
        if self.is_aimed:
            return len(self.aimed)
        return math.prod(len(cavity.thetas) for cavity in self.cavities)

    @cached_property
    def protocols(self) -> list[Protocol] | list[Joint]:
        """Every combination of the cavities' angles; the last cavity's varies fastest."""
        choices = [cavity.protocols for cavity in self.cavities]
        shared = self.settings.joint.shared_ancilla
        return every_combination(choices, shared) if self.is_joint else choices[0]

    @property
    def filter(self) -> FilterChoice:
        if self.settings.analysis.filter != "designed":
            return self.settings.analysis.filter
        if self.is_joint:
            raise ValueError(verbatim('the filter "designed" is for one cavity; choose another'))
        return self.cavities[0].filter

    def with_calibrations_spelled_out(self) -> dict[str, Any]:
        """The settings that were given, with the values of any calibration for its file's name."""
        settings = given(self.settings)
        if all(cavity.settings.calibration is None for cavity in self.cavities):
            return settings
        settings = {key: settings[key] for key in settings if key not in ("calibration", "noise")}
        noises = [check_noise(cavity.noise).to_dict() for cavity in self.cavities]
        noises = [{name: own[name] for name in own if own[name] is not None} for own in noises]
        if not self.is_joint:
            return settings | {"noise": noises[0]}
        own = settings.get("cavity", {})
        table = {key: own[key] for key in own if not key.endswith(".calibration")}
        for number, noise in enumerate(noises):
            table |= {f"{number}.noise.{name}": value for name, value in noise.items()}
        return settings | {"cavity": table}

    def check(self) -> None:
        """Refuse now what `run`, or the analysis after it, would."""
        _ = self.protocols, self.filter
        for cavity in self.cavities:
            cavity.check()
        analysis = self.settings.analysis
        if self.is_joint and (analysis.detector != "exact" or analysis.efficiency is not None):
            raise ValueError("several cavities are fitted with the exact detector only")
        if self.is_joint and analysis.tomography and len(self.cavities) != 2:
            raise ValueError("tomography takes one cavity or two; leave out analysis.tomography")

    def run(self, progress: bool | None = None) -> RecordList[Record] | RecordList[JointRecord]:
        from ..simulation.run import run

        protocols: Any = self.protocols  # the state, the noise and the cutoff are of their kind
        return run(
            protocols,
            self.state,
            self.settings.shots,
            backend=self.cavities[0].backend,
            noise=self.noise,
            cutoff=self.cutoff,
            seed=self.settings.seed,
            progress=progress,
        )

    def reconstruct(
        self, records: Sequence[Record] | Sequence[JointRecord]
    ) -> Reconstruction | JointReconstruction:
        from ..analysis.tomography.reconstruct import reconstruct

        taken = {"rank", "cutoff"} if self.is_joint else _FIT_OPTIONS
        options = self.settings.analysis.model_dump(include=taken)
        # A record keeps a calibration's values, but not its errors.
        if self.is_joint or self.settings.calibration is not None:
            options["noise"] = self.noise
        return reconstruct(records, **options)

    def _settings_of_cavities(self) -> list[Settings]:
        if self.settings.device is not None or self.settings.solver is not None:
            raise ValueError("pulses are simulated for one cavity only; leave the device out")
        changes: list[dict[str, object]] = [{} for _ in self.cavity_states]
        for key, value in self.settings.cavity.items():
            number, _, name = key.partition(".")
            if int(number) >= len(changes):
                raise ValueError(
                    f"there is no cavity.{number}: the state has {len(changes)}, counted from 0"
                )
            changes[int(number)][name] = value
        shared = dict.fromkeys(f"analysis.{name}" for name in ("tomography", "rank", "cutoff"))
        with collecting_warnings():  # slips of units had their warning when the keys were read
            return [overridden(self.settings, shared | own) for own in changes]


@dataclass(frozen=True)
class CavitySetup:
    """One cavity's noise, protocols and backend.

    Attributes:
        settings: Its own.
        experiment: The whole, which has the state and reads it only if that is needed.
        number: Its place among the cavities.
    """

    settings: Settings
    experiment: ExperimentSetup
    number: int

    @property
    def state(self) -> State:
        return self.experiment.cavity_states[self.number]

    @property
    def noise_files(self) -> list[Path]:
        """The files that its noise is read from."""
        names = (self.settings.calibration, self.settings.device)
        folder = self.experiment.folder
        paths = [folder / Path(name).expanduser() for name in names if isinstance(name, str)]
        return [path for path in paths if path.suffix]

    @cached_property
    def calibration(self) -> Calibration | None:
        if self.settings.calibration is None:
            return None
        if self.settings.device is not None:
            raise ValueError("calibration and device both describe the detector; keep one")
        return _read_calibration(
            self.experiment.folder / Path(self.settings.calibration).expanduser()
        )

    @property
    def doubts(self) -> list[str]:
        """Those of its calibration, which a noise made of that one's values does not carry."""
        if self.calibration is None:
            return []
        name = Path(self.settings.calibration or "").name
        return [f"the calibration in {name} is in doubt: {d}" for d in self.calibration.doubts]

    @cached_property
    def noise(self) -> NoiseLike:
        """The [noise] table, over a device or a calibration if the settings name one."""
        entries = {
            name: value[0] if np.shape(value) == (1,) else value  # where a pair was not given
            for name, value in given(self.settings.noise).items()
        }
        if self.calibration is not None:
            return _amended(self.calibration, entries)
        device = self.settings.device
        model = Noise() if device is None else parse_device(device, self.experiment.folder)
        if foreign := entries.keys() - {field.name for field in dataclasses.fields(model)}:
            raise ValueError(f"noise.{min(foreign)} follows from the device's pulses; leave it out")
        with collecting_warnings():  # slips had their warning when the table was read
            return model.replace(**entries)

    @cached_property
    def design(self) -> Design | None:
        table = self.settings.design
        if table is None:
            return None
        if others := given(self.settings.coupling):
            raise ValueError(f"coupling.{min(others)} does not go with a design; leave one out")
        state = self.state if table.max_photons is None else None
        amplitudes = None if state is None else (state.factor.shape, state.factor.tobytes())
        reset = self.settings.protocol.reset
        return _designed(_DesignRequest(state, amplitudes, check_noise(self.noise), table, reset))

    @cached_property
    def coupling(self) -> Coupling:
        table = self.settings.coupling
        if self.experiment.is_aimed:
            raise ValueError("aimed protocols have no one coupling; use build_protocols")
        if self.design is not None:
            return self.design
        if table.angles is not None:
            self._refuse_coupling_keys("angles")
            return Coupling(table.angles)
        angle = PAPER_ANGLE if table.angle is None else table.angle
        step = table.step or 0.0
        if table.photons_left is None:
            return Coupling.ramp(angle, step, table.rounds or PAPER_ROUNDS)
        self._refuse_coupling_keys("photons_left", "angle", "step")
        # A device's round takes as long as its pulses do, and that decides the loss.
        steps = self.settings.protocol.trotter_steps
        one_round = Homodyne(Coupling([angle]), interaction=self._interaction, trotter_steps=steps)
        noise = nearest_noise(self.noise, one_round)
        return Coupling.until_empty(angle, self.state, table.photons_left, step=step, noise=noise)

    @cached_property
    def thetas(self) -> list[float]:
        """The quadrature angles: those listed, or some spread evenly over π."""
        table = self.settings.protocol
        if table.angles and table.theta is not None:
            raise ValueError("protocol.angles and protocol.theta both set the angles; keep one")
        evenly = np.linspace(0, np.pi, table.angles or 1, endpoint=False)
        return list(table.theta or evenly.tolist())

    @cached_property
    def protocols(self) -> list[Protocol]:
        """One for each angle. The class's own fields say which settings it takes."""
        if self.experiment.is_aimed:
            return list(self.experiment.aimed)
        table = self.settings.protocol
        taken = self.check_keys()
        options = table.model_dump(exclude_defaults=True, exclude={"kind", "theta", "angles"})
        if "coupling" in taken:
            options["coupling"] = self.coupling
        else:
            options = self._without_coupling(taken) | options
        if "interaction" in taken:
            options["interaction"] = self._interaction
        angles: list[dict[str, Any]] = [{"theta": theta} for theta in self.thetas]
        make = PROTOCOLS[table.kind]
        return [make(**options, **each) for each in (angles if "theta" in taken else [{}])]

    def check_keys(self) -> set[str]:
        """The keys of [protocol] that its kind takes, once no other is given."""
        kind = kind_of(self.settings)
        taken = settings_taken(kind)
        unused = [f"protocol.{name}" for name in given(self.settings.protocol).keys() - taken]
        if self.settings.aim is not None and kind != Aimed.kind:
            unused.append("[aim]")
        if unused:
            raise ValueError(f"{min(unused)} does not go with {self._kind_name}; leave one out")
        return taken

    @cached_property
    def filter(self) -> FilterChoice:
        """Its name, or the design's weights."""
        if self.settings.analysis.filter != "designed":
            return self.settings.analysis.filter
        weights = None if self.design is None else self.design.weights
        if weights is None or PROTOCOLS[self.settings.protocol.kind].measures != QUADRATURE:
            raise ValueError('filter "designed" needs homodyne and a design for statistics')
        return weights

    @cached_property
    def backend(self) -> BackendV2:
        from ..simulation.backends.trajectory import TrajectoryBackend
        from ..simulation.runners import default_aer

        threads = self.experiment.threads
        if self.settings.solver is None:
            on_aer = self.settings.backend == "aer"
            return default_aer(threads) if on_aer else TrajectoryBackend(threads=threads)
        if self.settings.device is None or self.settings.backend != "trajectory":
            raise ValueError(
                about("solver", "goes with a device and the trajectory backend; leave it out")
            )
        from ..pulse.device import check_device
        from ..simulation.backends.pulse_backend import PulseBackend

        return PulseBackend(check_device(self.noise), self.settings.solver, threads=threads)

    def check(self) -> None:
        """Refuse now what `run`, or the analysis after it, would."""
        first = self.protocols[0]
        analysis = self.settings.analysis
        nearest_noise(self.noise, first)  # a device refuses what it cannot play
        check_filter(first, self.filter, self.noise, analysis.vacuum_variance)
        if self.settings.solver is not None:
            _ = self.backend
        if self.settings.backend == "aer" and first.settings() is None:
            from ..circuits.building import assemble
            from ..circuits.gates.adaptive_phase import check_portable

            check_portable(assemble(first, None, 2))
        if analysis.tomography and first.measures == PHOTON_NUMBER:
            raise ValueError(f"{first.name} has no phase, and so no tomography; leave one out")
        fitting = given(analysis).keys() & _FIT_OPTIONS
        if fitting and not analysis.tomography:
            warn(f"analysis.{min(fitting)} has no effect without analysis.tomography = true")

    @property
    def _kind_name(self) -> str:
        return kind_of(self.settings).replace("_", " ").replace(Aimed.kind, "aimed rounds")

    @property
    def _interaction(self) -> str:
        return self.settings.protocol.interaction or check_noise(self.noise).interaction

    def _without_coupling(self, taken: set[str]) -> dict[str, Any]:
        """Defaults for a protocol such as phase estimation; of [coupling] it takes `rounds`."""
        table = self.settings.protocol
        if others := given(self.settings.coupling).keys() - {"rounds"}:
            advice = "give epsilon" if "epsilon" in taken else "leave it out"
            raise ValueError(f"coupling.{min(others)} does not go with {self._kind_name}; {advice}")
        if self.settings.design is not None:
            raise ValueError(f"{self._kind_name} has no coupling to design; leave the design out")
        defaults: dict[str, Any] = {}
        if "strategy" in taken:
            defaults["rounds"] = _ESTIMATION_ROUNDS[table.strategy or "nonadaptive"]
        if self.settings.coupling.rounds:
            defaults["rounds"] = self.settings.coupling.rounds
        if "epsilon" in taken and table.epsilon is None:
            defaults["epsilon"] = suggest_epsilon(self.state)
        return defaults

    def _refuse_coupling_keys(self, chosen: str, *compatible: str) -> None:
        if others := given(self.settings.coupling).keys() - {chosen, *compatible}:
            raise ValueError(
                f"coupling.{min(others)} does not go with coupling.{chosen}; leave one out"
            )


@dataclass(frozen=True)
class _DesignRequest:
    """A cache's key. States are equal here if their amplitudes are."""

    state: State | None = field(compare=False)
    amplitudes: tuple[tuple[int, ...], bytes] | None
    model: RoundModel
    table: DesignTable
    reset: str


@lru_cache(maxsize=256)
def _designed(request: _DesignRequest) -> Design:
    """A sweep's repeats, and its points that differ only in shots, share one design."""
    from ..analysis.design.designing import design

    return design(
        request.state, noise=request.model, reset=request.reset, **request.table.model_dump()
    )


def _aimed(setup: CavitySetup) -> AimedDesign:
    """Of [coupling] it takes `rounds`, so that the option --rounds means what it says."""
    settings = setup.settings
    setup.check_keys()
    options = given(settings.aim or AimTable())
    coupling = given(settings.coupling)
    others = [f"coupling.{name}" for name in coupling if name != "rounds" or name in options]
    if unused := others + ["[design]"] * (settings.design is not None):
        raise ValueError(f"{min(unused)} does not go with aimed rounds; leave one out")
    options |= coupling | settings.protocol.model_dump(exclude_defaults=True, exclude={"kind"})
    if options.pop("file", None) is not None:
        design = read_design(setup.experiment.aim_files[0])
        saved = {name: getattr(design[0], name) for name in ("interaction", "reset", "rounds")}
        if changed := [name for name in options if options[name] != saved.get(name)]:
            raise ValueError(f"a saved design has its own {min(changed)}; leave that out")
        return design

    from ..analysis.aiming.aim import aim

    name = options.pop("target", None)
    target = setup.state if name is None else parse_state(name, setup.experiment.folder)
    return aim(target, noise=setup.noise, **options)


def _read_calibration(path: Path) -> Calibration:
    from ..analysis.calibration.result import read_calibration  # slow to import

    try:
        return read_calibration(path)
    except ValueError as error:
        raise ValueError(
            verbatim(f"no calibration, as qubitdyne calibrate writes it: {error}")
        ) from None


def _amended(calibration: Calibration, entries: Mapping[str, object]) -> NoiseEstimate:
    """The calibration, with these values in place of its own."""
    if measured := [f"noise.{name}" for name in entries if name in calibration.values]:
        warn(f"{', '.join(measured)} replaces what the calibration measured, and is taken as exact")
    return _AmendedCalibration(calibration, entries) if entries else calibration


class _AmendedCalibration(NoiseEstimate):
    """The replaced values have no error, and the others keep theirs."""

    def __init__(self, calibration: NoiseEstimate, entries: Mapping[str, object]) -> None:
        self._calibration = calibration
        self._entries = entries
        self.doubts = calibration.doubts
        self.noise = self._replaced_in(calibration.noise)

    @property
    def misfit(self) -> float:
        return self._calibration.misfit

    @property
    def directions(self) -> int:
        return self._calibration.directions

    def displaced(self, steps: np.ndarray) -> Noise:
        return self._replaced_in(self._calibration.displaced(steps))

    def for_displacements(self) -> NoiseEstimate:
        return _AmendedCalibration(self._calibration.for_displacements(), self._entries)

    def _replaced_in(self, noise: Noise) -> Noise:
        with collecting_warnings():
            return noise.replace(**self._entries)

    def __repr__(self) -> str:
        return f"<A calibration with {', '.join(self._entries)} replaced: {self.noise!r}>"
