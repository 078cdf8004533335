"""A whole measurement, described by plain settings."""

from __future__ import annotations

from typing import Annotated, Any

import numpy as np

from ..model.checks import MAX_CUTOFF
from ..model.couplings import Coupling
from ..model.noise import Noise
from ..model.protocols import PROTOCOLS, Protocol
from ..model.states import State
from ..records.record import Record
from .notation import parse_state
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
    analysis: AnalysisTable = AnalysisTable()

    def build_state(self) -> State:
        return parse_state(self.state)

    def build_noise(self) -> Noise:
        given = self.noise.model_dump(exclude_none=True)
        if len(given.get("readout_error", ())) == 1:
            given["readout_error"] = given["readout_error"][0]
        return Noise(**given)

    def build_coupling(self) -> Coupling:
        table = self.coupling
        if table.angles is not None:
            _only(table, "coupling", "angles")
            return Coupling(table.angles)
        angle, step = PAPER_ANGLE if table.angle is None else table.angle, table.step or 0.0
        if table.photons_left is None:
            return Coupling.ramp(angle, step, table.rounds or PAPER_ROUNDS)
        _only(table, "coupling", "photons_left", "angle", "step")
        return Coupling.until_empty(
            angle, self.build_state(), table.photons_left, step=step, noise=self.build_noise()
        )

    def build_protocols(self) -> list[Protocol]:
        """One protocol for each quadrature angle."""
        table = self.protocol
        options: dict[str, Any] = {
            "coupling": self.build_coupling(),
            "interaction": table.interaction or "partial_swap",
            "trotter_steps": table.trotter_steps,
        }
        kind: Any = PROTOCOLS[table.kind]
        if table.kind == "photon_counting":
            _only(table, "protocol", "kind", "interaction", "trotter_steps")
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
            backend=self.backend,
            noise=self.build_noise(),
            cutoff=self.cutoff,
            seed=self.seed,
            progress=progress,
        )


def _only(table: Table, name: str, chosen: str, *compatible: str) -> None:
    given = table.model_dump(exclude_defaults=True)
    if others := sorted(given.keys() - {chosen, *compatible}):
        raise ValueError(f"{name}.{others[0]} does not go with this {name}.{chosen}; leave one out")
