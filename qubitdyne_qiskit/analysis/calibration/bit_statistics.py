"""Counts of 1s and of pairs of 1s, in the data and exactly under a model.

With b_k the bit of round k, a shot's statistics are

    Σ b_k          for each group of rounds,
    Σ b_k b_{k+1}  for each group,
    Σ b_j b_k      over j < k, for each two blocks of rounds (a block with itself included).

There are at most 24 groups and 5 blocks, so that the work stays linear in the rounds.
"""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from ...model.round_maps import RoundMap
from .runs import Run

_MOST_GROUPS = 24
_MOST_BLOCKS = 5


def group_starts(rounds: int, most: int) -> np.ndarray:
    """The first round of each of at most this many groups of nearly equal length."""
    count = min(rounds, most)
    return np.arange(count) * rounds // max(count, 1)


class BitStatistics:
    """The statistics of records of this many rounds, in the order above."""

    def __init__(self, rounds: int) -> None:
        self.rounds = rounds
        self._groups = group_starts(rounds, _MOST_GROUPS)
        self._pair_groups = group_starts(rounds - 1, _MOST_GROUPS)
        self._blocks = group_starts(rounds, _MOST_BLOCKS)
        self._earlier, self._later = np.triu_indices(len(self._blocks))
        self.count = len(self._groups) + len(self._pair_groups) + len(self._earlier)

    def of_shots(self, bits: np.ndarray) -> np.ndarray:
        """Shape (shots, rounds) to (shots, statistics)."""
        ones = summed_by_group(bits, self._groups)
        neighbours = summed_by_group(bits[:, :-1] & bits[:, 1:], self._pair_groups)
        in_block = summed_by_group(bits, self._blocks)
        first = in_block[:, self._earlier]
        second = in_block[:, self._later]
        pairs = np.where(self._earlier == self._later, first * (first - 1) / 2, first * second)
        return np.hstack([ones, neighbours, pairs])

    def of_run(self, run: Run) -> tuple[np.ndarray, np.ndarray]:
        """Their means over the shots, and the means of their products."""
        sums = np.zeros(self.count)
        products = np.zeros((self.count, self.count))
        for bits in run.chunks(self.rounds, min(8192, 1 + 2**21 // self.rounds)):
            values = self.of_shots(bits)
            sums += values.sum(axis=0)
            products += values.T @ values
        return sums / run.shots, products / run.shots

    def effects(self, maps: Sequence[RoundMap]) -> np.ndarray:
        """Vectors whose products with `to_vector(ρ)` are their means: (statistics, cutoff²).

        From the last round to the first, each effect E becomes (M₀ + M₁)ᵀE. A statistic with a term
        b_k·Y, where Y depends on later rounds, also gains M₁ᵀE_Y. The Y that occur are 1, the next
        bit, and each block's count, and their effects are carried along.
        """
        first_neighbour = len(self._groups)
        first_pair = first_neighbour + len(self._pair_groups)
        one = self.count
        next_bit = one + 1
        first_block = one + 2
        effects = np.zeros((maps[0].size, first_block + len(self._blocks)))
        effects[:, one] = maps[0].identity
        for k in reversed(range(self.rounds)):
            effects, signed = maps[k].backward(effects)
            with_one = (effects[:, one:] - signed[:, one:]) / 2  # of 1, the next bit, the blocks
            block = _group_of(k, self._blocks)
            pairs = np.flatnonzero(self._earlier == block)
            effects[:, _group_of(k, self._groups)] += with_one[:, 0]
            if k < self.rounds - 1:
                effects[:, first_neighbour + _group_of(k, self._pair_groups)] += with_one[:, 1]
            effects[:, first_pair + pairs] += with_one[:, 2 + self._later[pairs]]
            effects[:, first_block + block] += with_one[:, 0]
            effects[:, next_bit] = with_one[:, 0]
        return maps[0].on_cavity(effects.T[: self.count])


def summed_by_group(values: np.ndarray, starts: np.ndarray) -> np.ndarray:
    """Sums along the last axis, from each start to the next."""
    if not len(starts):
        return np.zeros((*values.shape[:-1], 0))
    return np.add.reduceat(values, starts, axis=-1, dtype=float)


def _group_of(index: int, starts: np.ndarray) -> int:
    return int(np.searchsorted(starts, index, side="right")) - 1
