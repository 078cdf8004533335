"""A round as a quantum instrument on the cavity."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple, TypeAlias

import numpy as np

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


Transitions: TypeAlias = Mapping[tuple[int, int, int], np.ndarray]
"""Operators by the ancilla's level before them, the recorded bit, and its level after them."""


@dataclass(frozen=True, eq=False)
class Stages(Mapping[Branch, np.ndarray]):
    """A round's Kraus operators, each the product of one from each of two stages.

    The products are many, and are formed only if asked for. All rounds share the second stage.

    Attributes:
        measuring: All up to the measurement, by (start, the level that it finds).
        readout: All from there on, from the level found. These are diagonal: shape (operators,
            cutoff).
        unitary: ⟨o|U|start⟩, indexed [o, start], if the first stage is no more than that and then
            `on_qubit`.
        on_qubit: Kraus operators from the qubit's level o to the level found.
    """

    measuring: Mapping[tuple[int, int], np.ndarray]
    readout: Transitions
    unitary: np.ndarray | None
    on_qubit: np.ndarray

    @cached_property
    def _factors(self) -> dict[Branch, tuple[np.ndarray, np.ndarray]]:
        return {
            Branch(start, min(found, LEAKED), bit, left): (first, second)
            for (start, found), first in self.measuring.items()
            for (level, bit, left), second in self.readout.items()
            if level == found
        }

    @property
    def count(self) -> int:
        """How many products there are."""
        return sum(len(first) * len(second) for first, second in self._factors.values())

    def __getitem__(self, branch: Branch) -> np.ndarray:
        first, second = self._factors[branch]
        return (second[:, None, :, None] * first).reshape(-1, *first.shape[1:])

    def __iter__(self) -> Iterator[Branch]:
        return iter(self._factors)

    def __len__(self) -> int:
        return len(self._factors)

    def apply(self, states: ByLevel, bit: int | None) -> Iterator[tuple[int, np.ndarray]]:
        """The parts of the state after both stages, each with the level left."""
        found = _summed(
            (level, apply_channel(kraus, states[start]))
            for (start, level), kraus in self.measuring.items()
            if start in states
        )
        for (level, recorded, left), diagonals in self.readout.items():
            if level in found and bit in (None, recorded):
                yield left, diagonals.T @ diagonals.conj() * found[level]

    def adjoint(self, effects: ByLevel, bit: int) -> Iterator[tuple[int, np.ndarray]]:
        """The parts of the effect before both stages, each with its start."""
        found = _summed(
            (level, diagonals.T.conj() @ diagonals * effects[left])
            for (level, recorded, left), diagonals in self.readout.items()
            if recorded == bit and left in effects
        )
        for (start, level), kraus in self.measuring.items():
            if level in found:
                yield start, apply_channel(dagger(kraus), found[level])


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
        operators = self.stages.measuring if self.stages else self.kraus
        return int(next(iter(operators.values())).shape[-1])

    @property
    def stages(self) -> Stages | None:
        """Those of `kraus`, if it has any."""
        return self.kraus if isinstance(self.kraus, Stages) else None

    @cached_property
    def levels(self) -> int:
        """How many of the ancilla's levels its branches can leave, from g up."""
        return 1 + max(branch.left for branch in self.kraus)

    @cached_property
    def transitions(self) -> Transitions:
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
        parts = self.stages.apply if self.stages else self._applied
        after |= _summed(parts(states, bit))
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
        parts = self.stages.adjoint if self.stages else self._undone
        return before | _summed(parts(effects, bit))

    def _applied(self, states: ByLevel, bit: int | None) -> Iterator[tuple[int, np.ndarray]]:
        for (start, recorded, left), kraus in self.transitions.items():
            if start in states and bit in (None, recorded):
                yield left, apply_channel(kraus, states[start])

    def _undone(self, effects: ByLevel, bit: int) -> Iterator[tuple[int, np.ndarray]]:
        for (start, recorded, left), kraus in self.transitions.items():
            if recorded == bit:
                yield start, apply_channel(dagger(kraus), effects[left])


def _summed(parts: Iterator[tuple[int, np.ndarray]]) -> ByLevel:
    sums: ByLevel = {}
    for level, part in parts:
        sums[level] = sums[level] + part if level in sums else part
    return sums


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
