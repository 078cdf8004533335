"""The bits of several cavities, shot by shot."""

from __future__ import annotations

import io
import itertools
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import KW_ONLY, dataclass, field, replace
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from .._support.console import printable
from .._support.display import data_frame
from .._support.envelope import Format, Json, Stored, write_members
from .._support.files import PathLike, atomic_write
from .._support.text import write_values
from ..model.checks import check_integer, noting_warnings, read_only, shown
from ..model.joint_states import (
    MAX_CAVITIES,
    JointState,
    JointStateLike,
    as_joint_state,
    check_cavities,
)
from ..protocols.interface import real_parts
from ..protocols.joint import Joint, JointNoiseLike, after_waiting
from ..protocols.weights import FilterChoice
from ..readers.packing import RegisterChoice, Selection, pack, unpack
from .adapter import read_result
from .record import Record
from .shots import Shots, common_entries, distinct_doubts, listed_records, noted_doubts
from .storage import (
    RECORD,
    DeviceReader,
    noise_to_json,
    record_from_stored,
    record_to_stored,
    state_from_stored,
    state_to_stored,
)

if TYPE_CHECKING:
    import pandas
    from qiskit import QuantumCircuit

# The archive has the state, and each cavity's own record file. Version 2 has records of version 3.
JOINT_RECORD = Format(
    "qubitdyne-joint-record",
    "joint record",
    2,
    added={2: {"doubts": ()}},
    lowest_written=1,
    editions={2: 3},
)
_SHOTS_AT_A_TIME = 65_536


