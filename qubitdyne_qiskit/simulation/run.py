"""From a protocol and a state to a record, in one call."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Sequence
from dataclasses import replace
from functools import partial
from typing import TYPE_CHECKING, Any, NamedTuple, TypeAlias, TypedDict, Unpack, overload

import numpy as np
from qiskit.circuit import QuantumCircuit

from .._support.memory import require_memory
from .._support.progress import progress_bar
from ..circuits.building import assemble, assemble_joint, resolve_joint, resolve_state
from ..model.channels import played_displacement
from ..model.checks import (
    check_cutoff,
    check_seed,
    check_shots,
    collecting_warnings,
    one_of_each_kind,
    warn,
)
from ..model.joint_states import JointStateLike, as_joint_state
from ..model.states import State, StateLike, coherent, mean_amplitude
from ..protocols.filters import nearest_noise
from ..protocols.interface import Protocol
from ..protocols.joint import Joint, JointCutoffLike, JointNoiseLike
from ..protocols.previews import check_conditions, check_turns
from ..protocols.state_groups import Probe, StateGroup, probe_places, state_groups
from ..readers.packing import packed_width
from ..records.joint_record import JointRecord, split_record
from ..records.plausibility import warn_of_repeated_shots
from ..records.record import Record
from ..records.roles import role_metadata
from ..records.shots import RecordList
from .runners import BackendLike, Job, choose_runner, default_seed, without_shot_branching

if TYPE_CHECKING:
    from qiskit_aer.noise import NoiseModel
Preparation: TypeAlias = StateLike | JointStateLike | QuantumCircuit
Asked: TypeAlias = (
    Protocol
    | Joint
    | Iterable[Protocol | Probe]
    | Iterable[Joint]
    | Iterable[tuple[Protocol, Preparation]]
)
_NOT_IDEAL = "the values will not follow an ideal detector"  # which probes are not meant to


class _RunOptions(TypedDict, total=False):
    backend: BackendLike
    noise: JointNoiseLike | NoiseModel
    cutoff: JointCutoffLike
    seed: int | None
    progress: bool | None
    register_size: int | None


@overload
def run(
    protocol: Protocol, state: Preparation, shots: int = ..., **options: Unpack[_RunOptions]
) -> Record: ...
@overload
def run(
    protocol: Iterable[Protocol | Probe],
    state: Preparation,
    shots: int = ...,
    **options: Unpack[_RunOptions],
) -> RecordList[Record]: ...
@overload
def run(
    protocol: Iterable[tuple[Protocol, Preparation]],
    *,
    shots: int = ...,
    **options: Unpack[_RunOptions],
) -> RecordList[Record]: ...
@overload
def run(
    protocol: Joint, state: Preparation, shots: int = ..., **options: Unpack[_RunOptions]
) -> JointRecord: ...
@overload
def run(
    protocol: Iterable[Joint], state: Preparation, shots: int = ..., **options: Unpack[_RunOptions]
) -> RecordList[JointRecord]: ...
def run(
    protocol: Asked,
    state: Preparation | None = None,
    shots: int = 1000,
    *,
    backend: BackendLike = "trajectory",
    noise: JointNoiseLike | NoiseModel = None,
    cutoff: JointCutoffLike = None,
    seed: int | None = None,
    progress: bool | None = None,
    register_size: int | None = None,
) -> Record | JointRecord | RecordList[Record] | RecordList[JointRecord]:
    """Build the circuit, run it and return the record.

    It warns, as `preview` does, if the values will be far from an ideal detector's.

    Args:
        protocol: What to measure. A list gives a list of records, each with its own random stream.
            So does a list of (protocol, state) pairs, such as `calibration_probes` gives; those
            may also stand among the protocols, and keep their own states. A `Joint` measures
            several cavities, and may take a `noise` and a `cutoff` for each.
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
        A `Record`, or for a `Joint` a `JointRecord`; or a list of them.

    Example:
        >>> protocol = qd.PhotonCounting(qd.Coupling.constant(0.5, 80))
        >>> qd.run(protocol, qd.fock(2), shots=5, seed=1).values
        array([2, 2, 2, 2, 2])
    """
    groups = state_groups(protocol, state)
    shots = check_shots(shots)
    seeded = seed is not None
    seed = check_seed(default_seed(backend) if seed is None else seed)
    widths = [packed_width(each.rounds) for group in groups for each in group.protocols]
    require_memory(
        shots * (sum(widths) + 2 * max(widths) + 16 * len(widths)),
        f"a job of {shots * len(widths):,} shots",
        "take fewer shots at a time",
    )
    cavities = len(groups[0].protocols[0].protocols) if groups[0].is_joint else None
    runner = choose_runner(backend, noise, cavities)
    settings = _plans(groups, runner.noise, cutoff, register_size)
    if seeded and not runner.takes_seed:
        warn(f"{runner.name} takes no seed from run; seed it yourself, if it is a simulator")

    single = isinstance(protocol, Protocol | Joint)
    streams = np.random.SeedSequence(seed).spawn(len(settings))
    jobs = [Job(p.rounds, p.circuit, stream) for p, stream in zip(settings, streams, strict=True)]
    probes = probe_places(groups)

    def metadata(position: int) -> dict[str, Any]:
        role = role_metadata(position in probes) if probes else {}
        return runner.metadata | ({} if single else {"position": position}) | role

    with (
        without_shot_branching(runner.backend),
        progress_bar("Sampling", shots * len(jobs), progress) as advance,
    ):
        records: list[Any] = [
            settings[position].record(
                packed,
                seed=seed if runner.takes_seed else None,
                backend=runner.name,
                metadata=metadata(position),
            )
            for position, packed in enumerate(runner.bits(jobs, shots, advance))
        ]
    if not runner.takes_seed:
        warn_of_repeated_shots([each.cavities[0] for each in records] if cavities else records)
    return records[0] if single else RecordList(records)


class _Plan(NamedTuple):
    """One setting. `record` takes its packed bits, and `seed`, `backend` and `metadata` by name."""

    rounds: int
    circuit: Callable[[], QuantumCircuit]
    record: Callable[..., Record | JointRecord]


def _plans(
    groups: Sequence[StateGroup[Any]],
    noise: Any,
    cutoff: JointCutoffLike,
    register_size: int | None,
) -> list[_Plan]:
    """Choose the cutoffs, and warn once of each kind of doubt. `noise` is the runner's."""
    if any(group.state is None for group in groups):
        raise TypeError("run needs the cavity's state, such as cat(2)")
    found = []
    messages: list[str] = []
    all_are_probes = _are_probes([group.state for group in groups if not group.is_probe])
    for group in groups:
        is_probe = group.is_probe or all_are_probes
        plan_group = _joint_plans if group.is_joint else _single_plans
        with collecting_warnings() as own:
            found += plan_group(group._replace(is_probe=is_probe), noise, cutoff, register_size)
        messages += [each for each in own if not (is_probe and each.startswith(_NOT_IDEAL))]
    are_many = len(groups) > 1 or groups[0].is_joint
    kinds = one_of_each_kind(messages) if are_many else {each: each for each in messages}
    for message in kinds.values():
        warn(message)
    return found


