"""The entry point. Commands import the library only when they run, so that --help is quick."""

from __future__ import annotations

import io
import os
import sys
import warnings
from typing import Annotated, Any

import typer

from .._version import __version__
from .hardware_commands import export
from .ingest_command import ingest
from .options import PanelledCommand
from .pulse_commands import budget, pulses
from .run_command import run
from .study_commands import design, init, sweep
from .tomography_command import tomography

app = typer.Typer(
    no_args_is_help=True,
    add_completion=False,
    pretty_exceptions_enable=False,
    rich_markup_mode=None,  # importing Rich would double the time that --help takes
    context_settings={"help_option_names": ["-h", "--help"]},
)
for command in (run, tomography, init, design, sweep, export, ingest, pulses, budget):
    app.command(cls=PanelledCommand)(command)


def _show_version(wanted: bool) -> None:
    if wanted:
        print(__version__)
        raise typer.Exit


@app.callback()
def _options(
    version: Annotated[
        bool, typer.Option("--version", callback=_show_version, help="Show the version.")
    ] = False,
) -> None:
    """Homodyne and heterodyne detection of a cavity with one qubit."""


def main() -> None:
    os.environ.setdefault("MPLBACKEND", "Agg")
    for stream in (sys.stdout, sys.stderr):
        if isinstance(stream, io.TextIOWrapper):
            stream.reconfigure(errors="replace")  # a console may have no θ
    said: set[str] = set()

    def say_once(message: Warning | str, *context: Any, **more: Any) -> None:
        if str(message) not in said:
            said.add(str(message))
            print(f"Warning: {message}", file=sys.stderr)

    with warnings.catch_warnings():
        warnings.showwarning = say_once
        try:
            app(prog_name="qubitdyne")
        except (ValueError, TypeError, OSError, MemoryError, ImportError) as error:
            if os.environ.get("QUBITDYNE_TRACEBACK"):
                raise
            named = isinstance(error, OSError) and error.filename
            cause = f"{error.filename}: {error.strerror}" if named else error  # type: ignore[union-attr]
            if isinstance(error, IsADirectoryError) and named:
                cause = f"{cause}; name the files in it"
            print(f"Error: {cause}", file=sys.stderr)
            sys.exit(1)
