"""Where a `Noise` acts in a circuit. Aer and the trajectory kernel both take it from here.

    before the first round   the warm qubit
    after an interaction     a round's decoherence
    after a wait             that time's decoherence
    in a measurement         the photons' readout error, and leakage
    after a measurement      the turn in e, and the frame change by the recorded bit
    after a reset            the decay of f and the reset error, also if the reset is an X on the
                             bit just recorded

Errors of calibration change the gates themselves. Only the kernel has the level f, on which a
circuit's operations do nothing. The ancilla is never in a superposition of f and another level, so
a Kraus operator may act on both.
"""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import cached_property, lru_cache

import numpy as np
from qiskit.circuit import Clbit, ControlFlowOp, Instruction, QuantumCircuit

from ...circuits.gates.cavity_gates import (
    DisplacementGate,
    interaction_gate,
    interaction_name,
    interaction_of,
)
from ...circuits.gates.preparation import PrepareCavity
from ...circuits.layout import (
    CavityLayout,
    Placed,
    all_operations,
    is_flip_if,
    placed,
    wait_seconds,
)
from ...model import channels
from ...model.checks import warn
from ...model.interactions import BASIS_ROTATION, TrotterSwap
from ...model.noise import qubit_exposure
from ...model.operators import pad_channel
from ...model.round_models import Noise
from ..engine.fusion import Channel

# |level then⟩⟨level now|, indexed [then, now], for g, e and f.
_MOVES = np.eye(9, dtype=complex).reshape(3, 3, 3, 3)
RESET_BELOW_F = Channel(np.array([_MOVES[0, 0], _MOVES[0, 1] + _MOVES[2, 2]]), "ancilla")
# The photon number is measured one digit at a time, which keeps each step's operators few.
_DIGIT = 16
_NO_ROTATIONS = {"measure", "reset", "delay", "barrier", "x"}


class CircuitNoise:
    """The channels of a noise on a circuit's binary register. Equal ones are one object."""

    def __init__(self, noise: Noise, layout: CavityLayout) -> None:
        self.noise = noise
        self.layout = layout
        self.ancilla_levels = 3 if noise.leakage else 2
        self.decoherence = lru_cache(maxsize=16)(self._decoherence)

    def _decoherence(self, seconds: float | None) -> list[Channel]:
        """Those of a wait, or for `None` those of a round."""
        noise, cutoff = self.noise, self.layout.cutoff
        cavity_time = noise.round_time if seconds is None else seconds
        qubit_time = qubit_exposure(noise) if seconds is None else seconds
        found = [
            Channel(pad_channel(kraus, cutoff), "cavity")
            for kraus in channels.cavity_channels(noise, cutoff, cavity_time)
        ]
        on_qubit = channels.qubit_channel(noise, qubit_time)
        return [*found, Channel(on_qubit, "ancilla")] if len(on_qubit) > 1 else found

    @cached_property
    def measurement(self) -> Channel | None:
        """|level then⟩⟨level found| ⊗ √P(bit | found, n), if a plain measurement will not do."""
        noise = self.noise
        if not (noise.leakage or noise.readout_error_per_photon):
            return None
        size = 2 ** len(self.layout.cavity)
        from_g, from_e = np.sqrt(channels.readout_chances(noise, size))
        on_e = [np.sqrt(1 - noise.leakage) * _MOVES[1, 1], np.sqrt(noise.leakage) * _MOVES[2, 1]]
        kraus = [np.kron(_MOVES[0, 0], np.diag(by_bit)) for by_bit in from_g]
        kraus += [np.kron(move, np.diag(by_bit)) for move in on_e for by_bit in from_e]
        kraus[3] += np.kron(_MOVES[2, 2], np.eye(size))  # f records 1
        kept = self.ancilla_levels * size
        return Channel(np.array(kraus)[:, :kept, :kept], "joint", recorded=(0, 1) * 3)

    @cached_property
    def while_leaked(self) -> list[Channel]:
        """What ends a round in f: the cavity is dephased, and f may decay to e."""
        size = 2 ** len(self.layout.cavity)
        below_f = _MOVES[0, 0] + _MOVES[1, 1]
        found = []
        place = 1
        while place < size:
            digits = np.arange(size) // place % _DIGIT
            kraus = [np.kron(_MOVES[2, 2], np.diag(digits == each)) for each in np.unique(digits)]
            kraus[0] += np.kron(below_f, np.eye(size))
            found.append(Channel(np.array(kraus), "joint"))
            place *= _DIGIT
        if decay := channels.decay_of_f(self.noise):
            stays = below_f + np.sqrt(1 - decay) * _MOVES[2, 2]
            found.append(Channel(np.array([stays, np.sqrt(decay) * _MOVES[1, 2]]), "ancilla"))
        return found

    @cached_property
    def after_measurement(self) -> Channel | None:
        """Σ |level then⟩⟨level found| ⊗ the cavity's operator, if that is not the identity."""
        cutoff = self.layout.cutoff
        stays = np.zeros((2 * cutoff, 2 * cutoff), complex)
        others = []
        for (found, then), kraus in channels.waiting_channels(self.noise, cutoff).items():
            joint = [np.kron(np.outer(np.eye(2)[then], np.eye(2)[found]), k) for k in kraus]
            if then == found:
                stays += joint.pop(0)
            others += joint
        if np.array_equal(stays, np.eye(2 * cutoff)):
            return None
        return Channel(pad_channel(np.array([stays, *others]), cutoff), "joint")

    @cached_property
    def after_recorded_one(self) -> Channel | None:
        frame = channels.frame_change(self.noise, self.layout.cutoff)
        if np.array_equal(frame, np.eye(len(frame))):
            return None
        return Channel(pad_channel(frame[None], self.layout.cutoff), "cavity")

    @cached_property
    def reset_flip(self) -> Channel | None:
        error = self.noise.reset_error
        return Channel(chance_flip(error), "ancilla") if error else None

    def is_feedback_reset(
        self, before: Placed | None, now: Placed, bits: Sequence[Clbit] | Mapping[int, Clbit]
    ) -> bool:
        """Whether `now` flips the ancilla if the measurement just `before` recorded 1.

        `bits` has the block's own bit for each index in the two.
        """
        if before is None or before[0].name != "measure":
            return False
        _, measured, (recorded,) = before
        operation, qubits, _ = now
        return qubits == measured == (self.layout.ancilla,) and is_flip_if(
            operation, bits[recorded]
        )


