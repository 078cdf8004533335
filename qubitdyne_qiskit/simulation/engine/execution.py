"""Spreading a program's shots over threads, for one cavity or for several."""

from __future__ import annotations

from collections import deque
from collections.abc import Callable, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from dataclasses import dataclass
from typing import Protocol

import numpy as np

from ..._support.memory import require_memory
from ..._support.progress import Advance
from ..._support.threads import default_threads
from .first_use import claim_interpreter
from .interpreter import interpret, interpreted_work
from .program import APPLY, BLOCK, Program, packed_for_qiskit

# Multiply-adds in a chunk: some tens of milliseconds, which is how long Ctrl-C waits.
_CHUNK_WORK = 20_000_000
# The amplitudes that a chunk holds for the cavities still to be measured: 4 MB, near the cache.
_CHUNK_AMPLITUDES = 2**18
_LARGEST_CHUNK = 4096
_LISTED_CHUNK = 2**18


@dataclass(frozen=True)
class SampledShots:
    """What the kernel returns. `packed` has the layout of a `BitArray`."""

    packed: np.ndarray
    extras: dict[str, np.ndarray]


@dataclass(frozen=True)
class Request:
    """What a job asks of a program.

    Attributes:
        advance: Is told of each number of shots that are done.
        threads: `None` for all cores.
        photon_numbers: Whether to keep each shot's ⟨n⟩ after each round.
        final_states: Whether to keep each shot's last ket.
    """

    shots: int
    seed: np.random.SeedSequence
    advance: Advance
    threads: int | None = None
    photon_numbers: bool = False
    final_states: bool = False

    @property
    def has_extras(self) -> bool:
        """Whether it asks for more than the bits."""
        return self.photon_numbers or self.final_states

    def require_memory(self, bytes_per_shot: float) -> None:
        require_memory(
            self.shots * bytes_per_shot,
            f"a job of {self.shots:,} shots",
            "take fewer shots at a time",
        )


class Executable(Protocol):
    """A circuit in a form that can be sampled."""

    def execute(self, request: Request) -> SampledShots: ...


