"""From a protocol to its unrolled circuit, for one cavity or for several."""

from __future__ import annotations

import math
from collections.abc import Callable, Hashable, Sequence
from functools import partial
from typing import Any, TypeVar

import numpy as np
from qiskit.circuit import ClassicalRegister, QuantumCircuit, QuantumRegister

from ..model.checks import check_cutoff, check_integer
from ..model.interactions import Interaction, Round
from ..model.interferometers import decompose
from ..model.joint_states import (
    JointState,
    JointStateLike,
    as_joint_state,
    check_joint_size,
    fock_inputs,
    padded,
)
from ..model.operators import cavity_qubits
from ..model.round_models import Noise
from ..model.states import State, StateLike, as_state
from ..protocols.histories import all_histories
from ..protocols.interface import RECORD_REGISTER, Protocol, check_protocol, choose_cutoff
from ..protocols.joint import Joint, JointCutoffLike, JointNoiseLike, Turn, joint_cutoffs, turns
from .gates.adaptive_phase import MAX_TREE_ROUNDS, AdaptivePhase
from .gates.cavity_gates import IN_ROUND, DisplacementGate, interaction_gate
from .gates.preparation import WIDEST_SPLITTER, BeamSplitterGate, PrepareCavity
from .layout import placed
from .preparing_circuits import PreparedState, portable_preparation, prepared_state

Choice = TypeVar("Choice", bound=Hashable)


def build_circuit(
    protocol: Protocol | Joint,
    state: StateLike | JointStateLike | QuantumCircuit | None = None,
    *,
    cutoff: JointCutoffLike = None,
    register_size: int | None = None,
) -> QuantumCircuit:
    """The circuit of a protocol: any displacement, interact, rotate, measure and reset, each round.

    The registers are "cavity" (the photon number in binary, least significant qubit first),
    "ancilla", and "record", whose bit k is written by round k. A `Joint` has "cavity_0",
    "cavity_1", ..., then "ancilla", and the bits of cavity k in "record_k".

    Args:
        protocol: What to measure.
        state: The cavity's state, or a `QuantumCircuit` that prepares it. With none, the circuit
            starts at the first round, to be composed after your own preparation.
        cutoff: Fock levels of the cavity. The default is the smallest that holds the state. A
            `Joint` takes one for all its cavities, or one for each.
        register_size: The most bits that the machine allows in a register. A longer record goes
            into "record_0", "record_1" and so on, in the order of the rounds.

    Returns:
        A `QuantumCircuit` of our gates, not yet compiled.

    Example:
        >>> circuit = qd.build_circuit(qd.Homodyne(qd.Coupling.constant(0.3, 5)), qd.fock(1))
        >>> circuit.count_ops()["partial_swap"], circuit.num_qubits
        (5, 2)
    """
    if state is None and cutoff is None:
        raise ValueError("cutoff must be given when there is no state to choose it from")
    if isinstance(protocol, Joint):
        return _joint_circuit(protocol, state, cutoff, register_size)
    protocol = check_protocol(protocol)
    if state is None:
        return assemble(protocol, None, check_cutoff(cutoff), register_size)
    given = None if cutoff is None else check_cutoff(cutoff)
    initial, levels = resolve_state([protocol], state, Noise(), given)
    preparation = state if isinstance(state, QuantumCircuit) else initial
    return assemble(protocol, preparation, levels, register_size)


def _joint_circuit(
    joint: Joint, state: JointStateLike | None, cutoff: JointCutoffLike, register_size: int | None
) -> QuantumCircuit:
    if state is None:
        cutoffs = [check_cutoff(each) for each in joint_cutoffs(cutoff, len(joint.protocols))]
        return assemble_joint(joint, None, cutoffs, register_size)
    initial, turns = resolve_joint(joint, state, None, cutoff)
    return assemble_joint(joint, initial, [turn.cutoff for turn in turns], register_size)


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


