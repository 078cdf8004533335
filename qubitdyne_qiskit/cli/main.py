"""The entry point. Commands import the library only when they run, so that --help is quick."""

from __future__ import annotations

import io
import os
import sys
from typing import Annotated

import typer

from .._version import __version__
from .calibration_commands import calibrate, probes
from .certify_command import certify
from .command_class import Command
from .export_command import export
from .ingest_command import ingest
from .pulse_commands import budget, pulses
from .run_command import run
from .start_up import keep_blas_threads_from_spinning, put_off_garbage_collection
from .study_commands import design, init, sweep
from .tomography_command import tomography

app = typer.Typer(
    no_args_is_help=True,
    add_completion=False,
    pretty_exceptions_enable=False,
    rich_markup_mode=None,  # importing Rich would double the time that --help takes
    context_settings={"help_option_names": ["-h", "--help"]},
)
_COMMANDS = (
    run,
    tomography,
    certify,
    probes,
    calibrate,
    init,
    design,
    sweep,
    export,
    ingest,
    pulses,
    budget,
)
for command in _COMMANDS:
    app.command(cls=Command)(command)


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
    """Run the command that `sys.argv` names."""
    os.environ.setdefault("MPLBACKEND", "Agg")
    for stream in (sys.stdout, sys.stderr):
        if isinstance(stream, io.TextIOWrapper):
            stream.reconfigure(errors="backslashreplace")  # a file's name may hold anything
    put_off_garbage_collection()
    keep_blas_threads_from_spinning()
    app(prog_name="qubitdyne")
