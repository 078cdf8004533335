"""A played sequence as OpenQASM 3 statements: with its gates defined, or in a machine's own."""

from __future__ import annotations

import cmath
from abc import ABC, abstractmethod
from collections.abc import Collection, Hashable, Iterable, Iterator
from dataclasses import replace
from typing import TypeAlias

from openqasm3 import ast
from qiskit import transpile
from qiskit.circuit import Instruction, Parameter, QuantumCircuit
from qiskit.circuit.library import get_standard_gate_name_mapping

from ..._support.messages import advising
from ...circuits.gates.cavity_gates import (
    IN_ROUND,
    INTERACTION_NAMES,
    CavityGate,
    DisplacementGate,
    gate_key,
)
from ...circuits.gates.synthesis import partial_swap_circuit, push_circuit
from ...model.checks import shown
from ..sequence import (
    Apply,
    Barrier,
    Bit,
    Conditional,
    Delay,
    Measure,
    PlayedSequence,
    Repeat,
    ResetQubit,
    SequenceStep,
    applied,
    repeats,
    steps_of,
)
from . import nodes

Operand: TypeAlias = ast.Identifier | ast.IndexedIdentifier

_COUNTER = "k"
_REGISTER = "q"
_INCLUDED = frozenset(
    {"p", "x", "y", "z", "h", "s", "sdg", "t", "tdg", "sx", "rx", "ry", "rz", "cx", "cz", "cp"}
)
_CALLED_BY_NAME = _INCLUDED | {"r", "u"}
_TAKEN = frozenset({*INTERACTION_NAMES, "displacement", "phase", "cphase", "CX", "bits"})


class QasmWriter(ABC):
    """Writes everything but the gates, which depend on who will read the program."""

    def __init__(self, sequence: PlayedSequence, taken: Collection[str] = ()) -> None:
        self.sequence = sequence
        called = {step.name for step in applied(sequence.steps)}
        reserved = {*get_standard_gate_name_mapping(), _COUNTER, _REGISTER, *called, *taken}
        self.register_names = [
            name if _is_free(name, reserved) else f"bits_{number}"
            for number, (name, _) in enumerate(sequence.registers)
        ]
        self.loop_indices: dict[Bit, ast.Expression] = {}
        self.measurements: dict[int, ast.QuantumMeasurement] = {}
        self.recurring: dict[Hashable, list[ast.Statement]] = {}

    @abstractmethod
    def operands(self, qubits: Iterable[int]) -> list[Operand]:
        """What the program calls these qubits."""

    @abstractmethod
    def gate(self, step: Apply) -> Iterator[ast.Statement]:
        """The statements that apply it."""

    def body(self, loop: bool) -> list[ast.Statement]:
        """The registers' declarations, and then the whole shot."""
        sequence = self.sequence
        body: list[ast.Statement] = [
            ast.ClassicalDeclaration(ast.BitType(nodes.number(size)), ast.Identifier(name))
            for name, (_, size) in zip(self.register_names, sequence.registers, strict=True)
        ]
        if not loop:
            return body + self.statements(sequence.steps)
        gathered = repeats(sequence.rounds)
        if all(repeat.times == 1 for repeat in gathered):
            raise ValueError(
                advising(
                    "the loop form needs equal rounds, as a constant coupling gives; ",
                    python="leave loop out",
                    command="leave --loop out",
                )
            )
        body += self.statements(sequence.preparation)
        for repeat in gathered:
            body += self.looped(repeat)
        return body + self.statements(sequence.ending)

    def looped(self, repeat: Repeat) -> list[ast.Statement]:
        steps = [step for each in repeat.body for step in each.steps]
        if repeat.times == 1:
            return self.statements(steps)
        # Pass k writes bit period * k + first, where the first pass writes bit `first`.
        counter = ast.Identifier(_COUNTER)
        period = len(repeat.body)
        stride = counter if period == 1 else nodes.binary(nodes.number(period), "*", counter)
        for each in repeat.body:
            first = each.measure.bit.position
            index = nodes.binary(stride, "+", nodes.number(first)) if first else stride
            self.loop_indices[each.measure.bit] = index
        block = self.statements(steps)
        self.loop_indices.clear()
        passes = ast.RangeDefinition(nodes.number(0), nodes.number(repeat.times - 1), None)
        return [ast.ForInLoop(ast.IntType(), counter, passes, block)]

    def statements(self, steps: Iterable[SequenceStep]) -> list[ast.Statement]:
        """A step that recurs is written once, and its nodes are shared."""
        statements: list[ast.Statement] = []
        for step in steps:
            key = _identity(step)
            if key is None:
                statements += self.written(step)
                continue
            if key not in self.recurring:
                self.recurring[key] = list(self.written(step))
            statements += self.recurring[key]
        return statements

    def written(self, step: SequenceStep) -> Iterator[ast.Statement]:
        match step:
            case Apply():
                yield from self.gate(step)
            case Measure(qubit, bit):
                if qubit not in self.measurements:
                    self.measurements[qubit] = ast.QuantumMeasurement(self.operands([qubit])[0])
                target = nodes.element(self.register_names[bit.register], self.index(bit))
                yield ast.QuantumMeasurementStatement(self.measurements[qubit], target)
            case ResetQubit(qubit):
                yield ast.QuantumReset(self.operands([qubit])[0])
            case Delay(length, unit, qubit):
                duration = ast.DurationLiteral(length, ast.TimeUnit[unit])
                yield ast.DelayInstruction(duration, self.operands([qubit]))
            case Barrier(qubits):
                yield ast.QuantumBarrier(list(self.operands(qubits)))  # type: ignore[arg-type]
            case Conditional(bit, value, then, otherwise):
                register = ast.Identifier(self.register_names[bit.register])
                is_set = ast.IndexExpression(register, [self.index(bit)])
                test = is_set if value else nodes.unary("!", is_set)
                yield ast.BranchingStatement(
                    test, self.statements(then), self.statements(otherwise)
                )

    def index(self, bit: Bit) -> ast.Expression:
        return self.loop_indices.get(bit) or nodes.number(bit.position)

    def call(self, name: str, step: Apply) -> ast.QuantumGate:
        arguments = map(nodes.number, step.parameters)
        return nodes.gate_call(name, arguments, self.operands(step.qubits))


