"""What the readout window does to the cavity, for each level found and each level left.

Once measured, the transmon is a mixture of its levels, and it is taken for one after each π pulse
too. Nothing in the window knows the cavity's phase, so each diagonal ρ[n + d, n] evolves by itself.
A map is thus a matrix for each d, indexed by level·(cutoff − d) + n, and waits are solved exactly.
"""

from __future__ import annotations

from functools import lru_cache

import numpy as np
from scipy.linalg import expm

from ..model.noise import rate
from .decoherence import cavity_jumps, pulse_channel
from .device_parameters import DeviceParameters
from .events import Reset, Wait
from .hamiltonians import Pulse
from .kraus_algebra import NEGLIGIBLE_PROBABILITY
from .windows import PlayedPart

LEAKED = 2
"""The level f, which stands for all above it too in what is found and left."""


@lru_cache(maxsize=16)
def window_channels(
    device: DeviceParameters,
    parts: tuple[PlayedPart, ...],
    cutoff: int,
    solver: str,
) -> list[dict[int, np.ndarray]]:
    """For each level that is found, the cavity's Kraus operators by the level that is left."""
    levels = device.levels
    maps = [np.eye(levels * (cutoff - d)) for d in range(cutoff)]
    for part in _waits_joined(parts):
        if isinstance(part, Pulse):
            later = _pulse_maps(device, part, cutoff, solver)
        else:
            later = _waiting_maps(device, part.duration, cutoff)
        maps = [second @ first for first, second in zip(maps, later, strict=True)]

    cleared = any(isinstance(part, Reset) for part in parts)
    lefts = np.minimum(np.arange(levels), 0 if cleared else LEAKED)
    blocks = [each.reshape(levels, len(each) // levels, levels, -1) for each in maps]
    return [
        {
            left: _shifting_kraus([each[lefts == left, :, found].sum(axis=0) for each in blocks])
            for left in range(lefts.max() + 1)
        }
        for found in range(levels)
    ]


def _waits_joined(parts: tuple[PlayedPart, ...]) -> list[Wait | Pulse]:
    joined: list[Wait | Pulse] = []
    for part in parts:
        if isinstance(part, Pulse):
            joined.append(part)
        else:
            earlier = joined.pop().duration if joined and isinstance(joined[-1], Wait) else 0.0
            joined.append(Wait(earlier + part.duration))
    return joined


@lru_cache(maxsize=4)
def _waiting_maps(device: DeviceParameters, duration: float, cutoff: int) -> list[np.ndarray]:
    """exp(generator·duration), where for ρ_l[m, n] the generator holds

    −i(E_l[m] − E_l[n]) + the cavity's dissipator + the transmon's decay from l to l − 1.
    """
    levels = device.levels
    energies = device.energies(cutoff)
    jumps = [jump.real for jump in cavity_jumps(device, cutoff)]
    leaving = sum((np.diag(jump.T @ jump) for jump in jumps), np.zeros(cutoff))
    decay_rates = rate(device.qubit_t1) * np.arange(levels)
    relaxation = np.diag(decay_rates[1:], 1) - np.diag(decay_rates)
    maps = []
    for offset in range(cutoff):
        size = cutoff - offset
        m = np.arange(offset, cutoff)
        n = np.arange(size)
        damping = -np.diag(leaving[m] + leaving[n]) / 2
        for jump in jumps:
            damping += jump[offset:, offset:] * jump[:size, :size]
        turning = np.diag((energies[:, m] - energies[:, n]).ravel())
        dissipation = np.kron(np.eye(levels), damping) + np.kron(relaxation, np.eye(size))
        maps.append(expm((dissipation - 1j * turning) * duration))
    return maps


@lru_cache(maxsize=4)
def _pulse_maps(
    device: DeviceParameters, pulse: Pulse, cutoff: int, solver: str
) -> list[np.ndarray]:
    """ρ'_o[m', n'] = Σ_k K_k[o m', i m] K_k[o n', i n]* ρ_i[m, n], with m − n = m' − n' = d."""
    levels = device.levels
    kraus = pulse_channel(device, [pulse], np.eye(levels * cutoff, dtype=complex)[None], solver)
    kraus = kraus.reshape(-1, levels, cutoff, levels, cutoff)
    maps = []
    for offset in range(cutoff):
        size = cutoff - offset
        rows = kraus[:, :, offset:, :, offset:]
        columns = kraus[:, :, :size, :, :size].conj()
        maps.append((rows * columns).sum(axis=0).reshape(levels * size, -1))
    return maps


def _shifting_kraus(diagonals: list[np.ndarray]) -> np.ndarray:
    """Kraus operators, each of which shifts n by a fixed number, from a map of each diagonal."""
    cutoff = len(diagonals)
    # transfer[s, m, n] takes ρ[m, n] to ρ[m + s, n + s]; a negative s counts from the end.
    transfer = np.zeros((2 * cutoff, cutoff, cutoff), complex)
    for offset, matrix in enumerate(diagonals):
        n = np.arange(cutoff - offset)
        shifts = n[:, None] - n
        transfer[shifts, n + offset, n] = matrix
        transfer[shifts, n, n + offset] = matrix.conj()
    kraus = []
    for shift in range(1 - cutoff, cutoff):
        if transfer[shift].trace().real > NEGLIGIBLE_PROBABILITY:
            sizes, vectors = np.linalg.eigh(transfer[shift])
            kept = np.flatnonzero(sizes > NEGLIGIBLE_PROBABILITY)
            kraus += [np.eye(cutoff, k=-shift) * vectors[:, k] * np.sqrt(sizes[k]) for k in kept]
    return np.array(kraus, complex).reshape(-1, cutoff, cutoff)