@dataclass(frozen=True)
class KernelProgram:
    """The kernel's tables for one cavity, whose register holds `levels` Fock states."""

    program: Program
    levels: int

    def execute(self, request: Request) -> SampledShots:
        """A chunk's size and seed do not depend on the threads."""
        program = self.program
        shots = request.shots
        width = -(-program.clbits // 8)
        noted = program.clbits * request.photon_numbers
        kept_levels = self.levels * request.final_states
        request.require_memory(width + 8 * noted + 16 * kept_levels)
        work = interpreted_work(program, shots)
        is_interpreted = not request.has_extras and claim_interpreter(work)
        if not is_interpreted:
            from .kernel import run_shots  # Numba is slow to import

        packed = np.empty((shots, width), np.uint8)
        photons = np.full((shots, noted), np.nan)
        states = np.empty((shots, kept_levels), complex)
        chunk = BLOCK * max(1, _CHUNK_WORK // (BLOCK * _work_per_shot(program)))

        def run_chunk(start: int) -> int:
            rows = slice(start, start + chunk)
            rng = _chunk_generator(request.seed, start // chunk)
            if is_interpreted:
                interpret(program, rng, packed[rows])
            else:
                run_shots(program, rng, packed[rows], photons[rows], states[rows])
            return len(packed[rows])

        _in_threads(run_chunk, chunk, request)
        extras = {"photon_numbers": photons, "final_states": states}
        return SampledShots(
            packed, {name: array for name, array in extras.items() if array.shape[1]}
        )


@dataclass(frozen=True)
class ListedRecords:
    """A circuit whose shots are drawn from the probabilities of all its records.

    Attributes:
        probabilities: Computes them. The index of a record has round k in its bit k.
        bits: The classical bit that each round writes.
        clbits: How many there are.
        trajectories: Makes the program for a request that needs each shot's ket.
    """

    probabilities: Callable[[], np.ndarray]
    bits: Sequence[int]
    clbits: int
    trajectories: Callable[[], Executable]

    def execute(self, request: Request) -> SampledShots:
        if request.has_extras:
            return self.trajectories().execute(request)
        request.require_memory(-(-self.clbits // 8))
        cumulative = np.cumsum(self.probabilities())
        written = np.zeros((len(cumulative), self.clbits), np.uint8)
        for done, bit in enumerate(self.bits):
            written[:, bit] = np.arange(len(cumulative)) >> done & 1
        records = packed_for_qiskit(written)
        packed = np.empty((request.shots, records.shape[1]), np.uint8)

        def run_chunk(start: int) -> int:
            rows = packed[start : start + _LISTED_CHUNK]
            draws = _chunk_generator(request.seed, start // _LISTED_CHUNK).random(len(rows))
            rows[:] = records[np.searchsorted(cumulative[:-1], draws * cumulative[-1], "right")]
            return len(rows)

        _in_threads(run_chunk, _LISTED_CHUNK, request)
        return SampledShots(packed, {})


def _in_threads(run_chunk: Callable[[int], int], chunk: int, request: Request) -> None:
    """Run the chunks, a few ahead at a time. Each takes its first shot, and returns its size."""
    threads = request.threads or default_threads()
    pool = ThreadPoolExecutor(threads)
    running = deque[Future[int]]()
    try:
        for start in range(0, request.shots, chunk):
            running.append(pool.submit(run_chunk, start))
            if len(running) > 4 * threads:
                request.advance(running.popleft().result())
        for future in running:
            request.advance(future.result())
    finally:
        pool.shutdown(wait=False, cancel_futures=True)


def _chunk_generator(seed: np.random.SeedSequence, chunk: int) -> np.random.Generator:
    """A chunk's random numbers, whichever thread takes it: Doty-Humphrey's SFC64, from NumPy."""
    stream = np.random.SeedSequence(seed.entropy, spawn_key=(*seed.spawn_key, chunk))
    return np.random.Generator(np.random.SFC64(stream))


def _work_per_shot(program: Program) -> int:
    instruments, starts = program.instruments, program.row_starts
    entries = sum(
        starts[instruments[part] + instruments["rows"]] - starts[instruments[part]] for part in "ab"
    )
    applied = program.steps["operand"][program.steps["kind"] == APPLY]
    return int((np.asarray(entries) + 8)[applied].sum())


# Several cavities are sampled one after another; `joint_kernel` has the method.


class Cluster:
    """Cavities that may be entangled with each other, and with no others.

    Args:
        factor: F of their state, with an axis for each and then the rank.
        programs: Each one's rounds, with the first state left open.
        bits: For each, where its program's bits go among the circuit's.
    """

    def __init__(self, factor: np.ndarray, programs: list[Program], bits: list[list[int]]) -> None:
        self.programs = programs
        self.bits = bits
        self.levels = factor.shape[:-1]
        # A mixed state is a choice of one column of F, drawn together with the first ket.
        by_rank = np.moveaxis(factor, -1, 0).reshape(factor.shape[-1], self.levels[0], -1)
        self.states = np.ascontiguousarray(by_rank)
        self.cumulative = np.cumsum((abs(self.states) ** 2).sum(axis=1))

    @property
    def rest(self) -> int:
        """The amplitudes of all its cavities but the first."""
        return int(self.states.shape[2])

    def sample(self, rng: np.random.Generator, bits: np.ndarray) -> None:
        """Fill in its columns of `bits`, which has a row for each shot."""
        from .joint_kernel import contract, draw_kets, follow

        shots = len(bits)
        drawn = np.searchsorted(self.cumulative, rng.random(shots) * self.cumulative[-1], "right")
        which, column = np.divmod(drawn, self.rest)
        states = self.states
        kets = states[which, :, column]
        kets /= np.linalg.norm(kets, axis=1, keepdims=True)
        for cavity, (program, places) in enumerate(zip(self.programs, self.bits, strict=True)):
            is_last = cavity == len(self.programs) - 1
            own = np.zeros((shots, len(places)), np.uint8)
            follow(program, rng, kets, own, not is_last)
            bits[:, places] = own
            if is_last:
                break
            rest = np.empty((shots, states.shape[2]), complex)
            contract(states, which, kets, rest)
            states = rest.reshape(shots, self.levels[cavity + 1], -1)
            which = np.arange(shots)
            kets = np.empty(states.shape[:2], complex)
            draw_kets(states, rng.random(shots), kets)


@dataclass(frozen=True)
class JointProgram:
    """A circuit of several cavities, as independent clusters."""

    clusters: list[Cluster]
    clbits: int

    def execute(self, request: Request) -> SampledShots:
        """A chunk's size and seed do not depend on the threads."""
        if request.has_extras:
            raise ValueError("photon_numbers and final_states are for circuits of one cavity")
        shots = request.shots
        width = -(-self.clbits // 8)
        request.require_memory(width)
        packed = np.empty((shots, width), np.uint8)
        work = sum(_work_per_shot(p) for cluster in self.clusters for p in cluster.programs)
        widest = max(cluster.rest for cluster in self.clusters)
        chunk = max(1, min(_CHUNK_AMPLITUDES // widest, _CHUNK_WORK // work, _LARGEST_CHUNK))

        def run_chunk(start: int) -> int:
            rng = _chunk_generator(request.seed, start // chunk)
            bits = np.zeros((min(chunk, shots - start), self.clbits), np.uint8)
            for cluster in self.clusters:
                cluster.sample(rng, bits)
            packed[start : start + chunk] = packed_for_qiskit(bits)
            return len(bits)

        _in_threads(run_chunk, chunk, request)
        return SampledShots(packed, {})
