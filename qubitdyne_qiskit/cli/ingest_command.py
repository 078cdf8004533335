"""qubitdyne ingest"""

from pathlib import Path
from typing import Annotated

import typer

from .options import Overwrite, option
from .outputs import claim


def ingest(
    folder: Annotated[Path, typer.Argument(metavar="FOLDER", help="What export wrote.")],
    files: Annotated[
        list[Path],
        typer.Argument(
            metavar="FILE...", help="JSON counts or memory, bitstrings, tables or .npy."
        ),
    ],
    bit_order: Annotated[
        str | None,
        option(
            "The files",
            "ORDER",
            "left-to-right if round 0 comes first, or right-to-left. Default: right-to-left for "
            "bitstrings, as in Qiskit, and left-to-right for tables.",
        ),
    ] = None,
    polarity: Annotated[
        str, option("The files", "NAME", "inverted if the ground state is not 0 or +1.")
    ] = "normal",
    output: Annotated[
        Path | None,
        option("Output", "FOLDER", "Default: records, in the export.", "--output", "-o"),
    ] = None,
    overwrite: Overwrite = False,
) -> None:
    """Join an export with the measured bits, and write a record for each setting."""
    from ..hardware import ingesting

    records = ingesting.ingest(folder, files, bit_order=bit_order, polarity=polarity)
    output = output or (folder if folder.is_dir() else folder.parent) / "records"
    paths = [output / f"{Path(record.metadata['setting']).name}.npz" for record in records]
    claim(paths, overwrite, inputs=files)
    for record, path in zip(records, paths, strict=True):
        record.save(path)
        print(
            f"{', '.join(record.metadata['files'])}: {record.shots:,} shots, mean "
            f"{record.values.mean():.4f}, variance {record.values.var():.4f}; wrote {path}"
        )
