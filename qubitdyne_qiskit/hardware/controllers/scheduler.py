"""From a played sequence to its schedule: every pulse's place, and every line's phase."""

from __future__ import annotations

from collections import Counter
from collections.abc import Iterable, Sequence
from dataclasses import replace

import numpy as np
from numpy.typing import NDArray

from ...pulse.controls.events import FrameChange, IfBit, JoinFrames, Play, Readout, Reset
from .laboratory import Steps
from .pulse_libraries import (
    NANOSECOND,
    Call,
    Controller,
    Frames,
    LibraryEvent,
    nanoseconds,
    rounded_up,
    step_length,
)
from .schedules import ReadoutWindow, Stage, StoredWaveform, Tone, wrapped

_SAME_SHAPE = 1e-6


class WaveformMemory:
    """Keeps one waveform for all pulses that are multiples of each other, to save memory."""

    def __init__(self) -> None:
        self.stored: dict[str, StoredWaveform] = {}
        self.known: dict[tuple[str, bool, bytes], tuple[str, complex]] = {}

    def find(
        self, line: str, name: str, samples: NDArray[np.complex128], turnable: bool
    ) -> tuple[str, complex]:
        """A key and the factor that makes `samples` of its waveform; real unless `turnable`."""
        signature = (line, turnable, samples.tobytes())
        if signature not in self.known:
            self.known[signature] = self.multiple(line, samples, turnable) or self.add(
                StoredWaveform(line, name, samples)
            )
        return self.known[signature]

    def multiple(
        self, line: str, samples: NDArray[np.complex128], turnable: bool
    ) -> tuple[str, complex] | None:
        for key, waveform in self.stored.items():
            shape = waveform.samples
            if waveform.line != line or len(shape) != len(samples):
                continue
            nearest = complex(np.vdot(shape, samples) / np.vdot(shape, shape))
            factor = nearest if turnable else complex(nearest.real)
            if np.linalg.norm(samples - factor * shape) <= _SAME_SHAPE * np.linalg.norm(samples):
                return key, factor
        return None

    def fullest(self) -> tuple[str, int]:
        """The line with the most samples, and their count, with I and Q apart."""
        counts = Counter({"qubit": 0})
        for waveform in self.stored.values():
            counts[waveform.line] += len(waveform.samples) * (1 if waveform.line == "flux" else 2)
        return counts.most_common(1)[0]

    def add(self, waveform: StoredWaveform) -> tuple[str, complex]:
        key = f"qubitdyne_{waveform.line}_{len(self.stored)}"
        self.stored[key] = waveform
        return key, 1.0


