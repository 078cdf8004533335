"""A sweep's table of results."""

from __future__ import annotations

from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, TypeAlias

from .._support.console import printable
from .._support.csv_files import write_csv
from .._support.files import PathLike

if TYPE_CHECKING:
    import pandas

Row: TypeAlias = dict[str, Any]
"""A point's cells by column. Each column has a type of its own."""

NOTES = ("warnings", "error")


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
        try:
            import pandas
        except ImportError:
            raise ImportError("a DataFrame needs pandas: pip install pandas; or use rows") from None
        return pandas.DataFrame(self.rows, columns=self.columns)

    def __repr__(self) -> str:
        missing = f", {len(self.failures):,} without a result" if self.failures else ""
        over = f" over {', '.join(self.axes)}" if self.axes else ""
        return printable(f"<Sweep{over}: {len(self.rows):,} points{missing}>")
