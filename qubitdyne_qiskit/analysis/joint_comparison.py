"""The means and covariances of several cavities' values, set against the exact ones."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from .._support.console import printable
from ..model.named_joint_states import JointStateLike, as_joint_state
from ..protocols.interface import real_parts
from ..protocols.joint import Joint, JointNoiseLike, joint_noises, turns
from ..protocols.weights import FilterChoice
from ..records.joint_record import JointRecord
from .exact_law import distribution
from .joint_law import JointDistribution
from .laws import Distribution

_MOST_PRINTED = 8


@dataclass(frozen=True, eq=False, repr=False)
class JointComparison:
    """What `compare` returns for a `JointRecord`. Printing it gives a table.

    These are the raw values, with the detector's noise in them; `covariance` corrects for it.

    Attributes:
        values: Shape (shots, columns), with the real numbers that `protocol.columns` names.
        exact: Their exact moments, or `None` if the state or the noise is unknown.
        title: One line on the run.
        protocol: What was measured.

    Example:
        >>> joint = qd.Joint([qd.Homodyne(qd.Coupling.constant(0.3, 40))] * 2)
        >>> qd.compare(qd.run(joint, qd.two_mode_squeezed(0.3), 2000, seed=1)).largest_deviation < 4
        True
    """

    values: np.ndarray
    exact: JointDistribution | None
    title: str
    protocol: Joint
    _marginals: Callable[[], list[Distribution]]

    @cached_property
    def marginals(self) -> list[Distribution]:
        """The exact law of each column; none if `exact` is `None`."""
        return self._marginals()

    @cached_property
    def largest_deviation(self) -> float | None:
        """Of any sampled mean or covariance from the exact one, in standard errors."""
        if self.exact is None:
            return None
        shots = len(self.values)
        centred = self.values - self._exact_means
        exact = self.exact.covariance()
        sampled = centred.T @ centred / shots
        # Fourth moments are not known exactly. A Gaussian's stand in where the shots show less.
        gaussian = np.outer(exact.diagonal(), exact.diagonal()) + exact**2
        spread = np.maximum((centred**2).T @ centred**2 / shots - sampled**2, gaussian)
        misses = np.append(centred.mean(axis=0), sampled - exact)
        # One rare count in a column that hardly varies is no surprise.
        variances = np.append(exact.diagonal(), spread) + 1 / shots
        return float(np.max(abs(misses) / np.sqrt(variances / shots)))

    @cached_property
    def _exact_means(self) -> np.ndarray:
        assert self.exact is not None
        return np.array([self.exact.moment([name]) for name in self.exact.columns])

    def __repr__(self) -> str:
        columns = self.protocol.columns
        is_small = len(columns) <= _MOST_PRINTED
        laws = {"samples": (self.values.mean(axis=0), np.cov(self.values.T, bias=True))}
        if self.exact is not None:
            laws["exact"] = (self._exact_means, self.exact.covariance())
        heads = ["mean", *(columns if is_small else ["variance"])]
        lines = [printable(self.title), f"{'':18}" + "".join(f"{head:>9}" for head in heads)]
        for k, column in enumerate(columns):
            for name, (means, matrix) in laws.items():
                row = np.atleast_2d(matrix)[k]
                numbers = [means[k], *(row if is_small else [row[k]])]
                start = f"{column if name == 'samples' else '':10}{name:8}"
                lines.append(start + "".join(f"{round(x, 4) + 0:9.4f}" for x in numbers))
        if self.largest_deviation is None:
            return "\n".join([*lines, "the exact moments need the state and the noise"])
        verdict = (
            f"samples and exact differ by {self.largest_deviation:.1f} standard errors at most"
        )
        return "\n".join([*lines, verdict + "  (shot noise gives 2 or 3)"])


def compare_joint(
    record: JointRecord,
    state: JointStateLike | None,
    noise: JointNoiseLike,
    filter: FilterChoice,
    vacuum_variance: float,
) -> JointComparison:
    """`compare`, for a `JointRecord`."""
    joint = record.protocol
    cutoffs = [each.cutoff for each in record.cavities] if state is None else None
    known = record.state if state is None else as_joint_state(state)
    own = [each.noise for each in record.cavities]
    noises = joint_noises(own if noise is None else noise, len(own))
    scales = joint.vacuum_variances(vacuum_variance)
    columns = []
    for each, its_noise, scale in zip(record.cavities, noises, scales, strict=True):
        columns += real_parts(each.integrate(filter, vacuum_variance=scale, noise=its_noise))

    exact = None
    if known is not None and (noise is not None or None not in own):
        exact = distribution(
            joint,
            known,
            noise=noises,
            cutoff=cutoffs,
            filter=filter,
            vacuum_variance=vacuum_variance,
        )

    def marginals() -> list[Distribution]:
        if known is None or exact is None:
            return []
        found = []
        for turn, scale in zip(turns(joint, known, noises, cutoffs), scales, strict=True):
            law = distribution(
                turn.protocol, turn.state, noise=turn.noise, filter=filter, vacuum_variance=scale
            )
            found += [law] if isinstance(law, Distribution) else [law.real, law.imag]
        return found

    title = joint.name.capitalize() + (f" of {known.label}" if known else "")
    title += f": {record.shots:,} shots"
    return JointComparison(np.column_stack(columns), exact, title, joint, marginals)