class Scheduler:
    """Follows the time and the lines' phases through one shot, stage by stage.

    A frame's phase is 2π · offset · t + `turned`, beyond its line's oscillator. `told` is how much
    of that the controller has been given as shifts. What depends on bits is in the `kicks`.

    Attributes:
        model: A window whose answer to bit 1 the next ones are to share, if there is one.
    """

    def __init__(
        self,
        lines: Sequence[str],
        controller: Controller,
        frames: Frames,
        reset: Steps,
        waveforms: WaveformMemory,
    ) -> None:
        self.controller = controller
        self.frames = frames
        self.reset = reset
        self.waveforms = waveforms
        self.model: ReadoutWindow | None = None
        self.time = 0
        self.turned = dict.fromkeys(lines, 0.0)
        self.told = {line: 0.0 for line in lines if line not in controller.shared_phases}
        # Where the qubit takes the cavity's phase, the other drives' frames never change.
        self.joined = frames.joined is not None

    def preparation(self, events: Sequence[LibraryEvent], elapsed: int = 0) -> Stage:
        """`elapsed` is the nanoseconds that the user's own code has taken before the events."""
        self.idle(self.controller.start + elapsed)
        origin = self.time
        tones = self.played(events, origin)
        # The closing shifts need a place of their own, where no readout offers one.
        self.idle(self.padding(0) + self.controller.shift_time)
        return Stage(tuple(tones), self.time - origin, self.closed())

    def round(self, events: Sequence[LibraryEvent]) -> Stage:
        origin = self.time
        place = [isinstance(event, Readout) for event in events].index(True)
        self.idle(self.padding(sum(self.length(event) for event in events[:place])))
        tones = self.played(events[:place], origin)
        lead = self.time - origin
        window = self.window(events[place:])
        return Stage(tuple(tones), lead, self.closed(), window)

    def ending(self, wait: int) -> Stage:
        closing = {line: float(wrapped(-phase)) for line, phase in self.told.items()}
        return Stage((), wait, closing)

    def drift(self) -> dict[str, float]:
        """The shifts that an idle step of the grid calls for."""
        self.idle(self.controller.grid)
        return self.closed()

    def phase(self, line: str) -> float:
        offset = self.frames.offsets.get(line, 0.0)
        return self.turned[line] + 2 * np.pi * offset * self.time * NANOSECOND

    def shift_to(self, line: str, phase: float) -> float:
        holder = self.controller.shared_phases.get(line, line)
        shift = float(wrapped(phase - self.told[holder]))
        self.told[holder] += shift
        return shift

    def closed(self) -> dict[str, float]:
        """The shifts after which the next stage starts as every other does."""
        self.join()
        return {line: self.shift_to(line, self.phase(line)) for line in self.told}

    def join(self) -> None:
        if self.frames.joined is not None:
            drift = 2 * np.pi * self.frames.joined * self.time * NANOSECOND
            self.turned["qubit"] += self.turned["cavity"] + drift - self.phase("qubit")

    def line_shifts(self, change: FrameChange) -> dict[str, float]:
        if self.joined:
            return {"cavity": change.cavity, "qubit": change.cavity + change.qubit}
        return {line: angle for line, angle in change.line_shifts.items() if line in self.turned}

    def change(self, change: FrameChange) -> None:
        for line, angle in self.line_shifts(change).items():
            self.turned[line] += angle

    def idle(self, length: int) -> None:
        """Time that the pulses do not know of, with the qubit in g."""
        self.time += length
        offset = self.frames.offsets.get("cavity", 0.0)
        self.change(FrameChange(cavity=-2 * np.pi * offset * length * NANOSECOND))

    def padding(self, ahead: int) -> int:
        """The wait after which what comes `ahead` nanoseconds later lies on the grid."""
        return -(self.time + ahead) % self.controller.grid

    def length(self, event: LibraryEvent) -> int:
        if isinstance(event, Call):
            return step_length(event.names, self.controller)
        if isinstance(event, IfBit):
            return sum(self.length(each) for each in event.events)
        return nanoseconds(event.duration)

    def played(
        self, events: Iterable[LibraryEvent], origin: int, *, in_frame: bool = True
    ) -> list[Tone]:
        """The events' tones. A pulse on a qubit that has just been read needs no frame."""
        tones: list[Tone] = []
        for event in events:
            match event:
                case FrameChange():
                    self.change(event)
                case JoinFrames():
                    self.join()
                case Call() | Play():
                    for line, pulse, length, factor in self.pulses(event, in_frame):
                        tone = Tone(line, pulse, self.time - origin, length, factor.real)
                        turnable = in_frame and line in self.turned and line != "flux"
                        tones.append(self.turned_by(tone, factor) if turnable else tone)
            self.time += self.length(event)
        return tones

    def turned_by(self, tone: Tone, factor: complex) -> Tone:
        # A line plays exp(−i·phase), so a factor's angle comes off the phase.
        shift = self.shift_to(tone.line, self.phase(tone.line) - float(np.angle(factor)))
        return replace(tone, amplitude=abs(factor), shift=shift)

    def pulses(self, event: Call | Play, in_frame: bool) -> Iterable[tuple[str, str, int, complex]]:
        """Each line that the event plays, with the pulse's name, its length, and its factor."""
        if isinstance(event, Call):
            for line, name in event.names.items():
                factor = complex(event.factors.get(line, 1.0))
                yield line, name, self.controller.length_of(line, name), factor
            return
        for line, samples in event.samples.items():
            if not samples.any():
                continue
            times = self.controller.dt * (np.arange(len(samples)) + 0.5)
            detuned = samples * np.exp(-2j * np.pi * self.frames.offsets.get(line, 0.0) * times)
            key, factor = self.waveforms.find(
                line, event.name, detuned, in_frame and line != "flux"
            )
            yield line, key, nanoseconds(event.duration), factor

    def window(self, events: Sequence[LibraryEvent]) -> ReadoutWindow:
        origin = self.time
        tones: list[Tone] = []
        flips: tuple[list[Tone], list[Tone]] = ([], [])
        turns = [0.0, 0.0]
        for event in events:
            if isinstance(event, IfBit):
                changes = [each for each in event.events if isinstance(each, FrameChange)]
                turns[event.bit] += sum(change.cavity for change in changes)
                others = [each for each in event.events if not isinstance(each, FrameChange)]
                if others and self.model:
                    wanted = self.model.flips[event.bit][0].start
                    self.idle((wanted - (self.time - origin)) % self.controller.grid)
                flips[event.bit].extend(self.played(others, origin, in_frame=False))
            elif isinstance(event, Reset):
                tones += self.own_reset(nanoseconds(event.duration), origin)
            else:
                tones += self.played([event], origin, in_frame=False)
        self.change(FrameChange(cavity=turns[0]))
        kicks = self.line_shifts(FrameChange(cavity=turns[1] - turns[0]))
        kicks = {line: float(wrapped(angle)) for line, angle in kicks.items() if wrapped(angle)}
        kicks = dict(self.model.kicks) if self.model else kicks

        decision = self.decision(tones, [*flips[0], *flips[1]], self.time - origin)
        too_short = max(0, decision + self.controller.shift_time - (self.time - origin))
        self.idle(too_short + self.padding(too_short))
        readout = self.length(events[0])
        by_bit = (tuple(flips[0]), tuple(flips[1]))
        return ReadoutWindow(readout, tuple(tones), by_bit, decision, kicks, self.time - origin)

    def decision(self, tones: Sequence[Tone], flips: Sequence[Tone], end: int) -> int:
        """The last time on the grid before the flip that cuts no pulse; without a flip, the end."""
        grid = self.controller.grid
        if not flips:
            return rounded_up(end, grid)
        decision = min(flip.start for flip in flips) // grid * grid
        for tone in reversed(tones):
            if tone.start < decision < tone.end:
                decision = tone.start // grid * grid
        return decision

    def own_reset(self, length: int, origin: int) -> list[Tone]:
        end = self.time + length
        tones = self.played([Call(step) for step in self.reset], origin, in_frame=False)
        if self.time > end:
            raise ValueError(
                f"the reset in the wiring takes {self.time - end + length} ns, and the device "
                f"leaves {length} ns for it; raise the device's reset_time"
            )
        self.time = end
        return tones
