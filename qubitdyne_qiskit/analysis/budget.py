"""What each imperfection costs in efficiency, and how far it moves the law of J."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from .._support.progress import progress_bar
from ..model.instruments import ByLevel, Instrument, apply_channel
from ..model.round_models import Noise, NoiseLike, RoundModel, check_noise
from ..model.states import StateLike, as_state
from ..protocols.cutoffs import choose_cutoff
from ..protocols.filters import nearest_noise
from ..protocols.interface import Protocol, check_protocol
from ..protocols.weights import FilterChoice
from .exact_law import distribution
from .ideal_law import ideal_distribution
from .laws import Law, ks_distance
from .response import efficiency
from .tolerances import LAWS_FOR_EACH, TOLERATED_KS, tolerances


class _Setup(NamedTuple):
    protocol: Protocol
    model: RoundModel


@dataclass(frozen=True, repr=False)
class ErrorBudget:
    """The cost of each source, switched on by itself. Printing it gives a table.

    The lost efficiencies add up to the total only to first order. KS distances do not add: two
    sources can move the law in opposite ways.

    Attributes:
        lost_efficiency: For each source, by how much it lowers the efficiency.
        ks: For each source, the KS distance between the laws of J with and without it.
        efficiency: With all sources: the signal-to-noise ratio in power for a weak signal, as a
            share of the ideal detector's.
        ks_to_ideal: With all sources.
        leakage: How many of a shot's readouts find the transmon in f, on average.
        tolerances: For a `Device`, how far each parameter may drift, with the pulses unchanged,
            before the law of J moves by a KS distance of 0.02. They are in the parameter's own
            unit, hold for either sign, and are found with decoherence off.

    Example:
        >>> protocol = qd.Homodyne(qd.Coupling.constant(0.3, 50))
        >>> budget = qd.error_budget(protocol, qd.fock(1), noise=qd.Noise(readout_error=0.01))
        >>> list(budget.lost_efficiency)
        ['protocol', 'readout']
    """

    lost_efficiency: Mapping[str, float]
    ks: Mapping[str, float]
    efficiency: float
    ks_to_ideal: float
    leakage: float
    tolerances: Mapping[str, float] = field(default_factory=dict)
    _units: Mapping[str, str] = field(default_factory=dict)

    def __repr__(self) -> str:
        rows = [(name, lost, self.ks[name]) for name, lost in self.lost_efficiency.items()]
        rows.append(("all together", 1 - self.efficiency, self.ks_to_ideal))
        lines = [f"{'source':18}{'lost efficiency':>16}{'KS distance':>13}"]
        lines += [f"{name:18}{round(lost, 4) + 0:16.4f}{ks:13.4f}" for name, lost, ks in rows]
        if self.leakage:
            lines.append(f"leakage: {self.leakage:.2g} readouts a shot find the transmon in f")
        if self.tolerances:
            lines.append(
                f"a drift that moves the law by KS {TOLERATED_KS:g}, with the same pulses:"
            )
        for name, size in self.tolerances.items():
            lines.append(f"  {name:20}{size:12.2g} {self._units.get(name, '')}".rstrip())
        return "\n".join(lines)


def error_budget(
    protocol: Protocol,
    state: StateLike,
    *,
    noise: NoiseLike | None = None,
    cutoff: int | None = None,
    filter: FilterChoice = "mode_matched",
    progress: bool | None = None,
) -> ErrorBudget:
    """Split the lost efficiency and the KS distance to the ideal detector by source, exactly.

    Args:
        protocol: What is measured.
        state: The state whose law the KS distances compare.
        noise: A `Noise`, or a `Device` for its solved pulses.
        cutoff: Fock levels of the cavity. The default is the one that `run` would choose.
        filter: As for `Record.integrate`. A named one allows for the sources that are on.
        progress: True, False, or `None` to show a bar once the work has lasted two seconds.

    Returns:
        An `ErrorBudget`, which prints as a table.

    Example:
        >>> protocol = qd.Homodyne(qd.Coupling.constant(0.3, 50))
        >>> budget = qd.error_budget(protocol, qd.fock(1), noise=qd.Noise(readout_error=0.01))
        >>> round(budget.lost_efficiency["readout"], 2)  # 1 − (1 − 2·0.01)²
        0.04
    """
    protocol = check_protocol(protocol)
    state = as_state(state)
    model = check_noise(noise)
    settings = protocol.settings()
    if settings is None or protocol.weights() is None:
        raise ValueError(
            f"{protocol.name} has no error budget; compare its distribution with and without noise"
        )
    levels = choose_cutoff([protocol], state, nearest_noise(model, protocol), cutoff)
    everything = _Setup(protocol, model)
    rows = list(_rows(protocol, model))
    budgeted = {everything, *(setup for _, *both in rows for setup in both if setup)}

    def law_under(drifted: RoundModel) -> Law:
        # A filter that followed the drift would know what the laboratory does not.
        return distribution(protocol, state, noise=drifted, cutoff=levels)

    laws: dict[_Setup | None, Law] = {None: ideal_distribution(protocol, state)}
    efficiencies: dict[_Setup | None, float] = {None: 1.0}
    work = len(budgeted) + LAWS_FOR_EACH * len(model.drift_steps)
    with progress_bar("Error budget", work, progress) as advance:
        for setup in budgeted:
            laws[setup] = distribution(
                setup.protocol, state, noise=setup.model, cutoff=levels, filter=filter
            )
            efficiencies[setup] = efficiency(
                setup.protocol, noise=setup.model, cutoff=levels, filter=filter
            )
            advance(1)
        tolerated = tolerances(model, law_under, advance)
    return ErrorBudget(
        {name: efficiencies[off] - efficiencies[on] for name, off, on in rows},
        {name: ks_distance(laws[on], laws[off]) for name, off, on in rows},
        efficiencies[everything],
        laws[everything].ks_to_ideal(),
        _leakage(model.instruments(settings, levels), state.density_matrix(levels)),
        tolerated,
        {each.name: each.unit for each in model.parameters()},
    )


def _rows(protocol: Protocol, model: RoundModel) -> Iterator[tuple[str, _Setup | None, _Setup]]:
    """Each source's name, and the setups without and with it; `None` is the ideal detector."""
    approximations = list(protocol.simplifications())
    simplest = approximations[0][1] if approximations else protocol
    yield "protocol", None, _Setup(simplest, Noise())
    for name, without in approximations:
        yield name, _Setup(without, Noise()), _Setup(protocol, Noise())
    for name, off, on in model.error_sources():
        yield name, _Setup(protocol, off), _Setup(protocol, on)


def _leakage(instruments: list[Instrument], rho: np.ndarray) -> float:
    """The sum over the rounds of the chance that the measurement finds a level above e."""
    if all(branch.found < 2 for each in set(instruments) for branch in each.kraus):
        return 0.0
    states: ByLevel = {0: rho}
    found = 0.0
    for instrument in instruments:
        for branch, kraus in instrument.kraus.items():
            if branch.found >= 2 and branch.start in states:
                found += np.trace(apply_channel(kraus, states[branch.start])).real
        states = instrument.apply(states)
    return float(found)
