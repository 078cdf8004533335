"""What QUA and LabOne Q programs have in common.

`make_plan` checks what was asked for, `ProgramPlan.schedule` lays it out in time for a controller,
and a `ControllerProgram` saves the vendor's objects beside a manifest.
"""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import TypeAlias

import numpy as np

from ..._support.files import PathLike
from ..._support.progress import progress_bar
from ...circuits.building import assemble
from ...model.checks import check_shots, shown, warn
from ...model.states import State, StateLike, as_state, coherent, mean_amplitude, truncated_factor
from ...protocols.interface import Protocol, check_protocol
from ...protocols.state_groups import probe_places, state_groups
from ...protocols.weights import FilterChoice
from ...pulse.device import Device
from ..controller_results import READOUTS_SPAN
from ..export_folders import README, check_folder, write_folder
from ..exported_settings import CavitySetting, ProtocolsLike, checked_cutoff, with_filters
from ..heralds import after_a_herald
from ..manifest import MANIFEST, ControllerOutput, Manifest, setting_names
from ..sequence import Apply, PlayedSequence, SequenceRound, sequence_of
from .laboratory import Operations, Steps, Wiring, check_steps, check_time
from .pulse_libraries import (
    NANOSECOND,
    Call,
    Controller,
    DevicePulses,
    LibraryEvent,
    NamedPulses,
    PulseLibrary,
    rounded_up,
)
from .scheduler import Scheduler, WaveformMemory
from .schedules import ControllerSchedule, ReadoutWindow, Shot, Stage

_README = """\
Qubitdyne detection: one program for {target}, written by qubitdyne-qiskit.
It has not been played on an instrument. Look at its outputs before you connect a device.

manifest.json            the protocols, the states and the noise; keep it to read the results
{files}
setting-K-weights.csv    J = offset + sum of weight * (1 - 2 * bit); the offset is in the manifest

Each shot plays every setting in turn. Bit 0 is the qubit's ground state.

{saving} Then:

    qubitdyne ingest THIS_FOLDER FILE
"""


PreparationChoice: TypeAlias = bool | Steps | Callable[..., object]

MAX_ROUNDS_IN_ALL = 200_000
_SWAPS = ("partial_swap", "sideband", "trotter_swap")
_OUR_LINES = ("qubit", "ef", "cavity", "sideband", "flux")
_LIFETIMES_WAITED = 5
_UNKNOWN_LIFETIME = 1e-3
_SHORTEST_WAIT = 64
_TRIAL_HEADROOM = 0.8


@dataclass(frozen=True)
class CavityPreparation:
    """How each shot starts: with a displacement of ours, or with the user's steps or code.

    Attributes:
        alphas: The coherent state that we prepare for each setting; 0 if we prepare none.
        steps: The user's preparation, if it is given by names.
        macro: The user's preparation, if it is code.
        macro_time: The seconds that it takes, if they were stated.
        is_whole: Whether the program prepares every setting's state.
        probes: The settings that are probes beside a measurement. They always get a displacement.
    """

    alphas: tuple[complex, ...]
    steps: Steps = ()
    macro: Callable[..., object] | None = None
    macro_time: float | None = None
    is_whole: bool = True
    probes: tuple[int, ...] = ()

    @property
    def has_known_length(self) -> bool:
        return self.macro is None or self.macro_time is not None

    def macro_length(self, grid: int) -> int:
        """In nanoseconds, on the controller's grid."""
        return rounded_up((self.macro_time or 0.0) / NANOSECOND, grid)

    def plays_macro(self, setting: int) -> bool:
        return self.macro is not None and setting not in self.probes

    def events(
        self, setting: int, library: PulseLibrary, controller: Controller
    ) -> list[LibraryEvent]:
        """What is played for this setting, after any macro."""
        measured = (alpha for k, alpha in enumerate(self.alphas) if k not in self.probes)
        if setting not in self.probes and not any(measured):
            return [Call(step) for step in self.steps]
        # The vacuum gets the pulse too, with no amplitude to speak of, and so fits the same loop.
        return list(library.displacement(self.alphas[setting] or 1e-10, controller))


