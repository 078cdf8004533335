"""The keys of an experiment file, and how each is read. `setups.py` makes objects of them."""

from __future__ import annotations

import difflib
import math
import os
from collections.abc import Callable, Iterable, Iterator, Mapping
from typing import TYPE_CHECKING, Annotated, Any, get_args

import numpy as np
from pydantic import (
    BaseModel,
    BeforeValidator,
    ConfigDict,
    ValidationError,
    ValidationInfo,
    create_model,
)

from .._support.envelope import check_version
from .._support.messages import about, message_of
from .._support.text import check_nesting
from ..model.checks import (
    MAX_CUTOFF,
    MAX_SHOTS,
    as_list,
    check_choice,
    check_integer,
    check_real,
    shown,
)
from ..model.interactions import INTERACTIONS, RESETS
from ..model.parameters import Parameter, parse_angle, parse_number, parse_time
from ..model.round_models import Noise, NoiseEstimate
from ..protocols.interface import MAX_ANGLES, PROTOCOLS
from ..protocols.phase_rules import check_strategy
from ..protocols.weights import FILTERS

if TYPE_CHECKING:
    from pydantic_core import ErrorDetails

FILE_VERSION = 3
_MOST_NAMED = 5
_OF_A_CAVITY = ("protocol", "coupling", "design", "noise", "calibration", "cutoff")


def _checked_by(check: Callable[[str, object], object]) -> BeforeValidator:
    """Have pydantic call `check(key, value)`, and keep what it returns."""

    def validate(value: object, info: ValidationInfo) -> object:
        try:
            return check(str(info.field_name), value)
        except TypeError as error:  # pydantic adds the key's table to a ValueError only
            raise ValueError(message_of(error)) from None

    return BeforeValidator(validate)


def _choice(choices: Iterable[str]) -> BeforeValidator:
    return _checked_by(lambda name, value: check_choice(name, value, choices))


def _whole(low: int, high: int = MAX_SHOTS) -> BeforeValidator:
    return _checked_by(lambda name, value: check_integer(name, value, low, high))


def _quantity(parse: Callable[[str, str], float]) -> BeforeValidator:
    def read(name: str, value: object) -> float:
        if value == math.inf and parse is parse_time:  # no limit
            return math.inf
        return parse(name, value) if isinstance(value, str) else check_real(name, value)

    return _checked_by(read)


def _entries(value: object) -> list[object]:
    """Of a list, an array, or text with commas."""
    if isinstance(value, str):
        return [part.strip() for part in value.split(",")]
    return list(value) if isinstance(value, np.ndarray) else as_list(value)


def _as_text(value: object) -> object:
    return os.fspath(value) if isinstance(value, os.PathLike) else value


def _read_calibration(name: str, value: object) -> object:
    if isinstance(value, NoiseEstimate):
        raise ValueError(
            about(name, "must be a file's name; save the calibration, and give its path")
        )
    return _as_text(value)


def _read_efficiency(name: str, value: object) -> float | str:
    if not isinstance(value, str):
        return check_real(name, value, 0, 1)
    return check_choice(name, value, ["auto"]) if value.isalpha() else parse_number(name, value)


def _read_levels(name: str, value: object) -> tuple[int, ...]:
    listed = [int(str(each)) if str(each).isdecimal() else each for each in _entries(value)]
    return tuple(check_integer(name, each, 1, MAX_CUTOFF) for each in listed)


def _read_solver(name: str, value: object) -> str:
    from ..pulse.solvers.propagators import (
        SOLVERS,  # slow to import, and most experiments have no device
    )

    return check_choice(name, value, SOLVERS)


Angle = Annotated[float, _quantity(parse_angle)]
Angles = Annotated[tuple[Angle, ...], BeforeValidator(_entries)]
Time = Annotated[float, _quantity(parse_time)]
Number = Annotated[float, _quantity(parse_number)]
Count = Annotated[int, _whole(1)]
TextOrPath = Annotated[str, BeforeValidator(_as_text)]


class TomlTable(BaseModel):
    """A TOML table. `None` stands for a key that is left out."""

    model_config = ConfigDict(frozen=True, extra="forbid")


