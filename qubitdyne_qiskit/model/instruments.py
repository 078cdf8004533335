"""A round as a quantum instrument on the cavity, and the one that ideal gates make under noise."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple, TypeAlias

import numpy as np

from . import channels
from .interactions import Round, Sideband, ancilla_blocks, joint_unitary
from .noise import NoiseParameters, has_sideband_faults, qubit_exposure
from .operators import displacement, phase_shift, qubit_phase, qubit_rotation

ByLevel: TypeAlias = dict[int, np.ndarray]
"""Operators on the cavity, shape (..., cutoff, cutoff), for each level that the ancilla is in."""

LEAKED = 2
"""The ancilla's level f. On a device it stands for all above it too, in what is found and left."""
SHELVED = 3
"""Under `Noise`, an f that a sideband has left. Unlike a leaked one, it swaps in the next round."""


class Branch(NamedTuple):
    """One way for a round to go. The ancilla's levels are 0 for g, 1 for e, 2 for f, and so on.

    Attributes:
        start: Its level when the round begins.
        found: The level that the measurement truly finds.
        bit: What is recorded.
        left: Its level after the reset.
    """

    start: int
    found: int
    bit: int
    left: int


@dataclass(frozen=True, eq=False)
class Instrument:
    """One round, seen from the cavity. Between rounds the ancilla is in a definite level.

    With ρ[s] the cavity's state, weighted by the chance that the ancilla starts in s,

        ρ'[left] = Σ K ρ[start] K†,

    summed over the branches that record the bit and over each one's operators K.
    Instruments are those of Davies and Lewis, Commun. Math. Phys. 17, 239 (1970).

    Attributes:
        kraus: For each branch that can occur, shape (operators, cutoff, cutoff). For every start,
            Σ K†K is the identity.
        afterwards: Channels on the cavity that follow in every branch. They are kept apart because
            their product with `kraus` would be many more operators.
        reset_error: The probability that g and e are exchanged last of all. It is kept apart so
            that a round which otherwise always ends in g needs no memory of the ancilla.
        initial_excitation: The probability that it starts in e and not g, if it is a run's first.
        scrambles_in_f: Whether the branches that leave f also erase ρ's elements off the diagonal.
            As Kraus operators, that would be `cutoff` times as many.
        decay_of_f: The probability that f then decays to e.
    """

    kraus: Mapping[Branch, np.ndarray]
    afterwards: tuple[np.ndarray, ...] = ()
    reset_error: float = 0.0
    initial_excitation: float = 0.0
    scrambles_in_f: bool = False
    decay_of_f: float = 0.0

    @property
    def cutoff(self) -> int:
        return int(next(iter(self.kraus.values())).shape[-1])

    @cached_property
    def levels(self) -> int:
        """How many of the ancilla's levels its branches can leave, from g up."""
        return 1 + max(branch.left for branch in self.kraus)

    @cached_property
    def transitions(self) -> dict[tuple[int, int, int], np.ndarray]:
        """The operators by (start, bit, left), whatever was found."""
        grouped: dict[tuple[int, int, int], list[np.ndarray]] = {}
        for branch, kraus in self.kraus.items():
            grouped.setdefault((branch.start, branch.bit, branch.left), []).append(kraus)
        return {key: np.concatenate(parts) for key, parts in grouped.items()}

    def initial(self, rho: np.ndarray) -> ByLevel:
        """The states that a run starts in, if this is its first round."""
        return _exchanged({0: rho}, self.initial_excitation)

    def on_cavity(self, effects: ByLevel) -> np.ndarray:
        """The adjoint of `initial`."""
        return _exchanged(effects, self.initial_excitation)[0]

    def from_ground(self) -> Instrument:
        """The same first round, with `initial_excitation` mixed into the branches from g."""
        if not self.initial_excitation:
            return self
        chances = {0: 1 - self.initial_excitation, 1: self.initial_excitation}
        grouped: dict[Branch, list[np.ndarray]] = {}
        for branch, kraus in self.kraus.items():
            if chance := chances.get(branch.start):
                grouped.setdefault(branch._replace(start=0), []).append(np.sqrt(chance) * kraus)
        mixed = {branch: np.concatenate(parts) for branch, parts in grouped.items()}
        return replace(self, kraus=mixed, initial_excitation=0.0)

    def spelled_out(self) -> Instrument:
        """The same, with the scrambling and the decay of f among its operators."""
        if not self.scrambles_in_f:
            return self
        projectors = np.eye(self.cutoff)[:, None, :, None]
        kraus = {branch: each for branch, each in self.kraus.items() if branch.left != LEAKED}
        for branch in sorted(self.kraus.keys() - kraus.keys()):
            scrambled = np.concatenate(projectors * self.kraus[branch])
            for left, chance in ((LEAKED, 1 - self.decay_of_f), (1, self.decay_of_f)):
                key = branch._replace(found=LEAKED, left=left)
                kraus[key] = np.vstack([kraus.get(key, scrambled[:0]), np.sqrt(chance) * scrambled])
        return replace(self, kraus=kraus, scrambles_in_f=False, decay_of_f=0.0)

    def apply(self, states: ByLevel, bit: int | None = None) -> ByLevel:
        """The states after the round, if it records `bit`; for `None`, whichever it records."""
        after: ByLevel = {0: np.zeros_like(next(iter(states.values())), complex)}
        for (start, recorded, left), kraus in self.transitions.items():
            if start in states and bit in (None, recorded):
                after[left] = after.get(left, 0) + apply_channel(kraus, states[start])
        if self.scrambles_in_f and LEAKED in after:
            leaked = after[LEAKED] * np.eye(self.cutoff)
            after[1] = after.get(1, 0) + self.decay_of_f * leaked
            after[LEAKED] = (1 - self.decay_of_f) * leaked
        for channel in self.afterwards:
            after = {level: apply_channel(channel, rho) for level, rho in after.items()}
        return _exchanged(after, self.reset_error)

    def adjoint(self, effects: ByLevel, bit: int) -> ByLevel:
        """The effects before the round, of recording `bit` and then finding `effects`."""
        effects = _exchanged(effects, self.reset_error)
        for channel in reversed(self.afterwards):
            effects = {level: apply_channel(dagger(channel), e) for level, e in effects.items()}
        if self.scrambles_in_f:
            leaked = (1 - self.decay_of_f) * effects[LEAKED] + self.decay_of_f * effects[1]
            effects = effects | {LEAKED: leaked * np.eye(self.cutoff)}
        before: ByLevel = {level: np.zeros_like(e, complex) for level, e in effects.items()}
        for (start, recorded, left), kraus in self.transitions.items():
            if recorded == bit:
                before[start] = before.get(start, 0) + apply_channel(dagger(kraus), effects[left])
        return before


