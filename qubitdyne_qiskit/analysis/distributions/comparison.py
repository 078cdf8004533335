"""A record's values set against the exact distribution and the ideal detector's."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import dataclass
from functools import cached_property
from typing import overload

import numpy as np

from ..._support.console import printable
from ...model.checks import shown
from ...model.joint_states import JointStateLike, as_joint_state
from ...model.round_models import NoExactDistribution, NoiseLike, check_noise
from ...model.states import StateLike, check_state
from ...protocols.interface import LOG_SCORE, Protocol, real_parts
from ...protocols.joint import Joint, JointNoiseLike, joint_noises, turns
from ...protocols.weights import FilterChoice
from ...records.joint_record import JointRecord
from ...records.record import Record
from .densities import AnyDistribution, Distribution, ks_distance
from .exact import distribution
from .ideal import ideal_distribution
from .joint import JointDistribution

_MOST_PRINTED = 8


@dataclass(frozen=True, eq=False, repr=False)
class Comparison:
    """Samples and the distributions that they can be judged by. Printing it gives a table.

    Attributes:
        values: J of each shot.
        exact: The protocol's own distribution, or `None` if the state or the noise is unknown, or
            if it is out of reach.
        ideal: The ideal detector's distribution, or `None` if the state is unknown or the
            protocol is aimed.
        title: One line on the run.
        protocol: What was measured.

    Example:
        >>> record = qd.run(qd.Homodyne(qd.Coupling.constant(0.2, 120)), qd.fock(1), 4000, seed=1)
        >>> list(qd.compare(record).distances)
        ['samples to ideal', 'samples to exact', 'exact to ideal']
    """

    values: np.ndarray
    exact: AnyDistribution | None
    ideal: AnyDistribution | None
    title: str
    protocol: Protocol

    @cached_property
    def distances(self) -> dict[str, float]:
        """KS distances: "samples to exact" is shot noise, and "exact to ideal" is bias.

        Corrected counts are no whole numbers, so they have no distance to the ideal distribution.
        """
        is_corrected_count = not self.protocol.has_phase and self.values.dtype.kind == "f"
        ideal = None if is_corrected_count else self.ideal
        pairs = {
            "samples to ideal": (self.values, ideal),
            "samples to exact": (self.values, self.exact),
            "exact to ideal": (self.exact, ideal),
        }
        return {
            name: ks_distance(a, b)
            for name, (a, b) in pairs.items()
            if a is not None and b is not None
        }

    def __repr__(self) -> str:
        lines = [printable(self.title), f"{'':9}{'mean':>18}{'variance':>12}"]
        rows = {"samples": self.values, "exact": self.exact, "ideal": self.ideal}
        for name, row in rows.items():
            if row is not None:
                lines.append(f"{name:9}{np.round(row.mean(), 4) + 0:18.4f}{row.var():12.4f}")
        notes = {
            "samples to exact": f"  (shot noise; typically {0.87 / len(self.values) ** 0.5:.4f})",
            "exact to ideal": "  (the protocol's bias)",
        }
        lines += [f"KS, {p:17}{ks:7.4f}{notes.get(p, '')}" for p, ks in self.distances.items()]
        return "\n".join(lines)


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
        """The exact distribution of each column; none if `exact` is `None`."""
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
        moments = {"samples": (self.values.mean(axis=0), np.cov(self.values.T, bias=True))}
        if self.exact is not None:
            moments["exact"] = (self._exact_means, self.exact.covariance())
        heads = ["mean", *(columns if is_small else ["variance"])]
        lines = [printable(self.title), f"{'':18}" + "".join(f"{head:>9}" for head in heads)]
        for k, column in enumerate(columns):
            for name, (means, matrix) in moments.items():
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


@overload
def compare(
    record: Record,
    state: StateLike | None = None,
    *,
    noise: NoiseLike | None = None,
    filter: FilterChoice = "mode_matched",
    vacuum_variance: float = 0.5,
) -> Comparison: ...
@overload
def compare(
    record: list[Record] | tuple[Record, ...],
    state: StateLike | None = None,
    *,
    noise: NoiseLike | None = None,
    filter: FilterChoice = "mode_matched",
    vacuum_variance: float = 0.5,
) -> list[Comparison]: ...
@overload
def compare(
    record: JointRecord,
    state: JointStateLike | None = None,
    *,
    noise: JointNoiseLike = None,
    filter: FilterChoice = "mode_matched",
    vacuum_variance: float = 0.5,
) -> JointComparison: ...
def compare(
    record: Record | JointRecord | list[Record] | tuple[Record, ...],
    state: JointStateLike | None = None,
    *,
    noise: JointNoiseLike = None,
    filter: FilterChoice = "mode_matched",
    vacuum_variance: float = 0.5,
) -> Comparison | JointComparison | Sequence[Comparison | JointComparison]:
    """Tell the protocol's bias from shot noise in a record.

    Args:
        record: The samples, or a list of records.
        state: The state to compare with. The default is the record's own.
        noise: The noise to compare with. The default is the record's own.
        filter: As for `Record.integrate`.
        vacuum_variance: As for `Record.integrate`.

    Returns:
        A `Comparison`, which prints as a table; for a list of records, a list of them. For a
        `JointRecord`, its sampled means and covariances beside the exact ones.

    Example:
        >>> record = qd.run(qd.Homodyne(qd.Coupling.constant(0.2, 120)), qd.fock(1), 4000, seed=1)
        >>> qd.compare(record).distances["samples to exact"] < 1.95 / 4000**0.5
        True
    """

    def compared(each: object) -> Comparison | JointComparison:
        if isinstance(each, JointRecord):
            return _compare_joint(each, state, noise, filter, vacuum_variance)
        if isinstance(each, Record):
            return _compare_one(each, state, noise, filter, vacuum_variance)
        raise TypeError(f"record must be a Record, got {shown(each)}")

    return list(map(compared, record)) if isinstance(record, list | tuple) else compared(record)


def _compare_one(
    record: Record,
    given: JointStateLike | None,
    noise: JointNoiseLike,
    filter: FilterChoice,
    vacuum_variance: float,
) -> Comparison:
    cutoff = record.cutoff if given is None else None
    state = record.state if given is None else check_state(given)
    noise = record.noise if noise is None else check_noise(noise)
    values = record.integrate(filter, vacuum_variance=vacuum_variance, noise=noise)
    protocol = record.protocol
    exact = ideal = None
    if state is not None and noise is not None:
        with suppress(NoExactDistribution):
            exact = distribution(
                protocol,
                state,
                noise=noise,
                cutoff=cutoff,
                filter=filter,
                vacuum_variance=vacuum_variance,
            )
            ideal = exact.ideal
    if state is not None and ideal is None and protocol.measures != LOG_SCORE:
        ideal = ideal_distribution(protocol, state, vacuum_variance=vacuum_variance)
    title = protocol.name.capitalize()
    title += f" of {state.label}" if state else ""
    title += f" at theta = {protocol.theta:.3g}" if protocol.has_phase else ""
    title += f": {record.shots:,} shots of {record.rounds} rounds"
    return Comparison(
        values, exact, ideal, title + (f" on {record.backend}" if record.backend else ""), protocol
    )


def _compare_joint(
    record: JointRecord,
    state: JointStateLike | None,
    noise: JointNoiseLike,
    filter: FilterChoice,
    vacuum_variance: float,
) -> JointComparison:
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
            alone = distribution(
                turn.protocol, turn.state, noise=turn.noise, filter=filter, vacuum_variance=scale
            )
            found += [alone] if isinstance(alone, Distribution) else [alone.real, alone.imag]
        return found

    title = joint.name.capitalize() + (f" of {known.label}" if known else "")
    title += f": {record.shots:,} shots"
    return JointComparison(np.column_stack(columns), exact, title, joint, marginals)
