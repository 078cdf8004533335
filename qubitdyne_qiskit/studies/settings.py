"""The tables of an experiment's description, and readable errors for them."""

from __future__ import annotations

import difflib
import math
from collections.abc import Callable, Iterable
from typing import Annotated, Any

from pydantic import BaseModel, BeforeValidator, ConfigDict, ValidationError, ValidationInfo

from ..model.checks import MAX_SHOTS, check_choice, check_integer, check_real, shown
from ..model.interactions import INTERACTIONS
from ..model.units import parse_angle, parse_frequency, parse_time
from ..protocols.interface import PROTOCOLS
from ..protocols.phase_rules import check_strategy
from ..protocols.weights import FILTERS

MAX_ANGLES = 1000


def _checked_by(check: Callable[[Any, Any], Any]) -> BeforeValidator:
    def validate(value: Any, info: ValidationInfo) -> Any:
        try:
            return check(value, info)
        except TypeError as error:  # pydantic adds the key's table to a ValueError only
            raise ValueError(str(error)) from None

    return BeforeValidator(validate)


def _quantity(parse: Callable[[str, str], float]) -> BeforeValidator:
    def read(value: Any, info: ValidationInfo) -> float:
        name = str(info.field_name)
        if value == math.inf and parse is parse_time:  # a lifetime with no decay
            return value
        return parse(name, value) if isinstance(value, str) else check_real(name, value)

    return _checked_by(read)


def choice(choices: Iterable[str]) -> BeforeValidator:
    return _checked_by(lambda value, info: check_choice(info.field_name, value, choices))


def whole(low: int, high: int = MAX_SHOTS) -> BeforeValidator:
    return _checked_by(lambda value, info: check_integer(info.field_name, value, low, high))


def _parse_number(name: str, text: str) -> float:
    try:
        return float(text.removesuffix("%")) / (100 if text.endswith("%") else 1)
    except ValueError:
        raise ValueError(f"{name} must be a number, got {shown(text)}") from None


def _as_list(value: Any) -> Any:
    if isinstance(value, str):
        return [part.strip() for part in value.split(",")]
    return list(value) if isinstance(value, Iterable) else [value]


Angle = Annotated[float, _quantity(parse_angle)]
Time = Annotated[float, _quantity(parse_time)]
Frequency = Annotated[float, _quantity(parse_frequency)]
Number = Annotated[float, _quantity(_parse_number)]
Count = Annotated[int, whole(1)]
Angles = Annotated[tuple[Angle, ...], BeforeValidator(_as_list)]
Numbers = Annotated[tuple[Number, ...], BeforeValidator(_as_list)]


class Table(BaseModel):
    model_config = ConfigDict(frozen=True, extra="forbid")


class ProtocolTable(Table):
    kind: Annotated[str, choice(PROTOCOLS)] = "homodyne"
    theta: Angles | None = None
    angles: Annotated[int, whole(1, MAX_ANGLES)] | None = None
    interaction: Annotated[str, choice(INTERACTIONS)] | None = None
    trotter_steps: Count = 1
    epsilon: Number | None = None
    strategy: Annotated[str, BeforeValidator(check_strategy)] | None = None
    rounds: Count | None = None


class CouplingTable(Table):
    angle: Angle | None = None
    step: Angle | None = None
    rounds: Count | None = None
    photons_left: Number | None = None
    angles: Angles | None = None


class NoiseTable(Table):
    round_time: Time | None = None
    cavity_t1: Time | None = None
    cavity_tphi: Time | None = None
    thermal_photons: Number | None = None
    kerr: Frequency | None = None
    qubit_t1: Time | None = None
    qubit_t2: Time | None = None
    qubit_time: Time | None = None
    readout_error: Numbers | None = None
    reset_error: Number | None = None


class DesignTable(Table):
    goal: Annotated[str, choice(("statistics", "tomography"))] = "statistics"
    max_photons: Number | None = None
    max_rounds: Count | None = None
    max_angle: Angle | None = None
    max_duration: Time | None = None


def _efficiency(value: Any) -> Any:
    if isinstance(value, str):
        return (
            check_choice("efficiency", value, ["auto"])
            if value.isalpha()
            else _parse_number("efficiency", value)
        )
    return check_real("efficiency", value, 0, 1)


class AnalysisTable(Table):
    filter: Annotated[str, choice((*FILTERS, "designed"))] = "mode_matched"
    vacuum_variance: Number = 0.5
    exact: bool = False
    tomography: bool = False
    detector: Annotated[str, choice(("exact", "ideal"))] = "exact"
    efficiency: Annotated[float | str, _checked_by(lambda value, _: _efficiency(value))] | None = (
        None
    )
    rank: Count | None = None
    cutoff: Annotated[int, whole(2)] | None = None


def explained(kind: type[Table], error: ValidationError) -> str:
    """Each wrong key by name."""
    return "; ".join(_explain(kind, each) for each in error.errors()[:5])


def known_keys(kind: type[Table], prefix: str = "") -> list[str]:
    """Every setting's dotted name."""
    keys = []
    for name, field in kind.model_fields.items():
        options = getattr(field.annotation, "__args__", (field.annotation,))
        inner = [t for t in options if isinstance(t, type) and issubclass(t, Table)]
        keys += known_keys(inner[0], f"{prefix}{name}.") if inner else [prefix + name]
    return keys


def unknown_key(key: str, known: list[str]) -> str:
    tables = {name.partition(".")[0] for name in known}
    misplaced = [name for name in known if name.rpartition(".")[2] == key.rpartition(".")[2]]
    if key in ("kind", "preset"):
        return f"{key} belongs in a table; a device's own file is given with --device"
    if misplaced and "." not in misplaced[0]:
        return f"{key} is not a setting; move {misplaced[0]} above the file's first [table]"
    nearest = misplaced or difflib.get_close_matches(key.lower(), [*known, *tables], 1, 0.0)
    return f"{key} is not a setting; did you mean {nearest[0]}?"


def _explain(kind: type[Table], error: Any) -> str:
    path = [part for part in error["loc"] if isinstance(part, str)]
    key = ".".join(path)
    if error["type"] == "extra_forbidden":
        return unknown_key(key, known_keys(kind))
    if error["type"] == "missing":
        return f"{key} must be given"
    if error["type"] == "value_error":
        return "".join(f"{table}." for table in path[:-1]) + str(error["ctx"]["error"])
    if error["type"] == "model_type":
        return f"{key} must be a table, [{key}], got {shown(error['input'])}"
    return f"{key}: {error['msg'].lower()}, got {shown(error['input'])}"
