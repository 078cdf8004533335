"""The records and files of quadratures that a command analyses, and the options that read them."""

from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

from .options import Given, experiment_of, option

if TYPE_CHECKING:
    from ..model.round_models import NoiseLike
    from ..records.quadratures import Quadratures
    from ..records.record import Record

_FILES = "Files of quadratures"

Columns = Annotated[
    str | None,
    option(
        _FILES, "NAMES", "In order, as -,phase,value or i,q; or by name, as phase=theta,value=ch1."
    ),
]
Dataset = Annotated[str | None, option(_FILES, "NAME", "The array or group to read.")]
Axes = Annotated[
    str | None,
    option(
        _FILES,
        "NAMES",
        "sample,phase for a column at each phase; phase,sample; column,sample; or sample.",
    ),
]
SkipLines = Annotated[int | None, option(_FILES, "N", "At the top of a text file.")]
Phases = Annotated[
    str | None, option(_FILES, "ANGLES", "One for each file or column of values: 0,30deg,pi/3.")
]
PhaseUnit = Annotated[str | None, option(_FILES, "UNIT", "rad, deg, pi, turns, mrad or mdeg.")]
PhaseSign = Annotated[int | None, option(_FILES, "SIGN", "-1 if the phase runs backwards.")]
VacuumVariance = Annotated[float | None, option(_FILES, "NUMBER", "Default 0.5.")]
Vacuum = Annotated[Path | None, option(_FILES, "FILE", "A vacuum trace to scale by.")]


def given(**options: object) -> dict[str, Any]:
    """Those that were given."""
    return {name: value for name, value in options.items() if value is not None}


def read_files(
    files: list[Path], options: dict[str, Any]
) -> tuple[list["Record"], list["Quadratures"]]:
    """The records among the files, and all the others as one set of quadratures, if any."""
    from .._support.console import printable
    from ..model.units import parse_angle
    from ..records.readers.quadrature_files import read_quadratures
    from ..studies.loading import load_record

    if len({path.resolve() for path in files}) < len(files):
        raise ValueError("a file is named twice, which would count its shots twice")
    tables = [path for path in files if not _is_record(path)]
    records = [load_record(path) for path in files if path not in tables]
    if not tables:
        refuse_for_records(options)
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


def refuse_for_records(options: Mapping[str, object]) -> None:
    """Options that read quadratures mean nothing for records."""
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


def calibration_of(settings: Given) -> "NoiseLike | None":
    """That of --calibration, with any other noise options in place of its values."""
    from ..studies.experiment import setup_of

    return setup_of(experiment_of(settings)).noise if "calibration" in settings else None


def with_noise(record: "Record", settings: Given) -> "Record":
    """The options replace single values of the record's own noise or device."""
    from ..model.round_models import check_noise

    if not settings:
        return record
    own: dict[str, Any] = {}
    if record.noise is not None and "device" not in settings:
        if record.noise.stored_as == "device":
            own = {"device": record.noise.to_dict()}
        else:
            fields = record.noise.to_dict().items()
            own = {f"noise.{name}": value for name, value in fields if value is not None}
    return replace(record, noise=check_noise(experiment_of({**own, **settings}).build_noise()))
