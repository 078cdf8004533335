"""A reconstructed state, and how well it is known."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from functools import cached_property, partial
from typing import Any, NamedTuple

import numpy as np

from ..._support.memory import require_memory
from ..._support.progress import progress_bar
from ...model.checks import check_array, check_choice, check_integer, check_real, check_seed, warn
from ...model.states import as_state
from .. import quantities
from .goodness import Goodness
from .objectives import Objective
from .observations import Observations
from .solver import Solution

MAX_RESAMPLES = 100_000
_CLEAR_NEGATIVITY = 0.05
_RANGES = {
    "fidelity": (0, 1),
    "purity": (0, 1),
    "mean_photons": (0, np.inf),
    "photon_distribution": (0, 1),
    "wigner_negativity": (0, np.inf),
}


class Interval(NamedTuple):
    """The ends of a confidence interval; arrays, for a quantity that is one."""

    low: Any
    high: Any


@dataclass(frozen=True, eq=False, repr=False)
class Reconstruction:
    """What `reconstruct` returns. Printing it gives a summary.

    Attributes:
        rho: The density matrix in the Fock basis, shape (cutoff, cutoff).
        rank: The rank that was assumed, or `None` for none.
        converged: Whether `gap` is within the tolerance.
        gap: How far the log-likelihood can be below its maximum, in nats. At full rank this is a
            proven bound; with a `rank`, it is an estimate for the nearest local maximum.
        goodness: Whether the data agree with the fit.
        method: "maximum_likelihood" or "least_squares".
        detector: The detector's model, in words.
    """

    rho: np.ndarray
    rank: int | None
    converged: bool
    gap: float
    goodness: Goodness
    method: str
    detector: str
    _observations: Sequence[Observations]
    _objective: Objective
    _refit: Callable[[Objective], Solution]
    _bootstraps: dict[tuple[int, int], np.ndarray] = field(default_factory=dict)

    @property
    def cutoff(self) -> int:
        return len(self.rho)

    @property
    def samples(self) -> int:
        return sum(each.samples for each in self._observations)

    def fidelity(self, state: Any) -> float:
        """The squared fidelity, ⟨ψ|ρ|ψ⟩ for a pure `state`."""
        return quantities.fidelity(self.rho, state)

    @property
    def purity(self) -> float:
        return quantities.purity(self.rho)

    @property
    def photon_distribution(self) -> np.ndarray:
        return quantities.photon_distribution(self.rho)

    @property
    def mean_photons(self) -> float:
        return quantities.mean_photons(self.rho)

    @cached_property
    def wigner_negativity(self) -> float:
        """∫ max(−W, 0) dx dp, which is 0.213 for one photon.

        Noise and the cutoff can only add to it, so a small value is no proof of negativity.
        """
        return quantities.wigner_negativity(self.rho)

    def wigner(self, x: Any, p: Any = None) -> np.ndarray:
        """W(x, p) at vacuum variance 1/2, with shape (len(p), len(x)); `p` is `x` by default."""
        x = check_array("x", x).ravel()
        return quantities.wigner(self.rho, x, x if p is None else check_array("p", p).ravel())

    @cached_property
    def negative_log_likelihood(self) -> float:
        """The mean over the samples of −log(probability density), at vacuum variance 1/2."""
        return -sum(each.log_likelihood(self.rho) for each in self._observations) / self.samples

    def bootstrap(self, resamples: int = 200, *, seed: int = 0) -> np.ndarray:
        """Fits to the data redrawn with replacement, with shape (resamples, cutoff, cutoff)."""
        key = check_integer("resamples", resamples, 2, MAX_RESAMPLES), check_seed(seed)
        if key not in self._bootstraps:
            require_memory(2 * key[0] * self.rho.nbytes, "the bootstrap", "use fewer resamples")
            rng, solutions = np.random.default_rng(key[1]), []
            with progress_bar("Bootstrap", key[0]) as advance:
                for _ in range(key[0]):
                    solutions.append(self._refit(self._objective.resampled(rng)))
                    advance(1)
            if failed := sum(not solution.converged for solution in solutions):
                warn(f"{failed} of {key[0]} bootstrap fits did not converge; raise max_iterations")
            self._bootstraps[key] = np.array([solution.rho for solution in solutions])
        return self._bootstraps[key].copy()

    def interval(
        self,
        quantity: str | Callable[[np.ndarray], Any],
        level: float = 0.68,
        *,
        state: Any = None,
        resamples: int = 200,
        seed: int = 0,
    ) -> Interval:
        """A bootstrap confidence interval. It covers shot noise, and no error in the model.

        It is the basic interval, which allows for the estimate's bias. Where that is large, as
        near a pure state, the estimate itself may lie outside.

        Args:
            quantity: "fidelity", "purity", "mean_photons", "photon_distribution",
                "wigner_negativity", or a real function of ρ.
            level: The share of experiments whose interval should hold the true value.
            state: What "fidelity" is to.
            resamples: How many fits the bootstrap makes. They are kept for the next call.
            seed: The bootstrap's.
        """
        level, limits = check_real("level", level, 0.01, 0.9999), (-np.inf, np.inf)
        if callable(quantity):
            function = quantity
        else:
            name = check_choice("quantity", quantity, _RANGES)
            function, limits = getattr(quantities, name), _RANGES[name]
            if name == "fidelity":
                if state is None:
                    raise ValueError("the interval of a fidelity needs state=")
                function = partial(function, state=as_state(state))
        if resamples < (needed := round(2 / (1 - level))):
            raise ValueError(f"level {level:g} needs {needed} resamples or more, got {resamples}")
        values = []
        with progress_bar("Interval", resamples) as advance:
            for rho in self.bootstrap(resamples, seed=seed):
                values.append(function(rho))
                advance(1)
        ends = np.quantile(values, [(1 + level) / 2, (1 - level) / 2], axis=0, method="weibull")
        ends = np.clip(2 * np.asarray(function(self.rho)) - ends, *limits)
        return Interval(*(ends if ends.ndim > 1 else ends.tolist()))

    def to_qobj(self) -> Any:
        import qutip

        return qutip.Qobj(self.rho)

    def to_density_matrix(self) -> Any:
        """A Qiskit `DensityMatrix` whose index is the photon number."""
        from qiskit.quantum_info import DensityMatrix

        return DensityMatrix(self.rho.copy())

    def summary(
        self, state: Any = None, *, resamples: int = 0, level: float = 0.68, seed: int = 0
    ) -> str:
        """The fit in words, with the fidelity to `state`, and intervals if `resamples` is not 0."""
        rank = "full rank" if self.rank is None else f"rank {self.rank} ASSUMED"
        if self.rank == 1:
            rank += ": purity is not measured, and fidelity is that of the best pure state"
        lines = [
            f"{self.method.replace('_', ' ').capitalize()} from {self.samples:,} samples, "
            f"cutoff {self.cutoff}, {rank}",
            f"{'detector':19}{self.detector}",
        ]
        values = {} if state is None else {"fidelity": self.fidelity(state)}
        values |= {n: getattr(self, n) for n in ("purity", "mean_photons", "wigner_negativity")}
        for name, value in values.items():
            line = f"{name.replace('_', ' ').replace('wigner', 'Wigner'):19}{value:.4f}"
            if resamples:
                low, high = self.interval(name, level, state=state, resamples=resamples, seed=seed)
                line += f"   {level:.0%} interval {low:.4f} to {high:.4f}"
            if name == "wigner_negativity" and value < _CLEAR_NEGATIVITY:
                line += "   (noise alone can give this much)"
            lines.append(line + (f"   (to {as_state(state).label})" if name == "fidelity" else ""))
        optimum = "the optimum" if self.rank is None else "a local optimum"
        return "\n".join(
            [
                *lines,
                f"{'-log-likelihood':19}{self.negative_log_likelihood:.4f} a sample",
                f"{'fit':19}{self.goodness}",
                f"{'solver':19}{'converged' if self.converged else 'NOT CONVERGED'}, "
                f"within {self.gap:.1g} nats of {optimum}",
            ]
        )

    def __repr__(self) -> str:
        return self.summary()
