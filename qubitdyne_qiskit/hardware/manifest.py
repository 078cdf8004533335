"""An export's manifest: everything needed to turn the bits that come back into records.

In memory one cavity is a list of one. On disk one cavity and several have a format each, which
docs/formats.md describes.
"""

from __future__ import annotations

import dataclasses
import json
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from pathlib import Path
from typing import Any, Literal, TypeVar

import numpy as np

from .._support.envelope import Format, Json, Stored, checked, naming
from .._support.text import read_text
from .._version import __version__
from ..model.checks import as_list
from ..model.joint_states import JointState, check_joint_size
from ..model.round_models import NoiseEstimate, RoundModel
from ..model.states import State
from ..protocols.interface import Protocol
from ..protocols.joint import Joint
from ..pulse.device import Device
from ..readers.settings import Expected
from ..records.joint_record import JointRecord, split_record
from ..records.record import Record
from ..records.roles import role_metadata
from ..records.storage import (
    noise_from_json,
    noise_to_json,
    state_from_stored,
    state_to_stored,
    stored_state,
    whole_noise,
    whole_protocol,
)

MANIFEST = "manifest.json"
_EXPORT = Format(
    "qubitdyne-export",
    "manifest",
    3,
    added={2: {"controller": None}, 3: {"probes": (), "herald": False, "doubts": ()}},
    lowest_written=2,
    editions={3: 3},
    remedy="export again",
)
_JOINT_EXPORT = Format(
    "qubitdyne-joint-export",
    "manifest",
    2,
    added={2: {"doubts": ()}},
    lowest_written=1,
    editions={2: 3},
    remedy="export again",
)
_EDITION = 2  # of the fields of a noise and a protocol, in all but one cavity's version 1
_MAX_BYTES = 200_000_000

Read = TypeVar("Read")


@dataclass(frozen=True)
class Setting:
    """One circuit of an export, or one pass through a controller's loop over settings.

    Attributes:
        name: "setting-K".
        protocol: As it is played.
        state: What the cavities hold at the start, if that is known.
        noises: What is expected of the machine, for each cavity; `None` if nothing is.
        notes: File names, durations, the filter's offset. No record depends on them.
    """

    name: str
    protocol: Protocol | Joint
    state: State | JointState | None
    noises: tuple[RoundModel, ...] | None
    notes: Mapping[str, object] = field(default_factory=dict)

    @property
    def cavities(self) -> list[tuple[Protocol, RoundModel | None]]:
        """Each cavity's protocol and noise."""
        protocols = self.protocol.per_cavity
        return list(zip(protocols, self.noises or [None] * len(protocols), strict=True))


@dataclass(frozen=True)
class ControllerOutput:
    """What a controller's program sends back.

    Attributes:
        name: "qua" or "laboneq".
        herald: Whether the qubit is read once before each shot's first round.
        iq: Whether each readout's I and Q are saved.
        threshold: The controller takes I above this for bit 1.
    """

    name: str
    herald: bool
    iq: bool
    threshold: float | None


@dataclass(frozen=True)
class Manifest:
    """The content of `manifest.json`.

    Attributes:
        settings: In the order in which they are numbered, and played. `Joint`s share one state and
            their noises.
        target: What the circuits were compiled for, or the controller.
        shots: How many are asked for at each setting.
        cutoffs: Each cavity's Fock levels; a controller's program has none unless given a state.
        filter: The name of the filter in the weights' files, or "custom".
        vacuum_variance: The scale of those weights.
        prepared: Whether the programs prepare the state.
        controller: For a controller's program.
        doubts: Those of the calibrations that the noises are from. Every record gets them.
        probes: The numbers of the settings that are a calibration's, if others are a measurement.
        herald: Whether the circuits have one. A controller's output says so for itself.
    """

    settings: tuple[Setting, ...]
    target: str | None
    shots: int
    cutoffs: tuple[int, ...] | None
    filter: str = "mode_matched"
    vacuum_variance: float = 0.5
    prepared: bool = True
    controller: ControllerOutput | None = None
    doubts: tuple[str, ...] = ()
    probes: tuple[int, ...] = ()
    herald: bool = False

    @property
    def is_joint(self) -> bool:
        """Whether its protocols are `Joint`s, whose files and records are of their own kind."""
        return isinstance(self.settings[0].protocol, Joint)

    def expected(self) -> list[Expected]:
        """What each setting's shots are like. Only a lone cavity's θ can name a setting."""
        found = []
        for setting in self.settings:
            first, *others = setting.protocol.per_cavity
            theta = first.theta if first.has_phase and not others else None
            found.append(Expected(setting.protocol.rounds, setting.protocol.kind, theta))
        return found

    def record(self, index: int, packed: np.ndarray, **fields: Any) -> Record | JointRecord:
        """The record of a setting's packed bits; `fields` are those of `Record`."""
        setting = self.settings[index]
        fields["doubts"] = (*self.doubts, *fields.get("doubts", ()))
        if self.probes:
            fields["metadata"] = fields.get("metadata", {}) | role_metadata(index in self.probes)
        state: Any = setting.state  # it is of the protocol's kind
        if isinstance(joint := setting.protocol, Joint):
            record = split_record(packed, joint, state, setting.noises, self.cutoffs, **fields)
            return replace(record, metadata=fields["metadata"])
        ((protocol, noise),) = setting.cavities
        (cutoff,) = self.cutoffs or (None,)
        return Record(packed, protocol, state=state, noise=noise, cutoff=cutoff, **fields)

    def to_bytes(self) -> bytes:
        """The file's content."""
        form, fields = (_JOINT_EXPORT, _joint_fields) if self.is_joint else (_EXPORT, _fields)
        header = {"written_by": f"qubitdyne-qiskit {__version__}", **fields(self)}
        header["doubts"] = self.doubts
        return json.dumps(form.stamped(header), indent=1).encode()


