"""`sweep`: finding what is missing and what it will cost, and computing it here or on a cluster."""

from __future__ import annotations

import itertools
import os
from collections.abc import Generator, Iterator, Sequence
from contextlib import closing, contextmanager
from dataclasses import replace
from typing import TYPE_CHECKING, TypeAlias

from .._support.console import say
from .._support.files import PathLike
from .._support.progress import progress_bar
from ..model.checks import collecting_warnings, shown, warn
from .experiment import Experiment
from .settings import CouplingTable
from .setups import CavitySetup
from .sweep_folders import TABLE, Sweep, SweepFolder, SweepIndex
from .sweep_points import SweepPoint, evaluate, points_of

if TYPE_CHECKING:
    from distributed import Client, Future

_ESTIMATED_POINTS = 24
_USUAL_DESIGN_ROUNDS = 80
# Seconds on one core of an ordinary machine, each to within a factor of a few.
_A_RUN = 0.025
_BUILDING_A_ROUND = 1e-4
_SOLVING_A_SETTING = 2.0
_A_FIT = 0.1
# These are for each Fock level.
_AIMING = 40.0
_AIMED_RUN = 5.0
_A_DESIGN = 0.2
_EXACT_ROUND = 3e-5
_SHOT_ROUND_ON_AER = 1.2e-6
_SHOT_ROUND_DENSE = 1.5e-8
_SHOT_ROUND_SPARSE = 2e-9
FinishedPoints: TypeAlias = Generator[tuple[SweepPoint, dict[str, object]], None, None]
_QUEUED_FOR_EACH_THREAD = 4
_FEWEST_QUEUED = 64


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
    store = SweepFolder(folder)
    store.check_place()
    points = points_of(experiment)
    index = _index_of(experiment, points)
    with store.held():
        store.check_owner(index, overwrite)
        missing = _missing(points, store)
        if progress is not False:
            say(_cost_line(points, missing))
        store.begin(index)
        if missing:
            outcomes = _here(missing) if client is None else _on_cluster(missing, client)
            _keep(outcomes, len(missing), store, progress)
        result = store.read(index)
        result.to_csv(store.path / TABLE)
    _report(result)
    return result


def preview_sweep(experiment: Experiment, folder: PathLike, overwrite: bool = False) -> str:
    """The line with which `sweep` would start, or the error with which it would refuse."""
    store = SweepFolder(folder)
    store.check_place()
    points = points_of(experiment)
    store.check_owner(_index_of(experiment, points), overwrite)
    return _cost_line(points, _missing(points, store))


def _as_experiment(given: object) -> Experiment:
    if isinstance(given, str | os.PathLike):
        return Experiment.from_toml(given)
    if not isinstance(given, Experiment):
        raise TypeError(f"experiment must be an Experiment or its file, got {shown(given)}")
    return given


def _index_of(experiment: Experiment, points: Sequence[SweepPoint]) -> SweepIndex:
    return SweepIndex(
        axes=tuple(name for name in points[0].labels if name != "repeat"),
        points=[(point.key, point.labels) for point in points],
        source=experiment.source,
        subjects=frozenset(point.subject for point in points),
    )


def _missing(points: Sequence[SweepPoint], store: SweepFolder) -> list[SweepPoint]:
    distinct = {point.key: point for point in points}
    return [point for key, point in distinct.items() if not store.is_done(key)]


def _here(points: Sequence[SweepPoint]) -> FinishedPoints:
    return ((point, evaluate(point)) for point in points)


def _keep(outcomes: FinishedPoints, count: int, store: SweepFolder, progress: bool | None) -> None:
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


# A rough idea of how long a sweep will take, before it starts.


def _cost_line(points: Sequence[SweepPoint], missing: Sequence[SweepPoint]) -> str:
    """One line: how many points there are, and what those still to do will cost."""
    if not missing:
        return f"{len(points):,} points, all done"
    step = len(missing) // _ESTIMATED_POINTS | 1  # odd, so as to meet both values of a short axis
    sample = missing[::step]
    seconds = len(missing) * sum(map(_rough_seconds, sample)) / len(sample)
    cost = f"roughly {_in_words(seconds)} on one core"
    return f"{len(points):,} points, {len(missing):,} to do: {cost}"


def _in_words(seconds: float) -> str:
    for size, unit in ((3600, "h"), (60, "min")):
        if seconds > 2 * size:
            return f"{seconds / size:.0f} {unit}"
    return f"{max(seconds, 1):.0f} s"


def _rough_seconds(point: SweepPoint) -> float:
    """What one point costs; 0 for one that will fail at once."""
    try:
        with collecting_warnings():
            setup = point.setup()
            is_first = point.labels["repeat"] == 0
            if setup.is_aimed:
                aims = is_first and point.design is None
                return _AIMED_RUN * (1 + 8 * bool(setup.settings.device)) + aims * _AIMING
            return sum(_seconds_of(cavity, setup.count, is_first) for cavity in setup.cavities)
    except (ValueError, TypeError):
        return 0.0


def _seconds_of(setup: CavitySetup, count: int, is_first_repeat: bool) -> float:
    """For one cavity, at `count` settings."""
    designed = setup.settings.design is not None
    if designed:  # finding its length would be the whole work
        usual = {"design": None, "coupling": CouplingTable(rounds=_USUAL_DESIGN_ROUNDS)}
        setup = replace(setup, settings=setup.settings.model_copy(update=usual))
    settings = setup.settings
    levels = settings.cutoff or setup.state.cutoff
    rounds = setup.protocols[0].outline()
    if settings.backend == "aer":
        a_shot_round = _SHOT_ROUND_ON_AER
    elif settings.device or not rounds[0].interaction.conserves_excitations:
        a_shot_round = _SHOT_ROUND_DENSE
    else:
        a_shot_round = _SHOT_ROUND_SPARSE
    a_round = _BUILDING_A_ROUND + levels * settings.shots * a_shot_round
    if settings.analysis.exact:
        a_round += levels * _EXACT_ROUND
    seconds = count * (_A_RUN + len(rounds) * a_round)
    if settings.analysis.tomography:
        seconds += _A_FIT * (1 + (levels / 16) ** 4)
    # The repeats find their design and their solved pulses in a cache.
    if is_first_repeat and designed:
        seconds += levels * _A_DESIGN
    if is_first_repeat and settings.device:
        seconds += count * len(set(rounds)) * _SOLVING_A_SETTING
    return seconds


# Computing a sweep's points on a Dask cluster.


def _on_cluster(points: Sequence[SweepPoint], client: Client | str) -> FinishedPoints:
    """Each point with its outcome, as it finishes. A worker uses one thread for a point."""
    with _connected(client) as connection:
        from distributed import as_completed

        waiting = iter(points)
        running: dict[Future, SweepPoint] = {}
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
