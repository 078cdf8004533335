"""Errors and warnings as the command line words them: one line, with options for arguments."""

from __future__ import annotations

import os
import re
import warnings
from collections.abc import Iterator, Mapping
from contextlib import contextmanager

import typer

from .._support.console import say

# What a message may advise in Python, and the option that does the same.
_SAME_AS_OPTION = {"Coupling.until_empty": "photons_left"}
COMMANDS_ADVICE = {
    "give it in noise": "give it as --round-time",
    "give records their noise=": "for records, give --calibration or noise options",
    "Use reconstruct": "Use tomography",
    "give device.nearest_noise(protocol)": "describe the machine by noise options",
    "give a device_target, or --device": "give --device",
    "leave loop out": "leave --loop out",
    "open it with load": "records go to tomography, certify and calibrate",
}
"""Advice that only Python can follow, and what the command line says in its place."""
# One about a file's keys, or one that a command has worded itself.
_STAYS_AS_IT_IS = re.compile(r"--|.*?(\.toml: | is not valid TOML)", re.IGNORECASE)
_WORDS = re.compile(
    r"""
    (?<!\w)'[^']*' | "[^"]*"                             # a user's value, which stays as it is
    | \b[A-Z]\w*\(\w+=[^()]*?(?:\)|\.\.\.)               # as does an object, whole or cut short
    | (?<![\w./\\-]) (?P<name>[A-Za-z]\w*(?:\.[a-z]\w*)?)  # a name that is no part of a path
      (?: (?:=|[ ](?="\w+")) (?P<value>"[^"]*"|[\w.+-]*\w) | (?![\w/\\-]|\.\w) )
    """,
    re.VERBOSE,
)
_AS_SUBJECT = (" must ", " needs ", " goes with ", " does not go with ", ", when ")


def in_options(message: str, flags: Mapping[str, str]) -> str:
    """The message, with each Python argument or setting that is in `flags` as its option.

    A plain word such as "shots" is also English, and is taken for the argument only where it is
    given a value or opens the message.

    Example:
        >>> in_options('shots must be few; use bit_order="x"', {"shots": "-n", "bit_order": "-b"})
        '-n must be few; use -b x'
    """
    if _STAYS_AS_IT_IS.match(message):
        return message
    for in_python, in_commands in COMMANDS_ADVICE.items():
        message = message.replace(in_python, in_commands)

    def reworded(found: re.Match[str]) -> str:
        name, value = found["name"], found["value"]
        flag = flags.get(_SAME_AS_OPTION.get(name, name))
        if flag is None or message.endswith("the ", 0, found.start()):
            return found[0]
        if value is not None:
            switched = {"True": flag, "False": flag.replace("--", "--no-")}
            return switched.get(value) or flag + " " + value.strip('"')
        is_subject = found.start() == 0 and message.startswith(_AS_SUBJECT, found.end())
        return flag if is_subject or not name.isalpha() else name

    return _WORDS.sub(reworded, message)


@contextmanager
def reporting(flags: Mapping[str, str]) -> Iterator[None]:
    """Print each warning once, and end with status 1 after an error that the user can mend."""
    from .._support.failures import explain
    from .._support.memory import check_room_for_libraries

    said: set[str] = set()

    def say_once(message: Warning | str, category: type[Warning], *place: object) -> None:
        for_programmers = issubclass(category, DeprecationWarning)
        if str(message) not in said and not for_programmers:
            said.add(str(message))
            say(f"Warning: {in_options(str(message), flags)}")

    with warnings.catch_warnings():
        warnings.showwarning = say_once  # type: ignore[assignment]
        try:
            if doubt := check_room_for_libraries():
                say(f"Warning: {doubt}")
            yield
        except BrokenPipeError:
            raise  # the reader has left, as `head` does, and Click ends quietly
        except Exception as error:
            cause = explain(error)
            if cause is None or os.environ.get("QUBITDYNE_TRACEBACK"):
                raise
            say(f"Error: {in_options(cause, flags)}")
            raise typer.Exit(1) from None
