"""Computing a sweep's points on a Dask cluster."""

from __future__ import annotations

import itertools
from collections.abc import Generator, Iterator, Sequence
from contextlib import contextmanager
from typing import TYPE_CHECKING, TypeAlias

from .._support.console import say
from .sweep_points import Point, evaluate

if TYPE_CHECKING:
    from distributed import Client, Future

Outcomes: TypeAlias = Generator[tuple[Point, dict[str, object]], None, None]

_QUEUED_FOR_EACH_THREAD = 4
_FEWEST_QUEUED = 64


def on_cluster(points: Sequence[Point], client: Client | str) -> Outcomes:
    """Each point with its outcome, as it finishes. A worker uses one thread for a point."""
    with _connected(client) as connection:
        from distributed import as_completed

        waiting = iter(points)
        running: dict[Future, Point] = {}
        finished = as_completed(loop=connection.loop)

        def submit(count: int) -> None:
            for point in itertools.islice(waiting, count):
                future = connection.submit(evaluate, point, 1, pure=False)
                running[future] = point
                finished.add(future)

        threads = sum(connection.nthreads().values())
        if not threads:
            say("The cluster has no workers yet; waiting for one")
        try:
            submit(max(_QUEUED_FOR_EACH_THREAD * threads, _FEWEST_QUEUED))
            for future in finished:
                outcome = _outcome_of(future)
                yield running.pop(future), outcome
                submit(1)
        finally:
            for future in running:
                future.release()


@contextmanager
def _connected(client: Client | str) -> Iterator[Client]:
    """A client that we connect is closed again, and the caller's is left open."""
    try:
        from distributed import Client
    except ImportError:
        raise ImportError("a cluster needs Dask: pip install 'dask[distributed]'") from None
    if not isinstance(client, str):
        yield client
        return
    with Client(client, timeout="10s", set_as_default=False) as connection:
        yield connection


def _outcome_of(future: Future) -> dict[str, object]:
    from distributed import KilledWorker

    try:
        return future.result()
    except KilledWorker:
        return {"error": "it ended several workers, perhaps by taking all their memory"}
    except Exception as error:
        raise OSError(
            f"the cluster failed ({error!r}). Finished points are kept; check that it is "
            "up and has qubitdyne-qiskit, and run again to go on"
        ) from None
