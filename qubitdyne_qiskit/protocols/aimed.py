"""Protocols that are aimed at one pure state, the design that they form, and its file.

Each round has its own angle φ, tilt t, quadrature θ and displacement β, as `Round` defines them.
These are listed by *node*. Without feedback, node k is round k. With it, the round that follows the
bits b_0 … b_{k−1} is node 2^k − 1 + Σ b_j 2^j, which is the order of `HistoryTree`.
"""

from __future__ import annotations

import hashlib
import json
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import KW_ONLY, dataclass, replace
from functools import cached_property
from pathlib import Path
from typing import Any, Self

import numpy as np

from .._support.console import printable
from .._support.envelope import Format, Json, later_key, naming
from .._support.files import PathLike
from ..model.checks import check_array, check_choice, check_integer, check_real, shown, warn
from ..model.interactions import INTERACTIONS, MAX_TROTTER_STEPS, RESETS, Round, TrotterSwap
from .histories import MAX_LISTED_HISTORY
from .interface import DISPLACED_HEADROOM, LOG_SCORE, Protocol

AIMED_DESIGN = Format("qubitdyne-aim", "aimed design", 1, remedy="copy it again, or aim anew")

MAX_MEMBERS = 1000
_NODE_FIELDS = ("angles", "tilts", "thetas", "displacements")
_COMPLEX_FIELDS = ("displacements", "target")
_NORM_TOLERANCE = 1e-6
_STEPS_OF_DENSITY = 40


@dataclass(frozen=True, repr=False)
class Aimed(Protocol):
    """One of the protocols that `aim` designs. A shot's value is the log of its score.

    Attributes:
        angles: φ at each node. There are `rounds` nodes, or 2^rounds − 1 with feedback.
        tilts: t at each node.
        thetas: θ at each node.
        displacements: β at each node.
        log_scores: log e_b for each string of bits b, at the index Σ b_j 2^j.
        target: The amplitudes of the ket that it is aimed at.
        fidelity: The fidelity F₀ that it is meant to certify.
        interaction: As for `Homodyne`.
        trotter_steps: As for `Homodyne`.
        reset: As for `Homodyne`.
        design: A label that the protocols of one design share. They are played with equal shots.
        member: Its place among them, from 0.
        members: How many they are.
    """

    kind = "aimed"
    measures = LOG_SCORE
    remedy_for_heating = "use smaller displacements"

    angles: tuple[float, ...]
    tilts: tuple[float, ...]
    thetas: tuple[float, ...]
    displacements: tuple[complex, ...]
    log_scores: tuple[float, ...]
    target: tuple[complex, ...]
    _: KW_ONLY
    fidelity: float = 0.95
    interaction: str = "partial_swap"
    trotter_steps: int = 1
    reset: str = "unconditional"
    design: str = ""
    member: int = 0
    members: int = 1

    def __post_init__(self) -> None:
        checked: dict[str, object] = {
            name: _numbers(name, getattr(self, name))
            for name in (*_NODE_FIELDS, "log_scores", "target")
        }
        members = check_integer("members", self.members, 1, MAX_MEMBERS)
        checked |= {
            "fidelity": check_real("fidelity", self.fidelity, 0, 1),
            "interaction": check_choice("interaction", self.interaction, INTERACTIONS),
            "trotter_steps": check_integer(
                "trotter_steps", self.trotter_steps, 1, MAX_TROTTER_STEPS
            ),
            "reset": check_choice("reset", self.reset, RESETS),
            "member": check_integer("member", self.member, 0, members - 1),
            "members": members,
        }
        for name, value in checked.items():
            object.__setattr__(self, name, value)
        if not isinstance(self.design, str):
            raise TypeError(f"design must be a label, got {shown(self.design)}")
        if self.trotter_steps != 1 and self.interaction != TrotterSwap.name:
            raise ValueError('trotter_steps needs interaction="conditional_displacement"')
        if abs((norm := np.linalg.norm(self.target)) - 1) > _NORM_TOLERANCE:
            raise ValueError(f"target must be a ket of norm 1, got norm {norm:.6g}")
        self._check_lengths()
        self.nodes  # noqa: B018 (a Round checks its own tilt and displacement)

    def _check_lengths(self) -> None:
        strings = len(self.log_scores)
        if strings != 2**self.rounds or not 1 <= self.rounds <= MAX_LISTED_HISTORY:
            raise ValueError(
                f"log_scores must have 2^rounds entries, for 1 to {MAX_LISTED_HISTORY} rounds, "
                f"got {strings}"
            )
        lengths = [len(getattr(self, name)) for name in _NODE_FIELDS]
        if set(lengths) not in ({self.rounds}, {strings - 1}):
            raise ValueError(
                f"{', '.join(_NODE_FIELDS)} must all have {self.rounds} entries, or with feedback "
                f"{strings - 1}, got {', '.join(map(str, lengths))}"
            )

    @property
    def rounds(self) -> int:  # type: ignore[override]
        return len(self.log_scores).bit_length() - 1

    @property
    def name(self) -> str:
        return "aimed measurement"

    @property
    def has_feedback(self) -> bool:
        """Whether its rounds depend on the bits so far."""
        return len(self.angles) > self.rounds

    @cached_property
    def nodes(self) -> tuple[Round, ...]:
        """The setting at each node."""
        kind = INTERACTIONS[self.interaction]
        controls = zip(self.angles, self.tilts, self.thetas, self.displacements, strict=True)
        return tuple(
            Round(
                kind(angle, steps=self.trotter_steps),
                theta,
                reset=self.reset,
                tilt=tilt,
                displacement=beta,
            )
            for angle, tilt, theta, beta in controls
        )

    def settings(self) -> list[Round] | None:
        return None if self.has_feedback else list(self.nodes)

    def setting(self, bits: Sequence[int]) -> Round:
        if not self.has_feedback:
            return self.nodes[len(bits)]
        return self.nodes[2 ** len(bits) - 1 + sum(int(bit) << j for j, bit in enumerate(bits))]

    def values(self, bits: np.ndarray) -> np.ndarray:
        return np.array(self.log_scores)[bits @ (1 << np.arange(self.rounds))]

    @property
    def resolution(self) -> float:
        return float(np.ptp(self.log_scores)) / _STEPS_OF_DENSITY or 1.0

    @property
    def headroom(self) -> int:
        return DISPLACED_HEADROOM

    @property
    def for_tomography(self) -> bool:
        return True

    def at_angles(self, count: int) -> list[Self]:
        raise ValueError(
            "an aimed protocol has no other angles: turned, it would be aimed at another state; "
            "for tomography add plain angles, as in [*protocols, *Homodyne(coupling).at_angles(5)]"
        )

    def to_dict(self) -> dict[str, Any]:
        """Its kind and its fields, with a complex number as a pair."""
        fields = super().to_dict()
        for name in _COMPLEX_FIELDS:  # marked, since no file before edition 3 held this protocol
            fields[later_key(name, 3)] = [[z.real, z.imag] for z in fields.pop(name)]
        return fields

    @classmethod
    def from_fields(cls, fields: Mapping[str, Any]) -> Self:
        read = dict(fields)
        for name in _COMPLEX_FIELDS:
            pairs = check_array(name, fields[name])
            if pairs.shape[1:] != (2,):
                raise ValueError(f"{name} must list pairs of a real and an imaginary part")
            read[name] = pairs @ [1, 1j]
        return cls(**read)

    def __repr__(self) -> str:
        return (
            f"Aimed({self.rounds} rounds, {'with' if self.has_feedback else 'no'} feedback, "
            f"fidelity {self.fidelity:g}, {self.member + 1} of {self.members})"
        )


