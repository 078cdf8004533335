"""OpenQASM 3 in which the cavity's operations keep their names."""

from __future__ import annotations

import re
from collections.abc import Iterator, Sequence
from typing import Any

from qiskit import qasm3, transpile
from qiskit.circuit import Clbit, IfElseOp, Parameter, QuantumCircuit
from qiskit.circuit.library import get_standard_gate_name_mapping

from ..circuits.cavity_machines import CavityMachine, machine_of
from ..circuits.compilation import compile_circuit, target_of
from ..circuits.feedback import check_portable
from ..circuits.gates import (
    INTERACTION_NAMES,
    CavityGate,
    PartialSwapGate,
    SidebandGate,
    TrotterSwapGate,
    gate_key,
)
from ..circuits.layout import all_operations, normalised, placed
from ..circuits.synthesis import partial_swap_circuit
from ..model.checks import shown
from .qasm_loops import looped

CAVITY, ANCILLA = "$0", "$1"
TURN_FRAME = "turn_frame"
_INCLUDED = frozenset(
    {"p", "x", "y", "z", "h", "s", "sdg", "t", "tdg", "sx", "rx", "ry", "rz", "cx", "cz", "cp"}
)
_KEYWORD = re.compile(
    "angle|array|barrier|bit|bool|box|break|cal|case|complex|const|continue|creg|ctrl|def|default|"
    "defcal|defcalgrammar|delay|duration|durationof|else|end|euler|extern|false|float|for|gate|"
    "gphase|if|im|in|include|input|int|inv|let|measure|mutable|negctrl|output|pi|pow|pragma|qreg|"
    "qubit|readonly|reset|return|stretch|switch|tau|true|uint|void|while|OPENQASM|U"
)


def to_qasm(
    circuit: QuantumCircuit,
    target: Any = None,
    *,
    loop: bool = False,
    pulses: bool = False,
    dt: float = 0.25e-9,
) -> str:
    """A circuit as an OpenQASM 3 program.

    Args:
        circuit: One from `build_circuit`, or your own; not yet compiled.
        target: With none, the program defines its gates, and Qiskit can load and run it. For a
            `device_target`, `$0` is the cavity, `$1` the ancilla, and the operations are the
            machine's own. For a qubit backend or `Target`, it is the compiled circuit.
        loop: Write equal rounds as a `for` loop. Qiskit and IBM's machines do not take this form.
        pulses: Add `defcal` bodies with the waveforms' samples, for a `device_target`.
        dt: Seconds between those samples.
    """
    if not isinstance(circuit, QuantumCircuit):
        raise TypeError(f"circuit must be a QuantumCircuit, got {shown(circuit)}")
    target = target_for_pulses(target) if pulses else target
    compiled = normalised(circuit) if target is None else compile_circuit(circuit, target)
    return compiled_to_qasm(compiled, target, loop, dt if pulses else None)


def target_for_pulses(target: Any) -> Any:
    if (machine := None if target is None else machine_of(target_of(target))) is None:
        raise ValueError("pulses need a device; give a device_target, or --device")
    return machine.pulsed_target()


def compiled_to_qasm(compiled: QuantumCircuit, target: Any, loop: bool, dt: float | None) -> str:
    machine = None if target is None else machine_of(target_of(target))
    check_portable(compiled)
    if compiled.parameters:
        raise ValueError("the circuit has unbound parameters; assign them first")
    if target is not None and machine is None and compiled.layout is not None:
        if loop:
            raise ValueError("a circuit that is routed on qubits has no loop form; leave loop out")
        return qasm3.dumps(compiled)
    writer = _Portable(compiled) if machine is None else _Native(compiled, machine, dt)
    body = writer.program(loop)
    return "\n".join(["OPENQASM 3.0;", *writer.preamble(), *writer.declarations(), *body, ""])


def _is_name(text: str) -> bool:
    return bool(re.fullmatch(r"[A-Za-z_]\w*", text, re.ASCII)) and not _KEYWORD.fullmatch(text)


def _call(name: str, parameters: Sequence[Any], operands: Sequence[str]) -> str:
    if not _is_name(name) and name != "U":
        raise ValueError(f"{shown(name)} cannot name a gate in OpenQASM; use letters, digits and _")
    listed = f"({', '.join(repr(float(each)) for each in parameters)})" if len(parameters) else ""
    return f"{name}{listed} {', '.join(operands)}"


