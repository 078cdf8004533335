"""`sweep`: finding what is missing, and computing it here or on a cluster."""

from __future__ import annotations

import itertools
import os
import sys
from collections.abc import Iterator, Sequence
from contextlib import closing
from typing import Any

from .._support.files import PathLike
from .._support.progress import progress_bar
from ..model.checks import shown, warn
from .experiment import Experiment
from .sweep_folders import TABLE, Folder, Sweep
from .sweep_points import Point, evaluate, points_of, rough_seconds

_ESTIMATED_POINTS = 24
_QUEUED_FOR_EACH_THREAD, _FEWEST_QUEUED = 4, 64

Outcomes = Iterator[tuple[Point, dict[str, Any]]]


def sweep(
    experiment: Experiment | PathLike,
    folder: PathLike,
    *,
    client: Any = None,
    progress: bool | None = None,
) -> Sweep:
    """Run every point of an experiment's sweep that `folder` does not yet hold.

    Each point is stored as it finishes, so a sweep that was stopped goes on where it was. A point
    that fails is reported, and tried again next time. The table is also written as `table.csv`.

    Args:
        experiment: An `Experiment`, or its file.
        folder: Where the points are kept.
        client: A Dask `Client`, or its scheduler's address, to run on a cluster.
        progress: False hides the estimate of the cost and the bar.
    """
    experiment, store = _as_experiment(experiment), Folder(folder)
    if not (client is None or isinstance(client, str) or hasattr(client, "submit")):
        raise TypeError(f"client must be a Dask Client or an address, got {shown(client)}")
    points, missing = plan(experiment, store)
    if progress is not False:
        print(describe(points, missing), file=sys.stderr)
    store.begin(experiment._axes, ((point.key, point.labels) for point in points))
    outcomes: Any = (
        _here(missing) if client is None or not missing else _on_cluster(missing, client)
    )
    with (
        closing(outcomes),
        progress_bar("Sweep", len(missing), progress if missing else False) as advance,
    ):
        for point, outcome in outcomes:
            try:
                store.store(point.key, {"settings": point.settings, **outcome})
            except OSError as error:
                raise OSError(f"{error}. Finished points are kept; run again to go on") from None
            advance(1)
    result = store.read()
    result.to_csv(store.path / TABLE)
    _report(result)
    return result


def _as_experiment(given: Any) -> Experiment:
    if isinstance(given, str | os.PathLike):
        return Experiment.from_toml(given)
    if not isinstance(given, Experiment):
        raise TypeError(f"experiment must be an Experiment or its file, got {shown(given)}")
    return given


def plan(experiment: Experiment, store: Folder) -> tuple[list[Point], list[Point]]:
    """All the points, and those still to compute."""
    store.check_is_ours()
    points = list(points_of(experiment))
    distinct = {point.key: point for point in points}
    return points, [point for key, point in distinct.items() if "values" not in store.stored(key)]


def describe(points: Sequence[Point], missing: Sequence[Point]) -> str:
    if not missing:
        return f"{len(points):,} points, all done"
    # An odd step, so that it does not keep to one value of an axis with two.
    sample = missing[:: len(missing) // _ESTIMATED_POINTS | 1]
    seconds = len(missing) * sum(map(rough_seconds, sample)) / len(sample)
    amount, unit = next(
        (seconds / size, unit)
        for size, unit in ((3600, "h"), (60, "min"), (1, "s"))
        if seconds > 2 * size or size == 1
    )
    cost = f"roughly {max(amount, 1):.0f} {unit} on one core"
    return f"{len(points):,} points, {len(missing):,} to do: {cost}"


def _here(points: Sequence[Point]) -> Outcomes:
    return ((point, evaluate(point)) for point in points)


def _on_cluster(points: Sequence[Point], client: Any) -> Outcomes:
    """Workers get all that they need with each point, and use one thread for it."""
    try:
        from distributed import Client, KilledWorker, as_completed
    except ImportError:
        raise ImportError("a cluster needs Dask: pip install 'dask[distributed]'") from None
    if isinstance(client, str):
        with Client(client, timeout="10s", set_as_default=False) as connected:
            yield from _on_cluster(points, connected)
        return
    waiting, running, finished = iter(points), {}, as_completed(loop=client.loop)

    def submit(count: int) -> None:
        for point in itertools.islice(waiting, count):
            future = client.submit(evaluate, point, 1, pure=False)
            running[future] = point
            finished.add(future)

    threads = sum(client.nthreads().values())
    if not threads:
        print("The cluster has no workers yet; waiting for one", file=sys.stderr)
    try:
        submit(max(_QUEUED_FOR_EACH_THREAD * threads, _FEWEST_QUEUED))
        for future in finished:
            try:
                outcome = future.result()
            except KilledWorker:
                outcome = {"error": "it ended several workers, perhaps by taking all their memory"}
            except Exception as error:
                raise OSError(
                    f"the cluster failed ({error!r}). Finished points are kept; check that it is "
                    "up and has qubitdyne-qiskit, and run again to go on"
                ) from None
            yield running.pop(future), outcome
            submit(1)
    finally:
        for future in running:
            future.release()


def _report(result: Sweep) -> None:
    for column, verb in (("error", "failed"), ("warnings", "drew warnings")):
        if rows := [row for row in result.rows if row[column]]:
            where = ", ".join(f"{axis} = {rows[0][axis]}" for axis in result.axes)
            warn(
                f"{len(rows):,} of {len(result.rows):,} points {verb}; see the table's {column!r} "
                f"column. The first{' has ' + where if where else ''}: {rows[0][column]}"
            )
