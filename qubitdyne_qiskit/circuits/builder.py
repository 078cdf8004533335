"""From a protocol to its unrolled circuit."""

from __future__ import annotations

import numpy as np
from qiskit.circuit import ClassicalRegister, QuantumCircuit, QuantumRegister

from ..model.checks import check_cutoff, check_integer
from ..model.interactions import BASIS_ROTATION, Interaction, Round
from ..model.operators import cavity_qubits
from ..model.round_models import Noise
from ..model.states import State, StateLike, as_state
from ..protocols.cutoffs import choose_cutoff
from ..protocols.interface import RECORD_REGISTER, Protocol, check_protocol
from .feedback import add_phase, add_tree, possible_settings
from .native import portable_preparation
from .preparation import PrepareCavity, prepared_state
from .round_gates import interaction_gate


def build_circuit(
    protocol: Protocol,
    state: StateLike | QuantumCircuit | None = None,
    *,
    cutoff: int | None = None,
    register_size: int | None = None,
) -> QuantumCircuit:
    """The circuit of a protocol: interact, rotate, measure and reset, once a round.

    The registers are "cavity" (the photon number in binary, least significant qubit first),
    "ancilla", and "record", whose bit k is written by round k.

    Args:
        protocol: What to measure.
        state: The cavity's state, or a `QuantumCircuit` that prepares it. With none, the circuit
            starts at the first round, to be composed after your own preparation.
        cutoff: Fock levels of the cavity. The default is the smallest that holds the state.
        register_size: The most bits that the machine allows in a register. A longer record goes
            into "record_0", "record_1" and so on, in the order of the rounds.

    Returns:
        A `QuantumCircuit` of our gates, not yet compiled.

    Example:
        >>> circuit = qd.build_circuit(qd.Homodyne(qd.Coupling.constant(0.3, 5)), qd.fock(1))
        >>> circuit.count_ops()["partial_swap"], circuit.num_qubits
        (5, 2)
    """
    protocol = check_protocol(protocol)
    if state is None:
        if cutoff is None:
            raise ValueError("cutoff must be given when there is no state to choose it from")
        return assemble(protocol, None, check_cutoff(cutoff), register_size)
    initial, cutoff = resolve_state([protocol], state, Noise(), cutoff)
    preparation = state if isinstance(state, QuantumCircuit) else initial
    return assemble(protocol, preparation, cutoff, register_size)


def resolve_state(
    protocols: list[Protocol], state: StateLike | QuantumCircuit, noise: Noise, cutoff: int | None
) -> tuple[State, int]:
    """The state as a `State`, and a cutoff that suits it."""
    if not isinstance(state, QuantumCircuit):
        initial = as_state(state)
        return initial, choose_cutoff(protocols, initial, noise, cutoff)
    initial = prepared_state(state)
    chosen = choose_cutoff(protocols, initial, noise, cutoff)
    if cutoff is None:
        return initial, max(chosen, 2**state.num_qubits)
    if cavity_qubits(chosen) < state.num_qubits:
        raise ValueError(
            f"cutoff {cutoff} has too few qubits for the circuit given as state; "
            f"use {2**state.num_qubits}"
        )
    return initial, chosen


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
