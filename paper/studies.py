"""What the figures share: the experiment files, their results, and a way to draw them."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import NamedTuple

import numpy as np
from matplotlib import pyplot
from matplotlib.axes import Axes
from matplotlib.figure import Figure

import qubitdyne_qiskit as qd

SWAP = np.pi / 2
STATES = {"fock:2": "Fock 2", "cat:2": "cat, α = 2", "coherent:2": "coherent, α = 2"}
RANKS = {16: "full rank", 1: "rank 1"}


@dataclass
class Studies:
    folder: Path
    claims: list[str] = field(default_factory=list)

    def experiment(self, name: str, changes: Mapping[str, object] | None = None) -> qd.Experiment:
        file = Path(__file__).with_name(f"{name}.toml")
        return qd.Experiment.from_toml(file).replace(changes or {})

    def sweep(
        self, name: str, changes: Mapping[str, object] | None = None, suffix: str = ""
    ) -> qd.Sweep:
        result = qd.sweep(self.experiment(name, changes), self.folder / "sweeps" / (name + suffix))
        if result.failures:
            raise RuntimeError(f"{name}: {result.failures[0]['error']}")
        return result

    def claim(self, what: str, found: str) -> None:
        self.claims.append(f"{what}: {found}")
        print(f"  {self.claims[-1]}")


def panels(rows: int, columns: int) -> tuple[Figure, np.ndarray]:
    size = (4.2 * columns, 3.3 * rows)
    figure, axes = pyplot.subplots(rows, columns, figsize=size, layout="constrained")
    return figure, np.atleast_1d(axes)


def values(result: qd.Sweep, column: str, where: Mapping[str, object]) -> np.ndarray:
    rows = [row for row in result.rows if all(row[key] == v for key, v in where.items())]
    return np.array([1 - r["fidelity"] if column == "infidelity" else r[column] for r in rows])


class Curve(NamedTuple):
    """The swept values, and the mean and standard deviation over the repeats."""

    x: np.ndarray
    mean: np.ndarray
    spread: np.ndarray


def curve(result: qd.Sweep, x: str, y: str, where: Mapping[str, object]) -> Curve:
    """Column `y` against `x`, for the rows that have the values in `where`."""
    places = np.unique(values(result, x, where))
    groups = [values(result, y, {**where, x: place}) for place in places]
    return Curve(places, np.mean(groups, axis=1), np.std(groups, axis=1))


def band(ax: Axes, points: Curve, unit: float = 1.0, **style: str) -> None:
    x, mean, spread = points
    (line,) = ax.plot(x / unit, mean, marker="o", markersize=3, **style)
    ax.fill_between(
        x / unit, mean - spread, mean + spread, color=line.get_color(), alpha=0.2, linewidth=0
    )


def fidelities(result: qd.Sweep, where: Mapping[str, object]) -> str:
    means = {
        name: values(result, "fidelity", {**where, "analysis.rank": rank}).mean()
        for rank, name in RANKS.items()
    }
    return ", ".join(f"{mean:.3f} at {name}" for name, mean in means.items())
