"""A record's values set against the exact law and the ideal detector's."""

from __future__ import annotations

from contextlib import suppress
from dataclasses import dataclass
from functools import cached_property
from typing import Any, overload

import numpy as np

from .._support.console import printable
from ..model.checks import shown
from ..model.named_joint_states import JointStateLike
from ..model.round_models import NoExactLaw, NoiseLike
from ..model.states import StateLike, as_state
from ..protocols.interface import Protocol
from ..protocols.joint import JointNoiseLike
from ..protocols.weights import FilterChoice
from ..records.joint_record import JointRecord
from ..records.record import Record
from .exact_law import distribution
from .ideal_law import ideal_distribution
from .joint_comparison import JointComparison, compare_joint
from .laws import Law, ks_distance


@dataclass(frozen=True, eq=False, repr=False)
class Comparison:
    """Samples and the laws that they can be judged by. Printing it gives a table.

    Attributes:
        values: J of each shot.
        exact: The protocol's own law, or `None` if the state or the noise is unknown, or if the
            law is out of reach.
        ideal: The ideal detector's law, or `None` if the state is unknown.
        title: One line on the run.
        protocol: What was measured.

    Example:
        >>> record = qd.run(qd.Homodyne(qd.Coupling.constant(0.2, 120)), qd.fock(1), 4000, seed=1)
        >>> list(qd.compare(record).distances)
        ['samples to ideal', 'samples to exact', 'exact to ideal']
    """

    values: np.ndarray
    exact: Law | None
    ideal: Law | None
    title: str
    protocol: Protocol

    @cached_property
    def distances(self) -> dict[str, float]:
        """KS distances: "samples to exact" is shot noise, and "exact to ideal" is bias.

        Corrected counts are no whole numbers, so they have no distance to the ideal law.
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
        for name, law in (("samples", self.values), ("exact", self.exact), ("ideal", self.ideal)):
            if law is not None:
                lines.append(f"{name:9}{np.round(law.mean(), 4) + 0:18.4f}{law.var():12.4f}")
        notes = {
            "samples to exact": f"  (shot noise; typically {0.87 / len(self.values) ** 0.5:.4f})",
            "exact to ideal": "  (the protocol's bias)",
        }
        lines += [f"KS, {p:17}{ks:7.4f}{notes.get(p, '')}" for p, ks in self.distances.items()]
        return "\n".join(lines)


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
    state: Any = None,
    *,
    noise: Any = None,
    filter: FilterChoice = "mode_matched",
    vacuum_variance: float = 0.5,
) -> Comparison | JointComparison | list[Comparison]:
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
    if isinstance(record, list | tuple):
        return [
            compare(each, state, noise=noise, filter=filter, vacuum_variance=vacuum_variance)
            for each in record
        ]
    if isinstance(record, JointRecord):
        return compare_joint(record, state, noise, filter, vacuum_variance)
    if not isinstance(record, Record):
        raise TypeError(f"record must be a Record, got {shown(record)}")
    cutoff = record.cutoff if state is None else None
    state = record.state if state is None else as_state(state)
    noise = noise or record.noise
    values = record.integrate(filter, vacuum_variance=vacuum_variance, noise=noise)
    protocol = record.protocol
    exact = ideal = None
    if state is not None and noise is not None:
        with suppress(NoExactLaw):
            exact = distribution(
                protocol,
                state,
                noise=noise,
                cutoff=cutoff,
                filter=filter,
                vacuum_variance=vacuum_variance,
            )
            ideal = exact.ideal
    if state is not None and ideal is None:
        ideal = ideal_distribution(protocol, state, vacuum_variance=vacuum_variance)
    title = protocol.name.capitalize()
    title += f" of {state.label}" if state else ""
    title += f" at theta = {protocol.theta:.3g}" if protocol.has_phase else ""
    title += f": {record.shots:,} shots of {record.rounds} rounds"
    return Comparison(
        values, exact, ideal, title + (f" on {record.backend}" if record.backend else ""), protocol
    )
