"""A sweep's table of results, and its folder: the index, the points, and whose they are."""

from __future__ import annotations

import json
import os
import re
from collections.abc import Iterable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Any, TypeAlias

from .._support.console import printable
from .._support.display import data_frame
from .._support.envelope import Format, Json, checked
from .._support.files import PathLike, atomic_write, check_writable, check_writable_folder, try_lock
from .._support.text import parse_json, write_csv
from ..model.checks import warn

if TYPE_CHECKING:
    import pandas

Row: TypeAlias = dict[str, Any]
"""A point's cells by column. Each column has a type of its own."""

NOTES = ("warnings", "error")
INDEX = "sweep.json"
TABLE = "table.csv"
_POINTS = "points"
_LOCK = ".lock"
_MAX_INDEX_BYTES = 500_000_000
_NOT_RUN = "not run yet"
_EVERY_POINTS_COLUMNS = (
    "seed",
    "rounds",
    "duration",
    "efficiency",
    "max_excitation",
    "photons_left",
    "ks",
)
_SWEEP = Format(
    "qubitdyne-sweep",
    "sweep",
    2,
    added={2: {"source": None, "subjects": ()}},
    remedy=f"remove it and {TABLE}, and run the sweep again, which keeps the finished points",
)


@dataclass(frozen=True, eq=False, repr=False)
class Sweep:
    """A sweep's results. Get one from `sweep` or `load_sweep`.

    Attributes:
        rows: One for each point and repeat: the swept settings, "repeat", what was measured,
            "warnings", and "error", which is empty for a point that is done.
        axes: The names of the swept settings.

    Example:
        >>> experiment = qd.Experiment(state="fock:1", sweep={"shots": [10, 20]})
        >>> result = qd.sweep(experiment, "shots", progress=False)
        >>> result.axes, result.rows[1]["shots"], result.rows[1]["rounds"]
        (('shots',), 20, 200)
    """

    rows: list[Row]
    axes: tuple[str, ...]

    @property
    def columns(self) -> list[str]:
        """The table's headings: the settings, the results, and last "warnings" and "error"."""
        names = dict.fromkeys(name for row in self.rows for name in row)
        notes = [name for name in NOTES if name in names]
        return [name for name in names if name not in NOTES] + notes

    @property
    def failures(self) -> list[Row]:
        """The rows that have no result."""
        return [row for row in self.rows if row["error"]]

    def to_csv(self, path: PathLike) -> None:
        """Write the table in UTF-8, a line for each row under the headings of `columns`.

        Example:
            >>> result = qd.sweep(qd.Experiment(state="fock:1"), "one", progress=False)
            >>> result.to_csv("one.csv")
        """
        columns = self.columns
        write_csv(path, columns, ([row.get(name) for name in columns] for row in self.rows))

    def to_dataframe(self) -> pandas.DataFrame:
        """The table for pandas, which must be installed.

        Returns:
            A frame of shape (rows, columns).

        Example:
            >>> result = qd.sweep(qd.Experiment(state="fock:1"), "one", progress=False)
            >>> result.to_dataframe()["rounds"].tolist()
            [200]
        """
        return data_frame(self.rows)[self.columns]

    def __repr__(self) -> str:
        missing = f", {len(self.failures):,} without a result" if self.failures else ""
        over = f" over {', '.join(self.axes)}" if self.axes else ""
        return printable(f"<Sweep{over}: {len(self.rows):,} points{missing}>")


