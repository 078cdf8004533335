"""The text of QUA macros: a preparation, a readout with its reset, and a shot's rounds.

Three rules of QUA shape them (the vendor's timing_in_qua.md, features.md and qua_overview.md):

- Elements on one core take turns. So each core, and not each element, is given a wait for each gap.
- Reading a measured variable on another core aligns the cores. So all have reached the same time
  wherever anything is read that depends on a bit, and that align then changes nothing.
- A frame's phase is rounded to 2⁻¹⁶ of a turn at each change, which would add up over the rounds.
  So a variable keeps each line's phase, and sets the frame anew in each round. It counts whole
  turns, of which 16 are lost when it overflows, to no effect.
"""

from __future__ import annotations

import re
from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from itertools import groupby

import numpy as np
from numpy.typing import ArrayLike, NDArray

from ...model.checks import shown
from .qua_config import CLOCK, SHORTEST, Opx
from .schedules import ControllerSchedule, ReadoutWindow, Stage, Tone, is_constant, wrapped

Block = Sequence[Sequence[Stage]]
"""Stages of one timing, by setting and then by round or node."""

_OUR_LINES = ("qubit", "ef", "cavity", "sideband", "flux", "readout")
_WEIGHTS = ("COS_WEIGHTS", "SIN_WEIGHTS", "MINUS_SIN_WEIGHTS")


def identifier(text: str) -> str:
    """Lower-case letters, digits and underscores, which start with a letter."""
    return "_".join(re.findall("[a-z0-9]+", text.lower())).lstrip("0123456789_")[:48] or "own"


def unused(name: str, taken: Iterable[str]) -> str:
    taken = set(taken)
    numbered = (f"{name}_{number}" for number in range(2, len(taken) + 2))
    return next(each for each in (name, *numbered) if each not in taken)


class Names:
    """The constants that stand for the configuration's names, which never appear in the code.

    Attributes:
        values: Each constant's text, or its list of texts.
        lines: The constant of each line's element.
        weights: Those of the integration weights.
    """

    def __init__(self, opx: Opx, schedule: ControllerSchedule, readout: str) -> None:
        self.schedule = schedule
        self.values: dict[str, str | list[str]] = {}
        self.lines = {
            line: self.constant(line if line in _OUR_LINES else f"line_{line}", element)
            for line, element in opx.elements.items()
        }
        self.readout = self.constant("readout_pulse", readout)
        self.weights = [self.constant(*pair) for pair in zip(_WEIGHTS, opx.weights, strict=False)]
        self.operations: dict[tuple[str, tuple[str, ...]], str] = {}

    def constant(self, hint: str, value: str | list[str]) -> str:
        name = unused(identifier(hint).upper(), self.values)
        self.values[name] = value
        return name

    def purpose(self, pulse: str) -> str:
        """The laboratory's name for the pulse, or the device's."""
        ours = self.schedule.waveforms.get(pulse)
        return identifier(ours.name if ours else pulse)

    def operation(self, line: str, pulses: Sequence[str]) -> str:
        """The constant of one operation, or of a list of them."""
        key = (line, tuple(pulses))
        if key not in self.operations:
            words = f"{self.lines[line]}_{self.purpose(pulses[0])}".lower().split("_")
            hint = "_".join(dict.fromkeys([*words, "choices"] if pulses[1:] else words))
            hint += "_pulse" if hint.upper() == self.lines[line] else ""
            self.operations[key] = self.constant(hint, list(pulses) if pulses[1:] else pulses[0])
        return self.operations[key]


