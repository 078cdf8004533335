"""A reconstructed state, and how well it is known."""

from __future__ import annotations

from collections.abc import Callable
from functools import cached_property
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from ..._support.display import Report
from ..._support.files import PathLike
from ...model.checks import check_array, check_integer, check_seed, read_only
from ...model.states import StateLike, as_state
from ...protocols.interface import LOG_SCORE
from ...records.record import Record
from .. import quantities
from .files import write_fit
from .intervals import MAX_RESAMPLES, OF_ONE_CAVITY, Interval, chosen_quantity, interval_of
from .one_cavity import CavityFit
from .results import FitResult, Summary

if TYPE_CHECKING:
    from qiskit.quantum_info import DensityMatrix
    from qutip import Qobj


class FittedHistogram(NamedTuple):
    """One setting's data beside the fit.

    Attributes:
        theta: Its angle; the mean one, for a sector of scanned phases.
        edges: Of the bins, for each axis. A second axis is the value's imaginary part.
        counts: In each bin.
        expected: What the fitted state predicts for them.
        shots: Of the setting, with any that lie beyond the bins.
        heterodyne: Whether the second axis is a quadrature in its own right.
        of_strings: Whether the bins are the strings of bits b, at Σ b_j 2^j, as for aimed rounds.
    """

    theta: float
    edges: tuple[np.ndarray, ...]
    counts: np.ndarray
    expected: np.ndarray
    shots: int
    heterodyne: bool
    of_strings: bool = False