@dataclass(frozen=True)
class SweepIndex:
    """Which sweep a folder's table is of.

    Attributes:
        axes: The names of the swept settings.
        points: Each row's key, and its labels: the swept values and the repeat.
        source: The experiment's file, if it had one.
        subjects: What is measured: each state with its kind of protocol. `None` in version 1,
            which has no `source` either.
    """

    axes: tuple[str, ...]
    points: list[tuple[str, Row]]
    source: Path | None
    subjects: frozenset[str] | None

    @property
    def point_keys(self) -> set[str]:
        return {key for key, _ in self.points}

    def continues(self, earlier: SweepIndex) -> bool:
        """Whether this is the earlier sweep again, perhaps after an edit, and not another one."""
        if earlier.point_keys <= self.point_keys:
            return True
        if self.source and earlier.source and self.source.exists() and earlier.source.exists():
            return self.source.samefile(earlier.source)
        # With no two files to compare, an edit is what keeps a point, or the subject and an axis.
        if earlier.point_keys & self.point_keys:
            return True
        keeps_subject = earlier.subjects is None or bool(
            earlier.subjects & (self.subjects or set())
        )
        keeps_axis = not earlier.axes or not set(earlier.axes).isdisjoint(self.axes)
        return keeps_subject and keeps_axis

    @property
    def description(self) -> str:
        of = f" of {self.source}" if self.source else ""
        subjects = ", ".join(sorted(self.subjects or ())[:3])
        axes = ", ".join(self.axes) or "repeats"
        return f"the sweep{of} over {axes}" + (f" ({subjects})" if subjects else "")


class SweepFolder:
    """Where a sweep keeps its index, its table and a file for each point."""

    def __init__(self, path: PathLike) -> None:
        self.path = Path(path).expanduser()

    def check_place(self) -> None:
        """Refuse a place that cannot be written, or whose files are not a sweep's."""
        for folder in (self.path, self.path / _POINTS):
            check_writable_folder(folder)
        check_writable(self.path / TABLE)
        if (self.path / TABLE).exists() and not (self.path / INDEX).exists():
            raise FileExistsError(f"{self.path / TABLE} is not a sweep's; choose another folder")

    def check_owner(self, index: SweepIndex, overwrite: bool) -> None:
        """Refuse a folder that holds the results of another sweep than this one."""
        if not (self.path / INDEX).exists():
            return
        earlier = self._read_index()
        if overwrite or index.continues(earlier) or not any(map(self.is_done, earlier.point_keys)):
            return
        if earlier.subjects is None:  # version 1 does not say whose it is, so it may be an edit
            warn(f"{self.path} held {earlier.description}, whose table this one replaces")
            return
        raise FileExistsError(
            f"{self.path} holds {earlier.description}, and this is another; choose another "
            "folder, or give overwrite=True to replace that table"
        )

    @contextmanager
    def held(self) -> Iterator[None]:
        """Keep every other sweep out of the folder meanwhile."""
        self.path.mkdir(parents=True, exist_ok=True)
        with (self.path / _LOCK).open("ab") as file:
            ours = try_lock(file)
            if ours is False:
                raise BlockingIOError(
                    f"another sweep is running in {self.path}; wait for it, or choose another "
                    "folder"
                )
            if ours is None:
                warn(f"{self.path} is on a disk without locks; run one sweep at a time in it")
            yield

    def begin(self, index: SweepIndex) -> None:
        """Note which points the table is of. Others that the folder holds are kept for later."""
        (self.path / TABLE).unlink(missing_ok=True)  # it is of the points before the edit
        content = {
            "source": index.source and self._relative(index.source),
            "subjects": sorted(index.subjects or ()),
            "axes": index.axes,
            "points": [{"key": key, "labels": labels} for key, labels in index.points],
        }
        _write_json(self.path / INDEX, _SWEEP.stamped(content))

    def store(self, key: str, content: Mapping[str, object]) -> None:
        _write_json(self._file_of(key), {"key": key, **content})

    def is_done(self, key: str) -> bool:
        return "values" in self._stored(key)

    def read(self, index: SweepIndex | None = None) -> Sweep:
        """The table of these points; by default, of those that the folder's index lists."""
        index = index or self._read_index()
        return Sweep([self._row(key, labels) for key, labels in index.points], index.axes)

    def _row(self, key: str, labels: Row) -> Row:
        stored = self._stored(key)
        cells = {name: _as_cell(value) for name, value in labels.items()}
        measured = {name: v for name, v in stored.get("values", {}).items() if name not in cells}
        error = "" if "values" in stored else stored.get("error") or _NOT_RUN
        notes = {"warnings": " | ".join(stored.get("warnings", ())), "error": error}
        return cells | measured | notes

    def _file_of(self, key: str) -> Path:
        return self.path / _POINTS / f"{key}.json"

    def _stored(self, key: str) -> Json:
        """The point's file; nothing if it is missing. A damaged one counts as a failure."""
        file = self._file_of(key)
        try:
            return _checked_point(parse_json(file.read_bytes(), "it"), key)
        except FileNotFoundError:
            return {}
        except ValueError as error:
            return {"error": f"{_POINTS}/{file.name} is damaged ({error}); run the sweep again"}

    def _relative(self, source: Path) -> str:
        """So that a project can be moved, or mounted elsewhere, together with its sweeps."""
        try:
            return Path(os.path.relpath(source, self.path.resolve())).as_posix()
        except ValueError:  # on another Windows drive
            return source.as_posix()

    def _read_index(self) -> SweepIndex:
        with _SWEEP.open_json(self.path / INDEX, _MAX_INDEX_BYTES) as stored:
            header = stored.header(_SweepHeader)
            for number, point in enumerate(header.points):
                if not re.fullmatch("[0-9a-f]+", point.key):  # it becomes a file's name
                    raise ValueError(f"points[{number}].key is no hash")
                _require((*header.axes, "repeat"), point.labels, f"points[{number}].labels")
            return SweepIndex(
                axes=header.axes,
                points=[(point.key, point.labels) for point in header.points],
                source=(self.path / header.source).resolve() if header.source else None,
                subjects=frozenset(header.subjects) if stored.version >= 2 else None,
            )


