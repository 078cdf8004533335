"""One cavity's preparation and rounds, unrolled."""

from __future__ import annotations

import numpy as np
from qiskit.circuit import ClassicalRegister, QuantumCircuit, QuantumRegister

from ..model.checks import check_integer
from ..model.interactions import BASIS_ROTATION, Interaction, Round
from ..model.operators import cavity_qubits
from ..model.states import State
from ..protocols.interface import RECORD_REGISTER, Protocol
from .feedback import add_phase, add_tree, possible_settings
from .preparation import PrepareCavity
from .preparing_circuits import portable_preparation
from .round_gates import interaction_gate


def record_registers(rounds: int, size: int | None) -> list[ClassicalRegister]:
    """One register, or as many as are needed of at most `size` bits."""
    if size is None or check_integer("register_size", size, 1, 10**9) >= rounds:
        return [ClassicalRegister(rounds, RECORD_REGISTER)]
    return [
        ClassicalRegister(min(int(size), rounds - first), f"{RECORD_REGISTER}_{number}")
        for number, first in enumerate(range(0, rounds, int(size)))
    ]


def assemble(
    protocol: Protocol,
    preparation: State | QuantumCircuit | None,
    cutoff: int,
    register_size: int | None = None,
) -> QuantumCircuit:
    """The circuit that `build_circuit` describes, once the state and the cutoff are settled."""
    cavity = QuantumRegister(cavity_qubits(cutoff), "cavity")
    ancilla = QuantumRegister(1, "ancilla")
    bits = record_registers(protocol.rounds, register_size)
    circuit = QuantumCircuit(
        cavity, ancilla, *bits, name=protocol.kind, metadata={"cutoff": cutoff}
    )
    qubits = list(circuit.qubits)
    if isinstance(preparation, QuantumCircuit):
        portable = portable_preparation(preparation)
        circuit.compose(portable, qubits[: portable.num_qubits], inplace=True)
    elif preparation is not None:
        prepare = PrepareCavity(preparation, cutoff)
        circuit.append(prepare, qubits[: prepare.num_qubits])
    for done, settings in enumerate(possible_settings(protocol)):
        _add_round(circuit, protocol, settings, done, cutoff)
    return circuit


def _add_round(
    circuit: QuantumCircuit, protocol: Protocol, settings: list[Round], done: int, cutoff: int
) -> None:
    """`settings` has one for each history of the bits, or one for all."""
    ancilla = circuit.qubits[-1]
    bit = circuit.clbits[done]

    def interact(interaction: Interaction) -> None:
        if interaction.starts_on_equator:
            circuit.r(np.pi / 2, np.pi / 2, ancilla)
        circuit.append(interaction_gate(interaction, cutoff), circuit.qubits, copy=False)

    def rotate(theta: float | None) -> None:
        if theta is not None:
            circuit.r(BASIS_ROTATION, theta, ancilla)

    add_tree(circuit, [setting.interaction for setting in settings], interact)
    add_phase(circuit, protocol, settings, done)
    add_tree(circuit, [setting.theta for setting in settings], rotate)
    circuit.measure(ancilla, bit)
    if len({setting.reset for setting in settings}) > 1:
        raise ValueError(f"the reset of round {done} depends on earlier bits; choose one kind")
    if settings[0].reset == "feedback":
        with circuit.if_test((bit, 1)):
            circuit.x(ancilla)
    else:
        circuit.reset(ancilla)