def native_call(operation: Any, operands: Sequence[str] = ()) -> str:
    """Without `operands`, those of one of the machine's own operations."""
    if not operands:
        ancilla = [ANCILLA] * (operation.name != "displacement")
        operands = [CAVITY] * isinstance(operation, CavityGate) + ancilla
    steps = [operation.steps] if isinstance(operation, TrotterSwapGate) else []
    return _call(operation.name, [*operation.params, *steps], operands)


class _Writer:
    def __init__(self, circuit: QuantumCircuit, operands: list[str]) -> None:
        self.circuit, self.operands = circuit, operands
        self.registers: dict[str, int] = {}
        self.bits: dict[Clbit, str] = {}
        for number, register in enumerate(circuit.cregs):
            taken = {*get_standard_gate_name_mapping(), *INTERACTION_NAMES, "q", "k", "phase"}
            name = (
                register.name
                if _is_name(register.name) and register.name not in taken
                else f"bits_{number}"
            )
            self.registers[name] = len(register)
            self.bits |= {bit: f"{name}[{k}]" for k, bit in enumerate(register)}
        if len(self.bits) != circuit.num_clbits:
            raise ValueError("every classical bit must belong to a register, to have a name")

    def declarations(self) -> list[str]:
        return [f"bit[{size}] {name};" for name, size in self.registers.items()]

    def gate(self, operation: Any, operands: list[str], bits: list[str]) -> Iterator[str]:
        raise NotImplementedError

    def statements(
        self, block: QuantumCircuit, qubits: list[str], bits: list[str]
    ) -> Iterator[str]:
        for each in block.data:
            operation, name = each.operation, each.name
            operands = list(dict.fromkeys(qubits[block.find_bit(q).index] for q in each.qubits))
            on_bits = [bits[block.find_bit(bit).index] for bit in each.clbits]
            if name == "measure":
                yield from self.measure(operands[0], on_bits[0])
            elif name == "reset":
                yield from self.reset(operands[0])
            elif name == "barrier":
                yield f"barrier {', '.join(operands)};"
            elif name == "delay":
                length, unit = operation.params[0], operation.unit
                yield f"delay[{length!r}{'ns' if unit == 'dt' else unit}] {operands[0]};"
            elif isinstance(operation, IfElseOp) and isinstance(operation.condition, tuple):
                bit, value = operation.condition
                if not isinstance(bit, Clbit):
                    raise ValueError("a condition must be on a single bit, to be exported")
                inner = [qubits[block.find_bit(q).index] for q in each.qubits]
                bodies = [" ".join(self.statements(b, inner, on_bits)) for b in operation.blocks]
                test = "!" * (not value) + bits[block.find_bit(bit).index]
                yield f"if ({test}) " + " else ".join(f"{{ {body} }}" for body in bodies)
            else:
                yield from self.gate(operation, operands, on_bits)

    def measure(self, qubit: str, bit: str) -> Iterator[str]:
        yield f"{bit} = measure {qubit};"

    def reset(self, qubit: str) -> Iterator[str]:
        yield f"reset {qubit};"

    def program(self, loop: bool) -> list[str]:
        bits = [self.bits[bit] for bit in self.circuit.clbits]
        lines = list(self.statements(self.circuit, self.operands, bits))
        return looped(lines) if loop else lines


class _Portable(_Writer):
    def __init__(self, circuit: QuantumCircuit) -> None:
        super().__init__(circuit, [f"q[{k}]" for k in range(circuit.num_qubits)])
        self.names: dict[Any, str] = {}
        self.definitions: list[str] = []

    def preamble(self) -> list[str]:
        return [
            'include "stdgates.inc";',
            "// The cavity's photon number is in binary, least significant qubit first, and the",
            "// ancilla is the last qubit.",
            "gate r(amount, axis) a { rz(-axis) a; rx(amount) a; rz(axis) a; }",
            *self.definitions,
            f"qubit[{self.circuit.num_qubits}] q;",
        ]

    def gate(self, operation: Any, operands: list[str], bits: list[str]) -> Iterator[str]:
        if operation.name in _INCLUDED | {"r", "u"}:
            name = "U" if operation.name == "u" else operation.name
            yield _call(name, operation.params, operands) + ";"
        elif isinstance(operation, PartialSwapGate | SidebandGate):
            yield _call(self.defined(operation, True), operation.params, operands) + ";"
        elif isinstance(operation, CavityGate) and operation.name != "trotter_swap":
            yield _call(self.defined(operation, False), [], operands) + ";"
        elif operation.name in ("unitary", "state_preparation"):
            # Aer mistakes a loaded gate of the first name for its own, so neither is defined.
            yield from self.statements(_elementary(operation), operands, bits)
        elif getattr(operation, "definition", None) is not None:
            yield from self.statements(operation.definition, operands, bits)
        else:
            raise ValueError(
                f"{shown(operation.name)} has no definition to write; give a target that has it"
            )

    def defined(self, gate: Any, any_angle: bool) -> str:
        key = (gate.name, gate.cutoff) if any_angle else gate_key(gate)
        if key not in self.names:
            first = any_angle and gate.name not in self.names.values()
            name = self.names[key] = gate.name if first else f"{gate.name}_{len(self.names)}"
            formal = [f"a{k}" for k in range(gate.num_qubits)]
            body = (
                _swap_body(gate.cutoff, formal)
                if any_angle
                else self.statements(_elementary(gate), formal, [])
            )
            opening = f"gate {name}{'(phi)' * any_angle} {', '.join(formal)} {{"
            self.definitions += [opening, *(f"  {line}" for line in body), "}"]
        return self.names[key]


