"""Composing and compressing maps that are given as Kraus operators, shape (operators, out, in)."""

from __future__ import annotations

import numpy as np
from scipy.linalg import blas, lapack

NEGLIGIBLE_PROBABILITY = 1e-9
"""Operators less likely than this in any state are dropped, and the rest made complete again."""

_NEGLIGIBLE_ENTRY = 5e-8
_FEW_OPERATORS = 64


def _squares(kraus: np.ndarray) -> np.ndarray:
    return kraus.real**2 + kraus.imag**2


def compress(kraus: np.ndarray) -> np.ndarray:
    """The same map from as few operators as it needs, the weightiest first.

    They are the eigenvectors of the Choi matrix, found from the operators' overlaps.
    """
    whole = kraus.reshape(len(kraus), kraus.shape[1] * kraus.shape[2])
    used = np.flatnonzero(_squares(whole).sum(axis=0) > _NEGLIGIBLE_ENTRY**2)
    flat = whole[:, used]
    if not flat.size:
        return kraus[:0]
    if len(flat) > flat.shape[1]:
        flat = _gram_root(flat.T).T
    elif len(flat) > _FEW_OPERATORS:
        flat = np.linalg.qr(_gram_root(flat))[0].conj().T @ flat
    sizes, mixing = np.linalg.eigh(flat @ flat.conj().T)
    kept = np.flatnonzero(sizes > NEGLIGIBLE_PROBABILITY)[::-1]
    fewest = np.zeros((len(kept), whole.shape[1]), complex)
    fewest[:, used] = mixing[:, kept].conj().T @ flat
    return fewest.reshape(-1, *kraus.shape[1:])


def _gram_root(rows: np.ndarray) -> np.ndarray:
    """A narrow L with L L† = rows·rows†, by pivoted Cholesky, which is far cheaper than eigh."""
    gram = blas.zherk(1.0, rows, lower=True)
    root, pivots, rank, _ = lapack.zpstrf(gram, tol=NEGLIGIBLE_PROBABILITY / 30, lower=True)
    return np.tril(root[:, :rank])[np.argsort(pivots)]


def products(
    later: np.ndarray, earlier: np.ndarray, negligible: float = NEGLIGIBLE_PROBABILITY
) -> np.ndarray:
    """One map after another, without the pairs of operators that are too unlikely.

    A pair's probability is estimated as if its operators did not interfere, state by state.
    """
    from_each = _squares(later).sum(axis=1)  # [operator, state]
    into_each = _squares(earlier)  # [operator, state, start]
    likely = np.tensordot(from_each, into_each, (1, 1)).max(axis=2, initial=0) > negligible
    chosen = [
        operator @ earlier[partners] for operator, partners in zip(later, likely, strict=True)
    ]
    return np.concatenate(chosen) if chosen else np.zeros((0, later.shape[1], earlier.shape[2]))


def banded(kraus: np.ndarray) -> np.ndarray:
    """Zeros for the entries that are negligible in all operators, so that their map is sparse."""
    return kraus * (_squares(kraus).sum(axis=0) > _NEGLIGIBLE_ENTRY**2)


def total_effect(kraus: np.ndarray) -> np.ndarray:
    """Σ K†K."""
    stacked = kraus.reshape(-1, kraus.shape[2])
    return stacked.conj().T @ stacked


def completion(effect: np.ndarray) -> np.ndarray:
    """effect^(−1/2). Operators of this total effect, times it, keep the trace exactly."""
    sizes, vectors = np.linalg.eigh(effect)
    return (vectors / np.sqrt(sizes)) @ vectors.conj().T


def completed(kraus: np.ndarray) -> np.ndarray:
    """The operators, rescaled to keep the trace exactly."""
    return kraus @ completion(total_effect(kraus))
