"""A whole measurement, described by plain settings."""

from __future__ import annotations

from typing import Annotated, Any

import numpy as np

from ..model.checks import MAX_CUTOFF
from ..model.couplings import Coupling
from ..model.instruments import nearest_noise
from ..model.noise import Noise
from ..model.protocols import PROTOCOLS, Homodyne, PhaseEstimation, Protocol
from ..model.states import State
from ..pulse.devices import Device
from ..pulse.solvers import SOLVERS
from ..records.record import Record
from .notation import parse_device, parse_state
from .settings import (
    AnalysisTable,
    Count,
    CouplingTable,
    NoiseTable,
    ProtocolTable,
    Table,
    choice,
    whole,
)

PAPER_ANGLE, PAPER_ROUNDS = 0.05 * np.pi, 200
_ESTIMATION_ROUNDS = {"nonadaptive": 100, "iterative": 5, "adaptive": 50}


class Experiment(Table):
    """A state, the protocols to measure it with, and where to run them."""

    state: str
    shots: Count = 1000
    seed: Annotated[int, whole(0, 2**128 - 1)] | None = None
    cutoff: Annotated[int, whole(2, MAX_CUTOFF)] | None = None
    backend: Annotated[str, choice(("trajectory", "aer"))] = "trajectory"
    protocol: ProtocolTable = ProtocolTable()
    coupling: CouplingTable = CouplingTable()
    noise: NoiseTable = NoiseTable()
    device: str | dict[str, Any] | None = None
    solver: Annotated[str, choice(SOLVERS)] | None = None
    analysis: AnalysisTable = AnalysisTable()

    def build_state(self) -> State:
        return parse_state(self.state)

    def build_noise(self) -> Noise | Device:
        """The noise; or the device, with the noise table's entries in place of its own."""
        given = self.noise.model_dump(exclude_none=True)
        if len(given.get("readout_error", ())) == 1:
            given["readout_error"] = given["readout_error"][0]
        if self.device is None:
            return Noise(**given)
        if timing := sorted(given.keys() & {"round_time", "qubit_time"}):
            raise ValueError(f"noise.{timing[0]} follows from the device's pulses; leave it out")
        return parse_device(self.device).replace(**given)

    def build_backend(self) -> Any:
        if self.solver is None:
            return self.backend
        from ..backends.pulse import PulseBackend

        device = self.build_noise()
        if not isinstance(device, Device) or self.backend != "trajectory":
            raise ValueError("solver goes with a device and the trajectory backend; leave it out")
        return PulseBackend(device, self.solver)

    def build_coupling(self) -> Coupling:
        table = self.coupling
        if table.angles is not None:
            _only(table, "coupling", "angles")
            return Coupling(table.angles)
        angle, step = PAPER_ANGLE if table.angle is None else table.angle, table.step or 0.0
        if table.photons_left is None:
            return Coupling.ramp(angle, step, table.rounds or PAPER_ROUNDS)
        _only(table, "coupling", "photons_left", "angle", "step")
        first_round = Homodyne(Coupling([angle]), **self._interaction())
        noise = nearest_noise(self.build_noise(), first_round)
        return Coupling.until_empty(
            angle, self.build_state(), table.photons_left, step=step, noise=noise
        )

    def _interaction(self) -> dict[str, Any]:
        default = getattr(self.build_noise(), "interaction", "partial_swap")
        return {
            "interaction": self.protocol.interaction or default,
            "trotter_steps": self.protocol.trotter_steps,
        }

    def _estimation(self) -> dict[str, Any]:
        table = self.protocol
        _only(table, "protocol", "kind", "theta", "angles", "epsilon", "strategy", "rounds")
        if others := sorted(self.coupling.model_dump(exclude_defaults=True).keys() - {"rounds"}):
            raise ValueError(
                f"coupling.{others[0]} does not go with phase estimation; give epsilon"
            )
        strategy = PhaseEstimation(1, 2, strategy=table.strategy or "nonadaptive").strategy
        epsilon = table.epsilon
        return {
            "epsilon": PhaseEstimation.suggest_epsilon(self.build_state())
            if epsilon is None
            else epsilon,
            "rounds": table.rounds or self.coupling.rounds or _ESTIMATION_ROUNDS[strategy],
            "strategy": strategy,
        }

    def build_protocols(self) -> list[Protocol]:
        """One protocol for each quadrature angle."""
        table = self.protocol
        kind = PROTOCOLS[table.kind]
        if kind is PhaseEstimation:
            options = self._estimation()
        else:
            angles = ("theta", "angles") if table.kind != "photon_counting" else ()
            _only(table, "protocol", "kind", "interaction", "trotter_steps", *angles)
            options = {"coupling": self.build_coupling(), **self._interaction()}
        if table.kind == "photon_counting":
            return [kind(**options)]
        if table.angles and table.theta is not None:
            raise ValueError("protocol.angles and protocol.theta both set the angles; keep one")
        evenly = np.linspace(0, np.pi, table.angles or 1, endpoint=False)
        return [kind(theta=theta, **options) for theta in table.theta or evenly]

    def run(self, *, progress: bool | None = None) -> list[Record]:
        """One record for each quadrature angle."""
        from .running import run

        return run(
            self.build_protocols(),
            self.build_state(),
            self.shots,
            backend=self.build_backend(),
            noise=self.build_noise(),
            cutoff=self.cutoff,
            seed=self.seed,
            progress=progress,
        )


def _only(table: Table, name: str, chosen: str, *compatible: str) -> None:
    given = table.model_dump(exclude_defaults=True)
    if others := sorted(given.keys() - {chosen, *compatible}):
        raise ValueError(f"{name}.{others[0]} does not go with this {name}.{chosen}; leave one out")
