"""OpenQASM 3 in which the cavity's operations keep their names."""

from __future__ import annotations

from collections.abc import Sequence

from qiskit import qasm3
from qiskit.circuit import QuantumCircuit

from ..._support.messages import advising
from ...circuits.compiling.compilation import compile_circuit
from ...circuits.gates.adaptive_phase import check_portable
from ...circuits.layout import has_several_cavities
from ...model.checks import shown
from ...model.interactions import TrotterSwap
from ...model.parameters import check_seconds
from ...pulse.device import Device
from ..device_target import Machine, device_of, target_for_pulses
from ..sequence import PlayedSequence, applied, sequence_of
from .nodes import ANCILLA, CAVITY, program_text
from .openpulse import pulsed_program
from .writers import NativeQasmWriter, PortableQasmWriter

_ENCODING = (
    "The cavity's photon number is in binary, least significant qubit first, and the",
    "ancilla is the last qubit.",
)


def to_qasm(
    circuit: QuantumCircuit,
    target: Machine | None = None,
    *,
    loop: bool = False,
    pulses: bool = False,
    dt: float | str | None = None,
) -> str:
    """A circuit as an OpenQASM 3 program.

    Args:
        circuit: One from `build_circuit`, or your own; not yet compiled.
        target: With none, the program defines its gates, and Qiskit can load and run it. For a
            `device_target`, `$0` is the cavity, `$1` the ancilla, and the operations are the
            machine's own. For a qubit backend or `Target`, it is the compiled circuit.
        loop: Write equal rounds as a `for` loop. Qiskit and IBM's machines do not take this form.
        pulses: Add `defcal` bodies with the waveforms' samples, for a `device_target`.
        dt: Seconds between those samples, or text such as "1 ns". The default is the device's own,
            which it must divide.

    Returns:
        The program's text.

    Example:
        >>> circuit = qd.build_circuit(qd.Homodyne(qd.Coupling.constant(0.2, 50)), cutoff=2)
        >>> print(qd.to_qasm(circuit, loop=True).partition("qubit[2] q;\\n")[2])
        bit[50] record;
        for int k in [0:49] {
          partial_swap(0.2) q[0], q[1];
          r(-1.5707963267948966, 0.0) q[1];
          record[k] = measure q[1];
          reset q[1];
        }
        <BLANKLINE>
    """
    if not isinstance(circuit, QuantumCircuit):
        raise TypeError(f"circuit must be a QuantumCircuit, got {shown(circuit)}")
    target = target_for_pulses(target) if pulses else target
    compiled = circuit if target is None else compile_circuit(circuit, target)
    return compiled_to_qasm(compiled, target, loop=loop, pulses=pulses, dt=dt)


def compiled_to_qasm(
    compiled: QuantumCircuit,
    target: Machine | None,
    *,
    loop: bool,
    pulses: bool,
    dt: float | str | None,
) -> str:
    """`to_qasm`, for a circuit that has been compiled for the target already."""
    check_portable(compiled)
    if compiled.parameters:
        raise ValueError("the circuit has unbound parameters; assign them first")
    device = device_of(target)
    if target is not None and device is None and compiled.layout is not None:
        if loop:
            raise ValueError(
                advising(
                    "a circuit that is routed on qubits has no loop form; ",
                    python="leave loop out",
                    command="leave --loop out",
                )
            )
        return qasm3.dumps(compiled)
    sequence = sequence_of(compiled)
    if device is None:
        return program_text(_encoding(compiled), PortableQasmWriter(sequence).program(loop))
    comments = _native_comments(device)
    if not pulses:
        comments.append("The controller undoes the cavity's turn during readout and reset.")
        return program_text(comments, NativeQasmWriter(sequence).body(loop))
    dt = None if dt is None else check_seconds("dt", dt)
    of_pulses, statements = pulsed_program(sequence, device, dt, loop)
    return program_text([*comments, *_ecd_comments(sequence), *of_pulses], statements)


def _encoding(circuit: QuantumCircuit) -> Sequence[str]:
    """The program has one register of qubits, so a comment says which are whose."""
    if not has_several_cavities(circuit):
        return _ENCODING
    comments = ["A cavity's photon number is in binary, least significant qubit first."]
    for register in circuit.qregs:
        qubits = ", ".join(str(circuit.find_bit(qubit).index) for qubit in register)
        comments.append(f"{register.name!a}: q[{qubits}]")
    return comments


def _native_comments(device: Device) -> list[str]:
    interaction = f"{device.interaction}(phi) = exp(-i phi (a |1><0| + adjoint))"
    if device.interaction == TrotterSwap.name:
        interaction = "ecd(re, im) = D(b/2) |1><0| + D(-b/2) |0><1|, b = re + i im"
    return [
        f"For the {device.kind} device: {CAVITY} is the cavity and {ANCILLA} the ancilla.",
        "r(angle, axis) = exp(-i angle (X cos(axis) + Y sin(axis)) / 2)",
        "displacement(re, im) = D(re + i im)",
        interaction,
    ]


def _ecd_comments(sequence: PlayedSequence) -> list[str]:
    remarks = {
        "trotter_swap": "trotter_swap(phi, steps) = a partial SWAP from ecd pulses, tuned together",
        "ecd": "The pulses of a lone ecd are nominal; calibrate them on the machine.",
    }
    names = {step.name for step in applied(sequence.steps)}
    return [remark for name, remark in remarks.items() if name in names]
