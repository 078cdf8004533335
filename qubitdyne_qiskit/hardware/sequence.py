"""What a machine plays in a shot, and how to find that in a Qiskit circuit.

The OpenQASM, QUA and LabOne Q writers all read this.
"""

from __future__ import annotations

import math
from collections.abc import Container, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import pairwise
from numbers import Integral, Real
from typing import NamedTuple, TypeAlias

import numpy as np
from qiskit.circuit import Clbit, IfElseOp, Instruction, ParameterExpression, QuantumCircuit

from ..circuits.gates.cavity_gates import IN_ROUND, INTERACTION_NAMES, TrotterSwapGate
from ..circuits.gates.restoring import restored
from ..circuits.layout import DT, is_wrapper
from ..circuits.qiskit_versions import with_if_tests
from ..model.checks import shown

# OpenQASM has no picosecond, and its dt is the machine's own, where ours is fixed.
_NANOSECONDS_IN = {"ps": 1e-3, "dt": DT * 1e9}
_NUMBERS = (float, Real, ParameterExpression)  # the first is by far the fastest to test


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
class ResetQubit:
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
class Conditional:
    """`then` if the bit has this value, and `otherwise` if it has not."""

    bit: Bit
    value: bool
    then: tuple[SequenceStep, ...]
    otherwise: tuple[SequenceStep, ...] = ()


SequenceStep: TypeAlias = Apply | Measure | ResetQubit | Delay | Barrier | Conditional


@dataclass(frozen=True)
class SequenceRound:
    """One measurement, with what leads up to it and what follows it.

    Attributes:
        before: In a protocol's round, any displacement, the interaction and the basis rotation.
            Those that depend on earlier bits stand in a tree of conditions.
        measure: The readout.
        after: In a protocol's round, the reset.
    """

    before: tuple[SequenceStep, ...]
    measure: Measure
    after: tuple[SequenceStep, ...]

    @property
    def steps(self) -> tuple[SequenceStep, ...]:
        return *self.before, self.measure, *self.after

    def given(self, ones: Container[Bit]) -> SequenceRound:
        """The round with no condition in `before`, if of the earlier bits just these are 1."""
        return replace(self, before=_taken(self.before, ones))

    @cached_property
    def rotated(self) -> bool:
        """Whether a basis rotation is the last gate before the readout, if all bits were 0."""
        gates = [step.name for step in _taken(self.before, ()) if isinstance(step, Apply)]
        return gates[-1:] == ["r"]

    @property
    def reset(self) -> str | None:
        """Its kind, "unconditional" or "feedback"; `None` if the qubit is left as found."""
        place = reset_place(self.measure, self.after)
        if place is None:
            return None
        return "unconditional" if isinstance(self.after[place], ResetQubit) else "feedback"

    def writing(self, bit: Bit) -> SequenceRound:
        """The same round, with `bit` in the place of the one that it writes."""
        exchange = {self.measure.bit: bit}
        before = _with_bits(self.before, exchange)
        after = _with_bits(self.after, exchange)
        return SequenceRound(before, replace(self.measure, bit=bit), after)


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
    preparation: tuple[SequenceStep, ...]
    rounds: tuple[SequenceRound, ...]
    ending: tuple[SequenceStep, ...] = ()

    @property
    def steps(self) -> tuple[SequenceStep, ...]:
        in_rounds = (step for each in self.rounds for step in each.steps)
        return *self.preparation, *in_rounds, *self.ending


@dataclass(frozen=True)
class Repeat:
    """`body`, played `times` times. Each pass writes the bits that follow the last pass's."""

    body: tuple[SequenceRound, ...]
    times: int


def repeats(rounds: tuple[SequenceRound, ...]) -> list[Repeat]:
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


