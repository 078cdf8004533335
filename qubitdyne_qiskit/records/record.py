"""The bits of a run, with what is needed to interpret and repeat it."""

from __future__ import annotations

import platform
from collections.abc import Mapping
from dataclasses import KW_ONLY, dataclass, field
from functools import cache, cached_property
from importlib import metadata as installed
from typing import Any

import numpy as np

from .._support.console import printable
from .._support.files import PathLike, atomic_write
from .._support.memory import require_memory
from .._version import __version__
from ..model.checks import check_cutoff, check_seed, read_only
from ..model.round_models import NoiseLike, RoundModel, check_noise
from ..model.states import State, as_state
from ..protocols.filters import shot_values
from ..protocols.interface import Protocol, check_protocol
from ..protocols.weights import FilterChoice
from .adapter import packed_width, read_result

_SHOTS_AT_A_TIME = 16_384


@cache
def _installed_versions() -> dict[str, str]:
    versions = {"qubitdyne-qiskit": __version__, "python": platform.python_version()}
    return versions | {n: installed.version(n) for n in ("qiskit", "qiskit-aer", "numpy", "numba")}


@dataclass(frozen=True, eq=False, repr=False)
class Record:
    """The raw bits of a run and how they were made. Get one from `run`, `load` or `from_result`.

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

    def __post_init__(self) -> None:
        rounds, packed = check_protocol(self.protocol).rounds, np.asarray(self.packed_bits)
        if (
            packed.dtype != np.uint8
            or packed.shape[1:] != (packed_width(rounds),)
            or not len(packed)
        ):
            raise ValueError(
                f"packed_bits must be uint8 of shape (shots, {packed_width(rounds)}) for {rounds} "
                f"rounds, got {packed.dtype} of shape {packed.shape}; "
                "Record.from_result takes plain bits"
            )
        object.__setattr__(self, "packed_bits", read_only(packed))
        checks: dict[str, Any] = {
            "state": as_state,
            "noise": check_noise,
            "seed": check_seed,
            "cutoff": check_cutoff,
        }
        for name, check in checks.items():
            if getattr(self, name) is not None:
                object.__setattr__(self, name, check(getattr(self, name)))

    @classmethod
    def from_result(
        cls,
        result: Any,
        protocol: Protocol,
        *,
        index: int | None = None,
        register: str | None = None,
        circuit: Any = None,
        **provenance: Any,
    ) -> Record:
        """Read the bits that a backend or a sampler returned.

        Args:
            result: A `Result`, a sampler's result, a `BitArray`, counts, memory strings (binary
                or hex, in Qiskit's order: round 0 is rightmost), or an array of 0 and 1 with shape
                (shots, rounds). Counts do not keep the order of the shots.
            protocol: The protocol that was run.
            index: Which circuit, if the result holds several.
            register: Which classical register. The default is the one named "record", or else
                the only one that has as many bits as the protocol has rounds.
            circuit: The circuit that was run, to find the register in bare strings.
            **provenance: `state`, `noise`, `seed`, `backend`, `cutoff` and `metadata` to keep.
        """
        rounds = check_protocol(protocol).rounds
        packed, origin = read_result(
            result, rounds, index=index, register=register, circuit=circuit
        )
        return cls(packed, protocol, **(origin | provenance))

    @property
    def shots(self) -> int:
        return len(self.packed_bits)

    @property
    def rounds(self) -> int:
        return self.protocol.rounds

    @property
    def bits(self) -> np.ndarray:
        """0 and 1 with shape (shots, rounds); column k is round k.

        The type is signed, so that `1 - 2 * bits` gives the outcomes ±1.
        """
        require_memory(self.shots * self.rounds, "unpacking the bits", "use packed_bits")
        unpacked = np.unpackbits(self.packed_bits, axis=1, count=self.rounds, bitorder="little")
        return unpacked.view(np.int8)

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
        """J of each shot under another filter or scale; see `build_filter`.

        Args:
            filter: "mode_matched", "loss_matched", "unbiased", or a weight for each round.
            vacuum_variance: 0.25, 0.5 or 1.
            noise: What the filter allows for. The default is the record's own noise.
        """
        noise = noise or self.noise
        return shot_values(self.protocol, self.packed_bits, filter, noise, vacuum_variance)

    def save(self, path: PathLike) -> None:
        """Write the record as a versioned `.npz` under exactly this name; `load` reads it."""
        from .storage import save

        save(self, path)

    def to_csv(
        self,
        path: PathLike,
        filter: FilterChoice = "mode_matched",
        *,
        vacuum_variance: float = 0.5,
        noise: NoiseLike | None = None,
    ) -> None:
        """Write one row a shot: `theta,value`, or `theta,real,imag`, or `count`.

        The options are those of `integrate`.
        """
        values = self.integrate(filter, vacuum_variance=vacuum_variance, noise=noise)
        if not self.protocol.has_phase:
            header, start = "count", ""
        else:
            header = "theta,real,imag" if np.iscomplexobj(values) else "theta,value"
            start = f"{self.protocol.theta!r},"
        row = start + ("{0.real!r},{0.imag!r}\n" if np.iscomplexobj(values) else "{!r}\n")
        with atomic_write(path) as file:
            file.write(f"{header}\n".encode())
            for first in range(0, self.shots, _SHOTS_AT_A_TIME):
                chunk = values[first : first + _SHOTS_AT_A_TIME].tolist()
                file.write("".join(map(row.format, chunk)).encode())

    def __len__(self) -> int:
        return self.shots

    def __repr__(self) -> str:
        of = f" of {self.state.label}" if self.state else ""
        on = f" on {self.backend}" if self.backend else ""
        kind = self.protocol.kind.replace("_", " ")
        return printable(f"<Record: {kind}{of}{on}, {self.shots:,} shots of {self.rounds} rounds>")