@dataclass(frozen=True)
class ProgramPlan:
    """The arguments that `to_qua` and `to_laboneq` share.

    Attributes:
        protocols: As they will be played.
        states: One for each, or `None` where it is not known.
        sequences: Their played sequences.
        wait: Seconds between shots.
    """

    protocols: tuple[Protocol, ...]
    states: tuple[State | None, ...]
    sequences: tuple[PlayedSequence, ...]
    library: PulseLibrary
    wiring: Wiring
    shots: int
    preparation: CavityPreparation
    herald: bool
    save_iq: bool
    wait: float

    @property
    def framed_lines(self) -> tuple[str, ...]:
        """The drives whose phases are followed."""
        return tuple(line for line in self.library.lines if line != "flux")

    @property
    def named(self) -> list[tuple[str, str]]:
        """The line and the name of each of the laboratory's operations that may be played."""
        steps = [*self.library.named_steps, *self.preparation.steps, *self.wiring.reset]
        return list(dict.fromkeys(pair for step in steps for pair in step.items()))

    @property
    def lines(self) -> tuple[str, ...]:
        """Every drive that is played."""
        lines = [*self.library.lines, *(line for line, _ in self.named)]
        return tuple(line for line in dict.fromkeys(lines) if line != "readout")

    def schedule(self, controller: Controller) -> ControllerSchedule:
        frames = self.library.frames(controller)
        if "flux" in self.library.lines and (carrier := controller.frequency_of("flux")):
            raise ValueError(
                f"the flux line has an oscillator at {carrier / 1e6:.6g} MHz, which would modulate "
                'its pulses; take that away, or for a parametric swap call it the "sideband" line'
            )
        if not self.preparation.has_known_length and frames.follow_the_clock:
            raise ValueError(
                "the interaction's phase depends on how long the preparation takes, since the "
                "lines' frequencies beat; give prepare_time, or prepare by named steps"
            )
        waveforms = WaveformMemory()
        wait = rounded_up(max(self.wait / NANOSECOND, _SHORTEST_WAIT), controller.grid)
        known: dict[object, Sequence[LibraryEvent]] = {}

        def new_scheduler() -> Scheduler:
            return Scheduler(self.framed_lines, controller, frames, self.wiring.reset, waveforms)

        def stage(
            scheduler: Scheduler, played: SequenceRound, model: ReadoutWindow | None
        ) -> Stage:
            key = (*((step.name, step.parameters) for step in _gates(played)), played.reset)
            if key not in known:
                known[key] = self.library.round(played, controller)
            # After a 1, the cavity's phase is nothing to a count, or to a herald that drops the
            # shot. So these can answer a bit as the rounds that need the phase do.
            scheduler.model = None if played.rotated else model
            return scheduler.round(known[key])

        rounds = [played for sequence in self.sequences for played in sequence.rounds]
        model = None
        if controller.has_one_answer:
            if len({played.reset for played in rounds}) > 1:
                raise ValueError(
                    f"{controller.name} answers every bit of an experiment in one way, and these "
                    "settings have both kinds of reset; make a program for each kind"
                )
            model = stage(new_scheduler(), max(rounds, key=lambda each: each.rotated), None).window

        shots = []
        with progress_bar("Placing pulses", len(rounds)) as advance:
            for setting, sequence in enumerate(self.sequences):
                scheduler = new_scheduler()
                events = self.preparation.events(setting, self.library, controller)
                plays_macro = self.preparation.plays_macro(setting)
                elapsed = self.preparation.macro_length(controller.grid) if plays_macro else 0
                preparation = scheduler.preparation(events, elapsed)
                only_readout = replace(sequence.rounds[0], before=())
                herald = stage(scheduler, only_readout, model) if self.herald else None
                stages = []
                for played in sequence.rounds:
                    stages.append(stage(scheduler, played, model))
                    advance(1)
                ending = scheduler.ending(wait)
                shots.append(Shot(preparation, herald, tuple(stages), ending, plays_macro))
        drift = new_scheduler().drift()
        return ControllerSchedule(tuple(shots), waveforms.stored, drift).normalised()

    def gains(self, schedule: ControllerSchedule, trial_range: float | None) -> dict[str, complex]:
        """Each line's gain with its phase. On trial wiring, a missing one fills `trial_range`."""
        peaks: dict[str, float] = {}
        for waveform in schedule.waveforms.values():
            peak = float(abs(waveform.samples).max())
            peaks[waveform.line] = max(peaks.get(waveform.line, 0.0), peak)
        if trial_range is None and (missing := sorted(set(peaks) - set(self.wiring.gains))):
            raise ValueError(
                f"a device's pulses are in hertz, and the wiring has no gain for the "
                f"{', '.join(missing)} line; give gains={{{missing[0]!r}: ...}}"
            )
        gains = {}
        for line, peak in peaks.items():
            gain = self.wiring.gains.get(line) or peak / (_TRIAL_HEADROOM * (trial_range or 1))
            gains[line] = gain * np.exp(1j * self.wiring.phases.get(line, 0.0))
        return gains

    def manifest(
        self,
        schedule: ControllerSchedule,
        controller: Controller,
        output: ControllerOutput,
        shots: int,
        is_trial: bool,
    ) -> Manifest:
        """With each round's true length. It warns as `export` does, of the model that is stored."""
        cavity_settings = []
        settings = []
        for number, name in enumerate(setting_names(len(self.protocols))):
            shot = schedule.shots[number]
            round_time = round(shot.duration / shot.round_count * NANOSECOND, 15)
            noise = self.library.noise(self.sequences[number].rounds[0], round_time, controller)
            notes = {
                "duration": round(shot.duration * NANOSECOND, 15),
                READOUTS_SPAN: round(shot.readouts_span * NANOSECOND, 15),
                "round_time": round_time,
                "latency": round(controller.latency * NANOSECOND, 15),
            }
            kept = after_a_herald(noise) if self.herald else noise
            own = CavitySetting(self.protocols[number], self.states[number], kept)
            cavity_settings.append(own)
            settings.append(own.named(name, **notes))
        for doubt in self.library.doubts(controller):
            warn(doubt)
        cutoff = checked_cutoff(cavity_settings, self.preparation.probes)
        cutoffs = None if cutoff is None else (cutoff,)
        target = f"{controller.name} on trial wiring" if is_trial else controller.name
        return Manifest(
            tuple(settings),
            target,
            shots,
            cutoffs,
            prepared=self.preparation.is_whole,
            controller=output,
            doubts=self.library.noise_doubts,
            probes=self.preparation.probes,
        )


