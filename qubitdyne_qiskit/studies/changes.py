"""Settings that take the place of others: a command's options, or one cavity's own."""

from __future__ import annotations

from collections.abc import Mapping
from pathlib import Path
from typing import TypeVar

from ..model.checks import check_choice
from ..protocols.interface import PROTOCOLS
from .notation import parse_device
from .setting_errors import unknown_key
from .settings import KEYS, ProtocolTable, Settings, Table, read_setting
from .setups import settings_taken

AnySettings = TypeVar("AnySettings", bound=Settings)

# A key that starts with the first displaces the second, which is another way of saying the same.
_RIVALS = (
    ("protocol.theta", "protocol.angles"),
    ("protocol.angles", "protocol.theta"),
    ("coupling.rounds", "coupling.photons_left"),
    ("coupling.photons_left", "coupling.rounds"),
    ("coupling.angles", "coupling"),
    ("coupling.", "coupling.angles"),
    ("coupling.", "design"),
    ("design.", "coupling"),
    ("calibration", "noise"),
    ("calibration", "device"),
    ("calibration", "solver"),
    ("device", "calibration"),
)


def overridden(
    settings: AnySettings, changes: Mapping[str, object], folder: Path = Path()
) -> AnySettings:
    """`changed`, without what the changes displace."""
    rivals = [rival for start, rival in _RIVALS if any(key.startswith(start) for key in changes)]
    return changed(changed(settings, dict.fromkeys(rivals), folder), changes, folder)


def changed(settings: AnySettings, changes: Mapping[str, object], folder: Path) -> AnySettings:
    """A copy with these values, by dotted name; `None` removes one."""
    outdated = _outdated_by(settings, changes.get("protocol.kind"))
    for key, value in [*outdated, *changes.items()]:
        table, _, name = key.partition(".")
        if table in Settings.model_fields:
            entry = _with_entry(settings, key, value, folder) if name else _whole(table, value)
            settings = settings.model_copy(update={table: entry})
        elif value is not None:
            raise ValueError(unknown_key(table, KEYS))
    return settings


def _outdated_by(settings: Settings, kind: object) -> list[tuple[str, None]]:
    """The removal of each setting that a new kind of protocol has no use for."""
    if kind is None:
        return []
    new_kind = check_choice("protocol.kind", kind, PROTOCOLS)
    if new_kind == settings.protocol.kind:
        return []
    taken = settings_taken(new_kind)
    keys = [f"protocol.{name}" for name in ProtocolTable.model_fields if name not in taken]
    if "coupling" not in taken:
        keys += ["coupling", "design"]
    return [(key, None) for key in keys]


def _with_entry(settings: Settings, key: str, value: object, folder: Path) -> object:
    """One table with one entry changed. Only that entry is read, and warned of, again."""
    table, _, name = key.partition(".")
    old = getattr(settings, table)
    if table == "device" and isinstance(old, str):
        return parse_device(old, folder).to_dict() | {name: value}
    if table == "cavity":
        kept = {each: old[each] for each in old if not f"{each}.".startswith(f"{name}.")}
        return kept | ({} if value is None else Settings(cavity={name: value}).cavity)
    if table in ("device", "sweep"):  # these have no fixed keys
        entries = (old or {}) | {name: value}
        return {each: entry for each, entry in entries.items() if entry is not None}
    if table in KEYS:  # a plain value, and no table
        raise ValueError(unknown_key(key, KEYS))
    new = read_setting(table, {} if value is None else {name: value})
    assert isinstance(new, Table)
    update = {name: getattr(new, name)} if key in KEYS else {}
    return (old or new).model_copy(update=update)


def _whole(key: str, value: object) -> object:
    """A top-level setting's new value; its default for `None`."""
    return getattr(Settings(), key) if value is None else read_setting(key, value)
