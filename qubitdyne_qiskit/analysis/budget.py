"""What each imperfection costs in efficiency, and how far it moves the law of J."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from .._support.progress import progress_bar
from ..model.hermitian import to_vector
from ..model.instruments import check_noise, nearest_noise
from ..model.noise import Noise, coherence_decay_rate, flip_probabilities, rate
from ..model.round_maps import round_maps
from ..model.states import State, as_state
from ..protocols.cutoffs import choose_cutoff
from ..protocols.filters import FilterChoice
from ..protocols.interface import Protocol, SwapProtocol, check_swaps, schedule
from ..pulse.devices import Device
from ..pulse.solved_rounds import solve_rounds
from .exact_law import distribution
from .laws import ks_distance
from .response import efficiency

Setup = tuple[Protocol, Any]
"""A protocol and its noise."""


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
    """

    lost_efficiency: Mapping[str, float]
    ks: Mapping[str, float]
    efficiency: float
    ks_to_ideal: float
    leakage: float

    def __repr__(self) -> str:
        rows = [(name, lost, self.ks[name]) for name, lost in self.lost_efficiency.items()]
        rows.append(("all together", 1 - self.efficiency, self.ks_to_ideal))
        lines = [f"{'source':18}{'lost efficiency':>16}{'KS distance':>13}"]
        lines += [f"{name:18}{round(lost, 4) + 0:16.4f}{ks:13.4f}" for name, lost, ks in rows]
        if self.leakage:
            lines.append(f"leakage: {self.leakage:.2g} readouts a shot find the transmon in f")
        return "\n".join(lines)


def error_budget(
    protocol: Protocol,
    state: Any,
    *,
    noise: Noise | Device | None = None,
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
    """
    protocol, state = (
        check_swaps(protocol, "error budget; compare its distribution with and without noise"),
        as_state(state),
    )
    everything = protocol, check_noise(noise)
    levels = choose_cutoff([protocol], state, nearest_noise(noise, protocol), cutoff)
    sources = list(_sources(*everything))
    setups = dict.fromkeys([*(after for _, _, after in sources), everything])
    laws: dict[Setup | None, Any] = {}
    efficiencies: dict[Setup | None, float] = {None: 1.0}
    with progress_bar("Error budget", len(setups), progress) as advance:
        for setup in setups:
            options: dict[str, Any] = {"noise": setup[1], "cutoff": levels, "filter": filter}
            laws[setup] = distribution(setup[0], state, **options)
            efficiencies[setup] = efficiency(setup[0], **options)
            advance(1)
    laws[None] = laws[everything].ideal
    return ErrorBudget(
        {name: efficiencies[before] - efficiencies[after] for name, before, after in sources},
        {name: ks_distance(laws[after], laws[before]) for name, before, after in sources},
        efficiencies[everything],
        laws[everything].ks_to_ideal(),
        _leakage(protocol, state, noise, levels) if isinstance(noise, Device) else 0.0,
    )


def _sources(protocol: SwapProtocol, noise: Any) -> Iterator[tuple[str, Setup | None, Setup]]:
    """Each source's name, and the setups without and with it; `None` is the ideal detector."""
    base: Setup = replace(protocol, interaction="partial_swap", trotter_steps=1), Noise()
    yield "protocol", None, base
    if protocol.interaction == "conditional_displacement":
        yield "Trotter sequence", base, (base := (protocol, Noise()))
    if isinstance(noise, Device):
        quiet: Any = noise.without_decoherence()
        yield "pulses", base, (base := (protocol, quiet))
    else:
        quiet = Noise(round_time=noise.round_time, qubit_time=noise.qubit_time)
        if noise.kerr:
            yield "Kerr", base, (protocol, replace(quiet, kerr=noise.kerr))
    if noise.cavity_t1:
        lossy = replace(quiet, cavity_t1=noise.cavity_t1)
        yield "cavity loss", base, (protocol, lossy)
        if noise.thermal_photons:
            warm = replace(lossy, thermal_photons=noise.thermal_photons)
            yield "cavity heating", (protocol, lossy), (protocol, warm)
    dephasing = coherence_decay_rate(noise.qubit_t1, noise.qubit_t2) - rate(noise.qubit_t1) / 2
    alone = {
        "cavity dephasing": ("cavity_tphi", noise.cavity_tphi),
        "qubit relaxation": ("qubit_t1", noise.qubit_t1),
        "qubit dephasing": ("qubit_t2", dephasing > 1e-9 * rate(noise.qubit_t1) and 1 / dephasing),
        "readout": (
            "readout_error",
            any(flip_probabilities(noise.readout_error)) and noise.readout_error,
        ),
        "reset": ("reset_error", noise.reset_error),
    }
    for name, (field, value) in alone.items():
        if value:
            yield name, base, (protocol, replace(quiet, **{field: value}))


def _leakage(protocol: Protocol, state: State, device: Device, cutoff: int) -> float:
    solved = solve_rounds(device, schedule(protocol), cutoff, "qutip")
    rho, found = to_vector(state.density_matrix(cutoff)), 0.0
    for each, step in zip(solved, round_maps([s.instrument for s in solved]), strict=True):
        found += float(np.dot(to_vector(each.leakage), rho))
        rho = step.forward(rho, 1.0, 0.0)
    return found