@dataclass(frozen=True)
class _ListedPoint:
    key: str
    labels: Json


@dataclass(frozen=True)
class _SweepHeader:
    source: str | None
    subjects: tuple[str, ...]
    axes: tuple[str, ...]
    points: list[_ListedPoint]


@dataclass(frozen=True)
class _FailedPoint:
    key: str
    error: str


@dataclass(frozen=True)
class _FinishedPoint:
    key: str
    values: dict[str, float | None]
    warnings: list[str]


def _checked_point(content: Any, key: str) -> Json:
    """A point's file has no format of its own: it is part of its folder's."""
    if isinstance(content, dict) and "error" in content:
        content = vars(checked(_FailedPoint, content))
    else:
        values = checked(_FinishedPoint, content).values
        is_joint = any(name.startswith("variance_") for name in values)
        _require(
            (*_EVERY_POINTS_COLUMNS, *(() if is_joint else ("mean", "variance"))), values, "values"
        )
    if content["key"] != key:
        raise ValueError("key is another point's")
    return content


def _require(names: Iterable[str], table: Mapping[str, object], place: str) -> None:
    for name in names:
        if name not in table:
            raise ValueError(f"{place}.{name} is missing")


def _as_cell(value: object) -> object:
    return json.dumps(value, default=str) if isinstance(value, list | tuple | dict) else value


def _write_json(path: Path, content: Mapping[str, object]) -> None:
    with atomic_write(path) as file:
        file.write(json.dumps(content, default=str).encode())


def load_sweep(folder: PathLike) -> Sweep:
    """Read what a sweep has stored so far, even while it runs.

    Returns:
        Its table. A point that is still to do has the error "not run yet".

    Example:
        >>> experiment = qd.Experiment(state="fock:1", sweep={"shots": [10, 20]})
        >>> result = qd.sweep(experiment, "shots", progress=False)
        >>> qd.load_sweep("shots")
        <Sweep over shots: 2 points>
    """
    return SweepFolder(folder).read()
