"""Readable errors for tables of settings: each wrong key by name, with the likely right one."""

from __future__ import annotations

import difflib
from typing import TYPE_CHECKING, get_args

from pydantic import BaseModel, ValidationError

from ..model.checks import shown

if TYPE_CHECKING:
    from pydantic_core import ErrorDetails

_MOST_NAMED = 5


def explained(table: type[BaseModel], error: ValidationError) -> str:
    """What pydantic found wrong with `table`, on one line."""
    return "; ".join(_explain(table, each) for each in error.errors()[:_MOST_NAMED])


def known_keys(table: type[BaseModel], prefix: str = "") -> list[str]:
    """Every setting's dotted name."""
    keys = []
    for name, field in table.model_fields.items():
        types = get_args(field.annotation) or (field.annotation,)
        inner = [each for each in types if hasattr(each, "model_fields")]
        keys += known_keys(inner[0], f"{prefix}{name}.") if inner else [prefix + name]
    return keys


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


def _explain(table: type[BaseModel], error: ErrorDetails) -> str:
    path = [part for part in error["loc"] if isinstance(part, str)]
    key = ".".join(path)
    match error["type"]:
        case "extra_forbidden":
            return unknown_key(key, known_keys(table))
        case "value_error":  # our own message, which starts with the key's last part
            return "".join(f"{outer}." for outer in path[:-1]) + str(error["ctx"]["error"])
        case "model_type":
            return f"{key} must be a table, [{key}], got {shown(error['input'])}"
    return f"{key}: {error['msg'].lower()}, got {shown(error['input'])}"