def _record_registers(protocols: Sequence[Protocol], size: int | None) -> list[ClassicalRegister]:
    """A register for each cavity's bits, or as many as are needed of at most `size` bits."""
    most = 10**9 if size is None else check_integer("register_size", size, 1, 10**9)
    sizes = [
        min(most, each.rounds - done) for each in protocols for done in range(0, each.rounds, most)
    ]
    if len(sizes) == 1:
        return [ClassicalRegister(sizes[0], RECORD_REGISTER)]
    return [ClassicalRegister(bits, f"{RECORD_REGISTER}_{k}") for k, bits in enumerate(sizes)]


def assemble(
    protocol: Protocol,
    preparation: State | QuantumCircuit | None,
    cutoff: int,
    register_size: int | None = None,
) -> QuantumCircuit:
    """The circuit that `build_circuit` describes, once the state and the cutoff are settled."""
    cavity = QuantumRegister(cavity_qubits(cutoff), "cavity")
    ancilla = QuantumRegister(1, "ancilla")
    bits = _record_registers([protocol], register_size)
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
    for done, settings in enumerate(_possible_settings(protocol)):
        _add_round(circuit, protocol, settings, done, cutoff)
    return circuit


def _add_round(
    circuit: QuantumCircuit, protocol: Protocol, settings: list[Round], done: int, cutoff: int
) -> None:
    """`settings` has one for each history of the bits, or one for all."""
    *cavity, ancilla = circuit.qubits
    bit = circuit.clbits[done]

    def displace(beta: complex) -> None:
        if beta:
            circuit.append(DisplacementGate(beta, cutoff, label=IN_ROUND), cavity, copy=False)

    def interact(interaction: Interaction) -> None:
        if interaction.starts_on_equator:
            circuit.r(np.pi / 2, np.pi / 2, ancilla)
        circuit.append(interaction_gate(interaction, cutoff), circuit.qubits, copy=False)

    def turn(phase: float | None) -> None:
        if rule := _phase_rule(protocol):
            rule(circuit, protocol, done)
        elif phase is not None:
            circuit.rz(phase, ancilla)

    def rotate(axis: tuple[float, float | None]) -> None:
        tilt, theta = axis
        if theta is not None:
            circuit.r(-tilt, theta, ancilla)

    choices = [(s.displacement, s.interaction, s.phase, (s.tilt, s.theta)) for s in settings]
    _add_stages(circuit, [displace, interact, turn, rotate], choices)
    circuit.measure(ancilla, bit)
    if len({setting.reset for setting in settings}) > 1:
        raise ValueError(f"the reset of round {done} depends on earlier bits; choose one kind")
    if settings[0].reset == "feedback":
        with circuit.if_test((bit, 1)):
            circuit.x(ancilla)
    else:
        circuit.reset(ancilla)


def resolve_joint(
    joint: Joint, state: JointStateLike, noise: JointNoiseLike, cutoff: JointCutoffLike
) -> tuple[JointState, list[Turn]]:
    """The state, and each cavity's turn with a cutoff that also suits the preparation."""
    state = as_joint_state(state)
    parts = turns(joint, state, noise, cutoff)
    given = joint_cutoffs(cutoff, len(parts))
    has_registers = isinstance(state, PreparedState)
    for k, least in enumerate(_levels_of_preparation(state)):
        if given[k] is None:
            parts[k] = parts[k]._replace(cutoff=max(parts[k].cutoff, least))
        elif has_registers and cavity_qubits(parts[k].cutoff) < cavity_qubits(least):
            raise ValueError(f"cutoff {given[k]} is too small for its register; use {least}")
    return state, parts


def _levels_of_preparation(state: JointState) -> list[int]:
    if isinstance(state, PreparedState):
        return [2 ** len(cavity) for cavity in state.qubits]
    photons = fock_inputs(state)
    return [2 if photons is None else sum(photons) + 1] * len(state)


