"""The Numba kernel: quantum trajectories, a block of shots at a time.

Shots are the vector dimension. A state buffer is indexed [group, level, real or imaginary, lane],
with `WIDTH` lanes in a group. Levels from `top` upwards are zero in every shot and are skipped.
"""

from __future__ import annotations

from typing import Any

import numba
import numpy as np
from numba.core import event

from ..._support.simd import any_at_least, compiled, load, splat, sqrt, store, where_below
from ..._support.threads import WIDTH
from .first_use import announce_compiling
from .program import ALWAYS, APPLY, BLOCK, EMPTY_WEIGHT, GUARD, NO_BIT, Program

_LEVEL = 2 * WIDTH
# Offsets into a block's per-shot numbers.
_NORM_A, _NORM_B, _OVERLAP, _DRAW, _TAKE_A, _TAKE_B, _BIT, _END = (BLOCK * k for k in range(8))

# No reference counting: these allocate nothing, and atomic counts would cost more than the work.
inlined = numba.njit(nogil=True, error_model="numpy", forceinline=True, _nrt=False)


class _Announcer(event.Listener):
    """Numba compiles only when its cache has nothing."""

    def on_start(self, _: object) -> None:
        announce_compiling()

    def on_end(self, _: object) -> None:
        pass


event.register("numba:compile", _Announcer())


@inlined
def _times(entry: Any, state: np.ndarray, base: int) -> tuple[Any, Any]:
    at = base + entry["column"] * _LEVEL
    real, imag = load(state, at), load(state, at + WIDTH)
    c, s = splat(entry["real"]), splat(entry["imag"])
    return c * real - s * imag, c * imag + s * real


@inlined
def _row_times(program: Program, row: int, state: np.ndarray, base: int) -> tuple[Any, Any]:
    # Four sums, so that no multiply-add waits for the one before.
    rr = ii = ri = ir = splat(0.0)
    for index in range(program.row_starts[row], program.row_starts[row + 1]):
        entry = program.entries[np.uint64(index)]
        at = base + entry["column"] * _LEVEL
        real, imag = load(state, at), load(state, at + WIDTH)
        c, s = splat(entry["real"]), splat(entry["imag"])
        rr, ii, ri, ir = rr + c * real, ii + s * imag, ri + c * imag, ir + s * real
    return rr - ii, ri + ir


@inlined
def _apply_parts(
    program: Program, instrument: Any, rows: int, buffers: Any, shot_data: np.ndarray
) -> None:
    """Store Aψ and Bψ, their norms and their overlap."""
    state, part_a, part_b = buffers
    rows_a, rows_b, banded = instrument["a"], instrument["b"], instrument["banded"]
    band_a, band_b = program.row_starts[rows_a], program.row_starts[rows_b]
    for lane in range(0, BLOCK, WIDTH):
        base = 2 * lane * program.levels
        norm_a = norm_b = overlap = splat(0.0)
        for row in range(rows):
            if banded:
                ar, ai = _times(program.entries[np.uint64(band_a + row)], state, base)
                br, bi = _times(program.entries[np.uint64(band_b + row)], state, base)
            else:
                ar, ai = _row_times(program, rows_a + row, state, base)
                br, bi = _row_times(program, rows_b + row, state, base)
            at = base + row * _LEVEL
            store(part_a, at, ar)
            store(part_a, at + WIDTH, ai)
            store(part_b, at, br)
            store(part_b, at + WIDTH, bi)
            norm_a = norm_a + ar * ar + ai * ai
            norm_b = norm_b + br * br + bi * bi
            overlap = overlap + ar * br + ai * bi
        store(shot_data, _NORM_A + lane, norm_a)
        store(shot_data, _NORM_B + lane, norm_b)
        store(shot_data, _OVERLAP + lane, overlap)


