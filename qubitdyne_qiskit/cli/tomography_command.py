"""qubitdyne tomography"""

from pathlib import Path
from typing import Annotated, Any

import typer

from . import measured_files as measured
from .options import Overwrite, option, with_settings
from .outputs import claim, with_ending

_FIT = "The fit"


@with_settings("Noise", "device")
def tomography(
    settings: dict[str, Any],
    files: Annotated[
        list[Path],
        typer.Argument(
            metavar="FILE...",
            help="Records, or quadratures as text, NumPy, MATLAB, HDF5 or netCDF.",
        ),
    ],
    cutoff: Annotated[int | None, option(_FIT, "N", "Fock levels. Default: from the data.")] = None,
    detector: Annotated[
        str | None, option(_FIT, "NAME", "exact (default for records) or ideal.")
    ] = None,
    efficiency: Annotated[
        str | None, option(_FIT, "NUMBER", "Of the ideal detector; for records, also auto.")
    ] = None,
    rank: Annotated[int | None, option(_FIT, "N", "Assume this rank; 1 is a pure state.")] = None,
    method: Annotated[str, option(_FIT, "NAME", "Or least-squares.")] = "maximum-likelihood",
    state: Annotated[
        str | None, option(_FIT, "STATE", "Give the fidelity to this. Default: the records' own.")
    ] = None,
    resamples: Annotated[int, option(_FIT, "N", "For the 68 % intervals; 0 for none.")] = 100,
    seed: Annotated[int, option(_FIT, "N", "Of the bootstrap.")] = 0,
    columns: measured.Columns = None,
    dataset: measured.Dataset = None,
    axes: measured.Axes = None,
    skip_lines: measured.SkipLines = None,
    phases: measured.Phases = None,
    phase_unit: measured.PhaseUnit = None,
    phase_sign: measured.PhaseSign = None,
    vacuum_variance: measured.VacuumVariance = None,
    vacuum: measured.Vacuum = None,
    output: Annotated[
        Path | None, option("Output", "PATH", "The density matrix, as .npy.", "--output", "-o")
    ] = None,
    figure: Annotated[
        Path | None,
        option(
            "Output", "PATH", "The state; NAME-fit and NAME-rounds set the data beside the fit."
        ),
    ] = None,
    overwrite: Overwrite = False,
) -> None:
    """Reconstruct a state from records, or from homodyne or heterodyne data."""
    import numpy as np

    from .._support.files import atomic_write
    from ..analysis.reconstructing import reconstruct
    from ..analysis.tomography.detectors import common_state
    from ..model.checks import check_integer
    from ..plot.style import check_figure_path, save_figure
    from ..studies.notation import parse_state
    from .pair_tomography import load_joint_records, pair_tomography

    if resamples:
        check_integer("resamples", resamples, 10, 100_000)
    output = output and with_ending(output, ".npy")
    figures = [figure, figure.with_stem(f"{figure.stem}-fit")] if figure else []
    claim([*map(check_figure_path, figures), *filter(None, [output])], overwrite, inputs=files)
    reading = measured.given(
        columns=columns,
        dataset=dataset,
        axes=axes,
        skip_lines=skip_lines,
        phases=phases,
        phase_unit=phase_unit,
        phase_sign=phase_sign,
        vacuum_variance=vacuum_variance,
        vacuum=vacuum,
    )
    calibration = measured.calibration_of(settings)
    fitting: dict[str, Any] = {
        "cutoff": cutoff,
        "detector": detector,
        "efficiency": _efficiency(efficiency),
        "rank": rank,
        "method": method,
    }
    if joint_records := load_joint_records(files):
        measured.refuse_for_records(reading)
        pair_tomography(
            joint_records,
            state,
            noise=calibration,
            changed=lambda own: own if calibration else measured.with_noise(own, settings),
            fitting=fitting,
            resamples=resamples,
            seed=seed,
            output=output,
            figure=figure,
        )
        return
    target = None if state is None else parse_state(state)
    records, quadratures = measured.read_files(files, reading)
    if settings and not records:
        raise ValueError(
            "noise options describe qubitdyne records; give these files an --efficiency"
        )
    fixed = [record.protocol.settings() is not None for record in records]
    by_round = detector != "ideal" and any(fixed) and all(fixed)
    if figure and by_round:
        figures.append(figure.with_stem(f"{figure.stem}-rounds"))
        claim(figures[2:], overwrite, inputs=files)
    if target is None and records:
        target = common_state(records)
    as_read = records
    if settings and calibration is None:
        records = [measured.with_noise(record, settings) for record in records]
    fit = reconstruct([*records, *quadratures], noise=calibration, **fitting)
    if output:
        with atomic_write(output) as file:
            np.save(file, fit.rho)
    print(fit.summary(target, resamples=resamples, seed=seed))
    if settings and any(record.noise for record in as_read):
        names = ", ".join(name.removeprefix("noise.") for name in settings)
        print(f"{'options':19}{names} in place of what the records say")
    shown = ", ".join(f"{chance:.3f}" for chance in fit.photon_distribution[:12])
    print(f"{'photon numbers':19}{shown}{', ...' * (fit.cutoff > 12)}")
    if figures:
        from .. import plot

        save_figure(plot.reconstruction(fit, target, resamples=resamples, seed=seed), figures[0])
        save_figure(plot.fit(fit), figures[1])
        if by_round:
            save_figure(plot.by_round(fit), figures[2])
    if written := [str(path) for path in (output, *figures) if path]:
        print(f"wrote {', '.join(written)}")


def _efficiency(text: str | None) -> float | str | None:
    try:
        return text and float(text)
    except ValueError:
        return text