def _identity(step: SequenceStep) -> Hashable | None:
    """What decides a step's text, unless that has a bit in it or a definition of the user's."""
    match step:
        case Apply(name, _, qubits, CavityGate() as gate):
            return name, gate_key(gate), qubits
        case Apply(name, parameters, qubits) if name in _CALLED_BY_NAME:
            return name, parameters, qubits
        case ResetQubit():
            return step
    return None


def _is_free(name: str, reserved: Collection[str]) -> bool:
    """Whether a register may keep its name. What we define is numbered, as in "ecd_2"."""
    stem = name.rstrip("0123456789").removesuffix("_")
    is_numbered_alike = stem in _TAKEN and (name != "bits")
    return nodes.is_name(name) and name not in reserved and not is_numbered_alike


class NativeQasmWriter(QasmWriter):
    """For a circuit-QED machine, whose controller knows the operations by name."""

    def operands(self, qubits: Iterable[int]) -> list[Operand]:
        return list(native_operands(qubits, self.sequence.qubits))

    def gate(self, step: Apply) -> Iterator[ast.Statement]:
        if step.operation is not None and len(step.parameters) < len(step.operation.params):
            raise ValueError(f"{shown(step.name)} has a parameter that is not a real number")
        yield self.call(step.name, step)


def native_operands(qubits: Iterable[int], count: int) -> list[ast.Identifier]:
    """The real cavity in place of all the qubits that stand for it, of `count` with the ancilla."""
    names = (nodes.ANCILLA if qubit == count - 1 else nodes.CAVITY for qubit in qubits)
    return nodes.identifiers(dict.fromkeys(names))