@inlined
def _choose_likely(program: Program, instrument: Any, shot_data: np.ndarray) -> bool:
    """Choose between the two likeliest operators. A shot that takes neither gets bit −1."""
    first, second = program.branches[instrument["first"]], program.branches[instrument["first"] + 1]
    a0, b0 = splat(instrument["a0"]), splat(instrument["b0"])
    a1, b1 = splat(instrument["a1"]), splat(instrument["b1"])
    one, out0, out1 = splat(1.0), splat(first["outcome"]), splat(second["outcome"])
    any_unlikely = False
    for lane in range(0, BLOCK, WIDTH):
        norm_a, norm_b = load(shot_data, _NORM_A + lane), load(shot_data, _NORM_B + lane)
        cross, draw = splat(2.0) * load(shot_data, _OVERLAP + lane), load(shot_data, _DRAW + lane)
        p0 = a0 * a0 * norm_a + b0 * b0 * norm_b + a0 * b0 * cross
        p1 = a1 * a1 * norm_a + b1 * b1 * norm_b + a1 * b1 * cross
        scale = one / sqrt(where_below(draw, p0, p0, p1))
        store(shot_data, _TAKE_A + lane, scale * where_below(draw, p0, a0, a1))
        store(shot_data, _TAKE_B + lane, scale * where_below(draw, p0, b0, b1))
        # Within an operator's share the draw is still uniform, and decides the readout error too.
        bit0 = where_below(draw, p0 * splat(first["flip"]), one - out0, out0)
        bit1 = where_below(draw, p0 + p1 * splat(second["flip"]), one - out1, out1)
        bit = where_below(draw, p0 + p1, where_below(draw, p0, bit0, bit1), splat(-1.0))
        store(shot_data, _BIT + lane, bit)
        any_unlikely |= any_at_least(draw, p0 + p1)
    return any_unlikely


@inlined
def _start_of(program: Program, shot: int) -> int:
    return shot // WIDTH * _LEVEL * program.levels + shot % WIDTH


@inlined
def _apply_to_shot(program: Program, branch: Any, rows: int, buffers: Any, start: int) -> float:
    state, part_a, _ = buffers
    weight = 0.0
    for row in range(rows):
        real = imag = 0.0
        position = np.uint64(branch["rows"] + row)
        for index in range(
            program.row_starts[position], program.row_starts[position + np.uint64(1)]
        ):
            entry = program.entries[np.uint64(index)]
            at = start + entry["column"] * _LEVEL
            x, y = state[np.uint64(at)], state[np.uint64(at + WIDTH)]
            real += entry["real"] * x - entry["imag"] * y
            imag += entry["real"] * y + entry["imag"] * x
        part_a[start + row * _LEVEL], part_a[start + row * _LEVEL + WIDTH] = real, imag
        weight += real * real + imag * imag
    return weight


@inlined
def _choose_any(
    program: Program, instrument: Any, rows: int, buffers: Any, shot_data: np.ndarray, shot: int
) -> None:
    """Go through all the operators for one shot, and leave its new state in place of Aψ."""
    start, draw = _start_of(program, shot), shot_data[_DRAW + shot]
    chosen, weight, heaviest = instrument["first"], 0.0, 0.0
    for index in range(instrument["first"], instrument["first"] + instrument["count"]):
        weight = _apply_to_shot(program, program.branches[index], rows, buffers, start)
        if draw < weight:
            chosen = index
            break
        if weight > heaviest:
            chosen, heaviest = index, weight
        draw -= weight
    else:  # rounding left the weights just short of the draw
        weight = draw = _apply_to_shot(program, program.branches[chosen], rows, buffers, start)
    branch = program.branches[chosen]
    flipped = draw < weight * branch["flip"]
    shot_data[_BIT + shot] = 1 - branch["outcome"] if flipped else branch["outcome"]
    shot_data[_TAKE_A + shot], shot_data[_TAKE_B + shot] = 1 / np.sqrt(weight), 0.0


@inlined
def _update_states(
    program: Program, rows: int, buffers: Any, shot_data: np.ndarray, guards: np.ndarray, guard: int
) -> None:
    state, part_a, part_b = buffers
    for lane in range(0, BLOCK, WIDTH):
        take_a, take_b = load(shot_data, _TAKE_A + lane), load(shot_data, _TAKE_B + lane)
        active, base = load(guards, guard * BLOCK + lane), 2 * lane * program.levels
        for at in range(base, base + rows * _LEVEL, WIDTH):
            new = take_a * load(part_a, at) + take_b * load(part_b, at)
            if guard != ALWAYS:
                new = where_below(active, splat(0.5), load(state, at), new)
            store(state, at, new)


@inlined
def _clear_level(program: Program, state: np.ndarray, level: int) -> None:
    for lane in range(0, BLOCK, WIDTH):
        at = 2 * lane * program.levels + level * _LEVEL
        store(state, at, splat(0.0))
        store(state, at + WIDTH, splat(0.0))


@inlined
def _level_is_empty(program: Program, state: np.ndarray, level: int) -> bool:
    weight = splat(0.0)
    for lane in range(0, BLOCK, WIDTH):
        at = 2 * lane * program.levels + level * _LEVEL
        real, imag = load(state, at), load(state, at + WIDTH)
        weight = weight + real * real + imag * imag
    return not any_at_least(weight, splat(EMPTY_WEIGHT))