def _swap_body(cutoff: int, formal: list[str]) -> Iterator[str]:
    circuit = partial_swap_circuit(angle := Parameter("phi"), cutoff)
    for each in circuit.data:
        operands = [formal[circuit.find_bit(qubit).index] for qubit in each.qubits]
        if each.is_parameterized():
            yield f"{each.name}({float(each.params[0].bind({angle: 1}))!r} * phi) {operands[0]};"
        else:
            yield _call(each.name, each.params, operands) + ";"


def _elementary(operation: Any) -> QuantumCircuit:
    circuit = QuantumCircuit(operation.num_qubits)
    circuit.append(operation, circuit.qubits)
    return transpile(
        circuit, basis_gates=["u", "cx"], optimization_level=1, qubits_initially_zero=False
    )


class _Native(_Writer):
    def __init__(self, circuit: QuantumCircuit, machine: CavityMachine, dt: float | None) -> None:
        super().__init__(circuit, [CAVITY] * (circuit.num_qubits - 1) + [ANCILLA])
        self.machine, self.dt = machine, dt
        self.rotated, self.last_bit = False, ""

    def preamble(self) -> list[str]:
        lines = [
            f"// For {self.machine.name}: {CAVITY} is the cavity and {ANCILLA} the ancilla.",
            "// r(angle, axis) = exp(-i angle (X cos(axis) + Y sin(axis)) / 2)",
            "// displacement(re, im) = D(re + i im)",
            "// ecd(re, im) = D(b/2) |1><0| + D(-b/2) |0><1|, b = re + i im"
            if self.machine.interaction == "conditional_displacement"
            else f"// {self.machine.interaction}(phi) = exp(-i phi (a |1><0| + adjoint))",
        ]
        if self.dt is None:
            return [*lines, "// The controller undoes the cavity's turn during readout and reset."]
        operations = [op for op, _, _ in all_operations(placed(self.circuit)) if _is_native(op)]
        names = {operation.name for operation in operations}
        if "trotter_swap" in names:
            lines.append(
                "// trotter_swap(phi, steps) = a partial SWAP from ecd pulses, tuned together"
            )
        if "ecd" in names:
            lines.append("// The pulses of a lone ecd are nominal; calibrate them on the machine.")
        return lines + self.machine.calibrations(operations, self.dt)

    def gate(self, operation: Any, operands: list[str], bits: list[str]) -> Iterator[str]:
        self.rotated = operation.name == "r"
        yield native_call(operation, operands) + ";"

    def measure(self, qubit: str, bit: str) -> Iterator[str]:
        self.last_bit = bit
        yield from super().measure(qubit, bit)

    def reset(self, qubit: str) -> Iterator[str]:
        bit, self.last_bit = self.last_bit, ""
        if self.dt is None or not bit:
            yield from super().reset(qubit)
            return
        wait, turns = self.machine.readout(self.rotated)
        if wait > 1e-15:
            yield f"delay[{wait * 1e9:.6f}ns] {qubit};"
        yield from super().reset(qubit)
        after_0, after_1 = (_call(TURN_FRAME, [turn], [CAVITY]) + ";" for turn in turns)
        yield after_0 if after_0 == after_1 else f"if ({bit}) {{ {after_1} }} else {{ {after_0} }}"


def _is_native(operation: Any) -> bool:
    return isinstance(operation, CavityGate) or operation.name in ("r", "rz")
