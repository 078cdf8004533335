"""A played sequence with a device's pulses, as `defcal` bodies in the OpenPulse grammar.

The `openqasm3` tree keeps a calibration's body as text, which its printer makes from statements.
"""

from __future__ import annotations

import io
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import NDArray
from openqasm3 import ast
from openqasm3.printer import Printer, PrinterState

from ..._support.progress import progress_bar
from ...pulse.controls.events import (
    Event,
    FrameChange,
    IfBit,
    JoinFrames,
    Play,
    Readout,
    Reset,
    Wait,
)
from ...pulse.device import Device
from ..device_target import events_of_gate, is_basis_rotation
from ..sequence import (
    Apply,
    Bit,
    Conditional,
    Delay,
    PlayedSequence,
    ResetQubit,
    SequenceRound,
    SequenceStep,
    reset_place,
)
from . import nodes
from .writers import NativeQasmWriter, native_operands

_TURN_FRAME = "turn_frame"
_MEGAHERTZ = 1e6
_SAMPLE_DIGITS = 7


@dataclass
class _PulseType(ast.ClassicalType):
    """`port`, `frame` or `waveform`, which OpenPulse adds to OpenQASM's types."""

    keyword: str


class _PulsePrinter(Printer):
    def visit__PulseType(self, node: _PulseType, context: PrinterState) -> None:
        self.stream.write(node.keyword)


def pulsed_program(
    sequence: PlayedSequence, device: Device, dt: float | None, loop: bool
) -> tuple[list[str], list[ast.Statement]]:
    """The opening comments and the statements of a program that defines its gates as pulses."""
    calibrations = _Calibrations(device, sequence.qubits, dt)
    with progress_bar("Calibrating pulses", len(sequence.rounds)) as advance:
        preparation = calibrations.defined(sequence.preparation, None)
        rounds = []
        for played in sequence.rounds:
            rounds.append(calibrations.whole_round(played))
            advance(1)
        ending = calibrations.defined(sequence.ending, None)
    pulsed = replace(sequence, preparation=preparation, rounds=tuple(rounds), ending=ending)
    body = NativeQasmWriter(pulsed, calibrations.names()).body(loop)
    return calibrations.comments(), [*calibrations.statements(), *body]


