"""The kernel's program, run in plain NumPy.

It is far slower than the kernel, but needs no Numba, which takes half a second to load and ten
seconds to compile. It uses the same random numbers in the same way, so a seed gives the same bits.
States are indexed [level, shot].
"""

from __future__ import annotations

from functools import lru_cache, partial

import numpy as np

from ..._support.threads import WIDTH
from .program import APPLY, BLOCK, EMPTY_WEIGHT, GUARD, NO_BIT, Program, packed_for_qiskit

_MOST_LEVELS = 64  # its operators are dense
_FEWEST_SHOTS_COUNTED = 256  # fewer take no less time


def interpreted_work(program: Program, shots: int) -> float:
    """Shots times steps times levels; infinite for a program that is not to be interpreted.

    Under a guard, how many random numbers a block of shots takes depends on its bits.
    """
    kinds = program.steps["kind"]
    if GUARD in kinds or program.levels > _MOST_LEVELS:
        return np.inf
    steps = int(np.count_nonzero(kinds == APPLY))
    return max(shots, _FEWEST_SHOTS_COUNTED) * steps * program.levels


def interpret(program: Program, rng: np.random.Generator, packed: np.ndarray) -> None:
    """Fill `packed` with a shot a row, as `kernel.run_shots` does."""
    steps = program.steps[program.steps["kind"] == APPLY]
    blocks = -(-len(packed) // BLOCK)
    draws = rng.random((blocks, len(steps), BLOCK))  # the kernel finishes one block at a time
    operators_of = lru_cache(maxsize=8)(partial(_operators, program))
    states = np.ones((1, blocks * BLOCK), complex)
    bits = np.zeros((blocks * BLOCK, program.clbits), bool)
    for position, step in enumerate(steps):
        branches, kraus = operators_of(int(step["operand"]))
        states, recorded = _jump(branches, kraus, states, draws[:, position].ravel())
        states = _without_empty_levels(states)
        if step["bit"] != NO_BIT:
            bits[:, step["bit"]] = recorded
    packed[:] = packed_for_qiskit(bits[: len(packed)])


def _operators(program: Program, index: int) -> tuple[np.ndarray, np.ndarray]:
    """An instrument's branches, and their operators, shape (branches, rows, levels)."""
    instrument = program.instruments[index]
    branches = program.branches[instrument["first"] :][: instrument["count"]]
    rows = instrument["rows"]
    kraus = np.zeros((len(branches), rows, program.levels), complex)
    for operator, first_row in zip(kraus, branches["rows"], strict=True):
        starts = program.row_starts[first_row : first_row + rows + 1]
        entries = program.entries[starts[0] : starts[-1]]
        row = np.repeat(np.arange(rows), np.diff(starts))
        operator[row, entries["column"]] = entries["real"] + 1j * entries["imag"]
    return branches, kraus


def _jump(
    branches: np.ndarray, kraus: np.ndarray, states: np.ndarray, draws: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """ψ → Kψ/‖Kψ‖ with probability ‖Kψ‖², and the bit that each shot records."""
    kraus = kraus[:, :, : len(states)]
    reached = 1 + np.flatnonzero(kraus.any(axis=(0, 2)))[-1]
    after = np.zeros((reached, len(draws)), complex)
    norms = np.ones(len(draws))
    recorded = np.zeros(len(draws), bool)
    for branch, operator in zip(branches, kraus[:, :reached], strict=True):
        acted = operator @ states
        weights = (acted.real**2 + acted.imag**2).sum(axis=0)
        # Each shot takes every operator until its draw is used up, and so ends with the right one.
        takes = (draws >= 0) & (weights > 0)
        after = np.where(takes, acted, after)
        norms = np.where(takes, weights, norms)
        # Within an operator's share the draw is still uniform, and decides the readout error too.
        is_misread = draws < weights * branch["flip"]
        recorded = np.where(takes, is_misread != bool(branch["outcome"]), recorded)
        draws = draws - weights
        if draws.max() < 0:
            break
    after *= norms**-0.5
    return after, recorded


def _without_empty_levels(states: np.ndarray) -> np.ndarray:
    """Each block drops its top levels by the kernel's own rule, so that the two round alike."""
    by_block = states.reshape(len(states), -1, BLOCK // WIDTH, WIDTH)
    emptying = np.ones(by_block.shape[1], bool)
    top = len(states)
    for level in range(len(states) - 1, 0, -1):
        weights = (abs(by_block[level]) ** 2).sum(axis=1)
        emptying &= (weights < EMPTY_WEIGHT).all(axis=1)
        if not emptying.any():
            break
        by_block[level, emptying] = 0
        if emptying.all():
            top = level
    return states[:top]