@dataclass(frozen=True, eq=False, repr=False)
class JointRecord(Shots):
    """A `Record` for each of several cavities, in which row k of each is the same shot.

    Get one from `run`, `ingest`, `load` or `from_result`, or put aligned records together yourself.
    `record[mask]` keeps some shots of all the cavities.

    Attributes:
        cavities: Each cavity's ordinary record, with its own protocol and noise. Its `state` is the
            cavity's own when its first round begins, so after any wait for a shared ancilla.
        state: The cavities' initial state, if known.
        shared_ancilla: Whether one ancilla served them in turn.
        seed: The seed that repeats the run, if there is one.
        metadata: Anything else that JSON can hold.

    Example:
        >>> joint = qd.Joint([qd.PhotonCounting(qd.Coupling.constant(0.5, 2))] * 2)
        >>> record = qd.JointRecord.from_result([[1, 0, 1, 1], [0, 0, 0, 1]], joint)
        >>> record.values
        array([[1, 2],
               [0, 1]])
        >>> record[record.values[:, 0] == 1].cavities[1].bits
        array([[1, 1]], dtype=int8)
    """

    cavities: tuple[Record, ...]
    _: KW_ONLY
    state: JointState | None = None
    shared_ancilla: bool = False
    seed: int | None = None
    metadata: Mapping[str, Any] = field(default_factory=dict)

    def __post_init__(self) -> None:
        records = tuple(listed_records("cavities", self.cavities, Record))
        if len({(each.shots, each.selections) for each in records}) > 1:
            raise ValueError(
                "the cavities' records must hold the same shots, and differ in their number or "
                "their selection; put them together first, and select among the shots afterwards"
            )
        if len(set(map(id, records))) < len(records):
            raise ValueError("one record is given for two cavities; each needs its own")
        object.__setattr__(self, "cavities", records)
        if self.state is not None:
            object.__setattr__(self, "state", as_joint_state(self.state))
        if self.state is not None and len(self.state) != len(self.protocol.protocols):
            raise ValueError(
                f"the state has {len(self.state)} cavities, and there are {len(records)}"
            )

    @classmethod
    def from_result(
        cls,
        result: object,
        protocol: Joint,
        *,
        index: int | str | None = None,
        register: RegisterChoice = None,
        circuit: QuantumCircuit | None = None,
        state: JointStateLike | None = None,
        noise: JointNoiseLike = None,
    ) -> JointRecord:
        """Read a result as `Record.from_result` does; the bits of cavity 0 come first.

        Args:
            result: As for `Record.from_result`.
            protocol: The `Joint` that was run.
            index: As for `Record.from_result`.
            register: As for `Record.from_result`.
            circuit: As for `Record.from_result`.
            state: The cavities' initial state, to keep.
            noise: One for all cavities or one for each, to keep. The default is unknown.

        Returns:
            The record.

        Example:
            >>> joint = qd.Joint([qd.PhotonCounting(qd.Coupling.constant(0.5, 2))] * 2)
            >>> qd.JointRecord.from_result({"11 01": 1}, joint).values
            array([[1, 2]])
        """
        if not isinstance(protocol, Joint):
            raise TypeError(f"protocol must be a Joint, got {shown(protocol)}")
        with noting_warnings() as doubts:
            packed, part = read_result(
                result, protocol.rounds, index=index, register=register, circuit=circuit
            )
        origin: dict[str, Any] = dict(part.origin) if part else {}
        seed = origin.pop("seed", None)
        known = None if state is None else as_joint_state(state)
        shared = {"selections": packed.selections, "doubts": tuple(doubts), **origin}
        return replace(split_record(packed.bits, protocol, known, noise, **shared), seed=seed)

    @classmethod
    def concatenate(cls, records: Iterable[JointRecord]) -> JointRecord:
        """The shots of several records of one `Joint`, one after another.

        Returns:
            One record with no seed. It has the state, and each entry of the metadata, that all do.

        Example:
            >>> joint = qd.Joint([qd.PhotonCounting(qd.Coupling.constant(0.5, 2))] * 2)
            >>> parts = [qd.JointRecord.from_result([bits], joint) for bits in ("0001", "1100")]
            >>> qd.JointRecord.concatenate(parts).shots
            2
        """
        parts = listed_records("records", records, JointRecord)
        if any(each.protocol != parts[0].protocol for each in parts):
            raise ValueError("the records are of different Joints; keep them in a list")
        states = [each.state for each in parts if each.state is not None]
        if any(each != states[0] for each in states[1:]):
            raise ValueError("the records are of different states; keep them in a list")
        columns = zip(*(each.cavities for each in parts), strict=True)
        cavities = tuple(map(Record.concatenate, columns))
        return cls(
            cavities,
            state=states[0] if len(states) == len(parts) else None,
            shared_ancilla=parts[0].shared_ancilla,
            metadata=common_entries([each.metadata for each in parts]),
        )

    @cached_property
    def protocol(self) -> Joint:
        """What was measured."""
        return Joint((each.protocol for each in self.cavities), shared_ancilla=self.shared_ancilla)

    @property
    def shots(self) -> int:
        """How many times all the cavities were measured."""
        return self.cavities[0].shots

    @property
    def selections(self) -> tuple[Selection, ...]:
        """Each selection made among the shots, which is the same for all the cavities."""
        return self.cavities[0].selections

    @property
    def doubts(self) -> tuple[str, ...]:
        """The warnings that cast doubt on any cavity's bits. Every result repeats these."""
        return distinct_doubts(doubt for each in self.cavities for doubt in each.doubts)

    @property
    def bits(self) -> NDArray[np.int8]:
        """0 and 1, with a row for each shot: the rounds of cavity 0, then those of cavity 1, ..."""
        return np.hstack([each.bits for each in self.cavities])

    @cached_property
    def values(self) -> np.ndarray:
        """Each cavity's mode-matched value, shape (shots, cavities); complex if any of them is."""
        return read_only(self.integrate())

    def reduced(self, cavities: Sequence[int]) -> JointRecord:
        """The record of these cavities alone, in this order.

        Returns:
            A record with no shared ancilla. If there was one, it is therefore of the cavities'
            state when each one's first round began, which is not kept.

        Example:
            >>> joint = qd.Joint([qd.PhotonCounting(qd.Coupling.constant(0.5, 2))] * 3)
            >>> qd.JointRecord.from_result([[1, 0, 1, 1, 0, 0]], joint).reduced([2, 1]).values
            array([[0, 2]])
        """
        kept = check_cavities(cavities, len(self.cavities))
        state = self.state.reduced(kept) if self.state and not self.shared_ancilla else None
        records = tuple(self.cavities[k] for k in kept)
        return replace(self, cavities=records, state=state, shared_ancilla=False, seed=None)

    def integrate(
        self, filter: FilterChoice = "mode_matched", *, vacuum_variance: float = 0.5
    ) -> np.ndarray:
        """`Record.integrate` on every cavity, each under its own noise.

        Returns:
            Shape (shots, cavities).

        Example:
            >>> joint = qd.Joint([qd.Homodyne(qd.Coupling.constant(0.5, 2))] * 2)
            >>> qd.JointRecord.from_result([[0, 1, 1, 1]], joint).integrate([1.0, 0.5])
            array([[ 0.5, -1.5]])
        """
        return np.column_stack(self._values_of_each(filter, vacuum_variance))

    def save(self, path: PathLike) -> None:
        """Write the record as a versioned archive under exactly this name; `load` reads it.

        Example:
            >>> joint = qd.Joint([qd.PhotonCounting(qd.Coupling.constant(0.5, 2))] * 2)
            >>> qd.JointRecord.from_result([[1, 0, 1, 1]], joint).save("pair.npz")
            >>> qd.load("pair.npz").values
            array([[1, 2]])
        """
        state, arrays = (None, {}) if self.state is None else state_to_stored(self.state)
        plain = ("shared_ancilla", "seed", "metadata", "doubts")
        header = {"cavities": len(self.cavities), "state": state}
        header |= {name: getattr(self, name) for name in plain}
        own_files = {f"cavity_{k}.npz": _as_file(each) for k, each in enumerate(self.cavities)}
        noises = [noise_to_json(each.noise) for each in self.cavities]
        arrays["header"] = JOINT_RECORD.header_array(header, inner=noises)
        with atomic_write(path) as file:
            write_members(file, {**arrays, **own_files})

    def to_csv(
        self, path: PathLike, filter: FilterChoice = "mode_matched", *, vacuum_variance: float = 0.5
    ) -> None:
        """Write a row for each shot; cavity k has `value_k`, `real_k,imag_k` or `count_k`.

        Example:
            >>> joint = qd.Joint([qd.PhotonCounting(qd.Coupling.constant(0.5, 2))] * 2)
            >>> qd.JointRecord.from_result([[1, 0, 1, 1]], joint).to_csv("pair.csv")
            >>> np.loadtxt("pair.csv", delimiter=",", skiprows=1)
            array([1., 2.])
        """
        write_values(path, self.protocol.columns, self._columns(filter, vacuum_variance))

    def to_dataframe(
        self, filter: FilterChoice = "mode_matched", *, vacuum_variance: float = 0.5
    ) -> pandas.DataFrame:
        """The table of `to_csv` for pandas, which must be installed.

        Returns:
            A row for each shot, which starts with `theta_k` of each cavity that has an angle. Any
            doubts are a last column.

        Example:
            >>> joint = qd.Joint([qd.PhotonCounting(qd.Coupling.constant(0.5, 2))] * 2)
            >>> qd.JointRecord.from_result([[1, 0, 1, 1]], joint).to_dataframe()
               count_0  count_1
            0        1        2
        """
        protocols = enumerate(self.protocol.protocols)
        angles = {f"theta_{k}": each.theta for k, each in protocols if each.has_phase}
        values = zip(self.protocol.columns, self._columns(filter, vacuum_variance), strict=True)
        return data_frame({**angles, **dict(values)}, self.doubts)

    def facts(self) -> dict[str, str]:
        """Where the cavities differ, each one's in turn."""
        facts = {}
        own = [each.facts() for each in self.cavities]
        for name in own[0]:
            texts = [each[name] for each in own]
            are_alike = len(set(texts)) == 1
            facts[name] = texts[0] if are_alike else " | ".join(text or "-" for text in texts)
        if self.state:
            facts["state"] = self.state.label
        if self.seed is not None:
            facts["seed"] = str(self.seed)
        return {"cavities": f"{len(own)}{', sharing an ancilla' * self.shared_ancilla}", **facts}

    def _columns(self, filter: FilterChoice, vacuum_variance: float) -> list[np.ndarray]:
        values = self._values_of_each(filter, vacuum_variance)
        return [part for own in values for part in real_parts(own)]

    def _values_of_each(self, filter: FilterChoice, vacuum_variance: float) -> list[np.ndarray]:
        scales = self.protocol.vacuum_variances(vacuum_variance)
        return [
            each.integrate(filter, vacuum_variance=scale)
            for each, scale in zip(self.cavities, scales, strict=True)
        ]

    def __getitem__(self, key: slice | ArrayLike) -> JointRecord:
        """The shots that a mask, a slice or a list of numbers picks, of every cavity."""
        return replace(self, cavities=tuple(each[key] for each in self.cavities))

    def __repr__(self) -> str:
        of = f" of {self.state.label}" if self.state else ""
        selected = " selected" if self.selections else ""
        size = f"{self.shots:,}{selected} shots{noted_doubts(self.doubts)}"
        return printable(f"<JointRecord: {self.protocol.name}{of}, {size}>")


