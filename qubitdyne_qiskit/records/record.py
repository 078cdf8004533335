"""The bits of a run, with what is needed to interpret and repeat it."""

from __future__ import annotations

import platform
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import KW_ONLY, dataclass, field, replace
from functools import cache, cached_property
from importlib import metadata as installed
from typing import TYPE_CHECKING, Any, TypedDict, Unpack

import numpy as np
from numpy.typing import ArrayLike, NDArray

from .._support.console import printable
from .._support.display import data_frame
from .._support.files import PathLike
from .._support.memory import require_memory
from .._support.text import write_values
from .._version import __version__
from ..model.checks import (
    as_list,
    check_cutoff,
    check_seed,
    noting_warnings,
    read_only,
    warn,
)
from ..model.round_models import NoiseLike, RoundModel, check_noise
from ..model.states import State, StateLike, as_state
from ..protocols.filters import shot_values
from ..protocols.interface import LOG_SCORE, PROTOCOLS, Protocol, check_protocol, real_parts
from ..protocols.weights import FilterChoice
from ..readers.packing import RegisterChoice, Selection, packed_width, unpack
from .adapter import read_result
from .discriminator import Discriminator, PointsLike, check_discriminator
from .shots import Shots, chosen_shots, distinct_doubts, joined_fields, listed_records, noted_doubts
from .storage import RECORD, record_to_stored

if TYPE_CHECKING:
    import pandas
    from qiskit import QuantumCircuit

    from ..readers.layouts.layout import ColumnsLike


@cache
def _installed_versions() -> dict[str, str]:
    versions = {"qubitdyne-qiskit": __version__, "python": platform.python_version()}
    return versions | {n: installed.version(n) for n in ("qiskit", "qiskit-aer", "numpy", "numba")}


class Provenance(TypedDict, total=False):
    """What a record can keep beside its bits."""

    state: StateLike | None
    noise: NoiseLike | None
    seed: int | None
    backend: str | None
    cutoff: int | None
    versions: Mapping[str, str]
    metadata: Mapping[str, Any]
    doubts: Sequence[str]