def assemble_joint(
    joint: Joint,
    state: JointState | None,
    cutoffs: Sequence[int],
    register_size: int | None = None,
) -> QuantumCircuit:
    """Registers "cavity_k", then "ancilla", and the bits of cavity k in "record_k"."""
    cavities = [QuantumRegister(cavity_qubits(c), f"cavity_{k}") for k, c in enumerate(cutoffs)]
    ancillas = QuantumRegister(1 if joint.shared_ancilla else len(cavities), "ancilla")
    records = _record_registers(joint.protocols, register_size)
    circuit = QuantumCircuit(*cavities, ancillas, *records, name=joint.kind)
    circuit.metadata = {"cutoffs": [int(each) for each in cutoffs]}
    if state is not None:
        _add_preparation(circuit, state, cavities, cutoffs)

    first_bit = 0
    for k, (protocol, cutoff) in enumerate(zip(joint.protocols, cutoffs, strict=True)):
        ancilla = ancillas[0 if joint.shared_ancilla else k]
        if joint.shared_ancilla and k and circuit.data[-1].name != "reset":
            circuit.reset(ancilla)  # a feedback reset would hand its misread on
        bits = range(first_bit, first_bit + protocol.rounds)
        circuit.compose(
            assemble(protocol, None, cutoff), [*cavities[k], ancilla], bits, inplace=True
        )
        first_bit += protocol.rounds
    return circuit


def _add_preparation(
    circuit: QuantumCircuit,
    state: JointState,
    cavities: list[QuantumRegister],
    cutoffs: Sequence[int],
) -> None:
    photons = fock_inputs(state)
    holds_all_photons = photons is not None and sum(photons) < min(cutoffs)
    fits_splitters = holds_all_photons and 2 * cavity_qubits(max(cutoffs)) <= WIDEST_SPLITTER
    if isinstance(state, PreparedState):
        _add_users_circuit(circuit, state, cavities)
    elif state.inputs is not None and (state.interferometer is None or fits_splitters):
        for own, cavity, cutoff in zip(state.inputs, cavities, cutoffs, strict=True):
            prepare = PrepareCavity(own, cutoff)
            circuit.append(prepare, [*cavity, circuit.qubits[-1]][: prepare.num_qubits])
        if state.interferometer is not None:
            _add_splitters(circuit, state.interferometer, cavities, cutoffs)
    else:
        _add_purification(circuit, state.truncated(cutoffs), cavities)


def _add_users_circuit(
    circuit: QuantumCircuit, state: PreparedState, cavities: list[QuantumRegister]
) -> None:
    places = {
        index: qubit
        for indices, cavity in zip(state.qubits, cavities, strict=True)
        for index, qubit in zip(indices, cavity, strict=False)
    }
    others = [index for index in range(state.circuit.num_qubits) if index not in places]
    if others:
        spectators = QuantumRegister(len(others), "others")
        circuit.add_register(spectators)
        places |= dict(zip(others, spectators, strict=True))
    for operation, qubits, _ in placed(portable_preparation(state.circuit)):
        circuit.append(operation, [places[index] for index in qubits], copy=False)


def _add_splitters(
    circuit: QuantumCircuit,
    unitary: np.ndarray,
    cavities: list[QuantumRegister],
    cutoffs: Sequence[int],
) -> None:
    """Reck's triangle of `decompose`. The inputs are Fock states, so its phases do nothing."""
    for first, angle, phase in decompose(unitary)[1]:
        gate = BeamSplitterGate(angle, cutoffs[first : first + 2], phase)
        circuit.append(gate, [*cavities[first], *cavities[first + 1]], copy=False)


