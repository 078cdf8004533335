"""Propagators of small blocks over many short steps at once, by the fourth-order Magnus formula.

Stacks of matrices have the shape (size, size, blocks, steps), the fast order for tiny ones.
"""

from __future__ import annotations

import math
from functools import cache

import numpy as np

from .hamiltonians import Hamiltonian

_LARGEST_TINY_SIZE = 4
_LARGEST_TAYLOR_NORM = 0.35
_ENTRIES_AT_ONCE = 250_000


def times_matrices(later: np.ndarray, earlier: np.ndarray) -> np.ndarray:
    """The product of each pair of matrices in two stacks."""
    if len(later) <= _LARGEST_TINY_SIZE:
        return np.einsum("ik...,kj...->ij...", later, earlier)
    product = later.transpose(2, 3, 0, 1) @ earlier.transpose(2, 3, 0, 1)
    return product.transpose(2, 3, 0, 1)


def _adjoints(matrices: np.ndarray) -> np.ndarray:
    return matrices.conj().swapaxes(0, 1)


def _combined(operators: np.ndarray, factors: np.ndarray) -> np.ndarray:
    """Σ_k operators[k]·factors[k, step], laid out in memory as `times_matrices` likes it."""
    if operators.shape[1] <= _LARGEST_TINY_SIZE:
        return np.tensordot(operators, factors, (0, 0))
    return np.tensordot(factors, operators.transpose(0, 3, 1, 2), (0, 0)).transpose(2, 3, 1, 0)


def _add_to_diagonal(matrices: np.ndarray, value: float | np.ndarray) -> np.ndarray:
    np.einsum("ii...->i...", matrices)[...] += value
    return matrices


def _exponentials(exponents: np.ndarray) -> np.ndarray:
    """exp of each matrix, by Taylor's series to the eighth power after scaling. It spoils them."""
    mean = np.einsum("ii...->...", exponents) / len(exponents)
    first = _add_to_diagonal(exponents, -mean)
    norm = abs(first).sum(axis=1).max()
    halvings = max(0, math.ceil(math.log2(norm / _LARGEST_TAYLOR_NORM + 1e-300)))
    first *= 0.5**halvings
    second = times_matrices(first, first)
    third = times_matrices(second, first)

    def three_terms(lowest: int) -> np.ndarray:
        terms = first * (1 / math.factorial(lowest + 1))
        terms += second * (1 / math.factorial(lowest + 2))
        return _add_to_diagonal(terms, 1 / math.factorial(lowest))

    result = three_terms(6)
    for lowest in (3, 0):
        result = times_matrices(third, result)
        result += three_terms(lowest)
    for _ in range(halvings):
        result = times_matrices(result, result)
    result *= np.exp(mean)
    return result


@cache
def _quadrature(parts: int) -> tuple[np.ndarray, np.ndarray]:
    """Places and weights on [0, 1]: Gauss's four in each of so many equal parts."""
    nodes, weights = np.polynomial.legendre.leggauss(4)
    places = (np.arange(parts)[:, None] + (nodes + 1) / 2) / parts
    return places.ravel(), np.tile(weights, parts) / (2 * parts)


def step_unitaries(hamiltonian: Hamiltonian, edges: np.ndarray) -> np.ndarray:
    """The propagator of each step between equally spaced `edges`.

        U = exp(−i H₀ + [H₀, H₁]),   H₀ = ∫H dt,   H₁ = ∫H·(t − middle)/length dt.

    The integrals are exact enough for any filtered sample, since only scalars enter them.
    """
    length = edges[1] - edges[0]
    waveform = hamiltonian.drives[0].waveform
    places, weights = _quadrature(math.ceil(waveform.pieces * length / waveform.duration - 1e-9))
    times = edges[:-1, None] + length * places
    strengths = hamiltonian.strengths(times.ravel()).reshape(-1, *times.shape)
    areas = strengths @ (length * weights)
    slopes = strengths @ (length * weights * (places - 0.5))
    blocks = hamiltonian.blocks
    with_static = np.concatenate([blocks.driven, blocks.static[None]])
    zeroth = _combined(with_static, np.vstack([areas, np.full(len(times), length)]))
    # Both are Hermitian, so [H₀, H₁] is H₀H₁ less its adjoint.
    exponents = times_matrices(zeroth, _combined(blocks.driven, slopes))
    exponents -= _adjoints(exponents)
    exponents -= 1j * zeroth
    return _exponentials(exponents)


def running_products(unitaries: np.ndarray) -> np.ndarray:
    """U_j ⋯ U_1 U_0 for each step j, by halving the problem."""
    if unitaries.shape[-1] == 1:
        return unitaries
    pairs = times_matrices(unitaries[..., 1::2], unitaries[..., :-1:2])
    products = unitaries.copy(order="K")
    products[..., 1::2] = running_products(pairs)
    products[..., 2::2] = times_matrices(unitaries[..., 2::2], products[..., 1:-1:2])
    return products


def propagate(hamiltonian: Hamiltonian, steps: int, wanted: np.ndarray) -> np.ndarray:
    """The blocks' propagators from the pulse's start to the `wanted` edges of its `steps` steps.

    Edge 0 is the start and edge `steps` the end; `wanted` is in rising order.
    """
    edges = np.linspace(0, hamiltonian.duration, steps + 1)
    static = hamiltonian.blocks.static
    so_far = np.eye(len(static))[:, :, None, None] * np.ones((static.shape[2], 1), complex)
    found = [so_far[..., : np.count_nonzero(wanted == 0)]]
    at_once = max(_ENTRIES_AT_ONCE // static.size, 1)
    for first in range(0, steps, at_once):
        last = min(first + at_once, steps)
        unitaries = step_unitaries(hamiltonian, edges[first : last + 1])
        unitaries[..., :1] = times_matrices(unitaries[..., :1], so_far)
        products = running_products(unitaries)
        found.append(products[..., wanted[(wanted > first) & (wanted <= last)] - first - 1])
        so_far = products[..., -1:]
    return np.concatenate(found, axis=-1)


def pulse_unitary(hamiltonian: Hamiltonian) -> np.ndarray:
    """The whole propagator of a pulse, shape (states, states)."""
    steps = hamiltonian.steps
    return hamiltonian.finished(propagate(hamiltonian, steps, np.array([steps]))[..., 0])


class Evolution:
    """The blocks' propagators through a pulse, for tuning it."""

    def __init__(self, hamiltonian: Hamiltonian, steps: int) -> None:
        self._operators = hamiltonian.blocks.driven
        self._during = propagate(hamiltonian, steps, np.arange(steps + 1))

    @property
    def final(self) -> np.ndarray:
        """U(T), shape (size, size, blocks)."""
        return self._during[..., -1]

    def responses(self, terms: int, columns: int) -> np.ndarray:
        """How U(T) changes with the area of a strength over a step.

            δU(T) = −i U(T) ∫ U†(t) δH(t) U(t) dt

        Returns:
            For the first `terms` strengths and `columns` columns, shape (terms, size, columns,
            blocks, steps).
        """
        earlier = self._during[:, :columns]
        driven = np.einsum("kijb,jcbt->kicbt", self._operators[:terms], earlier)
        at_edges = np.einsum("ijbt,kicbt->kjcbt", self._during.conj(), driven)
        in_steps = at_edges[..., :-1] + at_edges[..., 1:]
        return np.einsum("ijb,kjcbt->kicbt", -0.5j * self.final, in_steps)
