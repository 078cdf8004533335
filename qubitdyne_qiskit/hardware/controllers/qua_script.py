"""The QUA script: its macros put together into shots, and the whole program that calls them.

This text is the program. It is saved as it is, and `to_qua` runs it to make the vendor's object.
"""

from __future__ import annotations

import textwrap
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from .. import controller_results as streams
from .plans import ProgramPlan
from .qua_config import CLOCK, Opx
from .qua_macros import Block, Macro, Names, identifier, unused
from .schedules import ControllerSchedule, Shot, Stage, share_a_loop, stage_runs

OWN_PREPARATION = "own_preparation"
_LONGEST_WAIT = CLOCK * (2**24 - 1)
_FEW_ROUNDS = 12  # up to here, a table may have an entry for each round of each setting
_WIDTH = 100
_STREAM_VARIABLES = {streams.IN_PHASE: "I_values", streams.QUADRATURE: "Q_values"}

_OPENING = '''\
"""Qubitdyne detection in QUA, written by qubitdyne-qiskit.

IT HAS NEVER BEEN COMPILED OR PLAYED: simulate it before you connect a device. It needs QOP 2.6.0
or later on an OPX+, and 3.3 or later on an OPX1000.

`prog` is the whole run. In a program of your own, call `{macro}` once for each shot, as
`prog` does. The waits and the phases are computed for `config`, at the end: if a pulse's length, a
frequency or a core changes, write this file anew. What is named "qubitdyne_" there was added.

Bit 0 is the qubit's ground state. Phases are in turns, and a wait of n ns is written n // 4.
"""

from types import SimpleNamespace

from qm.qua import *

# The names in the configuration.
'''
_DECLARE_TABLES = '''\
def declare_tables(tables):
    """A QUA array for each list, under its name. QUA's fixed is Python's float."""
    return SimpleNamespace(**{name: declare(type(v[0]), value=v) for name, v in tables.items()})
'''


class Script(NamedTuple):
    """The text, in two parts.

    Attributes:
        opening: The docstring, the imports, and `names` as literals.
        names: The constants that hold the user's names.
        code: The macros, their tables and the program. It has none of the user's text.
    """

    opening: str
    names: dict[str, str | list[str]]
    code: str


@dataclass(frozen=True)
class _Group:
    """Consecutive settings that one macro plays, since they differ only in its tables."""

    first: int
    shots: Sequence[Shot]
    is_probe: bool

    @cached_property
    def blocks(self) -> list[Block]:
        """The preparation, any herald, the rounds in runs of one timing, and the ending."""
        runs = [stage_runs(shot, lambda stage: stage.timing) for shot in self.shots]
        return list(zip(*runs, strict=True))

    def takes(self, shot: Shot, is_probe: bool) -> bool:
        first = self.shots[0]
        outlines = [
            (each.plays_macro, each.has_feedback, [stage.timing for stage in each.stages])
            for each in (first, shot)
        ]
        if is_probe != self.is_probe or outlines[0] != outlines[1]:
            return False
        return shot.round_count <= _FEW_ROUNDS or share_a_loop(first, shot)


def _groups(schedule: ControllerSchedule, probes: Sequence[int]) -> list[_Group]:
    groups: list[_Group] = []
    for number, shot in enumerate(schedule.shots):
        if groups and groups[-1].takes(shot, number in probes):
            groups[-1] = _Group(groups[-1].first, [*groups[-1].shots, shot], number in probes)
        else:
            groups.append(_Group(number, [shot], number in probes))
    return groups


