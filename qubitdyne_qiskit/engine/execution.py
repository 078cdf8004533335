"""Spreading a program's shots over threads."""

from __future__ import annotations

from collections import deque
from concurrent.futures import Future, ThreadPoolExecutor
from dataclasses import dataclass

import numpy as np

from .._support.memory import require_memory
from .._support.progress import Advance
from .._support.threads import default_threads
from .program import APPLY, Program

# Multiply-adds in a chunk: some tens of milliseconds, which is how long Ctrl-C waits.
_CHUNK_WORK = 20_000_000


@dataclass(frozen=True)
class Shots:
    """What the kernel returns. `packed` has the layout of a `BitArray`."""

    packed: np.ndarray
    extras: dict[str, np.ndarray]


def execute(
    program: Program,
    shots: int,
    seed: np.random.SeedSequence,
    *,
    threads: int | None,
    advance: Advance,
    photon_numbers: bool = False,
    state_levels: int = 0,
) -> Shots:
    """Run `shots` trajectories. A chunk's size and seed do not depend on the threads."""
    width, noted = -(-program.clbits // 8), program.clbits * photon_numbers
    require_memory(
        shots * (width + 8 * noted + 16 * state_levels),
        f"a job of {shots:,} shots with {program.clbits:,} bits each",
        "take fewer shots at a time",
    )
    from .kernel import BLOCK, run_shots

    packed = np.empty((shots, width), np.uint8)
    photons = np.full((shots, noted), np.nan)
    states = np.empty((shots, state_levels), complex)
    chunk = BLOCK * max(1, _CHUNK_WORK // (BLOCK * _work_per_shot(program)))

    def run_chunk(start: int) -> int:
        stream = np.random.SeedSequence(seed.entropy, spawn_key=(*seed.spawn_key, start // chunk))
        rows = slice(start, start + chunk)
        rng = np.random.Generator(np.random.SFC64(stream))
        run_shots(program, rng, packed[rows], photons[rows], states[rows])
        return len(packed[rows])

    threads = threads or default_threads()
    pool, running = ThreadPoolExecutor(threads), deque[Future[int]]()
    try:
        for start in range(0, shots, chunk):
            running.append(pool.submit(run_chunk, start))
            if len(running) > 4 * threads:
                advance(running.popleft().result())
        for future in running:
            advance(future.result())
    finally:
        pool.shutdown(wait=False, cancel_futures=True)
    extras = {"photon_numbers": photons, "final_states": states}
    return Shots(packed, {name: array for name, array in extras.items() if array.shape[1]})


def _work_per_shot(program: Program) -> int:
    instruments, starts = program.instruments, program.row_starts
    entries = sum(
        starts[instruments[part] + instruments["rows"]] - starts[instruments[part]] for part in "ab"
    )
    applied = program.steps["operand"][program.steps["kind"] == APPLY]
    return int((np.asarray(entries) + 8)[applied].sum())