def _exchanged(operators: ByLevel, probability: float) -> ByLevel:
    """After g and e are exchanged with this probability, which is its own adjoint."""
    if not probability:
        return operators
    moved = probability * (operators.get(1, 0) - operators[0])
    return operators | {0: operators[0] + moved, 1: operators.get(1, 0) - moved}


def dagger(operators: np.ndarray) -> np.ndarray:
    return operators.conj().swapaxes(-1, -2)


def apply_channel(kraus: np.ndarray, rho: np.ndarray) -> np.ndarray:
    """Σ K ρ K†, for ρ of shape (..., cutoff, cutoff)."""
    if rho.ndim == 2:
        return (kraus @ rho @ dagger(kraus)).sum(axis=0)
    cutoff = kraus.shape[-1]
    which, rows, columns = np.nonzero(kraus != 0)
    offsets = np.zeros(len(kraus), int)
    offsets[which] = columns - rows
    if kraus.shape[1] != cutoff or (offsets[which] != columns - rows).any():
        return sum((operator @ rho @ dagger(operator) for operator in kraus), np.zeros_like(rho))
    # Each operator is one diagonal, as in loss and dephasing, so ρ is only shifted and scaled.
    result = np.zeros(rho.shape, np.result_type(kraus, rho))
    for offset in set(offsets.tolist()):
        diagonals = np.diagonal(kraus[offsets == offset], offset, 1, 2)
        target = slice(max(-offset, 0), cutoff - max(offset, 0))
        source = slice(max(offset, 0), cutoff - max(-offset, 0))
        result[..., target, target] += diagonals.T @ diagonals.conj() * rho[..., source, source]
    return result


def gate_instrument(
    setting: Round, noise: NoiseParameters, cutoff: int, *, starts: int = 2
) -> Instrument:
    """The instrument of ideal gates under `noise`, from g and, if `starts` is 2, from e.

        K = frame(bit) · wait(found) · √P(bit | found, n) · ⟨found| R Q U |start⟩ · D(β),

    where U is the interaction, Q an operator of the qubit's decoherence and R the basis rotation.
    A qubit that is found in e leaks to f with probability `leakage`, in place of the wait and the
    reset. From f, K = D(β) and the bit is 1. `_through_f` has what a sideband adds.
    """
    instrument = _undisplaced_instrument(setting, noise, cutoff, starts)
    if not setting.displacement:
        return instrument
    shift = displacement(channels.played_displacement(noise, setting.displacement), cutoff)
    return replace(instrument, kraus={b: kraus @ shift for b, kraus in instrument.kraus.items()})


