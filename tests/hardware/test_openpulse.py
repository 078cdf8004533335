"""A program with pulses, read by the reference parser and played as a controller would."""

import operator
from dataclasses import replace

import numpy as np
import openpulse
import pytest
from controller_outputs import Outputs
from openpulse import ast
from oracle import aimed_probabilities, ignore_conditions, ignore_cutoff, random_aimed
from oracle import record_probabilities as exact_probabilities
from played_waves import Machine, record_probabilities

import qubitdyne_qiskit as qd

pytestmark = ignore_conditions
CUTOFF = 8
STATE = qd.coherent(0.5 + 0.7j)
OPERATORS = {"+": operator.add, "-": operator.sub, "*": operator.mul}


class Controller:
    """Walks the parser's tree for given bits. Times are in nanoseconds, a sample's length."""

    def __init__(self, tree, frequencies, device, bits):
        self.frequencies, self.device, self.bits = frequencies, device, bits
        self.names = {f"{line}_frequency": value for line, value in frequencies.items()}
        self.calibrations, self.frames = {}, {}
        self.time = self.busy_until = 0
        self.outputs, self.resets = Outputs(), []
        self.run(tree.statements)

    def value(self, node):
        match node:
            case ast.Identifier(name=name):
                return self.names[name]
            case ast.ImaginaryLiteral(value=value):
                return 1j * value
            case ast.UnaryExpression(op=op, expression=inner):
                return not self.value(inner) if op.name == "!" else -self.value(inner)
            case ast.BinaryExpression(op=op, lhs=left, rhs=right):
                return OPERATORS[op.name](self.value(left), self.value(right))
            case ast.ArrayLiteral(values=values):
                if not hasattr(node, "samples"):
                    node.samples = 1e6 * np.array([self.value(each) for each in values])
                return node.samples
            case ast.IndexExpression(index=[index]):
                return self.bits[self.value(index)]
            case ast.FunctionCall(name=function, arguments=arguments):
                return getattr(self, function.name)(*map(self.value, arguments))
        return node.value

    def newframe(self, port, frequency, phase):
        return {"line": port.removesuffix("_port"), "frequency": frequency, "phase": phase}

    def get_phase(self, frame):
        return frame["phase"] + 2 * np.pi * (frame["frequency"] * self.time * 1e-9 % 1)

    def set_phase(self, frame, phase):
        frame["phase"] += phase - self.get_phase(frame)

    def shift_phase(self, frame, phase):
        frame["phase"] += phase

    def play(self, frame, samples):
        line = frame["line"]
        times = 1e-9 * (self.time + np.arange(len(samples)) + 0.5)
        detuning = frame["frequency"] - self.frequencies[line]
        carried = samples * np.exp(1j * (frame["phase"] + 2 * np.pi * detuning * times))
        wave = self.outputs.waves.setdefault(line, np.zeros(30_000, complex))
        wave[self.time : self.time + len(samples)] = carried.conj()
        self.busy_until = max(self.busy_until, self.time + len(samples))

    def run(self, statements):
        for node in statements:
            match node:
                case ast.CalibrationStatement():
                    self.run(node.body)
                case ast.ClassicalDeclaration(identifier=name, init_expression=given):
                    self.names[name.name] = name.name if given is None else self.value(given)
                case ast.CalibrationDefinition(arguments=[ast.ClassicalArgument()]):
                    self.calibrations[node.name.name] = node
                case ast.CalibrationDefinition():
                    self.calibrations[node.name.name, *map(self.value, node.arguments)] = node
                case ast.QuantumGate():
                    values = [self.value(each) for each in node.arguments]
                    if general := self.calibrations.get(node.name.name):
                        (self.names[general.arguments[0].name.name],) = values
                    self.run((general or self.calibrations[node.name.name, *values]).body)
                case ast.ExpressionStatement():
                    self.value(node.expression)
                case ast.QuantumBarrier():
                    self.time = max(self.time, self.busy_until)
                case ast.DelayInstruction(duration=duration):
                    assert duration.unit.name == "ns"
                    self.time += round(duration.value)
                case ast.QuantumMeasurementStatement():
                    assert self.value(node.target.indices[0][0]) == len(self.outputs.readouts)
                    self.outputs.readouts.append(self.time)
                    self.time += round(1e9 * self.device["readout_time"])
                case ast.QuantumReset():
                    self.time += round(1e9 * self.device["reset_time"])
                    self.resets.append(self.time)
                case ast.BranchingStatement():
                    self.run(node.if_block if self.value(node.condition) else node.else_block)
                case ast.ForInLoop(set_declaration=passes):
                    for count in range(self.value(passes.start), self.value(passes.end) + 1):
                        self.names[node.identifier.name] = count
                        self.run(node.block)
                case _:
                    assert isinstance(node, ast.CalibrationGrammarDeclaration | ast.IODeclaration)


def played_probabilities(protocol, device, loop=False):
    circuit = qd.build_circuit(protocol, STATE, cutoff=CUTOFF)
    text = qd.to_qasm(circuit, qd.device_target(device, CUTOFF), pulses=True, loop=loop)
    tree = openpulse.parse(text)

    fields = device.to_dict()
    machine = Machine(fields, CUTOFF)
    cavity = 5e9
    qubit = cavity + (machine.detuning["qubit"] if device.kind == "flux" else 1e9)
    ef = qubit + fields["anharmonicity"]
    frequencies = {"cavity": cavity, "qubit": qubit, "ef": ef, "flux": 0.0}
    frequencies["sideband"] = qubit + ef - cavity

    def outputs_for(bits):
        controller = Controller(tree, frequencies, fields, bits)
        return controller.outputs, controller.resets

    return record_probabilities(machine, {}, protocol.rounds, outputs_for)


@pytest.mark.parametrize(
    ("preset", "reset"),
    [
        ("flux", "feedback"),
        pytest.param("sideband", "unconditional", marks=pytest.mark.slow),
        pytest.param("ecd", "unconditional", marks=pytest.mark.slow),
    ],
)
def test_the_played_text_measures_the_protocols_records(preset, reset):
    device = qd.Device.preset(preset).without_decoherence()
    coupling = qd.Coupling.constant(0.4, 5)
    protocol = qd.Heterodyne(coupling, 0.7, interaction=device.interaction, reset=reset)
    found = played_probabilities(protocol, device, loop=True)
    expected = exact_probabilities(protocol, STATE.density_matrix(CUTOFF), qd.Noise(), CUTOFF)
    assert abs(found - expected).sum() / 2 < 0.02 < abs(expected - 1 / 32).sum() / 20


@ignore_cutoff
@pytest.mark.parametrize(
    ("preset", "reset"),
    [
        ("flux", "feedback"),
        pytest.param("sideband", "unconditional", marks=pytest.mark.slow),
        pytest.param("ecd", "unconditional", marks=pytest.mark.slow),
    ],
)
def test_the_played_text_follows_a_decision_tree(preset, reset):
    device = qd.Device.preset(preset).without_decoherence()
    options = {"interaction": device.interaction, "reset": reset}
    protocol = random_aimed(2, True, seed=2, size=0.2, largest_angle=0.4, **options)
    protocol = replace(protocol, tilts=(-0.9, 2.3, 0.0))
    expected = aimed_probabilities(protocol, STATE.density_matrix(CUTOFF), qd.Noise(), CUTOFF)
    found = played_probabilities(protocol, device)
    assert abs(found - expected).sum() / 2 < 0.02
