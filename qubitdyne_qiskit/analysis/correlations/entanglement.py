"""A test of entanglement from the covariance matrix.

For real combinations u = a·r and v = b·r of the quadratures r, every state that is separable
between the parts A and B has

    var u + var v ≥ |aᵀΩ_A b| + |aᵀΩ_B b|,

where [r_i, r_j] = iΩ_ij, and Ω_A is the block of A's quadratures. This is the criterion of Duan,
Giedke, Cirac and Zoller, and of Simon (Phys. Rev. Lett. 84, 2722 and 2726, 2000), for any a and b.
"""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from dataclasses import dataclass

import numpy as np
from scipy.linalg import eigh
from scipy.special import ndtr, ndtri

from ..._support.display import with_doubts
from ...model.checks import check_real, check_seed, noting_warnings, read_only, shown, warn
from ...protocols.joint import JointCutoffLike, JointNoiseLike
from ...records.joint_record import JointRecord
from ..measurement.data import QUOTED_DRIFT
from ..measurement.diagnostics import shown_p_value
from ..measurement.model import Measurement
from .covariance import photons_for_moments
from .moments import MomentFit

_SHARE_TO_CHOOSE = 0.2
_FEWEST_SHOTS = 500
_IMPOSSIBLE = 1e-3
_ONE_CAVITY = np.array([[0, 1], [-1, 0]])


@dataclass(frozen=True, eq=False, repr=False)
class Entanglement:
    """What `entanglement` returns. Printing it gives the verdict and its grounds.

    Attributes:
        between: The two groups of cavities.
        names: The quadratures r_i: "x0", "p0", "x1", "p1", ...
        combinations: The rows a and b of u = a·r and v = b·r, at vacuum variance 1/2.
        value: var u + var v, on the shots that did not choose u and v.
        bound: The least that a separable state can have.
        error: The standard error of `value`, from shot noise and any calibration.
        bias: How far `value` may be off besides; see `Covariance`. It is counted against the claim.
        significance: By how many standard deviations `value` + `bias` lies below `bound`, allowing
            for the skew of the shots.
        confidence: As it was asked for.
        is_physical: False if the covariances break the uncertainty relation at the 0.1 % level. The
            detector's model is then wrong, and nothing is claimed.
        shots: Of all the records.
        doubts: What speaks against the data or the detector. Each was given as a warning.

    Example:
        >>> joint = qd.Joint([qd.Heterodyne(qd.Coupling.constant(0.5, 16))] * 2)
        >>> qd.entanglement(qd.run(joint, [qd.fock(0)] * 2, 2000, seed=1)).found
        False
    """

    between: tuple[list[int], list[int]]
    names: list[str]
    combinations: np.ndarray
    value: float
    bound: float
    error: float
    bias: float
    significance: float
    confidence: float
    is_physical: bool
    shots: int
    doubts: tuple[str, ...] = ()

    @property
    def p_value(self) -> float:
        """The most often that a separable state would look this entangled."""
        return float(ndtr(-self.significance))

    @property
    def found(self) -> bool:
        """Whether entanglement is shown. False does not mean that the state is separable."""
        return self.is_physical and self.p_value < 1 - self.confidence

    def __bool__(self) -> bool:
        return self.found

    def __repr__(self) -> str:
        first, second = (" and ".join(map(str, each)) for each in self.between)
        parts = f"between cavity {first} and cavity {second}"
        if not self.is_physical:
            verdict = "NO VERDICT: the covariances are those of no state, so check the noise"
        elif self.found:
            verdict = f"Entanglement FOUND {parts}, at {100 * self.confidence:g} % confidence"
        else:
            verdict = (
                f"Entanglement not shown {parts}. The state may still be entangled: the test sees "
                "only covariances, to within their errors"
            )
        p_value = shown_p_value(self.p_value)
        # A loss takes the sum that share of the way to the vacuum's.
        shift = QUOTED_DRIFT * (np.sum(self.combinations**2) / 2 - self.value)
        rows = [
            ("var u + var v", f"{self.value:.4f} ± {self.error:.4f}, bias within {self.bias:.4f}"),
            ("if separable", f"{self.bound:.4f} or more"),
            ("significance", f"{self.significance:.1f} standard deviations, {p_value}"),
            *zip("uv", map(self._written, self.combinations), strict=True),
            ("shots", f"{self.shots:,}, of which a fifth chose u and v and the rest tested them"),
            (
                "drift",
                f"{100 * QUOTED_DRIFT:g} % more efficiency would move the sum by {shift:+.4f}",
            ),
        ]
        is_clear_but_for_bias = self.bound - self.value > self.error * (ndtri(self.confidence) + 1)
        if self.is_physical and not self.found and is_clear_but_for_bias:
            rows.append(
                (
                    "advice",
                    "the bias is what prevents a claim; use heterodyne, or more and weaker rounds, "
                    "and mend any cross-talk",
                )
            )
        lines = [verdict, *(f"{title:19}{text}" for title, text in rows)]
        return with_doubts("\n".join(lines), self.doubts)

    def _written(self, row: np.ndarray) -> str:
        return " ".join(f"{c:+.3f} {name}" for c, name in zip(row, self.names, strict=True))


