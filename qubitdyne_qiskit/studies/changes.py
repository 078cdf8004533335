"""Settings that take the place of others: a command's options, one cavity's own, or a sweep's."""

from __future__ import annotations

import dataclasses
import itertools
import math
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import TypeVar

import numpy as np

from .._support.text import check_nesting
from ..model.checks import check_choice, check_integer, shown
from ..protocols.aimed import Aimed
from ..protocols.interface import PROTOCOLS
from .notation import parse_device
from .settings import (
    KEYS,
    ProtocolTable,
    Settings,
    TomlTable,
    dotted,
    given,
    read_setting,
    unknown_key,
)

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
    ("aim.", "coupling"),
    ("aim.", "design"),
    ("aim.", "protocol.theta"),
    ("aim.", "protocol.angles"),
    ("aim.file", "aim"),
    ("design.", "aim"),
    ("coupling.angle", "aim"),
    ("coupling.rounds", "aim.rounds"),
    ("calibration", "noise"),
    ("calibration", "device"),
    ("calibration", "solver"),
    ("device", "calibration"),
)
MAX_POINTS = 200_000
_RANGE_KEYS = ("start", "stop", "count", "spacing")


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


def kind_of(settings: Settings) -> str:
    """The protocol's. An [aim] table makes the default one aimed."""
    is_aimed = settings.aim is not None and "kind" not in given(settings.protocol)
    return Aimed.kind if is_aimed else settings.protocol.kind


def settings_taken(kind: str) -> set[str]:
    """The keys of [protocol] that this kind has a use for; and "coupling", if it has one."""
    if kind == Aimed.kind:  # its fields come from [aim]
        return {"kind", "interaction", "reset"}
    names = {each.name for each in dataclasses.fields(PROTOCOLS[kind])}  # type: ignore[arg-type]
    return names | {"kind"} | ({"angles"} if "theta" in names else set())


def _outdated_by(settings: Settings, kind: object) -> list[tuple[str, None]]:
    """The removal of each setting that a new kind of protocol has no use for."""
    if kind is None:
        return []
    new_kind = check_choice("protocol.kind", kind, PROTOCOLS)
    if new_kind == kind_of(settings):
        return []
    taken = settings_taken(new_kind)
    keys = [f"protocol.{name}" for name in ProtocolTable.model_fields if name not in taken]
    if "coupling" not in taken:
        keys += ["coupling", "design"]
    if new_kind != Aimed.kind:
        keys += ["aim"]
    return [(key, None) for key in keys]


def _with_entry(settings: Settings, key: str, value: object, folder: Path) -> object:
    """One table with one entry changed. Only that entry is read, and warned of, again."""
    table, _, name = key.partition(".")
    old = getattr(settings, table)
    if table == "device" and isinstance(old, str):
        return parse_device(old, folder).to_dict() | {name: value}
    if table == "cavity":
        return _with_cavity_entry(old, name, value)
    if table in ("device", "sweep"):  # these have no fixed keys
        entries = (old or {}) | {name: value}
        return {each: entry for each, entry in entries.items() if entry is not None}
    if table in KEYS:  # a plain value, and no table
        raise ValueError(unknown_key(key, KEYS))
    if table == "aim" and old is value is None:  # an empty table would switch it on
        return None
    new = read_setting(table, {} if value is None else {name: value})
    assert isinstance(new, TomlTable)
    update = {name: getattr(new, name)} if key in KEYS else {}
    return (old or new).model_copy(update=update)


def _with_cavity_entry(old: Mapping[str, object], name: str, value: object) -> dict[str, object]:
    """A key such as "0.noise" also displaces the keys within it."""
    kept = {each: old[each] for each in old if not f"{each}.".startswith(f"{name}.")}
    return kept | ({} if value is None else Settings(cavity={name: value}).cavity)


def _whole(key: str, value: object) -> object:
    """A top-level setting's new value; its default for `None`."""
    return getattr(Settings(), key) if value is None else read_setting(key, value)


