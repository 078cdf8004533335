"""The reconstructed state of two cavities, and how well it is known."""

from __future__ import annotations

from collections.abc import Callable
from functools import cached_property, partial
from typing import TYPE_CHECKING

import numpy as np
from numpy.typing import ArrayLike

from ..._support.display import Report
from ..._support.files import PathLike
from ...model.checks import read_only
from ...model.joint_states import JointState, JointStateLike, as_joint_state, padded
from ..quantities import fidelity_to_factor, mean_photons, photon_distribution, purity
from .files import write_pair_fit
from .intervals import Interval, Quantity, chosen_quantity, interval_of
from .results import FitResult, Summary
from .two_cavities import PairFit

if TYPE_CHECKING:
    from qutip import Qobj


class JointReconstruction(FitResult[PairFit, JointStateLike]):
    """What `reconstruct` returns for two cavities. Printing it gives a summary.

    It is the state before the measurement, and before any wait for a shared ancilla.

    Example:
        >>> joint = qd.Joint([qd.Heterodyne(qd.Coupling.constant(0.5, 16))] * 2)
        >>> pair = qd.as_joint_state(np.array([0, 1, 1j, 0]) / np.sqrt(2), dims=[2, 2])
        >>> fit = qd.reconstruct(qd.run(joint, pair, 20_000, seed=1), cutoff=2)
        >>> round(fit.fidelity(pair), 1), round(fit.negativity, 1)
        (1.0, 0.5)
    """

    @property
    def cutoffs(self) -> tuple[int, int]:
        """Each cavity's Fock levels."""
        return self._fit.levels

    @cached_property
    def state(self) -> JointState:
        """`rho` as a `JointState`; its `cavities` are the two reduced states."""
        return JointState(as_joint_state(self.rho, self.cutoffs).factor, "the reconstruction")

    @property
    def reduced(self) -> tuple[np.ndarray, np.ndarray]:
        """Each cavity's density matrix, with the other traced out."""
        first, second = self._fit.reduced
        return read_only(first), read_only(second)

    @property
    def photon_distribution(self) -> np.ndarray:
        """⟨m, n|ρ|m, n⟩, with shape `cutoffs`."""
        return _photon_distribution(self.rho, self.cutoffs)

    @property
    def negativity(self) -> float:
        """The size of the negative eigenvalues of ρ's partial transpose, added up.

        It is 0 for a separable state and 1/2 for a Bell pair. Shot noise gives a fit some even if
        the state has none, so a small value shows nothing.
        """
        return _negativity(self.rho, self.cutoffs)

    def fidelity(self, state: JointStateLike) -> float:
        """The squared fidelity to a state of two cavities, which is ⟨ψ|ρ|ψ⟩ for a pure one.

        Returns:
            A number from 0 to 1. What `state` has beyond the cutoffs counts against it.

        Example:
            >>> joint = qd.Joint([qd.Heterodyne(qd.Coupling.constant(0.5, 16))] * 2)
            >>> fit = qd.reconstruct(qd.run(joint, [qd.fock(0)] * 2, 5000, seed=1), cutoff=2)
            >>> round(fit.fidelity([qd.fock(0), qd.coherent(0.7j)]), 1)  # exp(−0.49)
            0.6
        """
        return fidelity_to_factor(self.rho, self._factor_of(state))

    def interval(
        self,
        quantity: str | Callable[[np.ndarray], ArrayLike],
        level: float = 0.68,
        *,
        state: JointStateLike | None = None,
        resamples: int = 50,
        seed: int = 0,
        drift: float = 0.0,
    ) -> Interval:
        """A confidence interval, made as `Reconstruction.interval` makes it.

        Args:
            quantity: "fidelity", "purity", "negativity", "photon_distribution", or a real function
                of ρ.
            level: The share of experiments whose interval should hold the true value.
            state: What "fidelity" is to.
            resamples: How many fits the bootstrap makes. They are kept for the next call.
            seed: The bootstrap's.
            drift: The share by which the efficiency may have moved since its calibration.

        Returns:
            `(low, high)`, with the parts `.statistical` and, for a calibration, `.systematic`.

        Example:
            >>> joint = qd.Joint([qd.Heterodyne(qd.Coupling.constant(0.5, 16))] * 2)
            >>> fit = qd.reconstruct(qd.run(joint, [qd.fock(0)] * 2, 2000, seed=1), cutoff=2)
            >>> fit.interval("purity", resamples=6).low > 0.8
            True
        """
        factor = None if state is None else self._factor_of(state)
        chosen = chosen_quantity(quantity, self._quantities, factor)
        return interval_of(self._fit, chosen, level, resamples, seed, drift)

    def save(self, path: PathLike) -> None:
        """Write the fit as a versioned `.npz` under exactly this name; `load` reads it.

        The data and the detectors go with it, so a loaded fit has its test, intervals and plots.

        Example:
            >>> joint = qd.Joint([qd.Heterodyne(qd.Coupling.constant(0.5, 16))] * 2)
            >>> record = qd.run(joint, [qd.fock(0)] * 2, 2000, seed=1)
            >>> qd.reconstruct(record, cutoff=(2, 3)).save("pair_fit.npz")
            >>> qd.load("pair_fit.npz").cutoffs
            (2, 3)
        """
        write_pair_fit(path, self._fit)

    def to_qobj(self) -> Qobj:
        """ρ for QuTiP.

        Returns:
            An operator with a dimension for each cavity.

        Example:
            >>> joint = qd.Joint([qd.Heterodyne(qd.Coupling.constant(0.5, 16))] * 2)
            >>> record = qd.run(joint, [qd.fock(0)] * 2, 2000, seed=1)
            >>> qd.reconstruct(record, cutoff=(2, 3)).to_qobj().dims
            [[2, 3], [2, 3]]
        """
        import qutip

        return qutip.Qobj(self.rho, dims=[list(self.cutoffs)] * 2)

    def summary(
        self,
        state: JointStateLike | None = None,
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
            >>> joint = qd.Joint([qd.Heterodyne(qd.Coupling.constant(0.5, 16))] * 2)
            >>> fit = qd.reconstruct(qd.run(joint, [qd.fock(0)] * 2, 2000, seed=1), cutoff=2)
            >>> fit.summary().splitlines()[0]
            'Two cavities by maximum likelihood from 2,000 shots, cutoffs 2 and 2, full rank'
        """
        return self._summarise(Summary(self._fit, resamples, level, seed, drift), state)

    def _summarise(self, summary: Summary, state: JointStateLike | None) -> Report:
        target = None if state is None else as_joint_state(state)
        detector = "its noise is assumed exact"
        if self._fit.measurement.errors:
            where = "the intervals" if summary.resamples else "intervals, if you give resamples"
            detector = f"the calibration's errors go into {where}"
        summary.add("detector", f"exact POVM of the rounds; {detector}")
        summary.add_drift(None if target is None else self._factor_of(target))
        if target is not None:
            summary.add_fidelity(self._factor_of(target), target.label)
        summary.add_quantity("purity", self._quantities["purity"])
        summary.add_quantity("negativity", self._quantities["negativity"], "shot noise adds to it")
        means = [mean_photons(each) for each in self.reduced]
        summary.add("mean photons", " and ".join(f"{each:.4f}" for each in means))
        for k, each in enumerate(means):
            summary.add_number(f"mean_photons_{k}", each)
        return summary.finished(
            f"Two cavities by maximum likelihood from {self.samples:,} shots, cutoffs "
            f"{self.cutoffs[0]} and {self.cutoffs[1]}"
        )

    def _factor_of(self, state: JointStateLike) -> np.ndarray:
        """F of state = FF†, cut to the cutoffs and not renormalised."""
        target = as_joint_state(state)
        if len(target) != 2:
            raise ValueError(f"the state must have two cavities, and it has {len(target)}")
        first, second = self.cutoffs
        return padded(target.factor[:first, :second], self.cutoffs).reshape(first * second, -1)

    @property
    def _quantities(self) -> dict[str, Quantity]:
        levels = self.cutoffs
        return {
            "purity": Quantity(purity, (0, 1)),
            "negativity": Quantity(partial(_negativity, levels=levels), (0, np.inf)),
            "photon_distribution": Quantity(partial(_photon_distribution, levels=levels), (0, 1)),
        }


def _negativity(rho: np.ndarray, levels: tuple[int, int]) -> float:
    transposed = rho.reshape(2 * levels).swapaxes(1, 3).reshape(rho.shape)
    return float(np.maximum(-np.linalg.eigvalsh(transposed), 0).sum())


def _photon_distribution(rho: np.ndarray, levels: tuple[int, int]) -> np.ndarray:
    return photon_distribution(rho).reshape(levels)