def entanglement(
    records: JointRecord | Iterable[JointRecord],
    *,
    between: Sequence[int | Sequence[int]] | None = None,
    confidence: float = 0.95,
    noise: JointNoiseLike = None,
    cutoff: JointCutoffLike = None,
    seed: int = 0,
) -> Entanglement:
    """Test whether the cavities were entangled, from their corrected covariances.

    A separable state has var u + var v ≥ |[u, v]_A| + |[u, v]_B| for any combinations u and v of
    the quadratures. A random fifth of the shots chooses u and v, so that squeezing is found at any
    phase, and the other shots test them. Given enough shots, that finds every entangled Gaussian
    state of two cavities. Other entanglement, such as that of |0, 1⟩ + |1, 0⟩, can escape it.

    Args:
        records: As for `covariance`, with 500 shots or more in each.
        between: Two cavities, or two lists of them. It is needed if there are more than two.
        confidence: A separable state is found entangled in at most 1 − this of all experiments, in
            the normal approximation and if the detector's model is right.
        noise: As for `covariance`. A calibration's errors lower the significance.
        cutoff: As for `covariance`.
        seed: Of the split. Trying several and keeping the best would void the confidence.

    Returns:
        An `Entanglement`, with `found`, `significance` and `p_value`.

    Example:
        >>> joint = qd.Joint([qd.Heterodyne(qd.Coupling.constant(0.5, 16))] * 2)
        >>> qd.entanglement(qd.run(joint, qd.two_mode_squeezed(0.2, phase=1), 5000, seed=1)).found
        True
    """
    confidence = check_real("confidence", confidence, 0.5, 1 - 1e-9)
    rng = np.random.default_rng(check_seed(seed))
    first, second = _parts([0, 1] if between is None else between)
    with noting_warnings() as doubts:
        named = None if between is None else first + second
        measurement = Measurement.of_several_cavities(records, noise, named)
        if (count := len(measurement.cavities)) != len(first + second):
            raise ValueError(
                f"the records have {count} cavities; name two or two groups, such as "
                "between=(0, 1) or between=([0], [1, 2])"
            )
        photons = photons_for_moments(measurement, cutoff, _FEWEST_SHOTS)
    sizes = map(len, measurement.cavities[0].data)
    chooses = [rng.permutation(shots) < _SHARE_TO_CHOOSE * shots for shots in sizes]
    choosing = MomentFit(measurement, photons, chooses)
    testing = MomentFit(measurement, photons, [~mask for mask in chooses])

    in_first = np.arange(count) < len(first)
    omega_a = np.kron(np.diag(1.0 * in_first), _ONE_CAVITY)
    omega_b = np.kron(np.diag(1.0 * ~in_first), _ONE_CAVITY)
    rough = choosing.as_matrix(choosing.values)

    # Transposing B reverses its Ω. Without that, the same steps test the uncertainty relation.
    a, b = _least_uncertain(rough, omega_a + omega_b)
    *_, impossibility = _shortfall(testing, a, b, abs(a @ (omega_a + omega_b) @ b))
    is_physical = bool(ndtr(-impossibility) >= _IMPOSSIBLE)
    if not is_physical:
        doubts.append(
            "the corrected covariances break the uncertainty relation, so the detector's model is "
            "wrong, most likely by too much loss; no entanglement is claimed"
        )
        warn(doubts[-1])
    a, b = _least_uncertain(rough, omega_a - omega_b)
    bound = float(abs(a @ omega_a @ b) + abs(a @ omega_b @ b))
    value, error, bias, significance = _shortfall(testing, a, b, bound)
    return Entanglement(
        (first, second),
        testing.names,
        read_only(np.array([a, b])),
        value,
        bound,
        error,
        bias,
        significance,
        confidence,
        is_physical,
        measurement.shots,
        tuple(doubts),
    )


def _parts(between: Sequence[int | Sequence[int]]) -> list[list[int]]:
    groups = list(between) if isinstance(between, Iterable) else []
    parts = [list(each) if isinstance(each, Iterable) else [each] for each in groups]
    if len(parts) != 2 or not all(parts):
        raise ValueError(f"between must be two cavities or two lists of them, got {shown(between)}")
    return parts


def _least_uncertain(matrix: np.ndarray, omega: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The a + ib = z that makes z†(V + iΩ/2)z least, for the error that it will have.

    That error goes roughly as z†(V + 1/2)z, the variance with the detector's own noise.
    """
    variances, axes = np.linalg.eigh(matrix)
    noisy = axes * (abs(variances) + 0.5) @ axes.T
    z = eigh(matrix + 0.5j * omega, noisy)[1][:, 0]
    z *= np.sqrt(2) / np.linalg.norm(z) * np.exp(-1j * np.angle(z[0]))
    return z.real, z.imag


def _shortfall(
    fit: MomentFit, a: np.ndarray, b: np.ndarray, bound: float
) -> tuple[float, float, float, float]:
    """var u + var v, its error, its bias, and the standard deviations by which it is too low.

    A sample whose variance is low by chance also has a low error, which would flatter it. Hall's
    transformation (J. R. Stat. Soc. B 54, 221, 1992) takes that off: with the estimate's skewness
    γ, t + γt²/3 + γ²t³/27 + γ/6 is normal to the next order in the shots.
    """
    rows = fit.as_weights(np.outer(a, a) + np.outer(b, b))[None]
    value = float(rows[0] @ fit.values)
    (variance,), (third,) = fit.cumulants(rows)
    error = float(np.sqrt(variance + fit.systematic(rows)[0] ** 2 + 1e-24))
    bias = float(fit.bias(rows)[0])
    skewness = max(third / error**3, 0)
    t = (value + bias - bound) / error
    normal = t + skewness * t**2 / 3 + skewness**2 * t**3 / 27 + skewness / 6
    return value, error, bias, float(-normal)
