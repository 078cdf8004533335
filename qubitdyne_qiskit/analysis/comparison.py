"""A record's values set against the exact law and the ideal detector's."""

from __future__ import annotations

from contextlib import suppress
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from .._support.console import printable
from ..model.checks import shown
from ..model.round_models import NoExactLaw, NoiseLike
from ..model.states import StateLike, as_state
from ..protocols.interface import Protocol
from ..protocols.weights import FilterChoice
from ..records.record import Record
from .exact_law import distribution
from .ideal_law import ideal_distribution
from .laws import Law, ks_distance


@dataclass(frozen=True, eq=False, repr=False)
class Comparison:
    """Samples and the laws that they can be judged by. Printing it gives a table.

    Attributes:
        values: J of each shot.
        exact: The protocol's own law, or `None` if the state or the noise is unknown, or if a
            phase estimation has none.
        ideal: The ideal detector's law, or `None` if the state is unknown.
        title: One line on the run.
        protocol: What was measured.
    """

    values: np.ndarray
    exact: Law | None
    ideal: Law | None
    title: str
    protocol: Protocol

    @cached_property
    def distances(self) -> dict[str, float]:
        """KS distances: "samples to exact" is shot noise, and "exact to ideal" is bias."""
        pairs = {
            "samples to ideal": (self.values, self.ideal),
            "samples to exact": (self.values, self.exact),
            "exact to ideal": (self.exact, self.ideal),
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


def compare(
    record: Record,
    state: StateLike | None = None,
    *,
    noise: NoiseLike | None = None,
    filter: FilterChoice = "mode_matched",
    vacuum_variance: float = 0.5,
) -> Comparison:
    """Tell the protocol's bias from shot noise in a record.

    Args:
        record: The samples.
        state: The state to compare with. The default is the record's own.
        noise: The noise to compare with. The default is the record's own.
        filter: As for `Record.integrate`.
        vacuum_variance: As for `Record.integrate`.
    """
    if not isinstance(record, Record):
        raise TypeError(f"record must be a Record, got {shown(record)}")
    cutoff = record.cutoff if state is None else None
    state, noise = record.state if state is None else as_state(state), noise or record.noise
    values = record.integrate(filter, vacuum_variance=vacuum_variance, noise=noise)
    protocol, exact, ideal = record.protocol, None, None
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
