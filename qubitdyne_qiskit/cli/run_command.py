"""qubitdyne run"""

from pathlib import Path
from typing import Annotated, Any

import typer

from .options import PANELS, ExperimentFile, Overwrite, experiment_of, with_settings
from .outputs import claim, numbered, warn_of_leftovers, with_ending


@with_settings(*PANELS)
def run(
    settings: dict[str, Any],
    file: ExperimentFile = None,
    output: Annotated[
        Path,
        typer.Option(
            "--output",
            "-o",
            help="The record. Several angles are numbered.",
            rich_help_panel="Output",
        ),
    ] = Path("record.npz"),
    figure: Annotated[
        Path | None,
        typer.Option(help="Default: the record's name with .png.", rich_help_panel="Output"),
    ] = None,
    csv: Annotated[
        Path | None, typer.Option(help="Also write the values as CSV.", rich_help_panel="Output")
    ] = None,
    preview: Annotated[
        bool,
        typer.Option(
            "--preview", help="Say what the run would do, and stop.", rich_help_panel="Output"
        ),
    ] = False,
    overwrite: Overwrite = False,
) -> None:
    """Measure a cavity state, and write the record and a figure."""
    from ..protocols.filters import check_filter
    from ..protocols.previews import preview as preview_of

    experiment = experiment_of(settings, file)
    experiment.build_state()  # its mistakes come first
    experiment._check_can_run()
    protocols, noise = experiment.build_protocols(), experiment.build_noise()
    scale: dict[str, Any] = {
        "filter": experiment.build_filter(),
        "vacuum_variance": experiment.analysis.vacuum_variance,
    }
    check_filter(protocols[0], noise=noise, **scale)  # a wrong one must fail before the run
    print(preview_of(protocols[0], experiment.build_state(), noise=noise, cutoff=experiment.cutoff))
    if preview:
        return

    from .. import plot
    from ..analysis.comparison import compare
    from ..plot.style import check_figure_path, save_figure

    output = with_ending(output, ".npz")
    claim(numbered(output, len(protocols)), overwrite)
    figure = check_figure_path(figure or output.with_suffix(".png"))
    names = [numbered(path, len(protocols)) for path in (output, figure, csv) if path]
    claim((path for paths in names for path in paths), overwrite)

    warn_of_leftovers(output, names[0])
    records = experiment.run(progress=True)
    for record, path in zip(records, names[0], strict=True):
        record.save(path)
    for record, *paths in zip(records, *names, strict=True):
        compared = compare(record, **scale)
        save_figure(plot.record(compared), paths[1])
        if csv:
            record.to_csv(paths[2], **scale)
        print(f"\n{compared}\nseed {record.seed}; wrote {', '.join(map(str, paths))}")
    if experiment.analysis.tomography:
        print(f"\n{experiment.reconstruct(records).summary(records[0].state)}")
    if experiment.sweep:
        print(f"\nThat was the experiment without its sweep; for that, use: qubitdyne sweep {file}")