def _numbers(name: str, given: object) -> tuple[complex, ...]:
    array = check_array(name, given, complex if name in _COMPLEX_FIELDS else float)
    if array.ndim != 1:
        raise ValueError(f"{name} must be a list of numbers, got shape {array.shape}")
    return tuple((array + 0).tolist())  # −0.0 becomes 0.0, so that equal protocols print alike


class AimedDesign(list[Aimed]):
    """The protocols that `aim` returns: a list, to be played with equal shots, that can be saved.

    It numbers the protocols that it is given, and labels them with a digest of them all.

    Attributes:
        shots: How many shots in all should certify the fidelity half the time, if that is known.
        noise: In words, the machine that it was aimed for.
        doubts: What spoke against its inputs.
    """

    def __init__(
        self,
        protocols: Iterable[Aimed],
        *,
        shots: float | None = None,
        noise: str = "",
        doubts: Iterable[str] = (),
    ) -> None:
        bare = [replace(each, design="", member=0, members=1) for each in protocols]
        if len({(each.target, each.fidelity) for each in bare}) != 1:
            raise ValueError("a design needs protocols with one target and one fidelity")
        content = json.dumps([each.to_dict() for each in bare], sort_keys=True)
        label = hashlib.sha256(content.encode()).hexdigest()[:16]
        super().__init__(
            replace(each, design=label, member=k, members=len(bare)) for k, each in enumerate(bare)
        )
        self.shots = shots
        self.noise = noise
        self.doubts = tuple(doubts)

    def save(self, path: PathLike) -> None:
        """Write it as JSON, which `load` opens."""
        if not all(isinstance(each, Aimed) for each in self) or self != AimedDesign(self):
            raise ValueError(
                "this list was changed since aim made it, and only a whole design can be saved; "
                "keep other protocols in a list of their own"
            )
        protocols = [each.to_dict() for each in self]
        fields = {"shots": self.shots, "noise": self.noise, "doubts": self.doubts}
        AIMED_DESIGN.write_json(path, fields | {"protocols": protocols})


def summary_of(design: AimedDesign) -> str:
    """A few lines on what it plays, and what it should gain."""
    first = design[0]
    angle = max(abs(each) for protocol in design for each in protocol.angles)
    beta = max(abs(each) for protocol in design for each in protocol.displacements)
    lines = [
        f"{len(design)} aimed protocols of {first.rounds} rounds, "
        f"{'with' if first.has_feedback else 'without'} feedback, to be played with equal shots",
        f"angles up to {angle:.3g}, displacements up to {beta:.3g}",
    ]
    if design.noise:
        lines.append(f"aimed for {design.noise}")
    if design.shots is not None:
        lines.append(
            f"{design.shots:,.0f} shots in all certify a fidelity of {first.fidelity:g} half the "
            "time, if the state is the target itself"
        )
    return printable("\n".join([*lines, *(f"in doubt: {each}" for each in design.doubts)]))


@dataclass(frozen=True)
class _Header:
    shots: float | None
    noise: str
    doubts: tuple[str, ...]
    protocols: list[Json]


def read_design(path: PathLike) -> AimedDesign:
    """From `AimedDesign.save`."""
    with AIMED_DESIGN.open_json(path) as stored:
        header = stored.header(_Header)
        protocols = []
        for k, fields in enumerate(header.protocols):
            with naming(f"protocols[{k}]"):
                protocols.append(Aimed.from_fields({n: fields[n] for n in fields if n != "kind"}))
        design = AimedDesign(
            protocols, shots=header.shots, noise=header.noise, doubts=header.doubts
        )
        if design != protocols:
            raise ValueError("its protocols are not those that were saved")
    for doubt in design.doubts:
        warn(f"the design in {Path(path).name} is in doubt: {doubt}")
    return design
