"""`sweep`: finding what is missing, and computing it here or on a cluster."""

from __future__ import annotations

import os
from collections.abc import Sequence
from contextlib import closing
from typing import TYPE_CHECKING

from .._support.console import say
from .._support.files import PathLike
from .._support.progress import progress_bar
from ..model.checks import shown, warn
from .experiment import Experiment
from .sweep_clusters import Outcomes, on_cluster
from .sweep_costs import describe
from .sweep_folders import TABLE, Folder, Index
from .sweep_points import Point, evaluate, points_of
from .sweep_results import Sweep

if TYPE_CHECKING:
    from distributed import Client


def sweep(
    experiment: Experiment | PathLike,
    folder: PathLike,
    *,
    client: Client | str | None = None,
    progress: bool | None = None,
    overwrite: bool = False,
) -> Sweep:
    """Run every point of an experiment's sweep that `folder` does not yet hold.

    Each point is stored as it finishes, so a sweep that was stopped or edited goes on where it was.
    A point that fails is reported, and tried again next time. A folder is for one sweep: it is
    refused while another runs in it, or if it holds another experiment's results.

    Args:
        experiment: An `Experiment`, or its file.
        folder: Where the points are kept.
        client: A Dask `Client`, or its scheduler's address, to run on a cluster.
        progress: False hides the estimate of the cost and the bar.
        overwrite: Take the folder over from another experiment, whose table is replaced.

    Returns:
        A row for each point and repeat. The folder has the same as `table.csv`.

    Example:
        >>> experiment = qd.Experiment(state="fock:1", sweep={"noise.readout_error": [0, 0.01]})
        >>> result = qd.sweep(experiment, "readout", progress=False)
        >>> [round(row["efficiency"], 2) for row in result.rows]
        [0.99, 0.95]
    """
    experiment = _as_experiment(experiment)
    if not (client is None or isinstance(client, str) or hasattr(client, "submit")):
        raise TypeError(f"client must be a Dask Client or an address, got {shown(client)}")
    store = Folder(folder)
    store.check_place()
    points = points_of(experiment)
    index = _index_of(experiment, points)
    with store.held():
        store.check_owner(index, overwrite)
        missing = _missing(points, store)
        if progress is not False:
            say(describe(points, missing))
        store.begin(index)
        if missing:
            outcomes = _here(missing) if client is None else on_cluster(missing, client)
            _keep(outcomes, len(missing), store, progress)
        result = store.read(index)
        result.to_csv(store.path / TABLE)
    _report(result)
    return result


def preview_sweep(experiment: Experiment, folder: PathLike, overwrite: bool = False) -> str:
    """The line with which `sweep` would start, or the error with which it would refuse."""
    store = Folder(folder)
    store.check_place()
    points = points_of(experiment)
    store.check_owner(_index_of(experiment, points), overwrite)
    return describe(points, _missing(points, store))


def _as_experiment(given: object) -> Experiment:
    if isinstance(given, str | os.PathLike):
        return Experiment.from_toml(given)
    if not isinstance(given, Experiment):
        raise TypeError(f"experiment must be an Experiment or its file, got {shown(given)}")
    return given


def _index_of(experiment: Experiment, points: Sequence[Point]) -> Index:
    return Index(
        axes=tuple(name for name in points[0].labels if name != "repeat"),
        points=[(point.key, point.labels) for point in points],
        source=experiment.source,
        subjects=frozenset(point.subject for point in points),
    )


def _missing(points: Sequence[Point], store: Folder) -> list[Point]:
    distinct = {point.key: point for point in points}
    return [point for key, point in distinct.items() if not store.is_done(key)]


def _here(points: Sequence[Point]) -> Outcomes:
    return ((point, evaluate(point)) for point in points)


def _keep(outcomes: Outcomes, count: int, store: Folder, progress: bool | None) -> None:
    """Store each outcome as it comes."""
    with closing(outcomes), progress_bar("Sweep", count, progress) as advance:
        for point, outcome in outcomes:
            try:
                store.store(point.key, {"settings": point.settings, **outcome})
            except OSError as error:
                raise OSError(f"{error}. Finished points are kept; run again to go on") from None
            advance(1)


def _report(result: Sweep) -> None:
    for column, verb in (("error", "failed"), ("warnings", "drew warnings")):
        if rows := [row for row in result.rows if row[column]]:
            where = ", ".join(f"{axis} = {rows[0][axis]}" for axis in result.axes)
            warn(
                f"{len(rows):,} of {len(result.rows):,} points {verb}; see the table's {column!r} "
                f"column. The first{' has ' + where if where else ''}: {rows[0][column]}"
            )