class _Calibrations:
    """Gathers a `defcal` for each distinct gate, and the waveforms that they play."""

    def __init__(self, device: Device, qubits: int, dt: float | None) -> None:
        self.device = device
        self.qubits = qubits
        self.dt = dt
        self.lines = list(device.frame_offsets)
        self.waveforms: dict[tuple[str, bytes], ast.ClassicalDeclaration] = {}
        self.definitions: dict[tuple[str, tuple[float, ...]], ast.CalibrationDefinition] = {}
        self.variants: dict[tuple[object, ...], str] = {}

    def whole_round(self, played: SequenceRound) -> SequenceRound:
        """The round with the device's waits, echo and frame changes in place of its reset."""
        before = self.defined(played.before, played)
        place = reset_place(played.measure, played.after)
        if place is None or played.reset is None:
            return replace(played, before=before, after=self.defined(played.after, None))
        events = self.device.window_events(played.rotated, played.reset, self.dt)
        later = self.defined(played.after[place + 1 :], None)
        after = (*played.after[:place], *self.window(events, played), *later)
        return replace(played, before=before, after=after)

    def window(self, events: Iterable[Event], played: SequenceRound) -> Iterator[SequenceStep]:
        ancilla = played.measure.qubit
        turns = [0.0, 0.0]
        for event in events:
            match event:
                case Readout():
                    pass
                case Wait(duration):
                    yield _delay(duration, ancilla)
                case Reset():
                    yield ResetQubit(ancilla)
                case Play():
                    yield self.called("echo", (), (ancilla,), [event])
                case IfBit(bit, (Play(), *_) as pulses):
                    flip = self.called("flip", (), (ancilla,), pulses)
                    wait = _delay(event.duration, ancilla)
                    yield Conditional(played.measure.bit, bool(bit), (flip,), (wait,))
                case IfBit(bit, (FrameChange(cavity=turn),)):
                    turns[bit] += turn
                case _:
                    raise ValueError(f"OpenQASM has no form for {event!r} after a readout")
        after_0, after_1 = (Apply(_TURN_FRAME, (turn,), (0,)) for turn in turns)
        if after_0 == after_1:
            yield after_0
        else:
            yield Conditional(played.measure.bit, True, (after_1,), (after_0,))

    def defined(
        self,
        steps: Sequence[SequenceStep],
        within: SequenceRound | None,
        ones: frozenset[Bit] = frozenset(),
    ) -> tuple[SequenceStep, ...]:
        """The same steps, once their gates have definitions. `ones` are the bits that led here."""
        return tuple(self.defined_step(step, within, ones) for step in steps)

    def defined_step(
        self, step: SequenceStep, within: SequenceRound | None, ones: frozenset[Bit]
    ) -> SequenceStep:
        if isinstance(step, Conditional):
            by_value = ones, ones | {step.bit}
            then = self.defined(step.then, within, by_value[step.value])
            otherwise = self.defined(step.otherwise, within, by_value[not step.value])
            return replace(step, then=then, otherwise=otherwise)
        if not isinstance(step, Apply):
            return step
        within = within and within.given(ones)
        context = within and (within.rotated, within.reset, is_basis_rotation(step, within))
        key = (step.name, step.parameters, context)
        if key not in self.variants:
            events = events_of_gate(self.device, step, within, self.dt)
            call = self.called(step.name, step.parameters, step.qubits, events) if events else step
            self.variants[key] = call.name
        return replace(step, name=self.variants[key])

    def called(
        self,
        name: str,
        parameters: tuple[float, ...],
        qubits: tuple[int, ...],
        events: Iterable[Event],
    ) -> Apply:
        """A call of these events. If the name stands for others already, it gets a number."""
        body = _printed(statement for event in events for statement in self.played(event))
        for number in range(len(self.definitions) + 1):
            variant = f"{name}_{number}" if number else name
            definition = ast.CalibrationDefinition(
                ast.Identifier(variant),
                [nodes.number(value) for value in parameters],
                native_operands(qubits, self.qubits),
                None,
                body,
            )
            if self.definitions.setdefault((variant, parameters), definition).body == body:
                break
        return Apply(variant, parameters, qubits)

    def played(self, event: Event) -> Iterator[ast.Statement]:
        frames = [_frame(line) for line in self.lines]
        match event:
            case Play(samples=by_line):
                for line, samples in by_line.items():
                    yield _statement("play", _frame(line), self.waveform(line, samples))
                yield ast.QuantumBarrier(list(frames))
            case FrameChange():
                for line, angle in event.line_shifts.items():
                    if angle and line in self.lines:
                        yield _statement("shift_phase", _frame(line), nodes.number(float(angle)))
            case JoinFrames():
                phase = ast.FunctionCall(ast.Identifier("get_phase"), [_frame("cavity")])
                yield _statement("set_phase", _frame("qubit"), phase)
            case Wait(duration):
                length = ast.DurationLiteral(round(duration * 1e9, 6), ast.TimeUnit.ns)
                yield ast.DelayInstruction(length, list(frames))

    def waveform(self, line: str, samples: NDArray[np.complex128]) -> ast.Identifier:
        key = (line, samples.tobytes())
        if key not in self.waveforms:
            name = ast.Identifier(f"{line}_{len(self.waveforms)}")
            # Our samples multiply the raising operator, which goes with a line's exp(−iωt).
            values = [_complex(sample) for sample in np.conj(samples).tolist()]
            literal = ast.ArrayLiteral(values)
            self.waveforms[key] = ast.ClassicalDeclaration(_PulseType("waveform"), name, literal)
        return self.waveforms[key].identifier

    def statements(self) -> list[ast.Statement]:
        inputs = [
            ast.IODeclaration(ast.IOKeyword.input, ast.FloatType(nodes.number(64)), _tuning(line))
            for line in self.lines
            if line not in ("sideband", "flux")
        ]
        declarations: list[ast.Statement] = []
        for line in self.lines:
            port = ast.Identifier(f"{line}_port")
            arguments = [port, self.frequency(line), nodes.number(0.0)]
            frame = ast.FunctionCall(ast.Identifier("newframe"), arguments)
            declarations.append(ast.ClassicalDeclaration(_PulseType("port"), port))
            declarations.append(ast.ClassicalDeclaration(_PulseType("frame"), _frame(line), frame))
        return [
            ast.CalibrationGrammarDeclaration("openpulse"),
            *inputs,
            ast.CalibrationStatement(_printed([*declarations, *self.waveforms.values()])),
            self.turn_frame(),
            *self.definitions.values(),
        ]

    def frequency(self, line: str) -> ast.Expression:
        frequency: ast.Expression = _tuning(line)
        if line == "flux":
            return nodes.number(0.0)
        if line == "sideband":
            transmon = nodes.binary(_tuning("qubit"), "+", _tuning("ef"))
            frequency = nodes.binary(transmon, "-", _tuning("cavity"))
        if offset := self.device.frame_offsets[line]:
            frequency = nodes.binary(
                frequency, "+" if offset > 0 else "-", nodes.number(abs(offset))
            )
        return frequency

    def turn_frame(self) -> ast.CalibrationDefinition:
        """turn_frame(c) stands for exp(icn)."""
        turn = ast.Identifier("turn")
        shifts = [
            _statement("shift_phase", _frame(line), turn if sign > 0 else nodes.unary("-", turn))
            for line, sign in FrameChange(cavity=1.0).line_shifts.items()
            if sign and line in self.lines
        ]
        argument = ast.ClassicalArgument(ast.AngleType(), turn)
        cavity = [ast.Identifier(nodes.CAVITY)]
        name = ast.Identifier(_TURN_FRAME)
        return ast.CalibrationDefinition(name, [argument], cavity, None, _printed(shifts))

    def names(self) -> set[str]:
        """Those that a register must not take."""
        of_lines = [f"{line}_{kind}" for line in self.lines for kind in _LINE_NAMES]
        of_waveforms = [each.identifier.name for each in self.waveforms.values()]
        return {*of_lines, *of_waveforms, *_OPENPULSE_NAMES, _TURN_FRAME}

    def comments(self) -> list[str]:
        step = 1e9 * (self.dt or self.device.sample_time)
        return [
            f"Samples are {step:.6g} ns apart and in megahertz; scale them to your outputs.",
            "A line plays Re[sample * exp(i * phase)]. The inputs are the frequencies in hertz",
            "with the qubit in g and the cavity empty. The flux frame stands still.",
            f"The frame changes take the readout to last {self.device.readout_time * 1e9:.6g} ns.",
        ]