@dataclass(frozen=True, eq=False, repr=False)
class Record(Shots):
    """The raw bits of a run and how they were made.

    Get one from `run`, `ingest`, `load`, `from_result` or `from_iq`. `record[mask]` keeps some of
    its shots, and `concatenate` joins several.

    Attributes:
        packed_bits: Shape (shots, ⌈rounds/8⌉); round k is bit k % 8 of byte k // 8.
        protocol: What was measured.
        state: The cavity's initial state, if known.
        noise: The run's `Noise` or `Device`. `None` means unknown; a noiseless run has `Noise()`.
        seed: The seed that repeats the run, if there is one.
        backend: The name of what ran it.
        cutoff: Fock levels in the simulation.
        versions: Of the software that made the record.
        metadata: Anything else that JSON can hold.
        discriminator: What turned readout points into these bits, if one did.
        selections: Each selection made among the shots, with its `kept`, `total` and `by`.
        doubts: The warnings that cast doubt on the bits, the discriminator's among them. Every
            result made from the bits repeats these.

    Example:
        >>> protocol = qd.PhotonCounting(qd.Coupling.constant(0.5, 3))
        >>> record = qd.Record.from_result([[0, 0, 0], [1, 0, 1], [0, 1, 0]], protocol)
        >>> record.values
        array([0, 2, 1])
        >>> print(*record[record.values > 0].selections)
        kept 2 of 3 shots by a mask
    """

    packed_bits: np.ndarray
    protocol: Protocol
    _: KW_ONLY
    state: State | None = None
    noise: RoundModel | None = None
    seed: int | None = None
    backend: str | None = None
    cutoff: int | None = None
    versions: Mapping[str, str] = field(default_factory=lambda: dict(_installed_versions()))
    metadata: Mapping[str, Any] = field(default_factory=dict)
    discriminator: Discriminator | None = None
    selections: tuple[Selection, ...] = ()
    doubts: tuple[str, ...] = ()

    def __post_init__(self) -> None:
        rounds = check_protocol(self.protocol).rounds
        if np.ma.is_masked(self.packed_bits):
            raise ValueError("packed_bits has masked entries; Record.from_result leaves those out")
        packed = np.asarray(self.packed_bits)
        is_packed = packed.dtype == np.uint8 and packed.shape[1:] == (packed_width(rounds),)
        if not is_packed or not len(packed):
            raise ValueError(
                f"packed_bits must be uint8 of shape (shots, {packed_width(rounds)}) for {rounds} "
                f"rounds, got {packed.dtype} of shape {packed.shape}; "
                "Record.from_result takes plain bits"
            )
        object.__setattr__(self, "packed_bits", read_only(packed))
        checks: dict[str, Callable[..., object]] = {
            "state": as_state,
            "noise": check_noise,
            "seed": check_seed,
            "cutoff": check_cutoff,
            "discriminator": check_discriminator,
        }
        for name, check in checks.items():
            if getattr(self, name) is not None:
                object.__setattr__(self, name, check(getattr(self, name)))
        inherited = self.discriminator.doubts if self.discriminator else ()
        object.__setattr__(self, "doubts", distinct_doubts([*as_list(self.doubts), *inherited]))

    @classmethod
    def from_result(
        cls,
        result: object,
        protocol: Protocol,
        *,
        index: int | str | None = None,
        register: RegisterChoice = None,
        circuit: QuantumCircuit | None = None,
        **provenance: Unpack[Provenance],
    ) -> Record:
        """Read the bits that a backend, a sampler or your own sequence returned.

        Args:
            result: A `Result`, a sampler's, an Executor's or Braket's result, a `BitArray`, counts,
                memory strings (binary or hex, in Qiskit's order: round 0 is rightmost), an array
                of 0 and 1 with shape (shots, rounds), or a DataFrame, a dictionary or xarray data
                that holds one. Counts do not keep the order of the shots. A shot with a masked
                entry is left out.
            protocol: The protocol that was run.
            index: Which circuit or setting, by number or by name, if the result holds several.
            register: Which classical register, or several in the order of the rounds. The default
                is "record", or "record_0", "record_1" and so on, or else the only one that has as
                many bits as the protocol has rounds.
            circuit: The circuit that was run, to find its result by name, and the register in
                bare strings.
            **provenance: `state`, `noise`, `seed`, `backend`, `cutoff`, `metadata` and `doubts` to
                keep.

        Returns:
            The record.

        Example:
            >>> protocol = qd.Homodyne(qd.Coupling.constant(0.5, 3))
            >>> qd.Record.from_result({"001": 2}, protocol).bits
            array([[1, 0, 0],
                   [1, 0, 0]], dtype=int8)
        """
        rounds = check_protocol(protocol).rounds
        with noting_warnings() as doubts:
            packed, part = read_result(
                result, rounds, index=index, register=register, circuit=circuit
            )
            if part and part.name in PROTOCOLS and part.name != protocol.kind:
                warn(
                    f"the result is of a circuit named {part.name!r}, and is read as "
                    f"{protocol.name}"
                )
        fields: dict[str, Any] = {**(part.origin if part else {}), **provenance}
        fields["doubts"] = (*as_list(fields.get("doubts", ())), *doubts)
        return cls(packed.bits, protocol, selections=packed.selections, **fields)

    @classmethod
    def from_iq(
        cls,
        points: PointsLike,
        protocol: Protocol,
        discriminator: Discriminator,
        *,
        index: int | str | None = None,
        columns: ColumnsLike | None = None,
        dataset: str | None = None,
        axes: str | Sequence[str] | None = None,
        **provenance: Unpack[Provenance],
    ) -> Record:
        """Turn each round's readout point into a bit. Large files are read in pieces.

        Args:
            points: Complex, of shape (shots, rounds) or flat in the order of time; or real, of
                shape (shots, rounds, 2); or a dictionary, a DataFrame, xarray data or a file with
                those, or with I and Q apart. A shot with a masked entry is left out.
            protocol: The protocol that was run.
            discriminator: Says which points are g. It is kept in the record.
            index: Which setting, if the points are a stack of several.
            columns: As for `ingest`.
            dataset: As for `ingest`.
            axes: As for `ingest`.
            **provenance: As for `from_result`.

        Returns:
            The record.

        Example:
            >>> protocol = qd.Homodyne(qd.Coupling.constant(0.5, 3))
            >>> discriminator = qd.Discriminator(0.0, 0.5, ground="below")
            >>> qd.Record.from_iq([[0.1 + 1j, 0.9, 1.2 - 1j]], protocol, discriminator).bits
            array([[0, 1, 1]], dtype=int8)
        """
        from ..readers.layouts.shots import SHOTS  # slow to import
        from ..readers.results import read_one_setting
        from ..readers.shots import ShotOptions

        rounds = check_protocol(protocol).rounds
        layout = SHOTS.layout(columns, axes, dataset)
        options = ShotOptions(layout, classifier=check_discriminator(discriminator))
        with noting_warnings() as doubts:
            packed = read_one_setting(points, rounds, index, options)
        fields: dict[str, Any] = dict(provenance)
        fields["doubts"] = (*as_list(fields.get("doubts", ())), *doubts)
        fields["metadata"] = {"reading": packed.found, **(provenance.get("metadata") or {})}
        return cls(
            packed.bits,
            protocol,
            discriminator=discriminator,
            selections=packed.selections,
            **fields,
        )

    @classmethod
    def concatenate(cls, records: Iterable[Record]) -> Record:
        """The shots of several records of one protocol, one after another.

        Their states and their noise must agree, where they are known. The seed is dropped. The
        discriminator, the backend and each entry of the metadata are kept if all have the same.

        Returns:
            One record, with all their `selections`.

        Example:
            >>> protocol = qd.Homodyne(qd.Coupling.constant(0.5, 3))
            >>> parts = [qd.Record.from_result([bits], protocol) for bits in ("001", "110")]
            >>> qd.Record.concatenate(parts).shots
            2
        """
        parts = listed_records("records", records, Record)
        if len(parts) == 1:
            return parts[0]
        names = cls.__dataclass_fields__
        return cls(**joined_fields([{n: getattr(each, n) for n in names} for each in parts]))

    def __getitem__(self, key: slice | ArrayLike) -> Record:
        """The shots that a mask, a slice or a list of numbers picks, with a note of that."""
        chosen, by = chosen_shots(key, self.shots)
        packed = self.packed_bits[chosen]
        if not len(packed):
            raise ValueError(f"the selection keeps none of the {self.shots:,} shots")
        selection = Selection(len(packed), self.shots, by)
        return replace(self, packed_bits=packed, selections=(*self.selections, selection))

    @property
    def cavities(self) -> tuple[Record, ...]:
        """Itself alone, so that a loop over the cavities serves it and a `JointRecord` alike."""
        return (self,)

    @property
    def shots(self) -> int:
        """How many times the protocol was run."""
        return len(self.packed_bits)

    @property
    def rounds(self) -> int:
        """How many bits a shot has."""
        return self.protocol.rounds

    @property
    def bits(self) -> NDArray[np.int8]:
        """0 and 1 with shape (shots, rounds); column k is round k.

        The type is signed, so that `1 - 2 * bits` gives the outcomes ±1.
        """
        require_memory(self.shots * self.rounds, "unpacking the bits", "use packed_bits")
        return unpack(self.packed_bits, self.rounds).view(np.int8)

    @cached_property
    def values(self) -> np.ndarray:
        """Each shot's mode-matched J_hom or J_het, its count, or its estimate of x_θ."""
        return read_only(self.integrate())

    def integrate(
        self,
        filter: FilterChoice = "mode_matched",
        *,
        vacuum_variance: float = 0.5,
        noise: NoiseLike | None = None,
    ) -> np.ndarray:
        """J = offset + Σ f_k (1 − 2·bit_k) of each shot, under any filter; see `build_filter`.

        Args:
            filter: "mode_matched", "loss_matched", "unbiased", or a weight for each round.
            vacuum_variance: 0.25, 0.5 or 1.
            noise: What the filter allows for. The default is the record's own noise.

        Returns:
            Shape (shots,); complex for heterodyne.

        Example:
            >>> protocol = qd.Homodyne(qd.Coupling.constant(0.5, 3))
            >>> qd.Record.from_result([[0, 1, 0]], protocol).integrate([1.0, 0.5, 0.25])
            array([0.75])
        """
        noise = noise or self.noise
        return shot_values(self.protocol, self.packed_bits, filter, noise, vacuum_variance)

    def save(self, path: PathLike) -> None:
        """Write the record as a versioned `.npz` under exactly this name; `load` reads it.

        Example:
            >>> protocol = qd.Homodyne(qd.Coupling.constant(0.5, 3))
            >>> qd.Record.from_result(["001"], protocol).save("run.npz")
            >>> qd.load("run.npz").bits
            array([[1, 0, 0]], dtype=int8)
        """
        RECORD.write_archive(path, *record_to_stored(vars(self)))

    def to_csv(
        self,
        path: PathLike,
        filter: FilterChoice = "mode_matched",
        *,
        vacuum_variance: float = 0.5,
        noise: NoiseLike | None = None,
    ) -> None:
        """Write one row a shot: `theta,value`, `theta,real,imag`, `count` or `log_score`.

        The options are those of `integrate`.

        Example:
            >>> protocol = qd.PhotonCounting(qd.Coupling.constant(0.5, 3))
            >>> qd.Record.from_result(["001", "011"], protocol).to_csv("counts.csv")
            >>> np.loadtxt("counts.csv", skiprows=1)
            array([1., 2.])
        """
        values = self.integrate(filter, vacuum_variance=vacuum_variance, noise=noise)
        columns = self._columns(values)
        theta = self.protocol.theta if self.protocol.has_phase else None
        names = ["theta"] * self.protocol.has_phase + list(columns)
        write_values(path, names, list(columns.values()), first=theta)

    def to_dataframe(
        self,
        filter: FilterChoice = "mode_matched",
        *,
        vacuum_variance: float = 0.5,
        noise: NoiseLike | None = None,
    ) -> pandas.DataFrame:
        """The table of `to_csv` for pandas, which must be installed.

        A list of records from `run` or `ingest` has this method too, and adds a column "record".

        Returns:
            A row for each shot. Any doubts are a last column.

        Example:
            >>> protocol = qd.PhotonCounting(qd.Coupling.constant(0.5, 3))
            >>> qd.Record.from_result(["001", "011"], protocol).to_dataframe()
               count
            0      1
            1      2
        """
        values = self.integrate(filter, vacuum_variance=vacuum_variance, noise=noise)
        angle = {"theta": self.protocol.theta} if self.protocol.has_phase else {}
        return data_frame({**angle, **self._columns(values)}, self.doubts)

    def _columns(self, values: np.ndarray) -> dict[str, np.ndarray]:
        if not self.protocol.has_phase:
            return {LOG_SCORE if self.protocol.measures == LOG_SCORE else "count": values}
        names = ["real", "imag"] if np.iscomplexobj(values) else ["value"]
        return dict(zip(names, real_parts(values), strict=True))

    def facts(self) -> dict[str, str]:
        return {
            "protocol": self.protocol.name,
            "state": self.state.label if self.state else "",
            "theta": f"{self.protocol.theta:.4g}" if self.protocol.has_phase else "",
            "rounds": f"{self.rounds:,}",
            "shots": f"{self.shots:,}",
            "selected": "; ".join(map(str, self.selections)),
            "noise": self.noise.description if self.noise else "",
            "backend": self.backend or "",
            "seed": "" if self.seed is None else str(self.seed),
        }

    def __repr__(self) -> str:
        of = f" of {self.state.label}" if self.state else ""
        on = f" on {self.backend}" if self.backend else ""
        selected = " selected" if self.selections else ""
        size = f"{self.shots:,}{selected} shots of {self.rounds} rounds{noted_doubts(self.doubts)}"
        at = f" at theta = {self.protocol.theta:.4g}" if self.protocol.has_phase else ""
        return printable(f"<Record: {self.protocol.name}{of}{at}{on}, {size}>")