def make_plan(
    protocols: ProtocolsLike,
    device: object,
    shots: int,
    *,
    state: StateLike | None,
    prepare: PreparationChoice,
    prepare_time: float | str | None,
    wiring: Wiring | None,
    herald: bool,
    save_iq: bool,
    wait: float | str | None,
) -> ProgramPlan:
    wiring = Wiring() if wiring is None else wiring
    if not isinstance(wiring, Wiring):
        raise TypeError(f"wiring must be a Wiring, got {shown(wiring)}")
    library = _library(device, wiring)
    shots = check_shots(shots)
    groups = state_groups(protocols, state)
    pairs = [(check_protocol(each), group.state) for group in groups for each in group.protocols]
    _check_playable([protocol for protocol, _ in pairs])
    played = tuple(library.playable(protocol) for protocol, _ in pairs)
    sequences = tuple(_sequence(protocol, wiring) for protocol in played)
    states = tuple(None if each is None else as_state(each) for _, each in pairs)
    if len({id(group.state) for group in groups if not group.is_probe}) > 1 and prepare is not True:
        raise ValueError(
            "the settings have different states, which one preparation cannot make; leave prepare "
            "out, and each coherent state is prepared by a displacement"
        )
    lifetime = library.cavity_t1 or _UNKNOWN_LIFETIME
    plan = ProgramPlan(
        protocols=played,
        states=states,
        sequences=sequences,
        library=library,
        wiring=wiring,
        shots=shots,
        preparation=_preparation(states, probe_places(groups), prepare, prepare_time),
        herald=bool(herald),
        save_iq=bool(save_iq),
        wait=_LIFETIMES_WAITED * lifetime if wait is None else check_time("wait", wait, 10.0),
    )
    _warn_of_unused_wiring(plan)
    return plan


def _preparation(
    states: Sequence[State | None],
    probes: tuple[int, ...],
    prepare: PreparationChoice,
    prepare_time: float | str | None,
) -> CavityPreparation:
    if prepare_time is not None and not callable(prepare):
        raise ValueError("prepare_time is the length of your own code; give that as prepare")
    alphas = tuple(
        _alpha(state) if state and (prepare is True or setting in probes) else 0j
        for setting, state in enumerate(states)
    )
    ours = CavityPreparation(alphas, probes=probes)
    if isinstance(prepare, bool):
        return replace(ours, is_whole=prepare and None not in states)
    if not callable(prepare):
        return replace(ours, steps=check_steps("prepare", prepare))
    macro_time = None if prepare_time is None else check_time("prepare_time", prepare_time, 1.0)
    return replace(ours, macro=prepare, macro_time=macro_time)


def _warn_of_unused_wiring(plan: ProgramPlan) -> None:
    wiring = plan.wiring
    if unknown := {*wiring.gains, *wiring.phases} - {*plan.lines, *_OUR_LINES}:
        warn(
            f"the wiring has a gain or a phase for {shown(min(unknown))}, which is no line of ours"
        )
    unused = set(wiring.lines) - {*plan.lines, *_OUR_LINES, "readout", "acquire"}
    if unused and plan.preparation.macro is None:  # the laboratory's own code may play on any
        warn(
            f"the wiring names the line {shown(min(unused))}, on which nothing is played; ours are "
            f"{', '.join(_OUR_LINES)}, readout and acquire"
        )


def _library(device: object, wiring: Wiring) -> PulseLibrary:
    if isinstance(device, Device):
        return DevicePulses(device)
    if isinstance(device, Operations):
        return NamedPulses(device, wiring.reset)
    raise TypeError(
        'device must be a Device, such as Device.preset("ecd"), or the Operations of your '
        f"laboratory, got {shown(device)}"
    )


