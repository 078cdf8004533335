"""qubitdyne init, qubitdyne design, and qubitdyne sweep"""

from pathlib import Path
from typing import Annotated, Any

import typer

from .options import ExperimentFile, Overwrite, experiment_of, option, with_settings
from .outputs import claim

_PLOTTED = ("ks", "exact_ks", "fidelity", "efficiency")


def init(
    file: Annotated[Path, typer.Argument(metavar="[FILE]", help="Its name.")] = Path(
        "experiment.toml"
    ),
    overwrite: Overwrite = False,
) -> None:
    """Write an experiment file that explains every setting."""
    from importlib.resources import files

    from .._support.files import atomic_write

    claim([file], overwrite)
    with atomic_write(file) as output:
        output.write((files("qubitdyne_qiskit.studies") / "template.toml").read_bytes())
    print(f"wrote {file}; edit it, and give it to qubitdyne run, sweep, design or export")


@with_settings("state", "Design", "Noise", "device")
def design(
    settings: dict[str, Any],
    file: ExperimentFile = None,
    output: Annotated[
        Path | None,
        option("Output", "PATH", "Each round's angle and weight, as CSV.", "--output", "-o"),
    ] = None,
    overwrite: Overwrite = False,
) -> None:
    """Optimise the coupling, and set it beside the best constant one."""
    from .._support.files import atomic_write
    from ..protocols.filters import build_filter
    from ..protocols.swaps import Homodyne

    experiment = experiment_of(settings, file)
    if experiment.design is None:
        experiment = experiment.replace({"design": {}, "coupling": None})
    claim(filter(None, [output]), overwrite, inputs=filter(None, [file]))
    found = experiment.build_coupling()
    print(found)
    if output:
        columns = {
            "angle": found.angles,
            "mode_matched_weight": build_filter(Homodyne(found)).weights,
        }
        if found.weights is not None:
            columns["designed_weight"] = found.weights
        rows = zip(
            range(found.rounds), *(column.tolist() for column in columns.values()), strict=True
        )
        lines = [",".join(map(str, row)) + "\n" for row in [("round", *columns), *rows]]
        with atomic_write(output) as table:
            table.write("".join(lines).encode())
        print(f"wrote {output}")


def sweep(
    file: Annotated[Path, typer.Argument(metavar="FILE", help="An experiment file.")],
    output: Annotated[
        Path | None,
        option("Output", "FOLDER", "Default: FILE's name with -sweep.", "--output", "-o"),
    ] = None,
    scheduler: Annotated[
        str | None, option("Running", "ADDRESS", "A Dask scheduler. Default: this machine.")
    ] = None,
    preview: Annotated[
        bool, option("Running", "", "Count the points and their cost, and stop.", "--preview")
    ] = False,
) -> None:
    """Run the points of an experiment's sweep that are not yet done; write a table and plots."""
    from ..studies import sweeping as running
    from ..studies.sweep_folders import TABLE, Folder

    experiment, output = experiment_of({}, file), output or file.with_name(f"{file.stem}-sweep")
    if preview:
        print(running.describe(*running.plan(experiment, Folder(output))))
        return
    result = running.sweep(experiment, output, client=scheduler)

    from .. import plot
    from ..plot.style import save_figure

    written = [output / TABLE]
    for column in _PLOTTED:
        path = output / f"{column}.png"
        if any(row.get(column) is not None for row in result.rows):
            figure: Any = plot.sweep(result, column).figure
            save_figure(figure, path)
            written.append(path)
        else:
            path.unlink(missing_ok=True)  # it would be of the file before an edit
    print(f"wrote {', '.join(map(str, written))}")
    if result.failures:
        raise typer.Exit(1)
