"""What one setting reads of one cavity: functions of a shot for quadratures and their products.

Heterodyne reads x and p, and homodyne the one quadrature that it sees best, which noise may have
turned away from its θ. No function of few rounds or of one angle is quite unbiased, so each one
minimises

    variance + caution·shots·Σ_mn P_m P_n |R_mn|²,

where R is what it misses of its operator and P_n are the cavity's photon numbers. Since
|ρ_mn| ≤ √(P_m P_n), the bias that is left is at most Σ_mn √(P_m P_n) |R_mn|. The P_n are known only
roughly, so that is an estimate of a bound.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from ...model.operators import annihilation
from ...protocols.interface import AMPLITUDE
from ..dual_frames import DualFrame, ShotFunction
from ..shot_povms import ShotPovm
from .joint_data import CavityShots

# With 1, the least mean square error, the functions lean on the P_n and the bound swamps the noise.
_CAUTION = 30
_FLOOR = 1e-8


@dataclass(frozen=True, eq=False)
class Reading:
    """Estimates of the quadratures q_a = directions[a]·(x, p), and of (q_a q_b + q_b q_a)/2.

    Attributes:
        directions: Shape (quadratures, 2).
        first: The value of each outcome for q_a, with shape (quadratures, outcomes).
        second: For the products, with shape (quadratures, quadratures, outcomes).
        first_bias: That bound, for each of `first`.
        second_bias: The same for `second`.
    """

    directions: np.ndarray
    first: np.ndarray
    second: np.ndarray
    first_bias: np.ndarray
    second_bias: np.ndarray


def readings(shots: CavityShots, populations: np.ndarray) -> list[Reading]:
    """One for each record. Records with the same POVM share it."""
    total = sum(map(len, shots.outcomes))
    made: list[tuple[ShotPovm, Reading]] = []
    for povm in shots.povms:
        alike = (reading for its, reading in made if np.array_equal(its.effects, povm.effects))
        made.append((povm, next(alike, None) or _reading(povm, populations, total)))
    return [reading for _, reading in made]


def _reading(povm: ShotPovm, populations: np.ndarray, shots: int) -> Reading:
    populations = np.maximum(populations, _FLOOR)
    largest = np.sqrt(np.outer(populations, populations))
    frame = DualFrame(povm, np.diag(populations), 1 / (np.sqrt(_CAUTION * shots) * largest))

    def bias(function: ShotFunction) -> float:
        return float(np.sum(largest * abs(function.bias)))

    # One level more makes the products exact on those that are kept.
    a = annihilation(povm.levels + 1).real
    x_and_p = np.array([a + a.T, 1j * (a.T - a)]) / np.sqrt(2)
    directions = np.eye(2)
    if povm.protocol.measures != AMPLITUDE:
        missed = np.array([(largest * frame.nearest(q).bias).ravel() for q in x_and_p])
        _, axes = np.linalg.eigh((missed.conj() @ missed.T).real)
        directions = axes.T[:1]

    quadratures = np.tensordot(directions, x_and_p, 1)
    first = [frame.nearest(q) for q in quadratures]
    second = [[frame.nearest((q @ r + r @ q) / 2) for r in quadratures] for q in quadratures]
    return Reading(
        directions,
        first=np.array([each.table for each in first]),
        second=np.array([[each.table for each in row] for row in second]),
        first_bias=np.array([bias(each) for each in first]),
        second_bias=np.array([[bias(each) for each in row] for row in second]),
    )