class PortableQasmWriter(QasmWriter):
    """For any reader of OpenQASM 3: the program defines what `stdgates.inc` does not."""

    def __init__(self, sequence: PlayedSequence) -> None:
        super().__init__(sequence)
        self.elements = [nodes.element(_REGISTER, nodes.number(k)) for k in range(sequence.qubits)]
        self.definitions: dict[Hashable, ast.QuantumGateDefinition] = {}

    def program(self, loop: bool) -> list[ast.Statement]:
        body = self.body(loop)  # first, since it finds what must be defined
        qubits = ast.QubitDeclaration(ast.Identifier(_REGISTER), nodes.number(self.sequence.qubits))
        definitions = [_rotation_definition(), *self.definitions.values()]
        return [ast.Include("stdgates.inc"), *definitions, qubits, *body]

    def operands(self, qubits: Iterable[int]) -> list[Operand]:
        return [self.elements[qubit] for qubit in qubits]

    def gate(self, step: Apply) -> Iterator[ast.Statement]:
        operation = step.operation
        if step.name in _CALLED_BY_NAME:
            yield self.call(_spelling(step.name), step)
        elif isinstance(operation, CavityGate) and step.name in ("partial_swap", "sideband"):
            yield self.call(self.defined_swap(operation), step)
        elif isinstance(operation, DisplacementGate) and operation.label == IN_ROUND:
            yield from self.pushed(operation, step)
        elif isinstance(operation, CavityGate) and step.name != "trotter_swap":
            yield self.call(self.defined_gate(operation, step), replace(step, parameters=()))
        elif step.name in ("unitary", "state_preparation"):
            # Aer mistakes a loaded gate of the first name for its own, so neither is defined.
            yield from self.statements(steps_of(_elementary(operation), step.qubits, ()))
        elif operation is not None and operation.definition is not None:
            yield from self.statements(steps_of(operation.definition, step.qubits, step.bits))
        else:
            raise ValueError(
                f"{shown(step.name)} has no definition to write; give a target that has it"
            )

    def defined_swap(self, gate: CavityGate) -> str:
        """The name of one definition for every angle, whose rotations are proportional to it."""
        key = (gate.name, gate.cutoff)
        if key not in self.definitions:
            names = [each.name.name for each in self.definitions.values()]
            name = f"{gate.name}_{len(names)}" if gate.name in names else gate.name
            circuit = partial_swap_circuit(Parameter("phi"), gate.cutoff)
            self.definitions[key] = _definition(name, circuit)
        return self.definitions[key].name.name

    def pushed(self, gate: DisplacementGate, step: Apply) -> Iterator[ast.Statement]:
        """D(α) = T(ϑ) D(−i|α|) T(−ϑ), with T(ϑ) = exp(iϑn) and ϑ = arg α + π/2.

        A decision tree has hundreds of displacements, and so they share one definition.
        """
        key = ("push", gate.cutoff)
        if key not in self.definitions:
            circuit = QuantumCircuit(gate.num_qubits)
            whole = push_circuit(Parameter("size"), gate.cutoff)
            for each in whole.data:
                part = each.operation if each.name in _INCLUDED else _elementary(each.operation)
                circuit.compose(part, [whole.find_bit(q).index for q in each.qubits], inplace=True)
            self.definitions[key] = _definition(f"displacement_{len(self.definitions)}", circuit)
        size, direction = cmath.polar(gate.alpha)

        def turn(angle: float) -> Iterator[ast.Statement]:
            for k, qubit in enumerate(step.qubits):
                yield self.call("p", Apply("p", (angle * 2**k,), (qubit,)))

        yield from turn(-direction - cmath.pi / 2)
        yield self.call(self.definitions[key].name.name, replace(step, parameters=(size,)))
        yield from turn(direction + cmath.pi / 2)

    def defined_gate(self, gate: CavityGate, step: Apply) -> str:
        """The name of a definition for these parameters alone."""
        key = (gate.name, gate.cutoff, step.parameters)
        if key not in self.definitions:
            name = f"{gate.name}_{len(self.definitions)}"
            self.definitions[key] = _definition(name, _elementary(gate))
        return self.definitions[key].name.name


def _spelling(name: str) -> str:
    return "U" if name == "u" else name


def _definition(name: str, circuit: QuantumCircuit) -> ast.QuantumGateDefinition:
    """A gate that is this circuit of standard gates, linear in its parameter if it has one."""
    formal = {qubit: ast.Identifier(f"a{k}") for k, qubit in enumerate(circuit.qubits)}
    parameters = nodes.identifiers(parameter.name for parameter in circuit.parameters)
    body: list[ast.QuantumStatement] = []
    for each in circuit.data:
        if each.is_parameterized():
            slope = float(each.params[0].bind({circuit.parameters[0]: 1}))
            arguments = [nodes.binary(nodes.number(slope), "*", parameters[0])]
        else:
            arguments = [nodes.number(float(value)) for value in each.params]
        operands = [formal[qubit] for qubit in each.qubits]
        body.append(nodes.gate_call(_spelling(each.name), arguments, operands))
    return ast.QuantumGateDefinition(ast.Identifier(name), parameters, list(formal.values()), body)


def _rotation_definition() -> ast.QuantumGateDefinition:
    """R(amount, axis) = RZ(axis) RX(amount) RZ(−axis), which `stdgates.inc` lacks."""
    amount, axis, qubit = nodes.identifiers(["amount", "axis", "a"])
    body: list[ast.QuantumStatement] = [
        nodes.gate_call("rz", [nodes.unary("-", axis)], [qubit]),
        nodes.gate_call("rx", [amount], [qubit]),
        nodes.gate_call("rz", [axis], [qubit]),
    ]
    return ast.QuantumGateDefinition(ast.Identifier("r"), [amount, axis], [qubit], body)


def _elementary(operation: Instruction) -> QuantumCircuit:
    circuit = QuantumCircuit(operation.num_qubits)
    circuit.append(operation, circuit.qubits)
    return transpile(
        circuit, basis_gates=["u", "cx"], optimization_level=1, qubits_initially_zero=False
    )
