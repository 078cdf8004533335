"""Passive linear optics: beam splitters, and any interferometer as a sequence of them.

An interferometer U takes a_j† to Σ_i U_ij a_i†.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from numpy.polynomial import polynomial
from numpy.typing import ArrayLike

from .checks import check_array
from .operators import annihilation

_UNITARY_TOLERANCE = 1e-3


class Splitter(NamedTuple):
    """exp(angle·(exp(i·phase) b†a − exp(−i·phase) a†b)), with a the `first` cavity and b the next.

    It takes a† to a† cos(angle) + b† exp(i·phase) sin(angle).
    """

    first: int
    angle: float
    phase: float


def check_interferometer(unitary: ArrayLike, cavities: int) -> np.ndarray:
    """The nearest unitary to one that is given to three decimals or better."""
    matrix = check_array("unitary", unitary, complex)
    if matrix.shape != (cavities, cavities):
        raise ValueError(
            f"unitary must have shape ({cavities}, {cavities}) for {cavities} cavities, "
            f"got {matrix.shape}"
        )
    left, sizes, right = np.linalg.svd(matrix)
    if abs(sizes - 1).max() > _UNITARY_TOLERANCE:
        raise ValueError(
            f"unitary must be unitary, and has singular values from {sizes[-1]:.4g} to "
            f"{sizes[0]:.4g}; normalise it, and give loss as Noise"
        )
    return left @ right


def decompose(unitary: np.ndarray) -> tuple[np.ndarray, list[Splitter]]:
    """Each cavity's phase, and then the splitters between neighbours, in the order of time.

    Splitters undo the entries below the diagonal one by one, as in Reck et al., Phys. Rev. Lett.
    73, 58 (1994), until only phases remain.
    """
    remaining = unitary.copy()
    undone = []
    for column in range(len(unitary) - 1):
        for row in range(len(unitary) - 1, column, -1):
            upper, lower = remaining[row - 1 : row + 1, column]
            if abs(lower) < 1e-14:
                continue
            angle = math.atan2(abs(lower), abs(upper))
            phase = float(np.angle(lower) - np.angle(upper))
            mixed = np.exp(1j * phase) * math.sin(angle)
            inverse = np.array([[math.cos(angle), mixed.conjugate()], [-mixed, math.cos(angle)]])
            remaining[row - 1 : row + 1] = inverse @ remaining[row - 1 : row + 1]
            undone.append(Splitter(row - 1, angle, phase))
    return np.angle(remaining.diagonal()), undone[::-1]


def splitter_generator(first_levels: int, second_levels: int) -> np.ndarray:
    """b†a − a†b, indexed by n_b·first_levels + n_a, which is Qiskit's order."""
    hop = np.kron(annihilation(second_levels).T, annihilation(first_levels)).real
    return hop - hop.T


def through_splitter(amplitudes: np.ndarray, splitter: Splitter) -> np.ndarray:
    """A joint state's amplitudes, with an axis for each cavity, after the splitter.

    It keeps n_a + n_b, so it acts on each anti-diagonal by itself. Both axes must be long enough
    for all the photons.
    """
    from scipy.linalg import expm  # slow to import, and a run on one cavity needs none of it

    axes = (splitter.first, splitter.first + 1)
    result = np.moveaxis(amplitudes, axes, (0, 1)).copy()
    for total in range(1, len(result)):
        n_b = np.arange(total + 1)
        hops = np.exp(1j * splitter.phase) * np.sqrt(n_b[1:] * (total - n_b[:-1]))
        generator = np.diag(hops, -1) - np.diag(hops.conj(), 1)
        block = expm(splitter.angle * generator)
        result[total - n_b, n_b] = np.tensordot(block, result[total - n_b, n_b], 1)
    return np.moveaxis(result, (0, 1), axes)


def output_populations(photons: Sequence[int], row: np.ndarray) -> np.ndarray:
    """One output's photon numbers, for Fock inputs and its row of U, at a polynomial cost.

    The output's factorial moments are

        ⟨a†ᵏaᵏ⟩ = k!² · [tᵏ] Π_j Σ_l C(n_j, l) (|U_j|² t)ˡ/l!,

    and Σ_n P(n) zⁿ = Σ_k ⟨a†ᵏaᵏ⟩ (z − 1)ᵏ/k!.
    """
    product = np.ones(1)
    for count, share in zip(photons, abs(row) ** 2, strict=True):
        terms = [math.comb(count, k) * share**k / math.factorial(k) for k in range(count + 1)]
        product = np.convolve(product, terms)
    populations = np.zeros(len(product))
    for k, coefficient in enumerate(product):
        populations[: k + 1] += math.factorial(k) * coefficient * polynomial.polypow([-1, 1], k)
    return np.where(populations > 1e-13, populations, 0.0)
