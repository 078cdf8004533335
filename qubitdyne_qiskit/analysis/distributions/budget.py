"""What each imperfection costs in efficiency, and how far it moves the distribution of J."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, field
from functools import partial
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from ..._support.display import Report, Reported, Table, data_frame, report
from ..._support.progress import Advance, progress_bar
from ...model.instruments import Instrument, apply_channel
from ...model.operators import to_vector
from ...model.record_sums import moment_effects
from ...model.round_maps import round_maps
from ...model.round_models import Noise, NoiseLike, RoundModel, check_noise
from ...model.states import StateLike, as_state, fock
from ...protocols.filters import build_filter, nearest_noise
from ...protocols.interface import (
    Protocol,
    check_protocol,
    choose_cutoff,
    fixed_settings,
    real_parts,
)
from ...protocols.weights import FilterChoice
from .densities import AnyDistribution, ks_distance
from .exact import distribution
from .ideal import ideal_distribution

if TYPE_CHECKING:
    import pandas

_TOLERATED_KS = 0.02
"""A tolerance is the change of a parameter that moves the distribution of J this far."""

_TRIALS_FOR_EACH = 3
_MOST_STEPS = 30

# Changes of ρ on the two lowest levels. A mean is linear in ρ, so they need no trace.
_VACUUM = np.array([[1, 0], [0, 0]])
_ONE_PHOTON_MORE = np.array([[-1, 0], [0, 1]])
_UNIT_OF_X_AND_P = np.array([[[0, 1], [1, 0]], [[0, -1j], [1j, 0]]]) / np.sqrt(2)


class _Setup(NamedTuple):
    protocol: Protocol
    model: RoundModel


@dataclass(frozen=True, repr=False)
class ErrorBudget(Reported):
    """The cost of each source, switched on by itself. Printing it gives a table.

    The lost efficiencies add up to the total only to first order. KS distances do not add: two
    sources can move the distribution in opposite ways.

    Attributes:
        lost_efficiency: For each source, by how much it lowers the efficiency.
        ks: For each source, the KS distance between the distributions of J with and without it.
        efficiency: With all sources: the signal-to-noise ratio in power for a weak signal, as a
            share of the ideal detector's.
        ks_to_ideal: With all sources.
        leakage: How many of a shot's readouts find the transmon in f, on average.
        tolerances: For a `Device`, how far each parameter may drift, with the pulses unchanged,
            before the distribution of J moves by a KS distance of 0.02. They are in the
            parameter's own unit, hold for either sign, and are found with decoherence off.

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

    def to_dataframe(self) -> pandas.DataFrame:
        """The sources for pandas, which must be installed.

        Returns:
            A row for each, and a last for "all together": "source", "lost_efficiency" and "ks".

        Example:
            >>> protocol = qd.Homodyne(qd.Coupling.constant(0.3, 50))
            >>> budget = qd.error_budget(protocol, qd.fock(1), noise=qd.Noise(readout_error=0.01))
            >>> budget.to_dataframe()["source"].tolist()
            ['protocol', 'readout', 'all together']
        """
        names = ("source", "lost_efficiency", "ks")
        return data_frame([dict(zip(names, row, strict=True)) for row in self._costs])

    @property
    def _costs(self) -> list[tuple[str, float, float]]:
        rows = [(name, lost, self.ks[name]) for name, lost in self.lost_efficiency.items()]
        return [*rows, ("all together", 1 - self.efficiency, self.ks_to_ideal)]

    def _report(self) -> Report:
        rows = [(name, f"{lost:z.4f}", f"{ks:.4f}") for name, lost, ks in self._costs]
        header = ("source", "lost efficiency", "KS distance")
        parts: list[Table | str] = [Table(rows, "{:18}{:>16}{:>13}".format, header)]
        if self.leakage:
            parts.append(f"leakage: {self.leakage:.2g} readouts a shot find the transmon in f")
        if self.tolerances:
            drifts = [
                (name, f"{size:12.2g} {self._units.get(name, '')}".rstrip())
                for name, size in self.tolerances.items()
            ]
            parts.append(
                f"a drift that moves J by a KS distance of {_TOLERATED_KS:g}, with the same pulses:"
            )
            parts.append(Table(drifts, "  {:20}{}".format))
        return report("", *parts)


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
        state: The state whose distribution the KS distances compare.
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
    nearest = nearest_noise(model, protocol)
    levels = choose_cutoff([protocol], state, nearest, cutoff)
    # The efficiency is the response to one photon, to which the noise may add more.
    for_one_photon = max(levels, choose_cutoff([protocol], fock(1), nearest, None))
    everything = _Setup(protocol, model)
    rows = list(_rows(protocol, model))
    budgeted = {everything, *(setup for _, *both in rows for setup in both if setup)}

    def exact_under(drifted: RoundModel) -> AnyDistribution:
        # A filter that followed the drift would know what the laboratory does not.
        return distribution(protocol, state, noise=drifted, cutoff=levels)

    found: dict[_Setup | None, AnyDistribution] = {None: ideal_distribution(protocol, state)}
    efficiencies: dict[_Setup | None, float] = {None: 1.0}
    work = len(budgeted) + _TRIALS_FOR_EACH * len(model.drift_steps)
    with progress_bar("Error budget", work, progress) as advance:
        for setup in budgeted:
            found[setup] = distribution(
                setup.protocol, state, noise=setup.model, cutoff=levels, filter=filter
            )
            efficiencies[setup] = efficiency(
                setup.protocol, noise=setup.model, cutoff=for_one_photon, filter=filter
            )
            advance(1)
        tolerated = _tolerances(model, exact_under, advance)
    return ErrorBudget(
        {name: efficiencies[off] - efficiencies[on] for name, off, on in rows},
        {name: ks_distance(found[on], found[off]) for name, off, on in rows},
        efficiencies[everything],
        found[everything].ks_to_ideal(),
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


def efficiency(
    protocol: Protocol, *, noise: RoundModel, cutoff: int, filter: FilterChoice
) -> float:
    """Gain² over the vacuum's variance, as a share of the ideal detector's.

    The gain counts the response to both quadratures. For photon counting the result is the mean
    count that one photon adds, before any correction.
    """
    chosen = build_filter(protocol, filter if protocol.has_phase else "mode_matched", noise=noise)
    maps = round_maps(noise.instruments(fixed_settings(protocol, "efficiency"), cutoff))
    parts = real_parts(chosen.weights)
    effects = np.array([moment_effects(maps, part) for part in parts])  # [part, power of J]

    def moments(change: np.ndarray) -> np.ndarray:
        return effects @ to_vector(np.pad(change.astype(complex), (0, cutoff - 2)))

    if not protocol.has_phase:
        return float(moments(_ONE_PHOTON_MORE)[0, 0])
    power = sum((moments(signal)[:, 0] ** 2).sum() for signal in _UNIT_OF_X_AND_P)
    first, second = moments(_VACUUM).T
    variance = (second - first**2).sum()
    return float(power / variance * len(parts) / 2) if variance > 0 else 0.0


def _leakage(instruments: list[Instrument], rho: np.ndarray) -> float:
    """The sum over the rounds of the chance that the measurement finds a level above e."""
    if all(branch.found < 2 for each in set(instruments) for branch in each.kraus):
        return 0.0
    states = instruments[0].initial(rho)
    found = 0.0
    for instrument in instruments:
        for branch, kraus in instrument.kraus.items():
            if branch.found >= 2 and branch.start in states:
                found += np.trace(apply_channel(kraus, states[branch.start])).real
        states = instrument.apply(states)
    return float(found)


def _tolerances(
    model: RoundModel, exact_under: Callable[[RoundModel], AnyDistribution], advance: Advance
) -> dict[str, float]:
    """For each parameter that can drift, the change of either sign that moves J that far.

    Decoherence is switched off, since it would blur the distribution and flatter them.
    """
    steps = model.drift_steps
    if not steps:
        return {}
    quiet = model.with_only()
    before = exact_under(quiet)

    def moved(name: str, change: float) -> float:
        drifted = quiet.drifted(**{name: getattr(quiet, name) + change})
        distance = ks_distance(exact_under(drifted), before)
        advance(1)
        return max(distance, 1e-9)

    return {name: _tolerance(partial(moved, name), step) for name, step in steps.items()}


def _tolerance(moved: Callable[[float], float], step: float) -> float:
    """A small step gives a first guess, which is tried both ways and corrected by a power law.

    The power lies between 1 and 2: a symmetric state's distribution does not move to first order.
    """
    at_step = moved(step)
    guess = step * min(_TOLERATED_KS / at_step, _MOST_STEPS)
    forward = moved(guess)
    worse = max(forward, moved(-guess))
    spread = np.log(guess / step)
    power = np.clip(np.log(forward / at_step) / spread, 1, 2) if abs(spread) > 0.3 else 1.0
    if worse > _TOLERATED_KS:
        return float(guess * (_TOLERATED_KS / worse) ** (1 / power))
    # Nothing is known beyond what was tried, so stay near it.
    return float(guess * min((_TOLERATED_KS / worse) ** 0.5, 1.5))
