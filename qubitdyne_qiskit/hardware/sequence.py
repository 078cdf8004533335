"""What a machine plays in a shot. The OpenQASM, QUA and LabOne Q writers all read this."""

from __future__ import annotations

from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, NamedTuple, TypeAlias

import numpy as np

if TYPE_CHECKING:
    from qiskit.circuit import Instruction


class Bit(NamedTuple):
    """A classical bit: its register's place among the registers, and its own place in that."""

    register: int
    position: int


@dataclass(frozen=True)
class Apply:
    """A gate, or another named operation.

    Attributes:
        name: Such as "partial_swap" or "r".
        parameters: Its numbers. A Trotter sequence's are its angle and its count of steps.
        qubits: Indices into the circuit's qubits, whose last is the ancilla.
        operation: Qiskit's object, for a writer that must look up its definition.
        bits: Those that its definition reads or writes.
    """

    name: str
    parameters: tuple[float, ...]
    qubits: tuple[int, ...]
    operation: Instruction | None = None
    bits: tuple[Bit, ...] = ()


@dataclass(frozen=True)
class Measure:
    qubit: int
    bit: Bit


@dataclass(frozen=True)
class Reset:
    """The machine's own reset, whatever the qubit's state."""

    qubit: int


@dataclass(frozen=True)
class Delay:
    """A wait of `length` in `unit`, which is "s", "ms", "us" or "ns"."""

    length: float
    unit: str
    qubit: int


@dataclass(frozen=True)
class Barrier:
    qubits: tuple[int, ...]


@dataclass(frozen=True)
class Branch:
    """`then` if the bit has this value, and `otherwise` if it has not."""

    bit: Bit
    value: bool
    then: tuple[Step, ...]
    otherwise: tuple[Step, ...] = ()


Step: TypeAlias = Apply | Measure | Reset | Delay | Barrier | Branch


@dataclass(frozen=True)
class PlayedRound:
    """One measurement, with what leads up to it and what follows it.

    Attributes:
        before: In a protocol's round, the interaction and the basis rotation.
        measure: The readout.
        after: In a protocol's round, the reset.
    """

    before: tuple[Step, ...]
    measure: Measure
    after: tuple[Step, ...]

    @property
    def steps(self) -> tuple[Step, ...]:
        return *self.before, self.measure, *self.after

    @property
    def rotated(self) -> bool:
        """Whether a basis rotation is the last gate before the readout."""
        gates = [step.name for step in self.before if isinstance(step, Apply)]
        return gates[-1:] == ["r"]

    @property
    def reset(self) -> str | None:
        """Its kind, "unconditional" or "feedback"; `None` if the qubit is left as found."""
        place = reset_place(self.measure, self.after)
        if place is None:
            return None
        return "unconditional" if isinstance(self.after[place], Reset) else "feedback"

    def writing(self, bit: Bit) -> PlayedRound:
        """The same round, with `bit` in the place of the one that it writes."""
        exchange = {self.measure.bit: bit}
        before = _with_bits(self.before, exchange)
        after = _with_bits(self.after, exchange)
        return PlayedRound(before, replace(self.measure, bit=bit), after)


@dataclass(frozen=True)
class PlayedSequence:
    """A whole shot: a preparation, and then rounds.

    Attributes:
        qubits: How many there are; all but the last stand for the cavity.
        registers: The name and the size of each classical register.
        preparation: What comes before the first round.
        rounds: One for each measurement outside a branch.
        ending: What follows the last round. A protocol has nothing there.
    """

    qubits: int
    registers: tuple[tuple[str, int], ...]
    preparation: tuple[Step, ...]
    rounds: tuple[PlayedRound, ...]
    ending: tuple[Step, ...] = ()

    @property
    def steps(self) -> tuple[Step, ...]:
        in_rounds = (step for each in self.rounds for step in each.steps)
        return *self.preparation, *in_rounds, *self.ending


@dataclass(frozen=True)
class Repeat:
    """`body`, played `times` times. Each pass writes the bits that follow the last pass's."""

    body: tuple[PlayedRound, ...]
    times: int


def repeats(rounds: tuple[PlayedRound, ...]) -> list[Repeat]:
    """The rounds in order, with equal ones gathered singly, or in pairs as heterodyne's are."""
    found: list[Repeat] = []
    start = 0
    while start < len(rounds):
        chosen = _longest_repeat(rounds, start, period=1)
        if chosen.times == 1:
            in_pairs = _longest_repeat(rounds, start, period=2)
            chosen = in_pairs if in_pairs.times > 1 else chosen
        found.append(chosen)
        start += len(chosen.body) * chosen.times
    return found


def _longest_repeat(rounds: tuple[PlayedRound, ...], start: int, period: int) -> Repeat:
    body = rounds[start : start + period]
    register, first = body[0].measure.bit
    matched = 0
    for offset, later in enumerate(rounds[start:]):
        if later != body[offset % period].writing(Bit(register, first + offset)):
            break
        matched += 1
    return Repeat(body, matched // period)


def reset_place(measure: Measure, following: Iterable[Step]) -> int | None:
    """Which of the steps after a measurement resets its qubit, with only waits before it."""
    for place, step in enumerate(following):
        if step == Reset(measure.qubit) or _is_feedback_flip(step, measure):
            return place
        if not isinstance(step, Barrier | Delay):
            break
    return None


def _is_feedback_flip(step: Step, measure: Measure) -> bool:
    match step:
        case Branch(measure.bit, True, (Apply(name, parameters, (measure.qubit,)),), ()):
            return name == "x" or (name == "r" and bool(np.isclose(abs(parameters[0]), np.pi)))
    return False


def applied(steps: Iterable[Step]) -> Iterator[Apply]:
    """The named operations among the steps, those in branches included."""
    for step in steps:
        if isinstance(step, Branch):
            yield from applied(step.then + step.otherwise)
        elif isinstance(step, Apply):
            yield step


def _with_bits(steps: tuple[Step, ...], exchange: Mapping[Bit, Bit]) -> tuple[Step, ...]:
    def exchanged(step: Step) -> Step:
        match step:
            case Measure(qubit, bit):
                return Measure(qubit, exchange.get(bit, bit))
            case Branch(bit, value, then, otherwise):
                then = _with_bits(then, exchange)
                otherwise = _with_bits(otherwise, exchange)
                return Branch(exchange.get(bit, bit), value, then, otherwise)
            case Apply(bits=bits) if bits:
                return replace(step, bits=tuple(exchange.get(bit, bit) for bit in bits))
        return step

    return tuple(exchanged(step) for step in steps)