def _add_purification(
    circuit: QuantumCircuit, state: JointState, cavities: list[QuantumRegister]
) -> None:
    """Σ F[n₀, n₁, ..., r] |n₀, n₁, ..., r⟩, where nothing reads the register that holds r."""
    rank = state.factor.shape[-1]
    sizes = [2 ** len(cavity) for cavity in cavities]
    check_joint_size(sizes, rank, state.label)
    qubits = [qubit for cavity in cavities for qubit in cavity]
    if rank > 1:
        purifier = QuantumRegister(cavity_qubits(rank), "purifier")
        circuit.add_register(purifier)
        qubits += purifier
    ket = np.zeros(2 ** len(qubits), complex)
    ket[: math.prod(sizes) * rank] = padded(state.factor, sizes).ravel(order="F")
    circuit.initialize(ket, qubits)


# Rounds that depend on the bits so far, as tests of single bits.


def _possible_settings(protocol: Protocol) -> list[list[Round]]:
    """For each round, its setting after every history; or just one, if only a phase rule varies."""
    if (fixed := protocol.settings()) is not None:
        return [[setting] for setting in fixed]
    if _phase_rule(protocol):
        return [[setting] for setting in protocol.outline()]
    if protocol.rounds > MAX_TREE_ROUNDS:
        raise ValueError(
            f"the rounds of this {protocol.name} depend on the bits, so its circuit is a decision "
            f"tree, which doubles with each round; it has {protocol.rounds}, and the limit is "
            f"{MAX_TREE_ROUNDS}"
        )
    return [protocol.settings_after(all_histories(done)) for done in range(protocol.rounds)]


def _add_stages(
    circuit: QuantumCircuit,
    stages: Sequence[Callable[[Any], None]],
    choices: Sequence[tuple[Hashable, ...]],
) -> None:
    """`stages[k](choices[h][k])` after history h, with one tree around all that depend on it."""

    def add(span: slice, choice: tuple[Hashable, ...]) -> None:
        for stage, own in zip(stages[span], choice[span], strict=True):
            stage(own)

    if len(choices) == 1 or len(set(choices)) == 1:
        add(slice(None), choices[0])
        return
    varying = [k for k, each in enumerate(zip(*choices, strict=True)) if len(set(each)) > 1]
    # A branch that displaces also holds the interaction, and so waits for the ancilla's reset.
    first, last = varying[0], max(varying[-1] + 1, 2)
    add(slice(first), choices[0])
    _add_tree(circuit, choices, partial(add, slice(first, last)))
    add(slice(last, None), choices[0])


def _add_tree(
    circuit: QuantumCircuit, choices: Sequence[Choice], add: Callable[[Choice], None], bit: int = 0
) -> None:
    """`add(choices[h])` after history h, which has round k in its bit k."""
    if len(set(choices)) == 1:
        add(choices[0])
        return
    # Each test is of a single bit, which every backend with feedback can do.
    with circuit.if_test((circuit.clbits[bit], 1)) as otherwise:
        _add_tree(circuit, choices[1::2], add, bit + 1)
    with otherwise:
        _add_tree(circuit, choices[::2], add, bit + 1)


def _phase_rule(protocol: Protocol) -> Callable[[QuantumCircuit, Protocol, int], None] | None:
    """A way to feed the phase forward that needs no tree."""
    if protocol.feedback == "additive":
        return _add_phase_for_each_bit
    if protocol.feedback == "posterior" and protocol.rounds > MAX_TREE_ROUNDS:
        return _add_computed_phase
    return None


def _add_phase_for_each_bit(circuit: QuantumCircuit, protocol: Protocol, done: int) -> None:
    after_single_ones = protocol.settings_after(np.eye(done, dtype=int))
    for bit, setting in zip(circuit.clbits, after_single_ones, strict=False):
        with circuit.if_test((bit, 1)):
            circuit.rz(setting.phase, circuit.qubits[-1])


def _add_computed_phase(circuit: QuantumCircuit, protocol: Protocol, done: int) -> None:
    circuit.append(AdaptivePhase(done), circuit.qubits[-1:], circuit.clbits[:done])