def _longest_repeat(rounds: tuple[SequenceRound, ...], start: int, period: int) -> Repeat:
    body = rounds[start : start + period]
    register, first = body[0].measure.bit
    matched = 0
    for offset, later in enumerate(rounds[start:]):
        if later != body[offset % period].writing(Bit(register, first + offset)):
            break
        matched += 1
    return Repeat(body, matched // period)


def reset_place(measure: Measure, following: Iterable[SequenceStep]) -> int | None:
    """Which of the steps after a measurement resets its qubit, with only waits before it."""
    for place, step in enumerate(following):
        if step == ResetQubit(measure.qubit) or _is_feedback_flip(step, measure):
            return place
        if not isinstance(step, Barrier | Delay):
            break
    return None


def _is_feedback_flip(step: SequenceStep, measure: Measure) -> bool:
    match step:
        case Conditional(measure.bit, True, (Apply(name, parameters, (measure.qubit,)),), ()):
            return name == "x" or (name == "r" and bool(np.isclose(abs(parameters[0]), np.pi)))
    return False


def applied(steps: Iterable[SequenceStep]) -> Iterator[Apply]:
    """The named operations among the steps, those in branches included."""
    for step in steps:
        if isinstance(step, Conditional):
            yield from applied(step.then + step.otherwise)
        elif isinstance(step, Apply):
            yield step


def _taken(steps: Iterable[SequenceStep], ones: Container[Bit]) -> tuple[SequenceStep, ...]:
    """The steps that are played if just these bits are 1."""
    taken: list[SequenceStep] = []
    for step in steps:
        if isinstance(step, Conditional):
            taken += _taken(step.then if (step.bit in ones) == step.value else step.otherwise, ones)
        else:
            taken.append(step)
    return tuple(taken)


def _with_bits(
    steps: tuple[SequenceStep, ...], exchange: Mapping[Bit, Bit]
) -> tuple[SequenceStep, ...]:
    def exchanged(step: SequenceStep) -> SequenceStep:
        match step:
            case Measure(qubit, bit):
                return Measure(qubit, exchange.get(bit, bit))
            case Conditional(bit, value, then, otherwise):
                then = _with_bits(then, exchange)
                otherwise = _with_bits(otherwise, exchange)
                return Conditional(exchange.get(bit, bit), value, then, otherwise)
            case Apply(bits=bits) if bits:
                return replace(step, bits=tuple(exchange.get(bit, bit) for bit in bits))
        return step

    return tuple(exchanged(step) for step in steps)


# The played sequence of a Qiskit circuit.


def sequence_of(circuit: QuantumCircuit) -> PlayedSequence:
    """The circuit's steps, divided into a preparation and a round for each measurement.

    A round ends with its reset, or with as much as follows the circuit's last measurement too. The
    first round reaches back to its displacement, or as far as it does what the second does. So the
    steps stay in their order whatever the circuit, and equal rounds come out equal.
    """
    names = {
        bit: Bit(number, position)
        for number, register in enumerate(circuit.cregs)
        for position, bit in enumerate(register)
    }
    if len(names) != circuit.num_clbits:
        raise ValueError("every classical bit must belong to a register, to have a name")
    bits = [names[bit] for bit in circuit.clbits]
    steps = steps_of(circuit, range(circuit.num_qubits), bits)
    registers = tuple((register.name, len(register)) for register in circuit.cregs)

    measured = {place: step for place, step in enumerate(steps) if isinstance(step, Measure)}
    if not measured:
        return PlayedSequence(circuit.num_qubits, registers, steps, ())
    places = list(measured)
    gaps = [steps[place + 1 : following] for place, following in pairwise([*places, len(steps)])]
    ends = [
        place + 1 + _tail_length(measured[place], gap, gaps[-1])
        for place, gap in zip(places, gaps, strict=True)
    ]
    second_lead = _taken(steps[ends[0] : places[1]], ()) if len(places) > 1 else None
    starts = [_first_start(steps[: places[0]], second_lead), *ends[:-1]]
    rounds = tuple(
        SequenceRound(steps[start:place], measured[place], steps[place + 1 : end])
        for start, place, end in zip(starts, places, ends, strict=True)
    )
    preparation = steps[: starts[0]]
    return PlayedSequence(circuit.num_qubits, registers, preparation, rounds, steps[ends[-1] :])


def _tail_length(
    measure: Measure, gap: Sequence[SequenceStep], last_gap: Sequence[SequenceStep]
) -> int:
    place = reset_place(measure, gap)
    through_reset = 0 if place is None else place + 1
    return max(through_reset, _common_length(gap, last_gap))


def _first_start(
    leading: Sequence[SequenceStep], second_lead: Sequence[SequenceStep] | None
) -> int:
    for k, step in enumerate(leading):
        if isinstance(step, Apply) and step.operation and step.operation.label == IN_ROUND:
            return k
    if second_lead is not None:
        gates = [step for step in second_lead if _kind(step) != "displacement"]
        return len(leading) - _common_length(leading[::-1], gates[::-1])
    interactions = [k for k, step in enumerate(leading) if _kind(step) in INTERACTION_NAMES]
    return max(interactions, default=len(leading))


def _common_length(first: Sequence[SequenceStep], second: Sequence[SequenceStep]) -> int:
    """For how many steps the two do the same kinds of thing."""
    alike = [_kind(one) == _kind(other) for one, other in zip(first, second, strict=False)]
    return [*alike, False].index(False)


def _kind(step: SequenceStep) -> str | type:
    return step.name if isinstance(step, Apply) else type(step)


def steps_of(
    block: QuantumCircuit, qubits: Sequence[int], bits: Sequence[Bit]
) -> tuple[SequenceStep, ...]:
    """The steps of a circuit, a branch or a definition that acts on these qubits and bits."""
    qubit_of = dict(zip(block.qubits, qubits, strict=True))
    bit_of = dict(zip(block.clbits, bits, strict=True))
    steps: list[SequenceStep] = []
    likely_cutoff = (block.metadata or {}).get("cutoff")
    standard: dict[object, SequenceStep] = {}
    for instruction in with_if_tests(block).data:
        on_qubits = tuple([qubit_of[qubit] for qubit in instruction.qubits])
        if instruction.is_standard_gate():
            # Qiskit makes its object anew whenever it is asked for, which is most of the work here.
            key = (instruction.name, repr(instruction.params), on_qubits)
            if key not in standard:
                standard[key] = _step(instruction.operation, on_qubits, ())
            steps.append(standard[key])
            continue
        operation = restored(instruction.operation, likely_cutoff)
        on_bits = tuple([bit_of[bit] for bit in instruction.clbits])
        if isinstance(operation, IfElseOp):
            bit, value = _condition(operation)
            bodies = [steps_of(body, on_qubits, on_bits) for body in operation.blocks]
            steps.append(Conditional(bit_of[bit], value, *bodies))
        elif is_wrapper(operation):
            steps += steps_of(operation.definition, on_qubits, on_bits)
        else:
            steps.append(_step(operation, on_qubits, on_bits))
    return tuple(steps)


def _condition(operation: IfElseOp) -> tuple[Clbit, bool]:
    condition = operation.condition
    if not isinstance(condition, tuple) or not isinstance(condition[0], Clbit):
        raise ValueError("a condition must be on a single bit, to be exported")
    return condition[0], bool(condition[1])


def _step(operation: Instruction, qubits: tuple[int, ...], bits: tuple[Bit, ...]) -> SequenceStep:
    match operation.name:
        case "measure":
            return Measure(qubits[0], bits[0])
        case "reset":
            return ResetQubit(qubits[0])
        case "barrier":
            return Barrier(qubits)
        case "delay":
            return _delay(operation, qubits[0])
    is_numeric = all(isinstance(each, _NUMBERS) for each in operation.params)
    parameters = [float(each) for each in operation.params] if is_numeric else []
    if not all(map(math.isfinite, parameters)):
        raise ValueError(f"{shown(operation.name)} has a parameter that is not finite")
    if isinstance(operation, TrotterSwapGate):
        parameters.append(operation.steps)
    return Apply(operation.name, tuple(parameters), qubits, operation, bits)


def _delay(operation: Instruction, qubit: int) -> Delay:
    length = operation.params[0]
    unit = operation.unit
    if unit == "expr":  # Qiskit 2's typed durations
        duration = getattr(length, "value", None)
        if duration is None:
            raise ValueError("a delay must have a fixed length to be exported, and not a stretch")
        length = duration.value()
        unit = duration.unit()
    length = int(length) if isinstance(length, Integral) else float(length)
    if not math.isfinite(length):
        raise ValueError(f"a delay must have a finite length, got {length}")
    if unit in _NANOSECONDS_IN:
        return Delay(round(length * _NANOSECONDS_IN[unit], 12), "ns", qubit)
    return Delay(length, unit, qubit)