class ProtocolTable(TomlTable):
    """`kind` names a class, and the other keys are its fields; `angles` stands for `theta`."""

    kind: Annotated[str, _choice(PROTOCOLS)] = "homodyne"
    theta: Angles | None = None
    angles: Annotated[int, _whole(1, MAX_ANGLES)] | None = None
    interaction: Annotated[str, _choice(INTERACTIONS)] | None = None
    trotter_steps: Count = 1
    reset: Annotated[str, _choice(RESETS)] = "unconditional"
    epsilon: Number | None = None
    strategy: Annotated[str, BeforeValidator(check_strategy)] | None = None
    rounds: Count | None = None


class CouplingTable(TomlTable):
    angle: Angle | None = None
    step: Angle | None = None
    rounds: Count | None = None
    photons_left: Number | None = None
    angles: Angles | None = None


class DesignTable(TomlTable):
    """The arguments of `design`."""

    goal: Annotated[str, _choice(("statistics", "tomography"))] = "statistics"
    max_photons: Number | None = None
    max_rounds: Count | None = None
    max_angle: Angle | None = None
    max_duration: Time | None = None


class AimTable(TomlTable):
    """The arguments of `aim`, with the state as the default `target`; or a design's `file`."""

    file: TextOrPath | None = None
    target: TextOrPath | None = None
    rounds: Count | None = None
    feedback: bool | None = None
    fidelity: Number | None = None
    max_angle: Angle | None = None
    seed: Annotated[int, _whole(0, 2**63 - 1)] | None = None


class AnalysisTable(TomlTable):
    filter: Annotated[str, _choice((*FILTERS, "designed"))] = "mode_matched"
    vacuum_variance: Number = 0.5
    exact: bool = False
    tomography: bool = False
    detector: Annotated[str, _choice(("exact", "ideal"))] = "exact"
    efficiency: Annotated[float | str, _checked_by(_read_efficiency)] | None = None
    rank: Count | None = None
    cutoff: Annotated[int, _whole(2)] | None = None


def _noise_key(parameter: Parameter) -> tuple[object, None]:
    """The type and the default of a key of [noise], which its parameter reads and warns of."""
    takes_pair = parameter.quantity.takes_pair

    def read(name: str, given: Any) -> object:
        if takes_pair and np.asarray(given, object).shape == (1,):
            (given,) = given
        value = parameter.read(given)
        if value is None:  # a lifetime with no end, which must still replace a device's
            return math.inf
        return tuple(np.ravel(value).tolist()) if takes_pair else value

    return Annotated[float | tuple[float, ...], _checked_by(read)] | None, None


if TYPE_CHECKING:
    NoiseTable = TomlTable
else:
    NoiseTable = create_model(
        "NoiseTable",
        __base__=TomlTable,
        __module__=__name__,
        **{parameter.name: _noise_key(parameter) for parameter in Noise.parameters()},
    )


class JointTable(TomlTable):
    """For several cavities. `levels` are each one's, in a state that comes from a file."""

    interferometer: TextOrPath | None = None
    shared_ancilla: bool = False
    levels: Annotated[tuple[int, ...], _checked_by(_read_levels)] | None = None


def _read_cavities(name: str, tables: object) -> dict[str, object]:
    """The keys of [cavity.0], [cavity.1], ..., as "0.noise.cavity_t1", each one read."""
    if not isinstance(tables, Mapping):
        raise ValueError(f"{name} must be numbered tables, such as [cavity.0], got {shown(tables)}")
    check_nesting(tables, name)
    entries = {}
    # An empty table within a cavity's, such as its [design], is a value.
    outermost = set(map(str, tables))
    for key, value in dotted(tables, lambda key, inner: bool(inner) or key in outermost):
        number, _, setting = key.partition(".")
        if not (number.isascii() and number.isdigit()):
            raise ValueError(f"cavity.{key} needs the cavity's number, as in [cavity.0]")
        if setting.partition(".")[0] not in _OF_A_CAVITY:
            raise ValueError(f"cavity.{key} is not among a cavity's own {', '.join(_OF_A_CAVITY)}")
        try:
            entries[f"{int(number)}.{setting}"] = read_setting(setting, value)
        except ValueError as error:
            raise ValueError(f"cavity.{number}.{error}") from None
    return entries


def dotted(
    table: Mapping[str, object], is_table: Callable[[str, Mapping[str, object]], bool]
) -> Iterator[tuple[str, object]]:
    """Dotted names, whether TOML had them in quotes or made tables of them.

    A mapping is one value unless `is_table(key, mapping)`.
    """

    def entries(inner: Mapping[str, object], prefix: str) -> Iterator[tuple[str, object]]:
        for name, value in inner.items():
            key = f"{prefix}{name}"
            if isinstance(value, Mapping) and is_table(key, value):
                yield from entries(value, f"{key}.")
            else:
                yield key, value

    return entries(table, "")


