"""The entry point. Commands import the library only when they run, so that --help is quick."""

from __future__ import annotations

import atexit
import gc
import io
import os
import sys
from typing import Annotated, Any

import typer
from typer.core import TyperCommand

from .._version import __version__
from .calibration_commands import calibrate, probes
from .certify_command import certify, forecast
from .export_command import export
from .ingest_command import ingest
from .messages import reporting
from .options import SETTINGS
from .run_command import run
from .study_commands import aim, budget, design, device, init, pulses, sweep
from .tomography_command import tomography


class Command(TyperCommand):
    """What every command shares: the layout of its help, and how it reports.

    The context and the formatter are Click's, whose place differs between Typer's versions.
    """

    def format_options(self, ctx: Any, formatter: Any) -> None:
        """Plain help that still groups the options under their panels."""
        panels: dict[str, list[tuple[str, str]]] = {}
        for parameter in self.get_params(ctx):
            if row := parameter.get_help_record(ctx):
                default = parameter.param_type_name.capitalize() + "s"
                panel = getattr(parameter, "rich_help_panel", None)
                panels.setdefault(panel if isinstance(panel, str) else default, []).append(row)
        for panel, rows in panels.items():
            with formatter.section(panel):
                formatter.write_dl(rows)

    def invoke(self, ctx: Any) -> object:
        with reporting(self._flags(ctx.params)):
            return super().invoke(ctx)

    def _flags(self, given: dict[str, object]) -> dict[str, str]:
        """The option for each name that a message may use."""
        flags = {}
        for parameter in self.params:
            name, flag = str(parameter.name), parameter.opts[0]
            setting = SETTINGS.get(name)
            # A setting that is no option here is a file's key, or a parameter that is fitted.
            has_own_name = given.get("file") or "fit" in given
            if flag.startswith("--") and not (setting and has_own_name and given[name] is None):
                flags[name] = flag
                flags[flag.removeprefix("--").replace("-", "_")] = flag
                if setting:
                    flags |= dict.fromkeys([setting.key, *setting.python_names], flag)
        return flags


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
    device,
    forecast,
    design,
    aim,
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
    _put_off_garbage_collection()
    _keep_blas_threads_from_spinning()
    app(prog_name="qubitdyne")


# Keeping a command's start short.


_OBJECTS_BEFORE_COLLECTING = 600_000  # a small run makes about 400,000
_USUAL_THRESHOLDS = gc.get_threshold()


def _put_off_garbage_collection() -> None:
    """Have the collector's first pass wait until the libraries are loaded, and skip its last.

    Their objects live as long as the process. Looking through them again and again while they are
    imported, and once more at exit, would take a third of a small run.
    """
    gc.set_threshold(_OBJECTS_BEFORE_COLLECTING)
    if _collect_as_usual not in gc.callbacks:
        gc.callbacks.append(_collect_as_usual)
        atexit.register(gc.freeze)


def _collect_as_usual(*_: object) -> None:
    gc.set_threshold(*_USUAL_THRESHOLDS)


def _keep_blas_threads_from_spinning() -> None:
    """Idle, each would hold a core for 2²⁶ cycles or more, starting while the libraries load."""
    os.environ.setdefault("OPENBLAS_THREAD_TIMEOUT", "20")
