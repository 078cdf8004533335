"""Spreading a program's shots over threads."""

from __future__ import annotations

from collections import deque
from collections.abc import Callable
from concurrent.futures import Future, ThreadPoolExecutor
from dataclasses import dataclass

import numpy as np

from .._support.memory import require_memory
from .._support.progress import Advance
from .._support.threads import default_threads
from .program import APPLY, Program

# Multiply-adds in a chunk: some tens of milliseconds, which is how long Ctrl-C waits.
CHUNK_WORK = 20_000_000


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
    chunk = BLOCK * max(1, CHUNK_WORK // (BLOCK * work_per_shot(program)))

    def run_chunk(start: int) -> int:
        rows = slice(start, start + chunk)
        rng = chunk_generator(seed, start // chunk)
        run_shots(program, rng, packed[rows], photons[rows], states[rows])
        return len(packed[rows])

    in_threads(run_chunk, range(0, shots, chunk), threads, advance)
    extras = {"photon_numbers": photons, "final_states": states}
    return Shots(packed, {name: array for name, array in extras.items() if array.shape[1]})


def in_threads(
    run_chunk: Callable[[int], int], starts: range, threads: int | None, advance: Advance
) -> None:
    """Run the chunk at each start, a few ahead at a time; each returns how many shots it took."""
    threads = threads or default_threads()
    pool = ThreadPoolExecutor(threads)
    running = deque[Future[int]]()
    try:
        for start in starts:
            running.append(pool.submit(run_chunk, start))
            if len(running) > 4 * threads:
                advance(running.popleft().result())
        for future in running:
            advance(future.result())
    finally:
        pool.shutdown(wait=False, cancel_futures=True)


def chunk_generator(seed: np.random.SeedSequence, chunk: int) -> np.random.Generator:
    """The random numbers of a chunk, whichever thread takes it."""
    stream = np.random.SeedSequence(seed.entropy, spawn_key=(*seed.spawn_key, chunk))
    return np.random.Generator(np.random.SFC64(stream))


def work_per_shot(program: Program) -> int:
    instruments, starts = program.instruments, program.row_starts
    entries = sum(
        starts[instruments[part] + instruments["rows"]] - starts[instruments[part]] for part in "ab"
    )
    applied = program.steps["operand"][program.steps["kind"] == APPLY]
    return int((np.asarray(entries) + 8)[applied].sum())
