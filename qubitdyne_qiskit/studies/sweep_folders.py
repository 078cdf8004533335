"""A sweep's folder, and the table that is read from it."""

from __future__ import annotations

import json
import re
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from .._support.csv_files import write_csv
from .._support.files import PathLike, atomic_write
from .._support.text import read_text
from .._support.versions import check_version

FORMAT, VERSION = "qubitdyne-sweep", 1
INDEX, TABLE = "sweep.json", "table.csv"
_MAX_INDEX_BYTES = 500_000_000
_NOT_RUN = "not run yet"


@dataclass(frozen=True, eq=False, repr=False)
class Sweep:
    """A sweep's results. Get one from `sweep` or `load_sweep`.

    Attributes:
        rows: One for each point and repeat: the swept settings, "repeat", what was measured,
            "warnings", and "error", which is empty for a point that is done.
        axes: The names of the swept settings.
    """

    rows: list[dict[str, Any]]
    axes: tuple[str, ...]

    @property
    def columns(self) -> list[str]:
        names = dict.fromkeys(name for row in self.rows for name in row)
        return sorted(names, key=lambda name: {"warnings": 1, "error": 2}.get(name, 0))

    @property
    def failures(self) -> list[dict[str, Any]]:
        """The rows that have no result."""
        return [row for row in self.rows if row["error"]]

    def to_csv(self, path: PathLike) -> None:
        columns = self.columns
        write_csv(path, columns, ([row.get(name) for name in columns] for row in self.rows))

    def to_dataframe(self) -> Any:
        try:
            import pandas
        except ImportError:
            raise ImportError("a DataFrame needs pandas: pip install pandas; or use rows") from None
        return pandas.DataFrame(self.rows, columns=self.columns)

    def __repr__(self) -> str:
        missing = f", {len(self.failures):,} without a result" if self.failures else ""
        over = f" over {', '.join(self.axes)}" if self.axes else ""
        return f"<Sweep{over}: {len(self.rows):,} points{missing}>"


class Folder:
    def __init__(self, path: PathLike) -> None:
        self.path = Path(path).expanduser()

    def check_is_ours(self) -> None:
        if self.path.exists() and not self.path.is_dir():
            raise NotADirectoryError(f"{self.path} is a file; name a folder for the sweep")
        if (self.path / INDEX).exists():
            self._index()
        elif (self.path / TABLE).exists():
            raise FileExistsError(f"{self.path / TABLE} is not a sweep's; choose another folder")

    def begin(self, axes: Iterable[str], points: Iterable[tuple[str, Mapping[str, Any]]]) -> None:
        """Note which points the table is of. Others that the folder holds are kept for later."""
        listed = [{"key": key, "labels": labels} for key, labels in points]
        (self.path / TABLE).unlink(missing_ok=True)  # it is of the points before the edit
        self._write(
            INDEX, {"format": FORMAT, "version": VERSION, "axes": list(axes), "points": listed}
        )

    def store(self, key: str, content: Mapping[str, Any]) -> None:
        self._write(f"points/{key}.json", {"key": key, **content})

    def stored(self, key: str) -> dict[str, Any]:
        """The point's file; nothing, if it is missing or damaged."""
        try:
            content = json.loads((self.path / "points" / f"{key}.json").read_bytes())
        except (FileNotFoundError, ValueError):
            return {}
        return content if isinstance(content, dict) and content.get("key") == key else {}

    def read(self) -> Sweep:
        index, rows = self._index(), []
        for point in index["points"]:
            stored = self.stored(point["key"])
            error = "" if "values" in stored else stored.get("error", _NOT_RUN)
            labels = {
                k: json.dumps(v) if isinstance(v, list | dict) else v
                for k, v in point["labels"].items()
            }
            notes = {"warnings": " | ".join(stored.get("warnings", ())), "error": error}
            rows.append(labels | stored.get("values", {}) | labels | notes)
        return Sweep(rows, tuple(index["axes"]))

    def _write(self, name: str, content: Mapping[str, Any]) -> None:
        with atomic_write(self.path / name) as file:
            file.write(json.dumps(content, default=str).encode())

    def _index(self) -> dict[str, Any]:
        path = self.path / INDEX
        try:
            index = json.loads(read_text(path, _MAX_INDEX_BYTES))
            ours = index["format"] == FORMAT
            if ours:
                check_version(path, "sweep", index["version"], VERSION)
            if ours and all(re.fullmatch("[0-9a-f]+", point["key"]) for point in index["points"]):
                return index
        except (json.JSONDecodeError, KeyError, TypeError):
            pass
        raise ValueError(
            f"{path} is not a sweep's index, or is damaged; remove it and {TABLE}, and run the "
            "sweep again, which keeps the finished points"
        )


def load_sweep(folder: PathLike) -> Sweep:
    """Read what a sweep has stored so far."""
    return Folder(folder).read()