def chance_flip(probability: float) -> np.ndarray:
    """The operators that exchange g and e with this probability."""
    kept, flipped = np.sqrt([1 - probability, probability])
    return np.array([kept * np.eye(2), flipped * np.eye(2)[::-1]], complex)


def kraus_instruction(operators: Sequence[np.ndarray]) -> Instruction:
    return Instruction("kraus", len(operators[0]).bit_length() - 1, 0, list(operators))


def idle_in_f(channel: Channel) -> Channel:
    """The channel on an ancilla of three levels, which does nothing in the third."""
    if channel.target == "cavity":
        return channel
    added = channel.kraus.shape[-1] // 2
    kraus = np.pad(channel.kraus, ((0, 0), (0, added), (0, added)))
    kraus[0, -added:, -added:] = np.eye(added)
    return replace(channel, kraus=kraus)


def as_played(circuit: QuantumCircuit, noise: Noise, layout: CavityLayout) -> QuantumCircuit:
    """The circuit with the noise that rewrites it: errors of calibration, and the warm qubit."""
    return _warmed(_miscalibrated(circuit, noise, layout), noise, layout)


def _warmed(circuit: QuantumCircuit, noise: Noise, layout: CavityLayout) -> QuantumCircuit:
    """The first round begins with the ancilla's first operation since it was prepared or reset."""
    if not noise.initial_excitation:
        return circuit
    steps = list(placed(circuit))
    first = None
    for index, (operation, qubits, _) in enumerate(steps):
        idles = operation.name in ("barrier", "delay") or wait_seconds(operation) is not None
        if idles or layout.ancilla not in qubits:
            continue
        if operation.name in ("reset", "initialize") or isinstance(operation, PrepareCavity):
            first = None
        elif first is None:
            first = index
        if operation.num_clbits or is_interaction(operation, qubits, layout):
            break
    warmed = circuit.copy_empty_like()
    for index, step in enumerate(steps):
        if index == first:
            flip = kraus_instruction(list(chance_flip(noise.initial_excitation)))
            warmed.append(flip, [layout.ancilla], copy=False)
        warmed.append(*step, copy=False)
    return warmed


