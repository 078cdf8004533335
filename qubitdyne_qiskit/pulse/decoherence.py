"""Kraus operators of pulses and of waiting, under the device's Lindblad equation."""

from __future__ import annotations

from collections.abc import Sequence
from functools import lru_cache

import numpy as np
from scipy.linalg import blas, expm, lapack

from ..model.noise import coherence_decay_rate, rate
from ..model.operators import annihilation
from .devices import Device
from .hamiltonians import FrameChange, Step, transition
from .solvers import propagators

# Operators less likely than this in any state are dropped, and the rest made complete again.
_NEGLIGIBLE_PROBABILITY = 1e-10
_JUMPS_PER_PIECE = 0.04
_FEW_OPERATORS = 64


def cavity_jumps(device: Device, cutoff: int, displacement: complex = 0.0) -> list[np.ndarray]:
    """In a displaced frame only dephasing changes; the drive makes up for the frame's own decay."""
    lowering, loss = annihilation(cutoff), rate(device.cavity_t1)
    shifted = lowering + displacement * np.eye(cutoff)
    number = shifted.conj().T @ shifted - abs(displacement) ** 2 * np.eye(cutoff)
    jumps = [
        (loss * (1 + device.thermal_photons), lowering),
        (loss * device.thermal_photons, lowering.T),
        (2 * rate(device.cavity_tphi), number),
    ]
    return [np.sqrt(speed) * operator for speed, operator in jumps if speed]


def _jumps(device: Device, cutoff: int, displacement: complex) -> list[np.ndarray]:
    levels, identity, relaxation = device._levels, np.eye(cutoff), rate(device.qubit_t1)
    jumps = [np.kron(np.eye(levels), jump) for jump in cavity_jumps(device, cutoff, displacement)]
    if relaxation:
        jumps += [
            np.sqrt(level * relaxation) * transition(levels, level - 1, level, identity)
            for level in range(1, levels)
        ]
    dephasing = 2 * coherence_decay_rate(device.qubit_t1, device.qubit_t2) - relaxation
    if dephasing > 1e-12 * relaxation:
        jumps.append(np.sqrt(dephasing) * np.kron(np.diag(np.arange(levels)), identity))
    return jumps


def _weights(kraus: np.ndarray) -> np.ndarray:
    """Each operator's largest probability among the basis states."""
    return (abs(kraus) ** 2).sum(axis=1).max(axis=1)


def compress(kraus: np.ndarray) -> np.ndarray:
    """The same map from as few operators as it needs, the weightiest first."""
    flat = kraus.reshape(len(kraus), kraus.shape[1] * kraus.shape[2])
    if len(flat) > flat.shape[1]:
        flat = _gram_root(flat.T).T
    elif len(flat) > _FEW_OPERATORS:
        flat = np.linalg.qr(_gram_root(flat))[0].conj().T @ flat
    sizes, mixing = np.linalg.eigh(flat @ flat.conj().T)
    fewest = mixing[:, sizes > _NEGLIGIBLE_PROBABILITY].conj().T @ flat
    return fewest[::-1].reshape(-1, *kraus.shape[1:])


def _gram_root(rows: np.ndarray) -> np.ndarray:
    """A narrow L with L L† = rows·rows†, by pivoted Cholesky, which is far cheaper than eigh."""
    gram = blas.zherk(1.0, rows, lower=True)
    root, pivots, rank, _ = lapack.zpstrf(gram, tol=_NEGLIGIBLE_PROBABILITY / 30, lower=True)
    return np.tril(root[:, :rank])[np.argsort(pivots)]


def products(later: np.ndarray, earlier: np.ndarray) -> np.ndarray:
    """One map after another, without the pairs of operators that are too unlikely."""
    likely = np.outer(_weights(later), _weights(earlier)) > _NEGLIGIBLE_PROBABILITY
    chosen = [
        operator @ earlier[partners] for operator, partners in zip(later, likely, strict=True)
    ]
    return np.concatenate(chosen) if chosen else np.zeros((0, later.shape[1], earlier.shape[2]))


def _total_effect(kraus: np.ndarray) -> np.ndarray:
    stacked = kraus.reshape(-1, kraus.shape[2])
    return stacked.conj().T @ stacked


def completed(kraus: np.ndarray) -> np.ndarray:
    """The operators, rescaled to keep the trace exactly."""
    sizes, vectors = np.linalg.eigh(_total_effect(kraus))
    return kraus @ ((vectors / np.sqrt(sizes)) @ vectors.conj().T)