class Reconstruction(FitResult[CavityFit, StateLike]):
    """What `reconstruct` returns. Printing it gives a summary.

    Example:
        >>> rng = np.random.default_rng(1)
        >>> phases = np.arange(20_000) % 6 * np.pi / 6
        >>> values = rng.normal(np.sin(phases), 0.5**0.5)  # a coherent state at p = 1
        >>> fit = qd.reconstruct(qd.Quadratures(values, phases), cutoff=6)
        >>> round(fit.mean_photons, 1), round(fit.purity, 1), fit.goodness.rejected
        (0.5, 1.0, False)
    """

    @property
    def cutoff(self) -> int:
        """The Fock levels of `rho`."""
        return self._fit.cutoff

    @property
    def method(self) -> str:
        """Either "maximum_likelihood" or "least_squares"."""
        return self._fit.estimator.method

    @property
    def detector(self) -> str:
        """The detector's model, in words."""
        return self._fit.measurement.description

    @property
    def records(self) -> tuple[Record, ...]:
        """Those that the exact detector saw, each with the `noise` that the fit took for it."""
        return self._fit.measurement.records

    @property
    def histograms(self) -> list[FittedHistogram]:
        """The counts of each setting beside the fit's, as `plot.fit` shows them."""
        aimed = {k for k, each in enumerate(self.records) if each.protocol.measures == LOG_SCORE}
        return [
            FittedHistogram(
                view.theta,
                tuple(read_only(edges) for edges in view.bins.edges),
                read_only(view.counts[:-1].reshape(view.bins.shape)),
                view.expected(self.rho)[:-1].reshape(view.bins.shape),
                view.shots,
                heterodyne=each.phases is None and k not in aimed,
                of_strings=k in aimed,
            )
            for k, each in enumerate(self._fit.outcomes.settings)
            for view in each.views
        ]

    def fidelity(self, state: StateLike) -> float:
        """The squared fidelity (tr √(√σ ρ √σ))² to the state σ, which is ⟨ψ|ρ|ψ⟩ for a pure one.

        Returns:
            A number from 0 to 1. What `state` has beyond the cutoff counts against it.

        Example:
            >>> points = np.random.default_rng(1).normal(size=(9000, 2)) @ [1, 1j]
            >>> vacuum = qd.Quadratures(points)  # heterodyne
            >>> round(qd.reconstruct(vacuum, cutoff=3).fidelity(qd.coherent(1j)), 1)  # exp(−1)
            0.4
        """
        return quantities.fidelity(self.rho, state)

    @property
    def photon_distribution(self) -> np.ndarray:
        """⟨n|ρ|n⟩, with shape (cutoff,)."""
        return quantities.photon_distribution(self.rho)

    @property
    def mean_photons(self) -> float:
        """Σ n·⟨n|ρ|n⟩."""
        return quantities.mean_photons(self.rho)

    @property
    def parity(self) -> float:
        """Σ (−1)ⁿ⟨n|ρ|n⟩, which is π·W(0, 0)."""
        return quantities.parity(self.rho)

    @cached_property
    def wigner_negativity(self) -> float:
        """∫ max(−W, 0) dx dp, which is 0.213 for one photon.

        Noise and the cutoff can only add to it. `summary` says whether they could explain it.
        """
        return quantities.wigner_negativity(self.rho)

    def wigner(self, x: ArrayLike, p: ArrayLike | None = None) -> np.ndarray:
        """W(x, p) = (1/π) ∫ ⟨x − y|ρ|x + y⟩ exp(2ipy) dy, at vacuum variance 1/2.

        Returns:
            Shape (len(p), len(x)); `p` is `x` by default.

        Example:
            >>> points = np.random.default_rng(1).normal(size=(9000, 2)) @ [1, 1j]
            >>> vacuum = qd.Quadratures(points)  # heterodyne
            >>> qd.reconstruct(vacuum, cutoff=3).wigner([0, 3], [0]).round(1) + 0
            array([[0.3, 0. ]])
        """
        x = check_array("x", x).ravel()
        return quantities.wigner(self.rho, x, x if p is None else check_array("p", p).ravel())

    @property
    def negative_log_likelihood(self) -> float:
        """The mean over the samples of −log(probability density), at vacuum variance 1/2."""
        return self._fit.negative_log_likelihood

    def bootstrap(self, resamples: int = 200, *, seed: int = 0) -> np.ndarray:
        """Fits to the data redrawn with replacement. Their scatter is the shot noise alone.

        Returns:
            Shape (resamples, cutoff, cutoff).

        Example:
            >>> points = np.random.default_rng(1).normal(size=(9000, 2)) @ [1, 1j]
            >>> vacuum = qd.Quadratures(points)  # heterodyne
            >>> qd.reconstruct(vacuum, cutoff=3).bootstrap(5).shape
            (5, 3, 3)
        """
        resamples = check_integer("resamples", resamples, 2, MAX_RESAMPLES)
        return self._fit.bootstrap(resamples, check_seed(seed)).copy()

    def interval(
        self,
        quantity: str | Callable[[np.ndarray], ArrayLike],
        level: float = 0.68,
        *,
        state: StateLike | None = None,
        resamples: int = 200,
        seed: int = 0,
        drift: float = 0.0,
    ) -> Interval:
        """A confidence interval, for the shot noise and for the errors of a calibration.

        The shot noise's part is the basic bootstrap interval, which allows for the estimate's bias.
        Where that is large, as near a pure state, the estimate itself may lie outside. The
        fidelity to a pure state comes from the profile likelihood, which covers there too. The
        calibration's part comes from fitting again with the detector moved along each of its
        independent errors. Any other detector is assumed exact.

        Args:
            quantity: "fidelity", "purity", "mean_photons", "photon_distribution", "parity",
                "wigner_negativity", or a real function of ρ.
            level: The share of experiments whose interval should hold the true value.
            state: What "fidelity" is to.
            resamples: How many fits the bootstrap makes. They are kept for the next call.
            seed: The bootstrap's.
            drift: The share by which the efficiency may have moved since its calibration.

        Returns:
            `(low, high)`, which also has the two parts as `.statistical` and `.systematic`.

        Example:
            >>> points = np.random.default_rng(1).normal(size=(9000, 2)) @ [1, 1j]
            >>> vacuum = qd.Quadratures(points)  # heterodyne
            >>> low, high = qd.reconstruct(vacuum, cutoff=3).interval("purity", resamples=20)
            >>> 0.9 < low <= high <= 1
            True
        """
        factor = None if state is None else as_state(state).factor[: self.cutoff]
        chosen = chosen_quantity(quantity, OF_ONE_CAVITY, factor)
        return interval_of(self._fit, chosen, level, resamples, seed, drift)

    def save(self, path: PathLike) -> None:
        """Write the fit as a versioned `.npz` under exactly this name; `load` reads it.

        The data and the detector go with it, so a loaded fit has its tests, intervals and plots.

        Example:
            >>> points = np.random.default_rng(1).normal(size=(9000, 2)) @ [1, 1j]
            >>> qd.reconstruct(qd.Quadratures(points), cutoff=3).save("fit.npz")
            >>> qd.load("fit.npz").samples
            9000
        """
        write_fit(path, self._fit)

    def to_qobj(self) -> Qobj:
        """ρ for QuTiP.

        Returns:
            An operator of `cutoff` levels.

        Example:
            >>> points = np.random.default_rng(1).normal(size=(9000, 2)) @ [1, 1j]
            >>> vacuum = qd.Quadratures(points)  # heterodyne
            >>> qd.reconstruct(vacuum, cutoff=3).to_qobj().dims
            [[3], [3]]
        """
        import qutip

        return qutip.Qobj(self.rho)

    def to_density_matrix(self) -> DensityMatrix:
        """ρ for Qiskit.

        Returns:
            A `DensityMatrix` whose index is the photon number.

        Example:
            >>> points = np.random.default_rng(1).normal(size=(9000, 2)) @ [1, 1j]
            >>> vacuum = qd.Quadratures(points)  # heterodyne
            >>> qd.reconstruct(vacuum, cutoff=4).to_density_matrix().num_qubits
            2
        """
        from qiskit.quantum_info import DensityMatrix

        return DensityMatrix(self.rho.copy())

    def summary(
        self,
        state: StateLike | None = None,
        *,
        resamples: int | None = None,
        level: float = 0.68,
        seed: int = 0,
        drift: float = 0.0,
    ) -> str:
        """The fit in words.

        Args:
            state: To give the fidelity to.
            resamples: For intervals; 0 for none. The default is none, or 50 with a calibration.
            level: The intervals'.
            seed: The bootstrap's.
            drift: As for `interval`.

        Returns:
            A few lines, which end with the tests of the fit.

        Example:
            >>> points = np.random.default_rng(1).normal(size=(9000, 2)) @ [1, 1j]
            >>> vacuum = qd.Quadratures(points)  # heterodyne
            >>> qd.reconstruct(vacuum, cutoff=3).summary().splitlines()[0]
            'Maximum likelihood from 9,000 samples, cutoff 3, full rank'
        """
        return self._summarise(Summary(self._fit, resamples, level, seed, drift), state)

    def _summarise(self, summary: Summary, state: StateLike | None) -> Report:
        fit = self._fit
        target = None if state is None else as_state(state)
        summary.add("detector", fit.measurement.description)
        if not fit.measurement.errors:
            summary.add("", "assumed exact")
        elif not summary.resamples:
            summary.add("", "calibrated; give resamples to see what its errors do")
        summary.add_drift(None if target is None else target.factor[: fit.cutoff])
        if target is not None:
            summary.add_fidelity(target.factor[: fit.cutoff], target.label)
        summary.add_quantity("purity", OF_ONE_CAVITY["purity"])
        summary.add_quantity("mean photons", OF_ONE_CAVITY["mean_photons"])
        summary.add_quantity("parity", OF_ONE_CAVITY["parity"])
        verdict = _negativity_verdict(fit)
        summary.add_quantity("Wigner negativity", OF_ONE_CAVITY["wigner_negativity"], verdict)
        summary.add("-log-likelihood", f"{fit.negative_log_likelihood:.4f} a sample")
        method = fit.estimator.method.replace("_", " ").capitalize()
        return summary.finished(f"{method} from {self.samples:,} samples, cutoff {fit.cutoff}")


def _negativity_verdict(fit: CavityFit) -> str:
    trough = fit.trough
    if trough.margin <= 0:
        return str(trough)
    if fit.goodness.rejected:
        return f"{trough}, under a model that the data reject"
    return f"{trough}, if the rank is right" if fit.estimator.rank else str(trough)