def _are_probes(states: Sequence[Preparation]) -> bool:
    """Settings that each have a coherent state are taken for probes, marked or not."""
    return len(states) > 1 and all(map(_is_coherent, states))


def _is_coherent(state: Preparation) -> bool:
    return isinstance(state, State) and state.mean_photons - abs(mean_amplitude(state)) ** 2 < 1e-9


def _single_plans(
    group: StateGroup[Any], noise: Any, cutoff: JointCutoffLike, register_size: int | None
) -> list[_Plan]:
    protocols, state, is_probe = group
    given = None if cutoff is None else check_cutoff(cutoff)
    nearest = nearest_noise(noise, protocols[0])
    is_mistuned = is_probe and nearest.displacement_error and _is_coherent(state)
    played = coherent(played_displacement(nearest, mean_amplitude(state))) if is_mistuned else state
    initial, levels = resolve_state(protocols, played, nearest, given)
    check_conditions(protocols, initial, noise, levels)
    preparation = state if isinstance(state, QuantumCircuit) else initial
    noted = state if is_mistuned else initial  # a laboratory knows only what it asked for
    return [
        _Plan(
            each.rounds,
            partial(assemble, each, preparation, levels, register_size),
            partial(Record, protocol=each, state=noted, noise=noise, cutoff=levels),
        )
        for each in protocols
    ]


def _joint_plans(
    group: StateGroup[Any], noise: Any, cutoff: JointCutoffLike, register_size: int | None
) -> list[_Plan]:
    state = as_joint_state(group.state)

    def plan(joint: Joint) -> _Plan:
        _, turns = resolve_joint(joint, state, noise, cutoff)
        check_turns(turns, state)
        cutoffs = [turn.cutoff for turn in turns]

        def record(packed: np.ndarray, backend: str, **whole: Any) -> JointRecord:
            split = split_record(packed, joint, state, noise, cutoffs, backend=backend)
            return replace(split, **whole)

        return _Plan(
            joint.rounds, partial(assemble_joint, joint, state, cutoffs, register_size), record
        )

    return [plan(joint) for joint in group.protocols]