def pulse_channel(
    device: Device, steps: Sequence[Step], start: np.ndarray, cutoff: int, solver: str
) -> np.ndarray:
    """The operators `start`, followed by the steps with their decoherence.

    Each jump operator is carried into the frame of the solved propagator U(t). What remains is a
    weak dissipator, which is exponentiated to second order over pieces that rarely hold a jump.
    """
    size = device._levels * cutoff
    unitary, nodes = np.eye(size, dtype=complex), []
    for step in steps:
        if isinstance(step, FrameChange):
            unitary = step.diagonal(device._levels, cutoff)[:, None] * unitary
            continue
        solved = propagators(step, cutoff, solver)
        at_rest = np.array(_jumps(device, cutoff, 0.0))
        for time, weight, during in zip(solved.times, solved.weights, solved.during, strict=True):
            if len(at_rest):
                moved = device.cavity_tphi and step.displacement(time)
                jumps = np.array(_jumps(device, cutoff, moved)) if moved else at_rest
                so_far = during @ unitary
                nodes.append(np.sqrt(weight) * so_far.conj().T @ jumps @ so_far)
        unitary = solved.final @ unitary
    kraus = start
    if nodes:
        chances = np.cumsum([(abs(jumps) ** 2).sum(axis=(0, 1)).max() for jumps in nodes])
        pieces = np.ceil(chances / chances[-1] * np.ceil(chances[-1] / _JUMPS_PER_PIECE))
        for piece in np.unique(pieces):
            kraus = _dissipate(np.array([nodes[k] for k in np.flatnonzero(pieces == piece)]), kraus)
    return completed(unitary @ kraus)


def _dissipate(nodes: np.ndarray, kraus: np.ndarray) -> np.ndarray:
    jumps = np.concatenate([compress(source) for source in nodes.swapaxes(0, 1)])
    if not len(jumps):
        return kraus
    quiet = expm(-_total_effect(jumps) / 8)  # a quarter of the piece with no jump
    half = quiet @ quiet
    once = products(jumps, half @ kraus)
    twice = products(quiet @ jumps, compress(half @ products(jumps, quiet @ kraus))) / np.sqrt(2)
    return completed(compress(np.concatenate([half @ half @ kraus, half @ once, twice])))


@lru_cache(maxsize=16)
def waiting_channels(device: Device, duration: float, cutoff: int) -> list[np.ndarray]:
    """The cavity's channel while the transmon waits and decays, for each level that it starts in.

    Once measured the transmon is classical, and each diagonal of ρ evolves by itself, exactly.
    """
    levels, energies = device._levels, device._energies(cutoff)
    jumps = [jump.real for jump in cavity_jumps(device, cutoff)]
    leaving = sum((np.diag(jump.T @ jump) for jump in jumps), np.zeros(cutoff))
    speeds = rate(device.qubit_t1) * np.arange(levels)
    relaxation = np.diag(speeds[1:], 1) - np.diag(speeds)
    # transfer[level, s, m, n] takes ρ[m, n] to ρ[m + s, n + s]; a negative s counts from the end.
    transfer = np.zeros((levels, 2 * cutoff, cutoff, cutoff), complex)
    for offset in range(cutoff):
        size = cutoff - offset
        m, n = np.arange(offset, cutoff), np.arange(size)
        damping = -np.diag(leaving[m] + leaving[n]) / 2
        for jump in jumps:
            damping += jump[offset:, offset:] * jump[:size, :size]
        generator = np.kron(np.eye(levels), damping) + np.kron(relaxation, np.eye(size))
        generator = generator - 1j * np.diag((energies[:, m] - energies[:, n]).ravel())
        solved = expm(generator * duration).reshape(levels, size, levels, size).sum(axis=0)
        shifts = n[:, None] - n
        transfer[:, shifts, m, n] = solved.swapaxes(0, 1)
        transfer[:, shifts, n, m] = solved.swapaxes(0, 1).conj()
    return [_shifting_kraus(each) for each in transfer]


def _shifting_kraus(transfer: np.ndarray) -> np.ndarray:
    cutoff, kraus = transfer.shape[-1], []
    for shift in range(1 - cutoff, cutoff):
        sizes, vectors = np.linalg.eigh(transfer[shift])
        kept = np.flatnonzero(sizes > _NEGLIGIBLE_PROBABILITY)
        kraus += [np.eye(cutoff, k=-shift) * vectors[:, k] * np.sqrt(sizes[k]) for k in kept]
    return completed(np.array(sorted(kraus, key=lambda k: -np.linalg.norm(k))))
