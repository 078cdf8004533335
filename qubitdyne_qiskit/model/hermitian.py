"""Hermitian matrices as real vectors.

H is stored as the flattened Re H + Im H. That keeps inner products, tr(H H') = h·h', and makes
every map of a round a real matrix whose transpose is its adjoint.
"""

from __future__ import annotations

import numpy as np


def to_vector(hermitian: np.ndarray) -> np.ndarray:
    """Shape (..., n, n) to (..., n²)."""
    return (hermitian.real + hermitian.imag).reshape(*hermitian.shape[:-2], -1)


def to_matrix(vector: np.ndarray) -> np.ndarray:
    """Shape (..., n²) to (..., n, n): Re H is the symmetric part, and Im H the antisymmetric."""
    cutoff = round(vector.shape[-1] ** 0.5)
    square = vector.reshape(*vector.shape[:-1], cutoff, cutoff)
    return ((1 + 1j) * square + (1 - 1j) * square.swapaxes(-1, -2)) / 2
