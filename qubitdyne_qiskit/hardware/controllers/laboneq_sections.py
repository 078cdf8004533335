"""A schedule as the sections of a LabOne Q experiment. Importing this needs `laboneq`."""

from __future__ import annotations

from collections.abc import Iterable, Iterator, Sequence
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass, replace
from itertools import count
from typing import TypeAlias

import numpy as np
from laboneq import simple as lq
from numpy.typing import NDArray

from .. import controller_results as streams
from .laboneq_setup import GRID, PHASE_RESET, SHORTEST, Qccs
from .plans import ProgramPlan
from .schedules import (
    ControllerSchedule,
    ReadoutWindow,
    RoundLoop,
    SettingLoop,
    Stage,
    Tone,
    group_of,
    is_constant,
    share_a_loop,
)

Sweepable: TypeAlias = float | lq.SweepParameter


@dataclass(frozen=True)
class _StageValues:
    """A stage's amplitudes and shifts, as numbers or as the parameters of the loops around it."""

    amplitudes: list[Sweepable]
    shifts: list[list[Sweepable]]


class Sections:
    """Writes into one experiment.

    Every section has its length given, so the compiler cannot lengthen a round without failing.

    A sequencer has one pair of table entries for feedback. Given matches with other cases, the
    compiler says nothing and plays the first match's throughout, so that is checked here.
    """

    def __init__(self, plan: ProgramPlan, qccs: Qccs) -> None:
        self.plan = plan
        self.qccs = qccs
        self.lines = list(qccs.signals)
        signals = [lq.ExperimentSignal(line, map_to=each) for line, each in qccs.signals.items()]
        self.experiment = lq.Experiment(uid="qubitdyne", signals=signals)
        if plan.wiring.threshold is not None:
            threshold = lq.SignalCalibration(threshold=plan.wiring.threshold)
            self.experiment.set_calibration(lq.Calibration({"acquire": threshold}))
        self.handle = streams.POINTS if plan.save_iq else streams.BITS
        # A shift needs a pulse to carry it.
        self.silence = lq.pulse_library.const(
            uid="qubitdyne_shift", length=SHORTEST * 1e-9, amplitude=0.0
        )
        self.numbers = count()
        self.answer: object = None

    def whole_run(self, schedule: ControllerSchedule, batches: int, shots: int) -> lq.Experiment:
        """Results under one handle must all have one shape, so either all or no settings loop."""
        if all(share_a_loop(schedule.shots[0], shot) for shot in schedule.shots[1:]):
            groups = [group_of(schedule.shots)]
        else:
            groups = [group_of([shot]) for shot in schedule.shots]
        with ExitStack() as loops:
            if batches > 1:
                batch = lq.SweepParameter("batch", np.arange(batches))
                loops.enter_context(self.experiment.sweep(parameter=batch, uid="batches"))
            loops.enter_context(self.shot_loop(shots))
            for group in groups:
                self.write_group(group, alone=len(groups) == 1)
        return self.experiment

    def timing_probe(self, stages: Iterable[Stage]) -> lq.Experiment:
        """These stages and nothing else, to ask the compiler whether they can be played."""
        with self.shot_loop(1):
            for stage in stages:
                self.write_stage(stage, _StageValues([], [[0.0]] * len(stage.closing)), self.handle)
        return self.experiment

    @contextmanager
    def shot_loop(self, shots: int) -> Iterator[None]:
        kind = "INTEGRATION" if self.plan.save_iq else "DISCRIMINATION"
        with self.experiment.acquire_loop_rt(
            count=shots,
            averaging_mode=lq.AveragingMode.SINGLE_SHOT,
            acquisition_type=lq.AcquisitionType[kind],
            uid="shots",
        ):
            yield

    def write_group(self, group: SettingLoop, alone: bool) -> None:
        swept = [lq.SweepParameter("setting", np.arange(group.settings))]
        before = [group.preparation, *([group.herald] if group.herald else [])]
        blocks = [*before, *group.rounds, group.ending]
        by_setting = [self.setting_values(block, swept) for block in blocks]
        preparation, *herald = by_setting[: len(before)]
        with ExitStack() as loop:
            if group.settings > 1:
                # A chunk plays some settings with all their shots, which would set probes apart.
                may_chunk = not self.plan.preparation.probes
                sweep = self.experiment.sweep(
                    parameter=swept, uid="settings", auto_chunking=may_chunk
                )
                loop.enter_context(sweep)
            self.begin()
            # The oscillators' phases count from here, so nothing may be added in between.
            length = sum(stage.length for block in blocks[:-1] for stage in block.stages)
            known = self.plan.preparation.has_known_length or not group.plays_macro
            macro_time = self.plan.preparation.macro_length(GRID) if group.plays_macro else 0
            with self.section("shot", macro_time + length if known else None):
                if self.plan.preparation.macro and group.plays_macro:
                    with self.section("user", macro_time if known else None) as own:
                        self.plan.preparation.macro(self.experiment)
                    self.refuse_feedback(own)
                with self.section("measurement", length):
                    self.write_rounds(group.preparation, preparation, "")
                    if group.herald:
                        self.write_rounds(group.herald, herald[0], streams.HERALD)
                    can_loop = alone and len(group.rounds) == 1
                    for block, values in zip(group.rounds, by_setting[len(before) :], strict=False):
                        self.write_rounds(block, values, self.handle, can_loop)
            self.write_rounds(group.ending, by_setting[-1], "")

    def refuse_feedback(self, section: lq.Section, after_a_bit: bool = False) -> None:
        after_a_bit = after_a_bit or getattr(section, "handle", None) is not None
        for child in section.children:
            if isinstance(child, lq.Section):
                self.refuse_feedback(child, after_a_bit)
            elif after_a_bit and getattr(child, "signal", None) in self.plan.framed_lines:
                raise ValueError(
                    f"the preparation matches a readout on the {child.signal} line, whose "
                    "sequencer can answer bits in one way only; use herald=True in its place"
                )

    def begin(self) -> None:
        with self.section("phase_reset", PHASE_RESET):
            self.experiment.reset_oscillator_phase()

    def setting_values(self, block: RoundLoop, swept: list[lq.SweepParameter]) -> _StageValues:
        amplitudes = [self.value(column, swept) for column in block.setting_amplitudes.T]
        return _StageValues(
            amplitudes, [[self.value(col, swept)] for col in block.setting_shifts.T]
        )

    def value(self, column: NDArray[np.float64], swept: list[lq.SweepParameter]) -> Sweepable:
        """A plain number where it can be; otherwise a new parameter, which joins `swept`."""
        if is_constant(column):
            return float(column[0])
        swept.append(lq.SweepParameter(f"table_{next(self.numbers)}", np.array(column)))
        return swept[-1]

    def write_rounds(
        self, block: RoundLoop, by_setting: _StageValues, handle: str, can_loop: bool = False
    ) -> None:
        """A sweep plays the same pulses in every pass, so other rounds are written out."""
        stages = block.stages
        one_shape = all(len(set(block.pulses(j))) == 1 for j in range(len(stages[0].tones)))
        passes = [slice(k, k + 1) for k in range(len(stages))]
        for chosen in [slice(None)] if can_loop and one_shape else passes:
            swept = [lq.SweepParameter("round", np.arange(len(stages[chosen])))]
            amplitudes = [self.value(column, swept) for column in block.amplitudes[chosen].T]
            shifts = [
                [*others, self.value(column, swept)]
                for others, column in zip(by_setting.shifts, block.shifts[chosen].T, strict=True)
            ]
            values = _StageValues(by_setting.amplitudes if len(stages) == 1 else amplitudes, shifts)
            with ExitStack() as loop:
                if len(stages[chosen]) > 1:
                    loop.enter_context(self.experiment.sweep(parameter=swept, uid="rounds"))
                self.write_stage(stages[chosen][0], values, handle)

    def write_stage(self, stage: Stage, values: _StageValues, handle: str) -> None:
        closing = dict(zip(stage.closing, values.shifts[len(stage.tones) :], strict=True))
        window = stage.window
        if stage.lead:
            with self.section("pulses", stage.lead):
                busy_until = dict.fromkeys(self.lines, 0.0)
                for number, tone in enumerate(stage.tones):
                    self.play(tone, busy_until, values.amplitudes[number], values.shifts[number])
                if window is None:
                    last = max((tone.end for tone in stage.tones), default=0)
                    self.shift_lines(closing, busy_until, last)
        if window is None:
            return
        with self.section("readout", window.decision):
            self.experiment.play("readout", self.qccs.pulse(self.plan.wiring.readout))
            self.experiment.acquire("acquire", handle, kernel=self.qccs.pulse(self.qccs.kernel))
            busy_until = dict.fromkeys(self.lines, 0.0)
            self.shift_lines(closing, busy_until, 0)
            for tone in window.tones:
                if tone.start < window.decision:
                    self.play(tone, busy_until, tone.amplitude, [])
        self.write_feedback(window, handle)

    def write_feedback(self, window: ReadoutWindow, handle: str) -> None:
        later = [tone for tone in window.tones if tone.start >= window.decision]
        answer = (
            window.kicks,
            [
                [replace(tone, start=tone.start - window.decision) for tone in (*later, *flips)]
                for flips in window.flips
            ],
        )
        if self.answer not in (None, answer):
            raise ValueError("LabOne Q cannot answer these settings' bits alike; export them apart")
        self.answer = answer
        with self.section("feedback", window.length - window.decision):  # noqa: SIM117
            with self.experiment.match(handle=handle, uid=f"bit_{next(self.numbers)}"):
                for bit, flips in enumerate(window.flips):
                    with self.experiment.case(bit, uid=f"case_{next(self.numbers)}"):
                        self.write_case(window, [*later, *flips], bit)

    def write_case(self, window: ReadoutWindow, tones: Sequence[Tone], bit: int) -> None:
        busy_until = dict.fromkeys(self.lines, float(window.decision))
        kicks = {line: bit * angle for line, angle in window.kicks.items()}
        for tone in sorted(tones, key=lambda each: each.start):
            self.play(tone, busy_until, tone.amplitude, [kicks.pop(tone.line, 0.0)])
        for line in dict.fromkeys(["qubit", *kicks]):
            if busy_until[line] == window.decision:
                self.play_shifted(line, self.silence, 1.0, [kicks.get(line, 0.0)])

    def shift_lines(
        self, shifts: dict[str, list[Sweepable]], busy_until: dict[str, float], start: int
    ) -> None:
        for line, parts in shifts.items():
            if any(isinstance(part, lq.SweepParameter) or part for part in parts):
                self.wait_until(start, line, busy_until)
                self.play_shifted(line, self.silence, 1.0, parts)
                busy_until[line] = start + SHORTEST

    def play(
        self,
        tone: Tone,
        busy_until: dict[str, float],
        amplitude: Sweepable,
        shifts: Sequence[Sweepable],
    ) -> None:
        self.wait_until(tone.start, tone.line, busy_until)
        self.play_shifted(tone.line, self.qccs.pulse(tone.pulse), amplitude, shifts)
        busy_until[tone.line] = tone.start + self.qccs.sounding(tone.pulse)

    def play_shifted(
        self, line: str, pulse: object, amplitude: Sweepable, shifts: Sequence[Sweepable]
    ) -> None:
        increments: list[Sweepable] = [
            each for each in shifts if isinstance(each, lq.SweepParameter)
        ]
        fixed = sum(each for each in shifts if isinstance(each, float))
        increments += [fixed] if fixed else []
        for increment in increments[:-1]:
            self.experiment.play(line, None, increment_oscillator_phase=increment)
        last = increments[-1] if increments else None
        self.experiment.play(line, pulse, amplitude=amplitude, increment_oscillator_phase=last)

    def wait_until(self, time: int, line: str, busy_until: dict[str, float]) -> None:
        if time > busy_until[line]:
            self.experiment.delay(line, (time - busy_until[line]) * 1e-9)

    @contextmanager
    def section(self, name: str, length: int | None) -> Iterator[lq.Section]:
        """One that holds every line, so that it follows the one before."""
        seconds = None if length is None else length * 1e-9
        uid = f"{name}_{next(self.numbers)}"
        with self.experiment.section(length=seconds, uid=uid, on_system_grid=True) as section:
            for line in self.lines:
                self.experiment.reserve(line)
            yield section