def _undisplaced_instrument(
    setting: Round, noise: NoiseParameters, cutoff: int, starts: int
) -> Instrument:
    interaction, offset = channels.played_interaction(noise, setting.interaction)
    blocks = ancilla_blocks(joint_unitary(interaction, cutoff), cutoff)[:, :starts]
    on_qubit = channels.qubit_channel(noise, qubit_exposure(noise))
    if setting.theta is not None:
        rotation = qubit_rotation(channels.played_rotation(noise, setting.tilt), setting.theta)
        on_qubit = rotation @ qubit_phase(offset + (setting.phase or 0.0)) @ on_qubit
    measured = dict(enumerate(np.einsum("kfo,osmn->sfkmn", on_qubit, blocks)))  # [start][found]
    finding_f: ByLevel = {}
    if interaction.name == Sideband.name and has_sideband_faults(noise):
        measured, finding_f = _through_f(measured, on_qubit, interaction.angle, noise)
    amplitudes = np.sqrt(channels.readout_chances(noise, cutoff))[..., None]
    frames = channels.frame_change(noise, cutoff)
    has_feedback = setting.reset == "feedback"
    if not has_feedback:
        measured.pop(SHELVED, None)
    kraus: dict[Branch, np.ndarray] = {}

    def add(start: int, found: int, operators: np.ndarray, left_by_bit: tuple[int, int]) -> None:
        operators = operators[operators.any(axis=(1, 2))]
        for bit, left in enumerate(left_by_bit):
            amplitude = amplitudes[min(found, 1), bit]
            if len(operators) and amplitude.any():
                # The wait and the frame are diagonal, so the readout's factor may come last.
                recorded = amplitude * (frames @ operators if bit else operators)
                branch = Branch(start, found, bit, left)
                kraus[branch] = np.concatenate([kraus.get(branch, recorded[:0]), recorded])

    for start, operators in finding_f.items():
        add(start, LEAKED, operators, (SHELVED, SHELVED) if has_feedback else (0, 0))
    for (found, at_reset), waiting in channels.waiting_channels(noise, cutoff).items():
        if found and noise.leakage:
            waiting = np.sqrt(1 - noise.leakage) * waiting
        left_by_bit = (at_reset, at_reset ^ 1) if has_feedback else (0, 0)
        for start, operators in measured.items():
            waited = (waiting[:, None] @ operators[found]).reshape(-1, cutoff, cutoff)
            add(start, found, waited, left_by_bit)
    if noise.leakage:
        for start, operators in measured.items():
            add(start, 1, np.sqrt(noise.leakage) * operators[1], (LEAKED, LEAKED))
        kraus[Branch(LEAKED, LEAKED, 1, LEAKED)] = np.eye(cutoff, dtype=complex)[None]
    return Instrument(
        kraus,
        channels.cavity_channels(noise, cutoff, noise.round_time),
        noise.reset_error,
        noise.initial_excitation,
        scrambles_in_f=noise.leakage > 0,
        decay_of_f=channels.decay_of_f(noise),
    )


def _through_f(
    measured: ByLevel, on_qubit: np.ndarray, angle: float, noise: NoiseParameters
) -> tuple[ByLevel, ByLevel]:
    """A sideband's faults, which come of its swapping through f. With J_n = |n − 1⟩⟨n|:

        from g   √decay_n J_n finds f, and √dephasing_n J_n leaves e before the basis rotation;
        from e   √shelving exp(−i·shelved_rotation·n) finds f;
        from f   the round is the ordinary one from e.

    Returns:
        For each start, the operators that find g and e, and those that find f.
    """
    cutoff = measured[0].shape[-1]
    n = np.arange(cutoff)
    decay = noise.sideband_decay * np.sin(angle * np.sqrt(n)) ** 2
    dephasing = np.minimum(noise.sideband_dephasing * n, 1 - decay)
    jumps = np.zeros((cutoff - 1, cutoff, cutoff), complex)
    jumps[n[:-1], n[:-1], n[1:]] = 1

    found_from_e = np.linalg.norm(on_qubit[:, :, 1], axis=0)
    dephased = np.multiply.outer(found_from_e, jumps * np.sqrt(dephasing))
    unharmed = measured[0] * np.sqrt(np.maximum(1 - decay - dephasing, 0))
    finding_g_or_e = {0: np.concatenate([unharmed, dephased], axis=1)}
    finding_f = {0: jumps * np.sqrt(decay)}
    if 1 in measured:
        finding_g_or_e[1] = np.sqrt(1 - noise.shelving) * measured[1]
        finding_f[1] = np.sqrt(noise.shelving) * phase_shift(-noise.shelved_rotation, cutoff)[None]
        finding_g_or_e[SHELVED] = measured[1]
    return finding_g_or_e, finding_f
