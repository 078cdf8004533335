"""What `to_qua` and `to_laboneq` are asked for.

`make_plan` checks it, and `ProgramPlan.schedule` lays it out in time for a controller.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import TypeAlias

import numpy as np

from ..._support.progress import progress_bar
from ...model.checks import check_shots, shown, warn
from ...model.states import State, StateLike, as_state, coherent, mean_amplitude, truncated_factor
from ...protocols.interface import Protocol, check_protocol
from ...protocols.state_groups import StateGroup, probe_places, state_groups
from ...pulse.device import Device
from ..controller_results import READOUTS_SPAN
from ..exported_settings import CavitySetting, ProtocolsLike, checked_cutoff
from ..heralds import after_a_herald
from ..manifest import ControllerOutput, Manifest, setting_names
from ..sequence import SequenceRound
from .laboratory import Operations, Steps, Wiring, check_steps, check_time
from .playable_rounds import check_playable, gates_of, of_one_length, rounds_of
from .pulse_libraries import (
    NANOSECOND,
    NEXT_TO_NOTHING,
    Call,
    Controller,
    DevicePulses,
    Frames,
    LibraryEvent,
    NamedPulses,
    PulseLibrary,
    rounded_up,
)
from .scheduler import Scheduler, WaveformMemory
from .schedules import ControllerSchedule, ReadoutWindow, Shot, Stage

PreparationChoice: TypeAlias = bool | Steps | Callable[..., object]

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
        return list(library.displacement(self.alphas[setting] or NEXT_TO_NOTHING, controller))


@dataclass(frozen=True)
class ProgramPlan:
    """The arguments that `to_qua` and `to_laboneq` share.

    Attributes:
        protocols: As they will be played.
        states: One for each, or `None` where it is not known.
        rounds: Each one's, or with feedback its nodes.
        wait: Seconds between shots.
    """

    protocols: tuple[Protocol, ...]
    states: tuple[State | None, ...]
    rounds: tuple[tuple[SequenceRound, ...], ...]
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
        wait = rounded_up(max(self.wait / NANOSECOND, _SHORTEST_WAIT), controller.grid)
        placer = _Placer(self, controller, frames)
        with progress_bar("Placing pulses", sum(map(len, self.rounds))) as advance:
            shots = tuple(placer.shot(k, wait, advance) for k in range(len(self.protocols)))
        drift = placer.scheduler().drift()
        return ControllerSchedule(shots, placer.waveforms.stored, drift).normalised()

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
            noise = self.library.noise(self.rounds[number][0], round_time, controller)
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


class _Placer:
    """Lays out a plan's shots for one controller.

    Attributes:
        waveforms: Those that the shots play.
        model: The window whose answer to a bit all must share, if the controller has only one.
    """

    def __init__(self, plan: ProgramPlan, controller: Controller, frames: Frames) -> None:
        self.plan = plan
        self.controller = controller
        self.frames = frames
        self.waveforms = WaveformMemory()
        self.of_nodes = WaveformMemory()
        self.known: dict[object, Sequence[LibraryEvent]] = {}
        self.model: ReadoutWindow | None = None
        if controller.has_one_answer:
            rounds = [played for own in plan.rounds for played in own]
            if len({played.reset for played in rounds}) > 1:
                raise ValueError(
                    f"{controller.name} answers every bit of an experiment in one way, and these "
                    "settings have both kinds of reset; make a program for each kind"
                )
            rotated = max(rounds, key=lambda each: each.rotated)
            self.model = self.stage(self.scheduler(), rotated).window

    def scheduler(self, waveforms: WaveformMemory | None = None) -> Scheduler:
        lines, reset = self.plan.framed_lines, self.plan.wiring.reset
        return Scheduler(lines, self.controller, self.frames, reset, waveforms or self.waveforms)

    def events(self, played: SequenceRound) -> Sequence[LibraryEvent]:
        key = (*((step.name, step.parameters) for step in gates_of(played)), played.reset)
        if key not in self.known:
            self.known[key] = self.plan.library.round(played, self.controller)
        return self.known[key]

    def stage(self, scheduler: Scheduler, played: SequenceRound) -> Stage:
        # After a 1, the cavity's phase is nothing to a count, or to a herald that drops the shot.
        # So these can answer a bit as the rounds that need the phase do.
        scheduler.model = None if played.rotated else self.model
        return scheduler.round(self.events(played))

    def shot(self, setting: int, wait: int, advance: Callable[[int], object]) -> Shot:
        plan, rounds = self.plan, self.plan.rounds[setting]
        scheduler = self.scheduler()
        events = plan.preparation.events(setting, plan.library, self.controller)
        plays_macro = plan.preparation.plays_macro(setting)
        elapsed = plan.preparation.macro_length(self.controller.grid) if plays_macro else 0
        preparation = scheduler.preparation(events, elapsed)
        herald = self.stage(scheduler, replace(rounds[0], before=())) if plan.herald else None
        has_feedback = len(rounds) > plan.protocols[setting].rounds
        stages = []
        for played in rounds:
            if has_feedback:
                self.check_room(played, rounds)
            else:
                stages.append(self.stage(scheduler, played))
            advance(1)
        if has_feedback:
            stages = self.of_one_timing(rounds)
        return Shot(
            preparation, herald, tuple(stages), scheduler.ending(wait), plays_macro, has_feedback
        )

    def check_room(self, played: SequenceRound, nodes: Sequence[SequenceRound]) -> None:
        """Refuse as soon as the waveforms overflow, since each takes a while to tune."""
        self.stage(self.scheduler(self.of_nodes), played)
        line, samples = self.of_nodes.fullest()
        if samples > (memory := self.plan.wiring.waveform_memory):
            raise ValueError(
                f"each node has its own waveforms, and those of the {line} line pass the "
                f"{memory:,} samples that a core holds at node {nodes.index(played) + 1} of "
                f"{len(nodes)}; aim with fewer rounds or without feedback, or play your own "
                "Operations, which are only scaled"
            )

    def of_one_timing(self, nodes: Sequence[SequenceRound]) -> list[Stage]:
        """A stage's shifts do not depend on what came before it, so any order of nodes will do."""
        scheduler = self.scheduler()
        padded = of_one_length(list(map(self.events, nodes)), self.frames.offsets.get("cavity", 0))
        stages = list(map(scheduler.round, padded))
        if any(stage.timing != stages[0].timing for stage in stages):
            raise ValueError(
                "with feedback one loop plays all rounds, and these differ in their pulses or "
                "their reset; give every round a rotation, the same steps and the same reset"
            )
        return stages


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
    check_playable([protocol for protocol, _ in pairs])
    played = tuple(library.playable(protocol) for protocol, _ in pairs)
    rounds = tuple(rounds_of(protocol, wiring) for protocol in played)
    states = tuple(None if each is None else as_state(each) for _, each in pairs)
    if prepare is not True and _has_several_states(groups):
        raise ValueError(
            "the settings have different states, which one preparation cannot make; leave prepare "
            "out, and each coherent state is prepared by a displacement"
        )
    lifetime = library.cavity_t1 or _UNKNOWN_LIFETIME
    plan = ProgramPlan(
        protocols=played,
        states=states,
        rounds=rounds,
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


def _has_several_states(groups: Sequence[StateGroup]) -> bool:
    return len({id(group.state) for group in groups if not group.is_probe}) > 1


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


def _alpha(state: State) -> complex:
    alpha = mean_amplitude(state)
    ket = truncated_factor(coherent(alpha), len(state.factor))
    if np.linalg.norm(ket.conj().T @ state.factor) < 1 - 1e-6:
        raise ValueError(
            f"a controller's program prepares only coherent states, and not {state.label}; give "
            "your own steps or code as prepare, or prepare=False"
        )
    return complex(round(alpha.real, 12), round(alpha.imag, 12))