_LINE_NAMES = ("port", "frame", "frequency")
_OPENPULSE_NAMES = ("port", "frame", "waveform", "newframe", "play", "shift_phase", "set_phase")


def _frame(line: str) -> ast.Identifier:
    return ast.Identifier(f"{line}_frame")


def _tuning(line: str) -> ast.Identifier:
    return ast.Identifier(f"{line}_frequency")


def _delay(seconds: float, qubit: int) -> Delay:
    return Delay(round(seconds * 1e9, 6), "ns", qubit)


def _statement(function: str, *arguments: ast.Expression) -> ast.Statement:
    return ast.ExpressionStatement(ast.FunctionCall(ast.Identifier(function), list(arguments)))


def _complex(hertz: complex) -> ast.Expression:
    real = float(f"{hertz.real / _MEGAHERTZ:.{_SAMPLE_DIGITS}g}") + 0.0
    imaginary = float(f"{hertz.imag / _MEGAHERTZ:.{_SAMPLE_DIGITS}g}")
    sign = "-" if imaginary < 0 else "+"
    return nodes.binary(ast.FloatLiteral(real), sign, ast.ImaginaryLiteral(abs(imaginary)))


def _printed(statements: Iterable[ast.Statement]) -> str:
    text = io.StringIO()
    printer = _PulsePrinter(text)
    for statement in statements:
        printer.visit(statement, PrinterState(current_indent=1))
    return "\n" + text.getvalue()