def doubts_of(noise: object) -> tuple[str, ...]:
    """Those of the calibrations among one noise or a list, of which a manifest keeps the values."""
    estimates = [each for each in as_list(noise) if isinstance(each, NoiseEstimate)]
    doubts = dict.fromkeys(doubt for each in estimates for doubt in each.doubts)
    return tuple(f"the export's noise is from a calibration in doubt: {each}" for each in doubts)


def setting_names(count: int) -> list[str]:
    """The names "setting-K", padded with zeros so that they sort in order."""
    digits = len(str(count - 1))
    return [f"setting-{number:0{digits}}" for number in range(count)]


def read_manifest(path: Path) -> Manifest:
    """Read a manifest of any version, given its path or its folder's."""
    path = path / MANIFEST if path.is_dir() else path
    try:
        content = json.loads(read_text(path, _MAX_BYTES))
    except (ValueError, RecursionError):  # no text, or no JSON
        content = None
    for form, read in ((_EXPORT, _read), (_JOINT_EXPORT, _read_joint)):
        if isinstance(content, dict) and content.get("format") == form.name:
            with form.opened(content, path) as stored:
                return read(stored)
    raise ValueError(
        f"{path} is not an export's manifest, or is damaged; name the exported folder first"
    )


# What the two formats share


@dataclass(frozen=True)
class _ManifestHeader:
    target: str | None
    shots: int
    filter: str
    vacuum_variance: float
    prepared: bool
    settings: list[Json]
    doubts: tuple[str, ...]

    def manifest(
        self,
        read_setting: Callable[[Json], Setting],
        cutoffs: tuple[int, ...] | None,
        controller: ControllerOutput | None = None,
    ) -> Manifest:
        if not self.settings:
            raise ValueError("settings is empty")
        return Manifest(
            _each("settings", self.settings, read_setting),
            self.target,
            self.shots,
            cutoffs,
            self.filter,
            self.vacuum_variance,
            self.prepared,
            controller,
            self.doubts,
        )


@dataclass(frozen=True)
class _SettingEntry:
    name: str
    protocol: Json


def _each(name: str, entries: Sequence[Json], read: Callable[[Json], Read]) -> tuple[Read, ...]:
    found = []
    for number, entry in enumerate(entries):
        with naming(f"{name}[{number}]"):
            found.append(read(entry))
    return tuple(found)


def _entry_of(setting: Setting) -> Json:
    return {"name": setting.name, **setting.notes, "protocol": setting.protocol.to_dict()}


def _notes_in(entry: Json) -> Json:
    read_apart = ("name", "protocol", "state", "noise", "device")
    return {key: value for key, value in entry.items() if key not in read_apart}


def _parts_of(array: np.ndarray) -> Json:
    return {"real": array.real.tolist(), "imag": array.imag.tolist()}


def _complex(real: Sequence[object], imag: Sequence[object]) -> np.ndarray:
    if np.shape(real) != np.shape(imag):  # type: ignore[arg-type]
        raise ValueError("real and imag differ in shape")
    return np.array(real) + 1j * np.array(imag)


# One cavity's format. A setting lists its state or its noise only if that is not the first's.


@dataclass(frozen=True)
class _StoredFactor:
    label: str
    real: list[list[float]]
    imag: list[list[float]]


@dataclass(frozen=True)
class _NoiseEntry:
    noise: Json | None
    device: Json | None


@dataclass(frozen=True)
class _CavityManifestHeader(_ManifestHeader):
    controller: ControllerOutput | None
    cutoff: int | None
    state: Json | None
    probes: tuple[int, ...]
    herald: bool


def _fields(manifest: Manifest) -> Json:
    def own_fields(setting: Setting) -> tuple[Json, Json]:
        ((_, noise),) = setting.cavities
        state = setting.state and {"label": setting.state.label, **_parts_of(setting.state.factor)}
        return noise_to_json(noise), {"state": state}

    shared_noise, shared_state = shared = own_fields(manifest.settings[0])
    entries = [_entry_of(setting) for setting in manifest.settings]
    for entry, setting in zip(entries, manifest.settings, strict=True):
        for own, usual in zip(own_fields(setting), shared, strict=True):
            entry |= {} if own == usual else own
    return {
        "target": manifest.target,
        "controller": manifest.controller and dataclasses.asdict(manifest.controller),
        "shots": manifest.shots,
        "cutoff": manifest.cutoffs and manifest.cutoffs[0],
        "filter": manifest.filter,
        "vacuum_variance": manifest.vacuum_variance,
        "prepared": manifest.prepared,
        **shared_noise,
        **shared_state,
        "settings": entries,
        "probes": manifest.probes,
        "herald": manifest.herald,
    }