class Macro:
    """The body of one function, as it is written.

    Attributes:
        text: Its lines.
        tables: The lists that it reads as `table.name[...]`.
        busy_until: For each core, the nanoseconds that it has been given since the stage's start.
    """

    def __init__(self, opx: Opx, names: Names) -> None:
        self.opx = opx
        self.names = names
        self.text: list[str] = []
        self.tables: dict[str, list[float]] = {}
        self.depth = 1
        self.busy_until = dict.fromkeys(opx.cores.values(), 0)

    def write(self, *lines: str) -> None:
        self.text += ["    " * self.depth + line if line else "" for line in lines]

    @contextmanager
    def indented(self, opening: str | None) -> Iterator[None]:
        """The lines within are under `opening`, if there is one."""
        if opening:
            self.write(opening)
        self.depth += bool(opening)
        yield
        self.depth -= bool(opening)

    # Tables.

    def table(self, hint: str, values: ArrayLike, index: str) -> str:
        name = unused(hint, self.tables)
        self.tables[name] = (np.ravel(values) + 0).tolist()
        return f"table.{name}[{index}]"

    def entry(self, hint: str, values: NDArray, index: str) -> str:
        """The value for the setting and the round or node. A table costs time and memory."""
        if not is_constant(values) and not is_constant(values.T):
            return self.table(hint, values, f"{values.shape[1]} * setting + {index}")
        if not is_constant(values):
            return self.table(hint, values[:, 0], "setting")
        if not is_constant(values.T):
            return self.table(hint, values[0], index)
        return repr((values[0, 0] + 0).item())

    def turns(self, hint: str, angles: ArrayLike, index: str) -> str | None:
        """The same for angles, in turns; `None` if all are 0."""
        values = _in_turns(angles)
        if is_constant(np.append(0.0, values)):
            return None
        by_setting = _in_turns(np.subtract(angles, np.asarray(angles)[:1]))
        if is_constant(by_setting.T) and not is_constant(by_setting) and not is_constant(values.T):
            by_round = self.table(hint, values[0], index)
            return f"{by_round} + {self.table(f'{hint}_by_setting', by_setting[:, 0], 'setting')}"
        return self.entry(hint, values, index)

    # Time.

    def wait_until(self, time: int, lines: Iterable[str] | None = None) -> None:
        """Bring the cores of these lines, or all, to this time."""
        cores = self.busy_until if lines is None else [self.opx.cores[line] for line in lines]
        behind = {core: time - self.busy_until[core] for core in cores}
        for gap in sorted(set(behind.values()) - {0}, reverse=True):
            waiting = [core for core in behind if behind[core] == gap]
            if gap < SHORTEST or gap % CLOCK:
                raise ValueError(
                    f"the {waiting[0]} line would wait {gap} ns, and QUA needs a multiple of "
                    f"{CLOCK} ns that is at least {SHORTEST} ns; make the pulses of a step equally "
                    f"long, lengthen the latency or the reset by {SHORTEST} ns, and give a device "
                    'clock="4 ns"'
                )
            self.write(f"wait({gap} // 4, {', '.join(self.names.lines[c] for c in waiting)})")
            self.busy_until |= dict.fromkeys(waiting, time)

    def occupy(self, tone: Tone) -> None:
        """Its core is busy until the tone's end."""
        core = self.opx.cores[tone.line]
        if self.busy_until[core] > tone.start:
            sharing = [self.opx.elements[line] for line, on in self.opx.cores.items() if on == core]
            raise ValueError(
                f"the elements {' and '.join(map(shown, sharing))} share a core, so they cannot "
                "play at once; give them different cores, or play them in separate steps"
            )
        self.wait_until(tone.start, [tone.line])
        self.busy_until[core] = tone.end

    def restart(self, time: int) -> None:
        """Count from this time on. A core that is nearly there makes up for it in its next wait."""
        self.wait_until(time, [c for c, busy in self.busy_until.items() if time - busy >= SHORTEST])
        self.busy_until = {core: busy - time for core, busy in self.busy_until.items()}

    # Pulses.

    def play(self, tone: Tone, pulse: str, scale: str, condition: str | None = None) -> None:
        options = "" if scale == "1.0" else f", amplitude_scale={scale}"
        options += f", condition={condition}" if condition else ""
        self.write(f"play({pulse}, {self.names.lines[tone.line]}{options})")

    def play_tones(self, block: Block, index: str) -> None:
        """All that comes before a readout. At a node, the tables' index depends on the bits."""
        for start, step in groupby(enumerate(block[0][0].tones), lambda pair: pair[1].start):
            if index == "node":
                self.wait_until(start)
            for number, tone in step:
                self.occupy(tone)
                self.play_from_tables([[s.tones[number] for s in row] for row in block], index)

    def play_from_tables(self, tones: Sequence[Sequence[Tone]], index: str) -> None:
        first = tones[0][0]
        hint = self.names.purpose(first.pulse)
        if shift := self.turns(f"{hint}_phase", [[t.shift for t in row] for row in tones], index):
            self.write(f"frame_rotation_2pi({shift}, {self.names.lines[first.line]})")
        amplitudes = np.round([[float(tone.amplitude) for tone in row] for row in tones], 9)
        scale = self.entry(f"{hint}_amplitude", amplitudes, index)
        numbers: dict[str, int] = {}
        chosen = [[numbers.setdefault(tone.pulse, len(numbers)) for tone in row] for row in tones]
        operation = self.names.operation(first.line, list(numbers))
        if len(numbers) == 1:
            self.play(first, operation, scale)
            return
        which = self.entry(f"{hint}_number", np.array(chosen), index)
        with (
            self.indented(f"with switch_({which}, unsafe=True):"),
            self.indented(f"for number, pulse in enumerate({operation}):"),
            self.indented("with case_(number):"),
        ):
            self.play(first, "pulse", scale)

    def read_and_reset(self, window: ReadoutWindow, streams: Mapping[str, str]) -> None:
        """`streams` has the variable of each stream that this readout saves to."""
        parts = ["I", "Q"] if "Q" in streams else ["I"]
        self.write(*(f"{part} = declare(fixed)" for part in parts), "bit = declare(bool)")
        self.occupy(Tone("readout", "", 0, window.readout))
        self.measure(len(parts), streams.get("times"))
        for tone in window.tones:
            if tone.start < window.decision:
                self.play_in_window(tone)
        self.write(
            "# Reading I on another core aligns the cores, so all wait for the decision first."
        )
        self.wait_until(window.decision)
        self.write("assign(bit, I > THRESHOLD)")
        if self.opx.spans_chassis:
            self.write("assign(bit, broadcast.and_(bit))")
        self.write(f"save(bit, {streams['bits']})")
        self.write(*(f"save({part}, {streams[part]})" for part in parts if part in streams))
        later = [(tone, None) for tone in window.tones if tone.start >= window.decision]
        flips = [(tone, ("~bit", "bit")[bit]) for bit in (0, 1) for tone in window.flips[bit]]
        for tone, condition in sorted([*later, *flips], key=lambda pair: pair[0].start):
            self.play_in_window(tone, condition)
        self.wait_until(window.length)
        self.write("return bit")

    def measure(self, parts: int, times: str | None) -> None:
        cosine, sine, *minus_sine = self.names.weights
        outputs = [f"demod.full({cosine}, I)", f"demod.full({sine}, Q)"]
        if minus_sine:
            outputs[0] = f"dual_demod.full({cosine}, {sine}, I)"
            outputs[1] = f"dual_demod.full({minus_sine[0]}, {cosine}, Q)"
        arguments = [self.names.readout, self.names.lines["readout"], *outputs[:parts]]
        arguments += [f"timestamp_stream={times}"] if times else []
        if len(arguments) == 3:
            self.write(f"measure({', '.join(arguments)})")
        else:
            self.write("measure(", *(f"    {each}," for each in arguments), ")")

    def play_in_window(self, tone: Tone, condition: str | None = None) -> None:
        """A pulse whose condition fails still takes its time."""
        self.occupy(tone)
        pulse = self.names.operation(tone.line, [tone.pulse])
        self.play(tone, pulse, repr(round(float(tone.amplitude), 9)), condition)


def _in_turns(angles: ArrayLike) -> NDArray[np.float64]:
    return np.round(wrapped(np.asarray(angles, float)) / (2 * np.pi), 9)
