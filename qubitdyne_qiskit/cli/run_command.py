"""qubitdyne run"""

from contextlib import nullcontext
from pathlib import Path
from typing import Annotated, Any

from .._support.files import check_writable
from ..simulation.engine.first_use import starting_quickly
from .options import (
    PANELS,
    ExperimentFile,
    Given,
    Overwrite,
    experiment_of,
    inputs_of,
    option,
    with_settings,
)
from .outputs import claim, numbered, warn_of_leftovers, with_ending


@with_settings(*PANELS)
def run(
    settings: Given,
    file: ExperimentFile = None,
    output: Annotated[
        Path, option("Output", "PATH", "The record. Several angles are numbered.", "--output", "-o")
    ] = Path("record.npz"),
    figure: Annotated[
        Path | None, option("Output", "PATH", "Default: the record's name with .png.")
    ] = None,
    csv: Annotated[Path | None, option("Output", "PATH", "Also write the values as CSV.")] = None,
    preview: Annotated[
        bool, option("Output", "", "Say what the run would do, and stop.", "--preview")
    ] = False,
    overwrite: Overwrite = False,
) -> None:
    """Measure a cavity state, and write the record and a figure."""
    from ..model.checks import collecting_warnings
    from ..protocols.previews import preview as preview_of
    from ..studies.experiment import any_setup_of

    experiment = experiment_of(settings, file)
    setup: Any = any_setup_of(experiment)  # one cavity's objects go together, as do several's
    state = setup.state
    # Mistakes in the settings are told first, unless finding them takes a design or tuned pulses.
    quick_to_check = not setup.is_designed and experiment.device is None
    if quick_to_check:
        setup.check()
    if not preview:
        count = setup.count
        outputs = _claim_outputs(output, figure, csv, count, overwrite, inputs_of(experiment))
    if not quick_to_check:
        setup.check()
    with nullcontext() if preview else collecting_warnings():  # a run gives those that concern it
        print(preview_of(setup.protocols[0], state, noise=setup.noise, cutoff=setup.cutoff))
    if preview:
        return

    from ..analysis.distributions.comparison import compare
    from ..plot import record_plots
    from ..plot.style import save_figure

    with starting_quickly():
        records = setup.run(progress=True)
    for record, paths in zip(records, outputs, strict=True):
        record.save(paths[0])  # all of them first, in case a figure fails
    variance = experiment.analysis.vacuum_variance
    for record, paths in zip(records, outputs, strict=True):
        compared = compare(record, filter=setup.filter, vacuum_variance=variance)
        save_figure(record_plots.record(compared), paths[1])
        if csv:
            record.to_csv(paths[2], setup.filter, vacuum_variance=variance)
        print(f"\n{compared}\nseed {record.seed}; wrote {', '.join(map(str, paths))}")
    if experiment.analysis.tomography:
        print(f"\n{setup.reconstruct(records).summary(state)}")
    if setup.is_aimed:
        files = " ".join(str(paths[0]) for paths in outputs)
        print(f"\nnext: qubitdyne certify {files}")
    if experiment.sweep:
        print(f"\nThat was the experiment without its sweep; for that, use: qubitdyne sweep {file}")


def _claim_outputs(
    output: Path,
    figure: Path | None,
    csv: Path | None,
    count: int,
    overwrite: bool,
    inputs: list[Path],
) -> list[tuple[Path, ...]]:
    """For each of `count` angles, the paths of its record, its figure and, if asked, its CSV."""
    from ..plot.style import check_figure_path

    output = with_ending(output, ".npz")
    check_writable(output)  # the others take their names from it
    figure = check_figure_path(figure or output.with_suffix(".png"))
    names = [
        numbered(path, count) for path in (output, figure, csv and check_writable(csv)) if path
    ]
    claim([path for paths in names for path in paths], overwrite, inputs)
    warn_of_leftovers(output, names[0])
    return list(zip(*names, strict=True))
