"""Listing every record of a short protocol, whose rounds may depend on the bits so far.

History number h has round k in bit k of h.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from typing import TypeAlias

import numpy as np

from .._support.memory import require_memory
from .._support.progress import progress_bar
from ..model.instruments import ByLevel
from ..model.interactions import Round
from ..model.round_models import NoExactDistribution, RoundAction

MAX_LISTED_HISTORY = 12
# 2^rounds·cutoff³, which takes some ten seconds.
_MOST_WORK = 3e8

SettingsAfter: TypeAlias = Callable[[np.ndarray], list[Round]]
"""The next round's setting for each row of bits."""

Actions: TypeAlias = Callable[[Sequence[Round], int], Sequence[RoundAction]]
"""`RoundModel.actions`."""


def all_histories(rounds: int) -> np.ndarray:
    """Shape (2^rounds, rounds)."""
    return np.arange(2**rounds)[:, None] >> np.arange(rounds) & 1


def most_listed(cutoff: int) -> int:
    """How many rounds' records can be listed."""
    return min(MAX_LISTED_HISTORY, int(np.log2(_MOST_WORK / cutoff**3)))


class HistoryTree:
    """The instrument that follows each history."""

    def __init__(
        self, settings_after: SettingsAfter, rounds: int, actions: Actions, cutoff: int
    ) -> None:
        if rounds > most_listed(cutoff):
            raise NoExactDistribution(
                "this protocol has an exact distribution only by listing its records, which at "
                f"cutoff {cutoff} goes up to {most_listed(cutoff)} rounds, and it has {rounds}"
            )
        require_memory(128 * 2**rounds * cutoff**2, "listing the records", "use fewer rounds")
        self.rounds = rounds
        self.cutoff = cutoff
        settings = [each for done in range(rounds) for each in settings_after(all_histories(done))]
        self._instruments = actions(settings, cutoff)

    def after(self, done: int) -> Sequence[RoundAction]:
        """The instrument for each history of `done` rounds."""
        return self._instruments[2**done - 1 : 2 ** (done + 1) - 1]

    def states(self, rho: np.ndarray) -> Iterator[ByLevel]:
        """After each round, every history's unnormalised state: shape (histories, n, n)."""
        states = self._instruments[0].initial(rho[None])
        for done in range(self.rounds):
            following: ByLevel = {}
            for instrument, rows in self._grouped(done).items():
                chosen = {level: part[rows] for level, part in states.items()}
                for bit in (0, 1):
                    after = instrument.apply(chosen, bit)
                    self._store(following, (2 ** (done + 1),), rows + bit * 2**done, after)
            states = following
            yield states

    def probabilities(self, rho: np.ndarray) -> np.ndarray:
        """Of each record, shape (2^rounds,)."""
        with progress_bar("Exact distribution", 2 ** (self.rounds + 1)) as advance:
            for states in self.states(rho):
                advance(len(states[0]))
        traces = [np.trace(part, axis1=1, axis2=2).real for part in states.values()]
        return np.maximum(np.sum(traces, axis=0), 0)

    def effects(self) -> np.ndarray:
        """The POVM of the records, shape (2^rounds, cutoff, cutoff).

        On the way they are indexed [bits from this round on, history]. The second axis has one
        entry for as long as no round has depended on the history.
        """
        levels = max(2, *(each.levels for each in self._instruments))
        effects: ByLevel = dict.fromkeys(range(levels), np.eye(self.cutoff)[None, None])
        with progress_bar("Exact detector", self.rounds) as advance:
            for done in reversed(range(self.rounds)):
                effects = self._before(effects, done)
                advance(1)
        return self._instruments[0].on_cavity(effects)[:, 0]

    def mean_effect(self, values: np.ndarray) -> np.ndarray:
        """Σ_b values_b·E_b. Summing on the way is `rounds` times less work than `effects`."""
        levels = max(2, *(each.levels for each in self._instruments))
        last = np.multiply.outer(values[None], np.eye(self.cutoff))
        effects: ByLevel = dict.fromkeys(range(levels), last)
        for done in reversed(range(self.rounds)):
            by_bit = self._before(effects, done)
            effects = {level: part.sum(axis=0, keepdims=True) for level, part in by_bit.items()}
        return self._instruments[0].on_cavity(effects)[0, 0]

    def _before(self, effects: ByLevel, done: int) -> ByLevel:
        """The effects before the round that follows `done` others, from those after it."""
        later, known = effects[0].shape[:2]
        groups = self._grouped(done)
        histories = 1 if known == len(groups) == 1 else 2**done
        earlier: ByLevel = {}
        for instrument, rows in groups.items():
            for bit in (0, 1):
                after = rows + bit * 2**done if known > 1 else np.zeros(1, int)
                chosen = {level: part[:, after] for level, part in effects.items()}
                places = np.s_[bit::2, rows[:histories]]
                self._store(
                    earlier, (2 * later, histories), places, instrument.adjoint(chosen, bit)
                )
        return earlier

    def _grouped(self, done: int) -> dict[RoundAction, np.ndarray]:
        """Each distinct instrument, with the histories that it follows."""
        rows: dict[RoundAction, list[int]] = {}
        for history, instrument in enumerate(self.after(done)):
            rows.setdefault(instrument, []).append(history)
        return {instrument: np.array(listed) for instrument, listed in rows.items()}

    def _store(
        self,
        table: ByLevel,
        shape: tuple[int, ...],
        places: np.ndarray | tuple[slice, np.ndarray],
        parts: ByLevel,
    ) -> None:
        for level, part in parts.items():
            if level not in table:
                table[level] = np.zeros((*shape, self.cutoff, self.cutoff), complex)
            table[level][places] = part
