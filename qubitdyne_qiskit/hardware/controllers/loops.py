"""Which rounds and settings of a score one loop can play, and the tables that it then reads."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import groupby

import numpy as np
from numpy.typing import NDArray

from .score import Shot, Stage, wrapped

_SAME_ANGLE = 1e-7


@dataclass(frozen=True)
class Block:
    """Stages of one form, in a loop over rounds inside a loop over settings.

    In setting s and round k, shift j is `shifts[k, j] + setting_shifts[s, j]`. The amplitude of
    tone j is `amplitudes[k, j]`, or in a block of one round `setting_amplitudes[s, j]`.

    Attributes:
        stages: Those of the first setting.
        shifts: Shape (rounds, shifts), in the order of `Stage.shifts`.
        setting_shifts: Shape (settings, shifts).
        amplitudes: Shape (rounds, tones).
        setting_amplitudes: Shape (settings, tones).
    """

    stages: tuple[Stage, ...]
    shifts: NDArray[np.float64]
    setting_shifts: NDArray[np.float64]
    amplitudes: NDArray[np.float64]
    setting_amplitudes: NDArray[np.float64]

    def pulses(self, tone: int) -> list[str]:
        """What this tone plays in each round."""
        return [stage.tones[tone].pulse for stage in self.stages]


@dataclass(frozen=True)
class Group:
    """Consecutive settings that one loop plays, since they differ only in the tables of `Block`."""

    settings: int
    preparation: Block
    herald: Block | None
    rounds: tuple[Block, ...]
    ending: Block


def grouped(shots: Sequence[Shot]) -> list[Group]:
    """The fewest loops that play these settings in their order."""
    runs: list[list[Shot]] = []
    for shot in shots:
        if runs and _share_a_loop(runs[-1][0], shot):
            runs[-1].append(shot)
        else:
            runs.append([shot])
    return [group_of(run) for run in runs]


def group_of(shots: Sequence[Shot]) -> Group:
    blocks = [_block(alike) for alike in zip(*map(_runs, shots), strict=True)]
    preparation, *rounds, ending = blocks
    herald = rounds.pop(0) if shots[0].herald else None
    return Group(len(shots), preparation, herald, tuple(rounds), ending)


def _runs(shot: Shot) -> list[tuple[Stage, ...]]:
    """The shot's stages, with consecutive rounds of one form together."""
    herald = [(shot.herald,)] if shot.herald else []
    rounds = [tuple(run) for _, run in groupby(shot.rounds, key=lambda stage: stage.form)]
    return [(shot.preparation,), *herald, *rounds, (shot.ending,)]


def _block(by_setting: Sequence[tuple[Stage, ...]]) -> Block:
    stages = by_setting[0]
    shifts = _shifts(stages)
    first_rounds = [run[0] for run in by_setting]
    setting_shifts = wrapped(_shifts(first_rounds) - shifts[0])
    return Block(stages, shifts, setting_shifts, _amplitudes(stages), _amplitudes(first_rounds))


def _share_a_loop(first: Shot, other: Shot) -> bool:
    if _outline(first) != _outline(other):
        return False
    for ours, theirs in zip(_runs(first), _runs(other), strict=True):
        difference = _shifts(theirs) - _shifts(ours)
        if not is_constant(wrapped(difference - difference[0])):
            return False
        if len(ours) > 1 and not np.allclose(_amplitudes(ours), _amplitudes(theirs), 0, 1e-9):
            return False
    return True


def _outline(shot: Shot) -> list[object]:
    return [(stage.form, [tone.pulse for tone in stage.tones]) for stage in shot.stages]


def _shifts(stages: Sequence[Stage]) -> NDArray[np.float64]:
    return np.array([stage.shifts for stage in stages], float)


def _amplitudes(stages: Sequence[Stage]) -> NDArray[np.float64]:
    return np.array([[tone.amplitude for tone in stage.tones] for stage in stages], float)


def is_constant(table: NDArray[np.float64]) -> bool:
    """Whether every row is the first, to well below what a controller resolves."""
    return bool(np.all(abs(table - table[0]) < _SAME_ANGLE))