def split_record(
    packed: np.ndarray,
    joint: Joint,
    state: JointState | None,
    noise: JointNoiseLike,
    cutoffs: Sequence[int | None] | None = None,
    **shared: Any,
) -> JointRecord:
    """From the packed bits of whole shots. `shared` are fields of every cavity's `Record`."""
    count = len(joint.protocols)
    noises = joint.noises_seen(noise)
    ends = list(itertools.accumulate(each.rounds for each in joint.protocols))
    pieces: list[list[np.ndarray]] = [[] for _ in range(count)]
    for first in range(0, len(packed), _SHOTS_AT_A_TIME):
        bits = unpack(packed[first : first + _SHOTS_AT_A_TIME], joint.rounds)
        for own, columns in zip(pieces, np.split(bits, ends[:-1], axis=1), strict=True):
            own.append(pack(columns))

    records = []
    for k, (protocol, waits) in enumerate(zip(joint.protocols, joint.waits(noises), strict=True)):
        own_state = None
        if state is not None and (noise is not None or not waits):  # a wait needs its noise
            own_state = after_waiting(state.cavities[k], noises[k], waits)
        record = Record(
            np.concatenate(pieces[k]),
            protocol,
            state=own_state,
            noise=None if noise is None else noises[k],
            cutoff=cutoffs[k] if cutoffs else None,
            **shared,
        )
        records.append(record)
    return JointRecord(tuple(records), state=state, shared_ancilla=joint.shared_ancilla)


# Its file


@dataclass(frozen=True)
class _StoredJointState:
    label: str
    inputs: list[str] | None


@dataclass(frozen=True)
class _JointHeader:
    cavities: int
    state: _StoredJointState | None
    shared_ancilla: bool
    seed: int | None
    metadata: Json


def _as_file(record: Record) -> bytes:
    header, arrays = record_to_stored(vars(record))
    write_members(file := io.BytesIO(), {"header": RECORD.header_array(header), **arrays})
    return file.getvalue()


def read_joint_record(stored: Stored, read_device: DeviceReader) -> JointRecord:
    """What `JointRecord.save` wrote."""
    header = stored.header(_JointHeader)
    cavities = []
    for k in range(check_integer("cavities", header.cavities, 1, MAX_CAVITIES)):
        with stored.inner(f"cavity_{k}.npz", RECORD) as own:
            cavities.append(Record(**record_from_stored(own, read_device)))
    return JointRecord(
        tuple(cavities),
        state=None
        if header.state is None
        else state_from_stored(vars(header.state), stored.arrays()),
        shared_ancilla=header.shared_ancilla,
        seed=header.seed,
        metadata=header.metadata,
    )