class ScriptWriter:
    """Writes one script.

    Attributes:
        clocked: Whether the phases count the time from the start of the preparation.
        streams: The variable of each stream.
        functions: The text of each macro, by its name.
        tables: Each macro's, by the name of their constant.
    """

    def __init__(
        self, plan: ProgramPlan, schedule: ControllerSchedule, opx: Opx, readout: str, clocked: bool
    ) -> None:
        self.plan = plan
        self.schedule = schedule
        self.opx = opx
        self.clocked = clocked
        self.names = Names(opx, schedule, readout)
        self.phase_reset = opx.phase_reset()
        saved = [streams.BITS]
        saved += [streams.HERALD] if plan.herald else []
        saved += [streams.IN_PHASE, streams.QUADRATURE] if plan.save_iq else []
        saved += [streams.TIMES] if plan.save_iq or not plan.wiring.strict_timing else []
        self.streams = {name: _STREAM_VARIABLES.get(name, name) for name in saved}
        self.functions: dict[str, str] = {}
        self.readouts: dict[str, str] = {}
        self.tables: dict[str, dict[str, list[float]]] = {}

    def script(self, threshold: float) -> Script:
        groups = _groups(self.schedule, self.plan.preparation.probes)
        calls = [(group, self.measurement(group), self.preparation(group)) for group in groups]
        parts = [f"THRESHOLD = {float(threshold)!r}  # I above this is bit 1\n"]
        first = calls[0][1]
        parts += [self.functions.pop(first), *self.functions.values()]
        if self.tables:
            parts += [_DECLARE_TABLES, *(_listed(*pair) for pair in self.tables.items())]
        parts.append(self.program(calls))
        literals = [_wrapped(f"{name} = ", value) for name, value in self.names.values.items()]
        opening = _OPENING.format(macro=first) + "\n".join(literals) + "\n\n"
        return Script(opening, self.names.values, "\n\n".join(parts))

    def define(self, hint: str, parameters: Sequence[str], summary: str, macro: Macro) -> str:
        """Keep the macro as a function, and return its name."""
        name = unused(hint, self.functions)
        lines = [f"def {name}({', '.join(parameters)}):"]
        lines.append(textwrap.indent(f'"""{summary}"""', "    "))
        if macro.tables:
            constant = f"TABLES_OF_{name.upper()}"
            self.tables[constant] = macro.tables
            lines.append(f"    table = declare_tables({constant})")
        self.functions[name] = "\n".join([*lines, *macro.text]) + "\n"
        return name

    def preparation(self, group: _Group) -> str:
        """What to give the group's macro as `prepare`."""
        block = group.blocks[0]
        if group.shots[0].plays_macro:
            return OWN_PREPARATION
        if not block[0][0].tones:
            return "lambda: None"
        macro = Macro(self.opx, self.names)
        macro.play_tones(block, "0")
        macro.wait_until(block[0][0].lead)
        hint = "prepare_probes" if group.is_probe else "prepare_cavity"
        name = self.define(hint, ["setting"], f"The state: {block[0][0].lead} ns.", macro)
        return f"lambda: {name}({'setting' if group.shots[1:] else 0})"

    def measurement(self, group: _Group) -> str:
        """The macro of a whole shot, and its name."""
        shot = group.shots[0]
        preparation, *blocks, _ = group.blocks
        macro = Macro(self.opx, self.names)
        frames = self.frames(group)
        self.declare_variables(macro, group, frames)
        taken = preparation[0][0].lead + shot.plays_macro * self.plan.preparation.macro_length(
            CLOCK
        )
        self.start_frames(macro, preparation, frames, taken)
        macro.write("", "align()")
        if not self.clocked:  # the preparation need not then keep strict time
            self.begin(macro)
        with macro.indented("with strict_timing_():" if self.plan.wiring.strict_timing else None):
            if self.clocked:
                self.begin(macro)
            if shot.herald:
                macro.write("# The herald. Keep the shots in which it is 0.")
                self.write_round(macro, blocks.pop(0), frames, "0", is_herald=True)
            for block in blocks:
                self.write_rounds(macro, block, frames, shot)
        parameters = ["prepare", "setting", *self.streams.values()]
        parameters += [f"prepare_time={taken}"] if self.clocked else []
        hint = "measure_probes" if group.is_probe else "measure_cavity"
        return self.define(hint, parameters, self.described(group), macro)

    def described(self, group: _Group) -> str:
        shot = group.shots[0]
        count = len(group.shots)
        protocols = self.plan.protocols[group.first : group.first + count]
        kinds = " or ".join(dict.fromkeys(identifier(each.kind) for each in protocols))
        rounds = f"{shot.round_count} round{'s' * (shot.round_count > 1)}"
        among = f"0 to {count - 1}, for the manifest's setting-{group.first} and those after it"
        only = f"Always 0, for the manifest's setting-{group.first}"
        lines = [
            f"One shot of {rounds} ({kinds.replace('_', ' ')}), {shot.duration} ns in all.",
            "",
            "prepare: A function that plays the state, and leaves the qubit in g.",
            f"setting: {among if count > 1 else only}.",
            f"{', '.join(self.streams.values())}: Streams, to which the readouts save.",
        ]
        if self.clocked:
            lines.append("prepare_time: The exact nanoseconds of `prepare`, a multiple of 4.")
        return "\n".join(lines) + "\n"

    def frames(self, group: _Group) -> dict[str, str]:
        """The variable of each line whose frame changes, and which the rounds play on."""
        stages = [stage for shot in group.shots for stage in shot.stages]
        played = {tone.line for shot in group.shots for s in shot.rounds for tone in s.tones}
        changed = {line for line, shift in self.schedule.drift.items() if shift and self.clocked}
        changed |= {line for stage in stages for line in stage.shifted_lines}
        lines = [line for line in self.plan.framed_lines if line in played & changed]
        return {line: f"{self.names.lines[line].lower()}_frame" for line in lines}

    def declare_variables(self, macro: Macro, group: _Group, frames: Mapping[str, str]) -> None:
        if any(len(block[0]) > 1 for block in group.blocks):
            macro.write("k = declare(int)  # the round")
        if group.shots[0].has_feedback:
            macro.write("node = declare(int)  # after the bits b_j, it is 2^k - 1 + sum of b_j 2^j")
        macro.write(*(f"{variable} = declare(fixed)" for variable in frames.values()))
        if group.shots[0].has_feedback:
            macro.write("assign(node, 0)")

    def start_frames(
        self, macro: Macro, block: Block, frames: Mapping[str, str], taken: int
    ) -> None:
        """The phases that the lines have after the preparation, which takes `taken` ns."""
        if self.clocked and frames:
            macro.write(
                "# The lines' frequencies beat, so their phases count the preparation's time."
            )
            macro.write(f"extra_cycles = (prepare_time - {taken}) // 4")
        for line, variable in frames.items():
            start = macro.turns(f"{variable}_start", _totals(block, line), "0")
            drift = self.schedule.drift[line] / (2 * np.pi) if self.clocked else 0.0
            terms = [start, f"({drift:.12f} * extra_cycles) % 1" if drift else None]
            macro.write(f"assign({variable}, {' + '.join(filter(None, terms)) or 0.0})")

    def begin(self, macro: Macro) -> None:
        drives = [self.names.lines[line] for line in self.plan.framed_lines]
        if self.phase_reset == "global":
            macro.write("reset_global_phase()")
        elif self.phase_reset == "intermediate":
            macro.write(*(f"reset_if_phase({drive})" for drive in drives))
        macro.write(f"reset_frame({', '.join(drives)})", "align()", "prepare()", "align()")

    def write_rounds(
        self, macro: Macro, block: Block, frames: Mapping[str, str], shot: Shot
    ) -> None:
        count = shot.round_count if shot.has_feedback else len(block[0])
        loop = f"with for_(k, 0, k < {count}, k + 1):  # {block[0][0].length} ns a round"
        with macro.indented(loop if count > 1 else None):
            if count == 1:
                macro.write(f"# A round of {block[0][0].length} ns.")
            if frames:
                macro.write("# Set the frames anew, so that their rounding does not add up.")
            for line, variable in frames.items():
                element = self.names.lines[line]
                macro.write(f"reset_frame({element})", f"frame_rotation_2pi({variable}, {element})")
            index = "node" if shot.has_feedback else "k"
            macro.write("# Any displacement, the interaction, and any rotation of the qubit.")
            macro.play_tones(block, index)
            self.write_round(macro, block, frames, index)
            if shot.has_feedback:
                macro.write("assign(node, node + Util.cond(bit, 2 << k, 1 << k))")

    def write_round(
        self,
        macro: Macro,
        block: Block,
        frames: Mapping[str, str],
        index: str,
        is_herald: bool = False,
    ) -> None:
        """From the readout on."""
        macro.restart(block[0][0].lead)
        call = self.readout(block[0][0], macro.busy_until, is_herald)
        macro.busy_until = dict.fromkeys(macro.busy_until, 0)
        macro.write(f"bit = {call}")
        updates = []
        for line, variable in frames.items():
            kicks = [[s.window.kicks.get(line, 0.0) for s in row if s.window] for row in block]
            terms = [macro.turns(f"{variable}_step", _totals(block, line), index)]
            if kick := macro.turns(f"{variable}_after_1", kicks, index):
                terms.append(f"Util.cond(bit, {kick}, 0.0)")
            if any(terms):
                updates.append(
                    f"assign({variable}, {' + '.join([variable, *filter(None, terms)])})"
                )
        if updates and not is_herald:
            macro.write("# Follow the cavity, which turns further while the qubit is in e.")
        macro.write(*updates)

    def readout(self, stage: Stage, busy_until: Mapping[str, int], is_herald: bool) -> str:
        """A call of the macro for this stage's window, which all equal windows share."""
        assert stage.window
        saved = {name: each for name, each in self.streams.items() if name != streams.HERALD}
        saved = {streams.BITS: streams.BITS} if is_herald else saved
        macro = Macro(self.opx, self.names)
        macro.busy_until = dict(busy_until)
        macro.read_and_reset(stage.window, saved)
        key = "\n".join(macro.text)
        if key not in self.readouts:
            summary = f"Read the qubit and return it to g: {stage.window.length} ns on every core."
            self.readouts[key] = self.define("read_and_reset", [*saved.values()], summary, macro)
        return f"{self.readouts[key]}({streams.HERALD if is_herald else ', '.join(saved.values())})"

    def program(self, calls: Sequence[tuple[_Group, str, str]]) -> str:
        macro = Macro(self.opx, self.names)
        macro.write("shot = declare(int)")
        if any(group.shots[1:] for group, _, _ in calls):
            macro.write("setting = declare(int)")
        macro.write(*(f"{each} = declare_output_stream()" for each in self.streams.values()))
        with macro.indented(f"with for_(shot, 0, shot < {self.plan.shots}, shot + 1):"):
            for group, name, prepare in calls:
                count = len(group.shots)
                loop = f"with for_(setting, 0, setting < {count}, setting + 1):"
                arguments = [prepare, "setting" if count > 1 else "0", *self.streams.values()]
                with macro.indented(loop if count > 1 else None):
                    macro.write(f"{name}({', '.join(arguments)})")
                    self.let_the_cavity_empty(macro, group.shots[0].ending.lead)
        rounds = sum(shot.round_count for shot in self.schedule.shots)
        with macro.indented("with stream_processing():"):
            for name, variable in self.streams.items():
                cast = ".boolean_to_int()" if name in (streams.BITS, streams.HERALD) else ""
                width = len(self.schedule.shots) if name == streams.HERALD else rounds
                macro.write(f'{variable}{cast}.buffer({width}).save_all("{name}")')
        return "\n".join(["with program() as prog:", *macro.text]) + "\n"

    def let_the_cavity_empty(self, macro: Macro, length: int) -> None:
        while length:
            part = length if length <= _LONGEST_WAIT else _LONGEST_WAIT // CLOCK // 2 * CLOCK
            macro.restart(part)
            length -= part


def _totals(block: Block, line: str) -> list[list[float]]:
    """All that each stage adds to the line's phase, if its bit is 0."""
    return [
        [s.closing[line] + sum(t.shift for t in s.tones if t.line == line) for s in row]
        for row in block
    ]


def _wrapped(opening: str, value: object, indent: str = "") -> str:
    """A literal after `opening`. A long list has its entries on further lines."""
    text = f"{indent}{opening}{value!a}"
    if len(text) < _WIDTH or not isinstance(value, list):
        return text
    entries = [f"{each!a}," for each in value]
    in_a_row = max(1, (_WIDTH - 8) // (1 + max(map(len, entries))))
    rows = [" ".join(entries[k : k + in_a_row]) for k in range(0, len(entries), in_a_row)]
    return "\n".join([f"{indent}{opening}[", *(f"{indent}    {row}" for row in rows), f"{indent}]"])


def _listed(constant: str, tables: Mapping[str, list[float]]) -> str:
    rows = [_wrapped(f'"{name}": ', values, "    ") + "," for name, values in tables.items()]
    return "\n".join([f"{constant} = {{", *rows, "}"]) + "\n"
