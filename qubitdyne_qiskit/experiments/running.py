"""From a protocol and a state to a record, in one call."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import replace
from typing import Any, overload

import numpy as np
from qiskit.circuit import QuantumCircuit

from .._support.memory import require_memory
from .._support.progress import progress_bar
from ..circuits.builder import assemble, resolve_state
from ..model.checks import check_seed, check_shots
from ..model.instruments import nearest_noise
from ..model.preview import check_conditions
from ..model.protocols import Protocol, listed_protocols
from ..records.adapter import packed_width
from ..records.record import Record
from .runners import choose_runner, default_seed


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
    shots = check_shots(shots)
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
    check_conditions(protocols, initial, nearest[0], cutoff)

    records = []
    streams = np.random.SeedSequence(seed).spawn(len(protocols))
    with progress_bar("Sampling", shots * len(protocols), progress) as advance:
        for position, (each, stream) in enumerate(zip(protocols, streams, strict=True)):
            circuit = assemble(
                each, state if isinstance(state, QuantumCircuit) else initial, cutoff
            )
            parts = [
                Record.from_result(r, each) for r in runner.results(circuit, shots, stream, advance)
            ]
            packed = [part.packed_bits for part in parts]
            records.append(
                replace(
                    parts[0],
                    packed_bits=packed[0] if len(packed) == 1 else np.concatenate(packed),
                    state=initial,
                    noise=runner.noise,
                    seed=seed if runner.takes_seed else None,
                    backend=runner.name,
                    cutoff=cutoff,
                    metadata=runner.metadata | ({} if single else {"position": position}),
                )
            )
    return records[0] if single else records
