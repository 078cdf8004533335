"""From a protocol to its unrolled circuit."""

from __future__ import annotations

from typing import Any

import numpy as np
from qiskit.circuit import ClassicalRegister, QuantumCircuit, QuantumRegister

from ..model.checks import check_cutoff
from ..model.interactions import Round
from ..model.noise import Noise
from ..model.operators import cavity_qubits
from ..model.states import State, as_state
from ..protocols.cutoffs import choose_cutoff
from ..protocols.interface import (
    RECORD_REGISTER,
    PhaseEstimation,
    Protocol,
    check_protocol,
    schedule,
)
from .feedback import add_feedback
from .gates import (
    ConditionalDisplacementGate,
    InteractionGate,
    PartialSwapGate,
    SidebandGate,
    TrotterSwapGate,
)
from .preparation import PrepareCavity, prepared_state


def build_circuit(
    protocol: Protocol, state: Any = None, *, cutoff: int | None = None
) -> QuantumCircuit:
    """The circuit of a protocol: interact, rotate, measure and reset, once a round.

    The registers are "cavity" (the photon number in binary, least significant qubit first),
    "ancilla", and "record", whose bit k is written by round k.

    Args:
        protocol: What to measure.
        state: The cavity's state, or a `QuantumCircuit` that prepares it. With none, the circuit
            starts at the first round, to be composed after your own preparation.
        cutoff: Fock levels of the cavity. The default is the smallest that holds the state.
    """
    protocol = check_protocol(protocol)
    if state is None:
        if cutoff is None:
            raise ValueError("cutoff must be given when there is no state to choose it from")
        return assemble(protocol, None, check_cutoff(cutoff))
    initial, cutoff = resolve_state([protocol], state, Noise(), cutoff)
    return assemble(protocol, state if isinstance(state, QuantumCircuit) else initial, cutoff)


def resolve_state(
    protocols: list[Protocol], state: Any, noise: Noise, cutoff: int | None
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


def assemble(
    protocol: Protocol, preparation: State | QuantumCircuit | None, cutoff: int
) -> QuantumCircuit:
    cavity = QuantumRegister(cavity_qubits(cutoff), "cavity")
    ancilla = QuantumRegister(1, "ancilla")
    bits = ClassicalRegister(protocol.rounds, RECORD_REGISTER)
    circuit = QuantumCircuit(cavity, ancilla, bits, name=protocol.kind, metadata={"cutoff": cutoff})
    qubits = list(circuit.qubits)
    if isinstance(preparation, QuantumCircuit):
        circuit.compose(preparation, qubits[: preparation.num_qubits], inplace=True)
    elif preparation is not None:
        prepare = PrepareCavity(preparation, cutoff)
        circuit.append(prepare, qubits[: prepare.num_qubits])
    for done, (setting, bit) in enumerate(zip(schedule(protocol), bits, strict=True)):
        if isinstance(protocol, PhaseEstimation):
            circuit.r(np.pi / 2, np.pi / 2, qubits[-1])
            circuit.append(ConditionalDisplacementGate(setting.kick, cutoff), qubits, copy=False)
            add_feedback(circuit, protocol.strategy, done)
        else:
            circuit.append(interaction_gate(setting, cutoff), qubits, copy=False)
        if setting.theta is not None:
            circuit.r(-np.pi / 2, setting.theta, qubits[-1])
        circuit.measure(qubits[-1], bit)
        circuit.reset(qubits[-1])
    return circuit


def interaction_gate(setting: Round, cutoff: int) -> InteractionGate:
    if setting.interaction == "conditional_displacement":
        return TrotterSwapGate(setting.angle, cutoff, setting.trotter_steps)
    gate = SidebandGate if setting.interaction == "sideband" else PartialSwapGate
    return gate(setting.angle, cutoff)
