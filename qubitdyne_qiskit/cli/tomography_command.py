"""qubitdyne tomography"""

from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any, cast

import typer

from .options import Overwrite, experiment_of, option, with_settings
from .outputs import claim, with_ending

if TYPE_CHECKING:
    from ..model.round_models import NoiseLike
    from ..records.quadratures import Quadratures
    from ..records.record import Record

_FIT, _FILES = "The fit", "Files of quadratures"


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
    columns: Annotated[
        str | None,
        option(
            _FILES,
            "NAMES",
            "In order, as -,phase,value or i,q; or by name, as phase=theta,value=ch1.",
        ),
    ] = None,
    dataset: Annotated[str | None, option(_FILES, "NAME", "The array or group to read.")] = None,
    axes: Annotated[
        str | None,
        option(
            _FILES,
            "NAMES",
            "sample,phase for a column at each phase; phase,sample; column,sample; or sample.",
        ),
    ] = None,
    skip_lines: Annotated[int | None, option(_FILES, "N", "At the top of a text file.")] = None,
    phases: Annotated[
        str | None, option(_FILES, "ANGLES", "One for each file or column of values: 0,30deg,pi/3.")
    ] = None,
    phase_unit: Annotated[
        str | None, option(_FILES, "UNIT", "rad, deg, pi, turns, mrad or mdeg.")
    ] = None,
    phase_sign: Annotated[
        int | None, option(_FILES, "SIGN", "-1 if the phase runs backwards.")
    ] = None,
    vacuum_variance: Annotated[float | None, option(_FILES, "NUMBER", "Default 0.5.")] = None,
    vacuum: Annotated[Path | None, option(_FILES, "FILE", "A vacuum trace to scale by.")] = None,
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
    from ..analysis.tomography.detectors import common_state
    from ..analysis.tomography.fitting import reconstruct
    from ..model.checks import check_integer
    from ..plot.style import check_figure_path, save_figure
    from ..studies.notation import parse_state
    from .pair_tomography import load_joint_records, pair_tomography

    if resamples:
        check_integer("resamples", resamples, 10, 100_000)
    output = output and with_ending(output, ".npy")
    figures = [figure, figure.with_stem(f"{figure.stem}-fit")] if figure else []
    claim([*map(check_figure_path, figures), *filter(None, [output])], overwrite, inputs=files)
    reading = {
        "columns": columns,
        "dataset": dataset,
        "axes": axes,
        "skip_lines": skip_lines,
        "phases": phases,
        "phase_unit": phase_unit,
        "phase_sign": phase_sign,
        "vacuum_variance": vacuum_variance,
        "vacuum": vacuum,
    }
    reading = {name: value for name, value in reading.items() if value is not None}
    calibration = None
    if "calibration" in settings:  # these options describe one cavity, so it is no list
        calibration = cast("NoiseLike", experiment_of(settings).build_noise())
    fitting: dict[str, Any] = {
        "cutoff": cutoff,
        "detector": detector,
        "efficiency": _efficiency(efficiency),
        "rank": rank,
        "method": method,
    }
    if joint_records := load_joint_records(files):
        _refuse_for_records(reading)
        pair_tomography(
            joint_records,
            state,
            noise=calibration,
            changed=lambda own: _with_noise(own, settings) if settings and not calibration else own,
            fitting=fitting,
            resamples=resamples,
            seed=seed,
            output=output,
            figure=figure,
        )
        return
    target = None if state is None else parse_state(state)
    records, quadratures = _read(files, reading)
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
        records = [_with_noise(record, settings) for record in records]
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


def _read(files: list[Path], options: dict[str, Any]) -> tuple[list["Record"], list["Quadratures"]]:
    from .._support.console import printable
    from ..model.units import parse_angle
    from ..records.readers.quadrature_files import read_quadratures
    from ..studies.loading import load_record

    if len({path.resolve() for path in files}) < len(files):
        raise ValueError("a file is named twice, which would count its shots twice")
    tables = [path for path in files if not _is_record(path)]
    records = [load_record(path) for path in files if path not in tables]
    if not tables:
        _refuse_for_records(options)
        return records, []
    if "phases" in options:
        listed = options["phases"].split(",")
        options["phases"] = [parse_angle("--phases", each) for each in listed]
        if any(character.isalpha() for character in "".join(listed)):
            options["phase_unit"] = "rad"
    quadratures = read_quadratures(tables, **options)
    print(printable(f"{'read':19}{quadratures.reading}"))
    print(f"{'data':19}{repr(quadratures).removeprefix('<Quadratures: ').rpartition(',')[0]}")
    return records, [quadratures]


def _refuse_for_records(options: dict[str, Any]) -> None:
    if options:
        name = next(iter(options)).replace("_", "-")
        raise ValueError(f"--{name} describes files of quadratures, and these are records")


def _is_record(path: Path) -> bool:
    """An archive that cannot be opened goes to `load` too, which says that it is damaged."""
    import zipfile

    from ..records.readers.opening import is_record

    with path.open("rb") as file:
        is_archive = file.read(2) == b"PK"
    return is_archive and (is_record(path) or not zipfile.is_zipfile(path))


def _efficiency(text: str | None) -> float | str | None:
    try:
        return text and float(text)
    except ValueError:
        return text


def _with_noise(record: "Record", settings: dict[str, Any]) -> "Record":
    """The options replace single values of the record's own noise or device."""
    from ..model.round_models import check_noise

    own: dict[str, Any] = {}
    if record.noise is not None and "device" not in settings:
        if record.noise.stored_as == "device":
            own = {"device": record.noise.to_dict()}
        else:
            fields = record.noise.to_dict().items()
            own = {f"noise.{name}": value for name, value in fields if value is not None}
    return replace(record, noise=check_noise(experiment_of(own | settings).build_noise()))