class Settings(TomlTable):
    """A whole file. Each value is checked by itself; whether they go together is for a setup."""

    version: int = FILE_VERSION
    state: TextOrPath | None = None
    shots: Count = 1000
    seed: Annotated[int, _whole(0, 2**128 - 1)] | None = None
    cutoff: Annotated[int, _whole(2, MAX_CUTOFF)] | None = None
    backend: Annotated[str, _choice(("trajectory", "aer"))] = "trajectory"
    protocol: ProtocolTable = ProtocolTable()
    coupling: CouplingTable = CouplingTable()
    design: DesignTable | None = None
    aim: AimTable | None = None
    noise: NoiseTable = NoiseTable()
    calibration: Annotated[str, _checked_by(_read_calibration)] | None = None
    device: Annotated[str | dict[str, Any], BeforeValidator(_as_text)] | None = None
    solver: Annotated[str, _checked_by(_read_solver)] | None = None
    analysis: AnalysisTable = AnalysisTable()
    joint: JointTable = JointTable()
    cavity: Annotated[dict[str, Any], _checked_by(_read_cavities)] = {}
    sweep: dict[str, Any] = {}

    def __init__(self, /, **settings: object) -> None:
        # Later versions only added keys, so one reader serves all.
        version = settings.get("version", FILE_VERSION)
        check_version("the description", "experiment", version, FILE_VERSION)
        try:
            super().__init__(**settings)
        except ValidationError as error:
            raise ValueError(_explained(error)) from None


def known_keys(table: type[BaseModel], prefix: str = "") -> list[str]:
    """Every setting's dotted name."""
    keys = []
    for name, field in table.model_fields.items():
        types = get_args(field.annotation) or (field.annotation,)
        inner = [each for each in types if hasattr(each, "model_fields")]
        keys += known_keys(inner[0], f"{prefix}{name}.") if inner else [prefix + name]
    return keys


KEYS = known_keys(Settings)
"""Every setting's dotted name."""


def given(table: TomlTable) -> dict[str, Any]:
    """The keys that do not have their default, with plain values."""
    return table.model_dump(exclude_defaults=True)


def read_setting(key: str, value: object) -> object:
    """One setting's value, by dotted name, with its unit taken off and its type checked."""
    table, _, name = key.partition(".")
    if table == "cavity" and name:
        (entry,) = Settings(cavity={name: value}).cavity.values()
        return entry
    read = getattr(Settings(**{table: {name: value} if name else value}), table)
    return getattr(read, name) if name else read


# Errors: each wrong key by name, with the likely right one


def _explained(error: ValidationError) -> str:
    """What pydantic found wrong, on one line."""
    faults = [_explain(each) for each in error.errors()[:_MOST_NAMED]]
    return faults[0] if len(faults) == 1 else "; ".join(faults)


def unknown_key(key: str, known: list[str]) -> str:
    """The message for a key that is not among the `known` dotted names."""
    if key in ("kind", "preset"):
        return f"{key} belongs in a table; a device's own file is given with --device"
    misplaced = [name for name in known if name.rpartition(".")[2] == key.rpartition(".")[2]]
    if misplaced and "." not in misplaced[0]:
        return f"{key} is not a setting; move {misplaced[0]} above the file's first [table]"
    tables = {name.partition(".")[0] for name in known}
    nearest = misplaced or difflib.get_close_matches(key.lower(), [*known, *tables], 1, 0.0)
    return f"{key} is not a setting; did you mean {nearest[0]}?"


def _explain(error: ErrorDetails) -> str:
    path = [part for part in error["loc"] if isinstance(part, str)]
    key = ".".join(path)
    match error["type"]:
        case "extra_forbidden":
            return unknown_key(key, KEYS)
        case "value_error":  # our own message, which starts with the key's last part
            message = message_of(error["ctx"]["error"])
            return ".".join([*path[:-1], message]) if path[:-1] else message
        case "model_type":
            return f"{key} must be a table, [{key}], got {shown(error['input'])}"
    return f"{key}: {error['msg'].lower()}, got {shown(error['input'])}"
