"""The factors of a round's map, and their products with many columns."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import TypeAlias

import numpy as np
from scipy import sparse

from .._support.threads import WIDTH

_ROUNDING = 1e-12
_ENTRIES_WORTH_SORTING = 2000
_PRODUCTS_TO_LOAD_NUMBA = 1e9
_products = 0

Matrix: TypeAlias = np.ndarray | sparse.csr_array


@dataclass(frozen=True, eq=False)
class Conjugation:
    """The map from the blocks of the starts s to those of the levels found f, for a real unitary:

        ρ_f = Σ q_f[o, p] U_os ρ_s U_psᵀ,   q_f[o, p] = Σ ⟨f|Q|o⟩ ⟨f|Q|p⟩*,

    with Q the qubit's Kraus operators. It takes 6·cutoff³ products where its matrix would take
    2·cutoff⁴, and Trotter steps make that matrix dense. On `to_vector`, Re q acts as it stands and
    −Im q gives the transpose of its term. Blocks beyond the first two pass unchanged.

    Attributes:
        unitary: U_os[m, j], indexed [s, o, m, j].
        on_qubit: Re q_f[o, p] and −Im q_f[o, p], indexed [(part, f), (o, p)].
    """

    unitary: np.ndarray
    on_qubit: np.ndarray
    is_adjoint: bool = False

    @classmethod
    def of(cls, unitary: np.ndarray, on_qubit: np.ndarray) -> Conjugation | None:
        """If a swap's U is real once e is given the phase −i, as that of Trotter steps is."""
        starts = unitary.shape[1]
        phases = np.array([1, -1j])
        blocks = unitary * np.outer(phases.conj(), phases[:starts])[..., None, None]
        if abs(blocks.imag).max() > _ROUNDING:
            return None
        q = np.einsum("kfo,kfp->fop", on_qubit * phases, (on_qubit * phases).conj())
        by_start = np.ascontiguousarray(blocks.real.swapaxes(0, 1))
        return cls(by_start, np.reshape([q.real, -q.imag], (4, 4)))

    @property
    def T(self) -> Conjugation:
        return replace(self, is_adjoint=not self.is_adjoint)

    def __matmul__(self, columns: np.ndarray) -> np.ndarray:
        cutoff = self.unitary.shape[-1]
        result = np.empty(columns.shape)
        size = 2 * cutoff**2
        result[size:] = columns[size:]
        given, made = (each[:size].reshape(2, cutoff, cutoff, -1) for each in (columns, result))
        (self._backward if self.is_adjoint else self._forward)(given, made)
        return result

    @cached_property
    def _sides(self) -> list[tuple[np.ndarray, np.ndarray]]:
        """For each start U, with its rows in the order (m, o), and in the order (p, n)."""
        cutoff = self.unitary.shape[-1]
        return [(u.swapaxes(0, 1).reshape(-1, cutoff), u.reshape(-1, cutoff)) for u in self.unitary]

    def _forward(self, by_start: np.ndarray, by_found: np.ndarray) -> None:
        cutoff = by_start.shape[1]
        joint = sum(
            right @ (left @ rho.reshape(cutoff, -1)).reshape(2 * cutoff, cutoff, -1)
            for (left, right), rho in zip(self._sides, by_start, strict=False)
        )
        parts = self.on_qubit @ np.reshape(joint, (cutoff, 4, -1))
        real, imaginary = parts.reshape(cutoff, 2, 2, cutoff, -1).transpose(1, 2, 0, 3, 4)
        np.add(real, imaginary.swapaxes(1, 2), out=by_found)

    def _backward(self, by_found: np.ndarray, by_start: np.ndarray) -> None:
        cutoff = by_found.shape[1]
        parts = np.hstack([*by_found, *by_found.swapaxes(1, 2)]).reshape(cutoff, 4, -1)
        joint = (self.on_qubit.T @ parts).reshape(2 * cutoff, 2 * cutoff, -1)
        by_start[len(self.unitary) :] = 0
        for (left, right), effect in zip(self._sides, by_start, strict=False):
            halfway = (right.T @ joint).reshape(2 * cutoff, -1)
            np.matmul(left.T, halfway, out=effect.reshape(cutoff, -1))


Factor: TypeAlias = Matrix | Conjugation


def transposed(factor: Factor) -> Factor:
    """A large sparse matrix stays sorted by rows, as Numba's product needs."""
    if isinstance(factor, sparse.csr_array) and factor.nnz > _ENTRIES_WORTH_SORTING:
        return factor.T.tocsr()
    return factor.T


def in_turn(matrices: Sequence[Factor], columns: np.ndarray) -> np.ndarray:
    """The first of them acts first."""
    for matrix in matrices:
        columns = times(matrix, columns)
    return columns


def times(matrix: Factor, columns: np.ndarray) -> np.ndarray:
    """A real matrix times columns that may be complex, without making the matrix complex."""
    if np.iscomplexobj(columns):
        return times(matrix, columns.view(columns.real.dtype)).view(columns.dtype)
    is_wide = columns.ndim == 2 and columns.shape[1] >= 2 * WIDTH and columns.dtype == float
    if is_wide and isinstance(matrix, sparse.csr_array) and _repays_numba(matrix, columns):
        from .._support.simd import sparse_product

        made = np.empty((matrix.shape[0], columns.shape[1]))
        given = np.ascontiguousarray(columns)
        sparse_product(matrix.indptr, matrix.indices, matrix.data, given, made)
        return made
    return matrix @ columns


def _repays_numba(matrix: sparse.csr_array, columns: np.ndarray) -> bool:
    """Numba is several times faster, once SciPy has been given as long as loading it takes."""
    global _products
    _products += matrix.nnz * columns.shape[1]
    return _products > _PRODUCTS_TO_LOAD_NUMBA and matrix.shape[1] == len(columns)
