"""From a protocol and a state to a record, in one call."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import replace
from functools import partial
from typing import TYPE_CHECKING, NamedTuple, TypeAlias, TypedDict, Unpack, overload

import numpy as np
from qiskit.circuit import QuantumCircuit

from .._support.memory import require_memory
from .._support.progress import progress_bar
from ..circuits.builder import assemble, resolve_state
from ..model.checks import check_seed, check_shots, collecting_warnings, shown, warn
from ..model.round_models import NoiseLike, RoundModel
from ..model.states import State, StateLike
from ..protocols.filters import nearest_noise
from ..protocols.interface import Protocol, check_protocol, listed_protocols
from ..protocols.previews import check_conditions
from ..records.packing import packed_width
from ..records.record import Record
from ..records.repeated_shots import warn_of_repeated_shots
from .backend_choice import BackendLike, choose_runner, default_seed
from .runners import Job

if TYPE_CHECKING:
    from qiskit_aer.noise import NoiseModel

Preparation: TypeAlias = StateLike | QuantumCircuit


class _Options(TypedDict, total=False):
    backend: BackendLike
    noise: NoiseLike | NoiseModel | None
    cutoff: int | None
    seed: int | None
    progress: bool | None
    register_size: int | None


class _Setting(NamedTuple):
    protocol: Protocol
    state: State
    preparation: State | QuantumCircuit
    cutoff: int


@overload
def run(
    protocol: Protocol, state: Preparation, shots: int = ..., **options: Unpack[_Options]
) -> Record: ...
@overload
def run(
    protocol: Iterable[Protocol], state: Preparation, shots: int = ..., **options: Unpack[_Options]
) -> list[Record]: ...
@overload
def run(
    protocol: Iterable[tuple[Protocol, Preparation]],
    *,
    shots: int = ...,
    **options: Unpack[_Options],
) -> list[Record]: ...
def run(
    protocol: Protocol | Iterable[Protocol] | Iterable[tuple[Protocol, Preparation]],
    state: Preparation | None = None,
    shots: int = 1000,
    *,
    backend: BackendLike = "trajectory",
    noise: NoiseLike | NoiseModel | None = None,
    cutoff: int | None = None,
    seed: int | None = None,
    progress: bool | None = None,
    register_size: int | None = None,
) -> Record | list[Record]:
    """Build the circuit, run it and return the record.

    It warns, as `preview` does, if the values will be far from an ideal detector's.

    Args:
        protocol: What to measure. A list gives a list of records, each with its own random stream.
            So does a list of (protocol, state) pairs, such as `calibration_probes` gives.
        state: The cavity's initial state, or a `QuantumCircuit` that prepares it. Pairs need none.
        shots: For each protocol.
        backend: "trajectory", "aer", or any Qiskit backend or V2 sampler.
        noise: A `Noise` or a pulse-level `Device`, for the trajectory backend and Aer; or an Aer
            `NoiseModel`, for Aer.
        cutoff: Fock levels of the cavity. The default is the smallest that loses under 1e-4 of
            the state at any round.
        seed: The same seed gives the same bits. With none, one is drawn and kept in the record.
            Hardware and other libraries' samplers take none.
        progress: True, False, or `None` to show a bar once the run has lasted two seconds.
        register_size: The most bits that the machine allows in a register; see `build_circuit`.

    Returns:
        A `Record`, or a list of them.

    Example:
        >>> protocol = qd.PhotonCounting(qd.Coupling.constant(0.5, 80))
        >>> qd.run(protocol, qd.fock(2), shots=5, seed=1).values
        array([2, 2, 2, 2, 2])
    """
    groups = _by_state(protocol, state)
    shots = check_shots(shots)
    seeded = seed is not None
    seed = check_seed(default_seed(backend) if seed is None else seed)
    widths = [packed_width(each.rounds) for protocols, _ in groups for each in protocols]
    require_memory(
        shots * (sum(widths) + max(widths) + 16 * len(widths)),
        f"a job of {shots * len(widths):,} shots",
        "take fewer shots at a time",
    )
    runner = choose_runner(backend, noise)
    settings = _checked(groups, runner.noise, cutoff)
    if seeded and not runner.takes_seed:
        warn(f"{runner.name} takes no seed from run; seed it yourself, if it is a simulator")

    single = isinstance(protocol, Protocol)
    streams = np.random.SeedSequence(seed).spawn(len(settings))
    jobs = [
        Job(
            each.protocol,
            partial(assemble, each.protocol, each.preparation, each.cutoff, register_size),
            stream,
        )
        for each, stream in zip(settings, streams, strict=True)
    ]
    with progress_bar("Sampling", shots * len(jobs), progress) as advance:
        records = [
            replace(
                record,
                state=settings[position].state,
                noise=runner.noise,
                seed=seed if runner.takes_seed else None,
                backend=runner.name,
                cutoff=settings[position].cutoff,
                metadata=runner.metadata | ({} if single else {"position": position}),
            )
            for position, record in enumerate(runner.records(jobs, shots, advance))
        ]
    if not runner.takes_seed:
        warn_of_repeated_shots(records)
    return records[0] if single else records


def _by_state(
    given: Protocol | Iterable[Protocol] | Iterable[tuple[Protocol, Preparation]],
    state: Preparation | None,
) -> list[tuple[list[Protocol], Preparation]]:
    """The protocols in their order, in groups that share a state."""
    many = list(given) if isinstance(given, Iterable) and not isinstance(given, str) else [given]
    pairs = [each for each in many if isinstance(each, tuple) and len(each) == 2]
    if not many or len(pairs) < len(many):
        protocols = listed_protocols(map(check_protocol, many))
        if state is None:
            raise TypeError("run needs the cavity's state, such as cat(2)")
        return [(protocols, state)]
    if state is not None:
        raise TypeError(
            f"these protocols come with their states, and state is {shown(state)}; leave it out, "
            "and give the shots by name"
        )
    return [([check_protocol(protocol)], own_state) for protocol, own_state in pairs]


def _checked(
    groups: list[tuple[list[Protocol], Preparation]], model: RoundModel | None, cutoff: int | None
) -> list[_Setting]:
    """Choose the cutoffs, and warn once of each kind of doubt."""
    settings = []
    with collecting_warnings() as messages:
        for protocols, state in groups:
            nearest = nearest_noise(model, protocols[0])
            initial, levels = resolve_state(protocols, state, nearest, cutoff)
            check_conditions(protocols, initial, model, levels)
            preparation = state if isinstance(state, QuantumCircuit) else initial
            settings += [_Setting(each, initial, preparation, levels) for each in protocols]
    # Many states break a condition in the same way, and the last one stands for them all.
    kinds = {each.partition(":")[0] if len(groups) > 1 else each: each for each in messages}
    for message in kinds.values():
        warn(message)
    return settings