def _check_playable(protocols: Sequence[Protocol]) -> None:
    if (rounds := sum(protocol.rounds for protocol in protocols)) > MAX_ROUNDS_IN_ALL:
        raise ValueError(
            f"the settings have {rounds:,} rounds in all, and a program takes "
            f"{MAX_ROUNDS_IN_ALL:,}; make several programs"
        )
    for protocol in protocols:
        settings = protocol.settings()
        if settings is None or any(each.interaction.starts_on_equator for each in settings):
            raise _unplayable(protocol)


def _unplayable(protocol: Protocol) -> ValueError:
    return ValueError(
        f"a controller's program cannot play {protocol.name}: its rounds are a partial SWAP and a "
        "basis rotation, fixed in advance, as in homodyne, heterodyne and photon counting; export "
        "it as OpenQASM"
    )


def _sequence(protocol: Protocol, wiring: Wiring) -> PlayedSequence:
    # Only the gates' names and parameters are read, and no cutoff changes those.
    sequence = sequence_of(assemble(protocol, None, 2))
    for played in sequence.rounds:
        names = [step.name for step in _gates(played)]
        if not names or names[0] not in _SWAPS or names[1:] not in ([], ["r"]):
            raise _unplayable(protocol)
        if played.reset == "unconditional" and not wiring.reset:
            raise ValueError(
                f'this {protocol.name} has reset="unconditional", for which a controller has no '
                'pulse of ours; give it reset="feedback", or name your own reset in the wiring'
            )
    return sequence


def _gates(played: SequenceRound) -> list[Apply]:
    return [step for step in played.before if isinstance(step, Apply)]


def _alpha(state: State) -> complex:
    alpha = mean_amplitude(state)
    ket = truncated_factor(coherent(alpha), len(state.factor))
    if np.linalg.norm(ket.conj().T @ state.factor) < 1 - 1e-6:
        raise ValueError(
            f"a controller's program prepares only coherent states, and not {state.label}; give "
            "your own steps or code as prepare, or prepare=False"
        )
    return complex(round(alpha.real, 12), round(alpha.imag, 12))


@dataclass(frozen=True, repr=False)
class ControllerProgram(ABC):
    """A controller's program, with what `ingest` must know of it."""

    _manifest: Manifest

    @property
    def protocols(self) -> list[Protocol]:
        """Those that are played, in their order."""
        return [protocol for setting in self._manifest.settings for protocol, _ in setting.cavities]

    @property
    def shots(self) -> int:
        """How many each setting gets. A run that is split in equal parts may have a few more."""
        return self._manifest.shots

    @property
    def round_times(self) -> list[float]:
        """The mean length of each setting's rounds in seconds, feedback latency included."""
        return [float(each.notes["round_time"]) for each in self._manifest.settings]  # type: ignore[arg-type]

    def save(
        self,
        folder: PathLike,
        *,
        filter: FilterChoice = "mode_matched",
        vacuum_variance: float = 0.5,
        overwrite: bool = False,
    ) -> Path:
        """Write it for the vendor's software, beside the filter's weights and a manifest.

        Args:
            folder: It is made if need be. `ingest` takes it with the results.
            filter: As for `Record.integrate`.
            vacuum_variance: As for `Record.integrate`.
            overwrite: Whether to replace an earlier export in this folder.

        Returns:
            The manifest's path.

        Example:
            >>> swap = qd.Operations(interaction=[{"sideband": "swap"}], amplitudes={0: 0, 1: 1})
            >>> protocol = qd.Homodyne(qd.Coupling.constant(0.3, 50), reset="feedback")
            >>> qd.to_qua(protocol, swap).save("job").name  # doctest: +SKIP
            'manifest.json'
        """
        folder = check_folder(folder, overwrite)
        manifest, files = with_filters(self._manifest, filter, vacuum_variance)
        listed, saving = self._instructions()
        readme = _README.format(target=manifest.target, files=listed, saving=saving)
        files[README] = readme.encode()
        write_folder(folder, files | self._files() | {MANIFEST: manifest.to_bytes()})
        return folder / MANIFEST

    @abstractmethod
    def _files(self) -> dict[str, bytes]:
        """The vendor's objects, serialised."""

    @abstractmethod
    def _instructions(self) -> tuple[str, str]:
        """For the README: what those files are, and how to save the results."""

    def __repr__(self) -> str:
        manifest = self._manifest
        microseconds = 1e6 * sum(self.round_times) / len(manifest.settings)
        return (
            f"<{manifest.target}: {len(manifest.settings)} × {manifest.shots:,} "
            f"shots, {microseconds:.4g} µs a round>"
        )