def _read(stored: Stored) -> Manifest:
    header = stored.header(_CavityManifestHeader)
    shared_state = _read_state(header.state)
    edition = min(stored.version, _EDITION)

    def read_noises(fields: Json) -> tuple[RoundModel] | None:
        noise = noise_from_json(vars(checked(_NoiseEntry, fields)), Device.from_dict, edition)
        return None if noise is None else (noise,)

    shared_noises = read_noises(stored.content)

    def read_setting(entry: Json) -> Setting:
        named = checked(_SettingEntry, entry)
        protocol = whole_protocol(named.protocol, edition)
        state = _read_state(entry["state"]) if "state" in entry else shared_state
        noises = read_noises(entry) if entry.keys() & {"noise", "device"} else shared_noises
        return Setting(named.name, protocol, state, noises, _notes_in(entry))

    cutoffs = None if header.cutoff is None else (header.cutoff,)
    manifest = header.manifest(read_setting, cutoffs, header.controller)
    if not {*header.probes} < {*range(len(header.settings))}:
        raise ValueError("probes must number some of the settings, and not all")
    return replace(manifest, probes=header.probes, herald=header.herald)


def _read_state(fields: Json | None) -> State | None:
    if fields is None:
        return None
    with naming("state"):
        state = checked(_StoredFactor, fields)
        return stored_state(_complex(state.real, state.imag), state.label, "real + i imag")


# The format of several. Of each array it has the nonzero entries, since few of a joint state's are.


@dataclass(frozen=True)
class _SparseArray:
    shape: list[int]
    places: list[int]
    real: list[float]
    imag: list[float]


@dataclass(frozen=True)
class _SparseState:
    label: str
    inputs: list[str] | None
    arrays: dict[str, _SparseArray]


@dataclass(frozen=True)
class _StoredJoint:
    kind: Literal["joint"]
    protocols: list[Json]
    shared_ancilla: bool


@dataclass(frozen=True)
class _JointManifestHeader(_ManifestHeader):
    cutoffs: tuple[int, ...]
    noises: list[Json] | None
    state: _SparseState | None


def _joint_fields(manifest: Manifest) -> Json:
    first = manifest.settings[0]
    return {
        "target": manifest.target,
        "shots": manifest.shots,
        "cutoffs": manifest.cutoffs,
        "filter": manifest.filter,
        "vacuum_variance": manifest.vacuum_variance,
        "prepared": manifest.prepared,
        "noises": first.noises and [noise.to_dict() for noise in first.noises],
        "settings": [_entry_of(setting) for setting in manifest.settings],
        "state": _sparse_fields(first.state) if isinstance(first.state, JointState) else None,
    }


def _sparse_fields(state: JointState) -> Json:
    described, arrays = state_to_stored(state)
    listed = {}
    for name, array in arrays.items():
        places = np.flatnonzero(array)
        entries = _parts_of(array.ravel()[places])
        listed[name] = {"shape": array.shape, "places": places.tolist(), **entries}
    return described | {"arrays": listed}


def _read_joint(stored: Stored) -> Manifest:
    header = stored.header(_JointManifestHeader)
    with naming("state"):
        state = None if header.state is None else _read_sparse(header.state)
    noises = None
    if header.noises is not None:
        noises = _each("noises", header.noises, partial(whole_noise, edition=_EDITION))
    for name, listed in (("noises", noises), ("state", state)):
        if listed is not None and len(listed) != len(header.cutoffs):
            raise ValueError(f"{name} and cutoffs are not of the same cavities")

    def read_setting(entry: Json) -> Setting:
        named = checked(_SettingEntry, entry)
        with naming("protocol"):
            fields = checked(_StoredJoint, named.protocol)
            read = partial(whole_protocol, edition=_EDITION)
            protocols = _each("protocols", fields.protocols, read)
            joint = Joint(protocols, shared_ancilla=fields.shared_ancilla)
        if len(joint.protocols) != len(header.cutoffs):
            raise ValueError("its protocols and the cutoffs are not of the same cavities")
        return Setting(named.name, joint, state, noises, _notes_in(entry))

    return header.manifest(read_setting, header.cutoffs)


def _read_sparse(state: _SparseState) -> JointState:
    arrays = {}
    for name, sparse in state.arrays.items():
        with naming(f"arrays.{name}"):
            *levels, rank = sparse.shape
            check_joint_size(levels, rank, "its shape")
            if len(sparse.places) != len(sparse.real):
                raise ValueError("places and real differ in length")
            arrays[name] = np.zeros(sparse.shape, complex)
            arrays[name].flat[sparse.places] = _complex(sparse.real, sparse.imag)
    return state_from_stored(vars(state), arrays)