def changes_gates(noise: Noise) -> bool:
    """Whether the noise has errors of calibration."""
    return _changes_interactions(noise) or bool(noise.rotation_error or noise.displacement_error)


def _changes_interactions(noise: Noise) -> bool:
    return channels.played_interaction(noise, TrotterSwap(1.0)) != (TrotterSwap(1.0), 0.0)


def _miscalibrated(circuit: QuantumCircuit, noise: Noise, layout: CavityLayout) -> QuantumCircuit:
    """The circuit with its displacements, interactions and basis rotations as they are played.

    A basis rotation is any R(−π/2, θ) on the ancilla, and any R just before its measurement.
    """
    if not changes_gates(noise):
        return circuit
    ancilla = (layout.ancilla,)
    rotations = 0

    def rewrite(block: QuantumCircuit, outer: tuple[int, ...], ends_read: bool) -> QuantumCircuit:
        nonlocal rotations
        played = block.copy_empty_like()
        steps = list(placed(block))
        are_read = _read_next(steps, outer, layout.ancilla, ends_read)
        for (operation, qubits, clbits), is_read in zip(steps, are_read, strict=True):
            places = tuple(outer[qubit] for qubit in qubits)
            if isinstance(operation, ControlFlowOp):
                arms = [rewrite(arm, places, is_read) for arm in operation.blocks]
                played.append(operation.replace_blocks(arms), qubits, clbits, copy=False)
            elif places == ancilla and _is_basis_rotation(operation, is_read):
                angle, axis = operation.params
                played.r(channels.played_rotation(noise, -angle), axis, qubits[0])
                rotations += 1
            elif _changes_interactions(noise) and is_interaction(operation, places, layout):
                _add_played(played, operation, qubits, noise)
            else:
                played.append(as_displaced(operation, noise), qubits, clbits, copy=False)
        return played

    played = rewrite(circuit, tuple(range(circuit.num_qubits)), ends_read=False)
    on_ancilla = {op.name for op, q, _ in all_operations(placed(circuit)) if q == ancilla}
    if noise.rotation_error and not rotations and on_ancilla - _NO_ROTATIONS:
        warn(
            "rotation_error acts on r(-pi/2, theta), and the circuit has none; do not transpile it"
        )
    return played


def _read_next(
    steps: Sequence[Placed], outer: Sequence[int], ancilla: int, ends_read: bool
) -> list[bool]:
    """For each step of a block, whether the ancilla's next operation is its measurement."""
    found = [ends_read]
    for operation, qubits, _ in reversed(steps):
        acts = operation.name not in ("barrier", "delay") and ancilla in (outer[q] for q in qubits)
        found.append(operation.name == "measure" if acts else found[-1])
    return found[-2::-1]


def as_displaced(operation: Instruction, noise: Noise) -> Instruction:
    """A displacement as it is played; any other operation as it is."""
    if not noise.displacement_error:
        return operation
    if isinstance(operation, DisplacementGate):
        alpha = channels.played_displacement(noise, operation.alpha)
        return DisplacementGate(alpha, operation.cutoff, label=operation.label)
    if operation.name == "unitary" and operation.label == "displacement":
        raise ValueError(
            "displacement_error changes a displacement's parameters, and a plain unitary has "
            "none; run the circuit before it is compiled"
        )
    return operation


def is_interaction(operation: Instruction, qubits: tuple[int, ...], layout: CavityLayout) -> bool:
    """One of ours by name or label, or an unlabelled unitary on the cavity and the ancilla."""
    plain = operation.name == "unitary" and not operation.label and qubits == layout.qubits
    return plain or interaction_name(operation) is not None


def _is_basis_rotation(operation: Instruction, is_read: bool) -> bool:
    return operation.name == "r" and (is_read or operation.params[0] == BASIS_ROTATION)


def _add_played(
    circuit: QuantumCircuit, gate: Instruction, qubits: tuple[int, ...], noise: Noise
) -> None:
    if (interaction := interaction_of(gate)) is None:
        raise ValueError(
            "coupling_error and phase_offset change an interaction's parameters, and a plain "
            "unitary has none; use our gates, and run the circuit before it is compiled"
        )
    interaction, phase = channels.played_interaction(noise, interaction)
    circuit.append(interaction_gate(interaction, gate.cutoff), qubits, copy=False)
    if gate.name == "ecd":
        circuit.x(qubits[-1])
    if phase:
        circuit.rz(phase, qubits[-1])