# An experiment's [sweep] table: which settings vary, and over which values.


@dataclass(frozen=True)
class Grid:
    """Each swept setting's values, by its dotted name, and how often each combination is run."""

    axes: dict[str, list[object]]
    repeats: int

    def combinations(self) -> Iterator[dict[str, object]]:
        """One value of each axis; the last axis varies fastest."""
        for values in itertools.product(*self.axes.values()):
            yield dict(zip(self.axes, values, strict=True))


def read_grid(table: Mapping[str, object]) -> Grid:
    """The grid that a [sweep] table describes, with the units taken off its values."""
    check_nesting(table, "sweep")
    entries = dict(dotted(table, lambda _, inner: inner.keys().isdisjoint(_RANGE_KEYS)))
    repeats = check_integer("sweep.repeats", entries.pop("repeats", 1), 1, MAX_POINTS)
    known = [key for key in KEYS if key not in ("sweep", "version", "cavity")]
    for key in entries:
        if key not in known and not key.startswith(("device.", "cavity.")):
            raise ValueError(f"in [sweep], {unknown_key(key, [*known, 'repeats'])}")
    axes = {key: _axis(key, entry) for key, entry in entries.items()}
    points = repeats * math.prod(map(len, axes.values()))
    if points > MAX_POINTS:
        raise ValueError(f"the sweep has {points:,} points, and the limit is {MAX_POINTS:,}")
    return Grid(axes, repeats)


def _axis(key: str, entry: object) -> list[object]:
    """The distinct values of a list or of a range."""
    listed = _range(key, entry) if isinstance(entry, Mapping) else entry
    if not isinstance(listed, list | tuple | range | np.ndarray) or not len(listed):
        raise ValueError(
            f"sweep.{key} must be a list of values, or a range such as "
            f"{{ start = 1, stop = 5, count = 9 }}, got {shown(listed)}"
        )
    values = [_read_value(key, each) for each in listed]
    return list({repr(value): value for value in values}.values())


def _range(key: str, entry: Mapping[str, object]) -> list[float]:
    if "step" in entry:
        raise ValueError(f"the range of sweep.{key} takes a count of points, and not a step")
    span = {check_choice(f"a key of sweep.{key}", k, _RANGE_KEYS): v for k, v in entry.items()}
    if missing := [name for name in ("start", "stop", "count") if name not in span]:
        raise ValueError(f"the range of sweep.{key} needs {missing[0]}")
    count = check_integer(f"sweep.{key}.count", span["count"], 2, MAX_POINTS)
    spacing = check_choice(f"sweep.{key}.spacing", span.get("spacing", "linear"), ("linear", "log"))
    start = _read_value(key, span["start"])
    stop = _read_value(key, span["stop"])
    if not (isinstance(start, int | float) and isinstance(stop, int | float)):
        raise ValueError(f"sweep.{key} is no number, so it needs a list and not a range")
    if spacing == "log" and start * stop <= 0:
        raise ValueError(f"a log range cannot reach or cross zero, as sweep.{key} does")
    spaced = np.geomspace if spacing == "log" else np.linspace
    steps = spaced(start, stop, count).tolist()
    # Rounding lets a range that is made finer meet the points that it had.
    return [round(step) if isinstance(start, int) else float(f"{step:.12g}") for step in steps]


def _read_value(key: str, value: object) -> object:
    """As the table shows it: a number with no unit, and a list of one as its entry."""
    plain = value.item() if isinstance(value, np.generic) else value
    if key.startswith("device."):
        from ..pulse.devices.presets import read_field  # most sweeps have no device

        field = read_field(key.removeprefix("device."), plain)
        # A lifetime with no end reads as None, which as a setting would mean the preset's own.
        return math.inf if field is None and plain is not None else field
    read = read_setting(key, plain)
    return read[0] if isinstance(read, tuple) and len(read) == 1 else read