@inlined
def _apply_instrument(
    program: Program,
    step: Any,
    top: int,
    buffers: Any,
    shot_data: np.ndarray,
    bits: np.ndarray,
    guards: np.ndarray,
) -> int:
    """Run one APPLY step on a block, and return the new `top`."""
    instrument, guard, state = program.instruments[step["operand"]], step["guard"], buffers[0]
    rows = program.reaches[instrument["reach"] + top]
    if guard != ALWAYS:
        rows = max(rows, top)
    _apply_parts(program, instrument, rows, buffers, shot_data)
    if _choose_likely(program, instrument, shot_data):
        for shot in range(BLOCK):
            if shot_data[_BIT + shot] < 0 and guards[guard * BLOCK + shot]:
                _choose_any(program, instrument, rows, buffers, shot_data, shot)
    _update_states(program, rows, buffers, shot_data, guards, guard)
    if step["bit"] != NO_BIT:
        for lane in range(0, BLOCK, WIDTH):
            at, active = step["bit"] * BLOCK + lane, load(guards, guard * BLOCK + lane)
            new = load(shot_data, _BIT + lane)
            store(bits, at, where_below(active, splat(0.5), load(bits, at), new))
    for level in range(rows, top):
        _clear_level(program, state, level)
    while rows > 1 and _level_is_empty(program, state, rows - 1):
        rows -= 1
        _clear_level(program, state, rows)
    return rows


@inlined
def _mean_photons(program: Program, state: np.ndarray, shot: int, top: int, share: int) -> float:
    start, photons = _start_of(program, shot), 0.0
    for level in range(top):
        at = start + level * _LEVEL
        photons += level // share * (state[at] ** 2 + state[at + WIDTH] ** 2)
    return photons


@inlined
def _pack_bits(bits: np.ndarray, clbits: int, scratch: np.ndarray, packed: np.ndarray) -> None:
    """Write a block's bits in Qiskit's `BitArray` layout: bit 0 is the last byte's lowest."""
    for byte in range(packed.shape[1]):
        for lane in range(0, BLOCK, WIDTH):
            value = splat(0.0)
            for bit in range(min(8 * byte + 8, clbits) - 1, 8 * byte - 1, -1):
                value = value + value + load(bits, bit * BLOCK + lane)
            store(scratch, lane, value)
        for shot in range(len(packed)):
            packed[shot, packed.shape[1] - 1 - byte] = np.uint8(scratch[shot])


@numba.njit(nogil=True)
def _aligned_zeros(size: int) -> np.ndarray:
    """Zeros that start on a cache line, so that no vector straddles two."""
    spare = np.zeros(size + WIDTH)
    skip = -(np.int64(spare.ctypes.data) // 8) % WIDTH
    return spare[skip : skip + size]


@compiled
def run_shots(
    program: Program,
    rng: np.random.Generator,
    packed: np.ndarray,
    photons: np.ndarray,
    final_states: np.ndarray,
) -> None:
    """Fill `packed` with a shot a row, and the other two arrays if they have columns."""
    size = 2 * BLOCK * program.levels
    state = _aligned_zeros(size)
    buffers = (state, _aligned_zeros(size), _aligned_zeros(size))
    shot_data, bits = _aligned_zeros(_END), _aligned_zeros(program.clbits * BLOCK)
    guards = np.ones(program.guards * BLOCK)
    for first in range(0, len(packed), BLOCK):
        count, top = min(BLOCK, len(packed) - first), 1
        state[:] = 0.0
        bits[:] = 0.0
        for shot in range(BLOCK):
            state[_start_of(program, shot)] = 1.0
        for index in range(len(program.steps)):
            step = program.steps[index]
            guard, bit = step["guard"] * BLOCK, step["bit"] * BLOCK
            if step["kind"] == APPLY:
                if step["guard"] == ALWAYS or guards[guard : guard + BLOCK].any():
                    for shot in range(BLOCK):
                        shot_data[_DRAW + shot] = rng.random()
                    top = _apply_instrument(program, step, top, buffers, shot_data, bits, guards)
            elif step["kind"] == GUARD:
                for shot in range(BLOCK):
                    holds = bits[bit + shot] == step["value"]
                    guards[step["operand"] * BLOCK + shot] = guards[guard + shot] * holds
            elif photons.shape[1]:
                for shot in range(count):
                    if guards[guard + shot]:
                        mean = _mean_photons(program, state, shot, top, step["value"])
                        photons[first + shot, step["bit"]] = mean
        _pack_bits(bits, program.clbits, shot_data, packed[first : first + count])
        for shot in range(count):
            for level in range(final_states.shape[1]):
                at = _start_of(program, shot) + level * _LEVEL
                final_states[first + shot, level] = complex(state[at], state[at + WIDTH])
