"""Functions of a shot whose means are those of chosen operators on one cavity.

A function w of the outcomes b has the mean tr(ρW), with W = Σ_b w_b E_b. Many functions have
W = O below a cutoff. The one of least variance for a prior state, whose outcomes have the
probabilities p_b, is the POVM's canonical dual frame applied to O:

    w_b = tr(E_b F⁻¹(O))/p_b,    F(X) = Σ_b E_b tr(E_b X)/p_b.

See D'Ariano and Perinotti, Phys. Rev. Lett. 98, 020403 (2007). The prior only sets the variance:
the mean is right for every state.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from ..model.hermitian import to_matrix, to_vector
from ..model.round_models import RoundModel
from ..protocols.interface import Protocol
from .effect_vectors import lowest_levels
from .shot_povms import ShotPovm, shot_povm

_EXACT = 1e-8  # a bias of this size costs as much as a unit of variance
_VISIBLE = 1e-4
_IMPOSSIBLE = 1e-14


@dataclass(frozen=True, eq=False)
class Estimator:
    """A function of a shot. It is complex if its operator is not Hermitian.

    Attributes:
        table: w_b for each outcome; the shots' values are `table[povm.outcomes(record)]`.
        operator: W, which the mean truly is, on all the POVM's levels.
        bias: W − O on those levels. The mean is off by tr(ρ·bias).
        variance: Of one shot, E|w − E w|², for the prior state.
    """

    table: np.ndarray
    operator: np.ndarray
    bias: np.ndarray
    variance: float

    @property
    def range(self) -> tuple[float, float]:
        """The least and the greatest value that a shot can have; of the real part."""
        return float(self.table.real.min()), float(self.table.real.max())

    @property
    def bias_by_level(self) -> np.ndarray:
        """Entry n is the most that the mean can be off, for any state on levels 0 to n."""
        sizes = range(1, len(self.bias) + 1)
        return np.array([np.linalg.norm(self.bias[:size, :size], 2) for size in sizes])


class DualFrame:
    """The functions that minimise E_prior[w²] + Σ_mn |W − O|²_mn/tolerances²_mn.

    With small tolerances they are the unbiased ones of least variance; `dual_frame` makes those.

    Args:
        povm: The detector.
        prior: A density matrix on the POVM's levels or fewer, of full rank below the cutoff.
        tolerances: Symmetric, of shape (cutoff, cutoff).
    """

    def __init__(self, povm: ShotPovm, prior: np.ndarray, tolerances: np.ndarray) -> None:
        self.povm = povm
        self.cutoff = len(tolerances)
        self._tolerances = tolerances
        self.prior = np.pad(prior, (0, povm.levels - len(prior)))
        self.probabilities = np.maximum(povm.effects @ to_vector(self.prior), 0)

        # With u = √p·w and A = E/(√p·tolerance), the cost is |u|² + |Aᵀu − O/tolerance|².
        possible = self.probabilities > _IMPOSSIBLE
        inverse_roots = possible / np.sqrt(np.maximum(self.probabilities, _IMPOSSIBLE))
        scaled = inverse_roots[:, None] * lowest_levels(povm.effects, self.cutoff)
        left, sizes, right = np.linalg.svd(scaled / tolerances.ravel(), full_matrices=False)
        self._to_tables = inverse_roots[:, None] * left * (sizes / (1 + sizes**2))
        self._from_operators = right / tolerances.ravel()

    def under(self, noise: RoundModel) -> DualFrame:
        """The frame of the same outcomes under another noise."""
        return DualFrame(self.povm.under(noise), self.prior, self._tolerances)

    def nearest(self, operator: np.ndarray) -> Estimator:
        """The best function for this matrix, whether or not the measurement can see all of it."""
        levels = self.povm.levels
        given = np.asarray(operator, complex)[:levels, :levels]
        target = np.pad(given, (0, levels - len(given)))
        # A constant is known without measuring, so the cost is taken about the prior's mean.
        centre = np.trace(self.prior @ target)
        below = target[: self.cutoff, : self.cutoff] - centre * np.eye(self.cutoff)
        parts = to_vector(np.array([below + below.conj().T, (below - below.conj().T) / 1j]) / 2)
        tables = parts @ self._from_operators.T @ self._to_tables.T
        tables += np.array([[centre.real], [centre.imag]])
        real, imag = to_matrix(tables @ self.povm.effects)
        found = real + 1j * imag
        is_hermitian = np.allclose(target, target.conj().T, rtol=0, atol=1e-12)
        table = tables[0] if is_hermitian else tables[0] + 1j * tables[1]
        variance = self.probabilities @ abs(table - self.probabilities @ table) ** 2
        return Estimator(table, found, found - target, float(variance))

    def estimator(self, operator: np.ndarray) -> Estimator:
        """The function for this matrix, or a ValueError if none is unbiased below the cutoff."""
        found = self.nearest(operator)
        size = np.linalg.norm((found.operator - found.bias)[: self.cutoff, : self.cutoff], 2)
        missed = found.bias_by_level[self.cutoff - 1]
        if missed > _VISIBLE * size + 1e-12:
            protocol = self.povm.protocol
            raise ValueError(
                f"{protocol.name} of {protocol.rounds} rounds cannot estimate this operator on "
                f"{self.cutoff} levels: it misses {missed:.2g} of {size:.2g}. Use heterodyne, more "
                "rounds or a smaller cutoff"
            )
        return found

    def moment(self, p: int, q: int) -> Estimator:
        """The function for a†^p a^q."""
        return self.estimator(normal_ordered(p, q, self.povm.levels))


def normal_ordered(p: int, q: int, levels: int) -> np.ndarray:
    """a†^p a^q, which is exact on a truncated space."""
    lowering = np.diag(np.sqrt(np.arange(1, levels)), 1)
    return np.linalg.matrix_power(lowering.T, p) @ np.linalg.matrix_power(lowering, q)


def dual_frame(
    protocol: Protocol,
    noise: RoundModel,
    cutoff: int,
    *,
    prior: np.ndarray | None = None,
    mixing: float = 0.02,
    beyond: int = 2,
    waits: Sequence[float] = (),
    whole_records: bool = True,
) -> DualFrame:
    """The functions that are unbiased for every state below the cutoff. They depend on no data.

    Args:
        protocol: What is measured.
        noise: The detector's model.
        cutoff: The Fock levels on which there is no bias.
        prior: The density matrix for which the variance is least; by default, the fully mixed one.
        mixing: The share of the fully mixed state that is added to the prior. More of it narrows
            the functions' range, by giving weight to outcomes that the prior makes rare.
        beyond: How many levels above the cutoff `Estimator.bias` covers.
        waits: As for `shot_povm`. The operators are then those of the state before the wait.
        whole_records: As for `shot_povm`.
    """
    mixed = np.eye(cutoff) / cutoff
    given = mixed if prior is None else np.asarray(prior)[:cutoff, :cutoff]
    given = np.pad(given, (0, cutoff - len(given))) / np.trace(given).real
    povm = shot_povm(protocol, noise, cutoff + beyond, waits, whole_records=whole_records)
    return DualFrame(povm, (1 - mixing) * given + mixing * mixed, np.full((cutoff, cutoff), _EXACT))
