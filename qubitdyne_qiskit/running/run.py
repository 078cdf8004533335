"""From a protocol and a state to a record, in one call."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import replace
from functools import partial
from typing import Any, overload

import numpy as np
from qiskit.circuit import QuantumCircuit

from .._support.memory import require_memory
from .._support.progress import progress_bar
from ..circuits.builder import assemble, resolve_state
from ..model.checks import check_seed, check_shots, warn
from ..protocols.filters import nearest_noise
from ..protocols.interface import Protocol, listed_protocols
from ..protocols.previews import check_conditions
from ..records.adapter import packed_width
from ..records.record import Record
from .runners import Job, choose_runner, default_seed


@overload
def run(protocol: Protocol, state: Any, shots: int = ..., **options: Any) -> Record: ...
@overload
def run(
    protocol: Iterable[Protocol], state: Any, shots: int = ..., **options: Any
) -> list[Record]: ...
def run(  # type: ignore[misc]
    protocol: Protocol | Iterable[Protocol],
    state: Any,
    shots: int = 1000,
    *,
    backend: Any = "trajectory",
    noise: Any = None,
    cutoff: int | None = None,
    seed: int | None = None,
    progress: bool | None = None,
) -> Record | list[Record]:
    """Build the circuit, run it and return the record.

    Args:
        protocol: What to measure. A list of protocols gives a list of records.
        state: The cavity's initial state, or a `QuantumCircuit` that prepares it.
        shots: For each protocol.
        backend: "trajectory", "aer", or any Qiskit backend or V2 sampler.
        noise: A `Noise` or a pulse-level `Device`, for the trajectory backend and Aer; or an Aer
            `NoiseModel`, for Aer.
        cutoff: Fock levels of the cavity. The default is the smallest that loses under 1e-4 of
            the state at any round.
        seed: The same seed gives the same bits. With none, one is drawn and kept in the record.
            Hardware and other libraries' samplers take none.
        progress: True, False, or `None` to show a bar once the run has lasted two seconds.
    """
    single, protocols = isinstance(protocol, Protocol), listed_protocols(protocol)
    shots, seeded = check_shots(shots), seed is not None
    seed = check_seed(default_seed(backend) if seed is None else seed)
    widths = [packed_width(p.rounds) for p in protocols]
    require_memory(
        shots * (sum(widths) + max(widths) + 16 * len(protocols)),
        f"a job of {shots * len(protocols):,} shots",
        "take fewer shots at a time",
    )
    runner = choose_runner(backend, noise)
    nearest = [nearest_noise(runner.noise, each) for each in protocols]  # checks a device's reach
    initial, cutoff = resolve_state(protocols, state, nearest[0], cutoff)
    check_conditions(protocols, initial, runner.noise, cutoff)

    if seeded and not runner.takes_seed:
        warn(f"{runner.name} takes no seed from run; seed it yourself, if it is a simulator")
    preparation = state if isinstance(state, QuantumCircuit) else initial
    streams = np.random.SeedSequence(seed).spawn(len(protocols))
    jobs: list[Job] = [
        (each, partial(assemble, each, preparation, cutoff), stream)
        for each, stream in zip(protocols, streams, strict=True)
    ]
    with progress_bar("Sampling", shots * len(protocols), progress) as advance:
        records = [
            replace(
                record,
                state=initial,
                noise=runner.noise,
                seed=seed if runner.takes_seed else None,
                backend=runner.name,
                cutoff=cutoff,
                metadata=runner.metadata | ({} if single else {"position": position}),
            )
            for position, record in enumerate(runner.records(jobs, shots, advance))
        ]
    return records[0] if single else records
