"""Results that are dear to compute, kept on disk as plain arrays and shared between processes.

    found = cached(("comb", device, angle), lambda: {"parameters": tune(device, angle)})

A file is named by a hash of the key and of the code that made it, so none is ever out of date.
Whatever goes wrong with a file or with the folder, the result is simply computed.
"""

from __future__ import annotations

import dataclasses
import hashlib
import json
import os
import re
import sys
import time
from collections.abc import Callable, Mapping
from contextlib import suppress
from functools import cache, partial
from pathlib import Path
from types import FunctionType
from typing import TypeAlias

import numpy as np
import scipy

from .._support.envelope import Format
from .._support.messages import Message
from .._version import __version__
from .checks import noting_warnings, warn

Arrays: TypeAlias = Mapping[str, np.ndarray]

VARIABLE = "QUBITDYNE_CACHE"
MOST_BYTES = 1_000_000_000
QUICK_SECONDS = 0.02
"""What is computed faster than this is not worth a file."""

_OFF = ("off", "0", "no", "false", "none")
_RESULT = Format("qubitdyne-cached", "cached result", 1)
_NAME = re.compile(r"[0-9a-f]{40}\.cached\.npz")
_SMALLEST_FILE = 4096  # a block of the disk
_PACKAGE = __name__.partition(".")[0]
_written: dict[Path, int] = {}  # bytes, since the folder's size was last looked at


def cache_folder() -> Path | None:
    """The variable's, or the platform's usual place; `None` if the cache is off."""
    given = os.environ.get(VARIABLE, "").strip()
    if given.lower() in _OFF:
        return None
    if sys.platform == "win32":
        usual = os.environ.get("LOCALAPPDATA") or "~/AppData/Local"
    elif sys.platform == "darwin":
        usual = "~/Library/Caches"
    else:
        usual = os.environ.get("XDG_CACHE_HOME") or "~/.cache"
    try:
        return (Path(given) if given else Path(usual, "qubitdyne-qiskit")).expanduser()
    except RuntimeError:  # this user has no home
        return None


def cached(key: object, compute: Callable[[], Arrays]) -> Arrays:
    """What `compute` returns, and its warnings, from the disk if they are there.

    Args:
        key: All that the result depends on: numbers, text, arrays, tuples of them, and this
            package's dataclasses and functions. With anything else in it, nothing is kept.
        compute: Gives arrays of numbers or of text, by name.
    """
    path = _path_of(key)
    if path is None:
        return compute()
    if (found := _read(path)) is not None:
        arrays, messages = found
        for message in messages:
            warn(message)
        return arrays
    started = time.perf_counter()
    with noting_warnings() as messages:
        arrays = compute()
    if time.perf_counter() - started >= QUICK_SECONDS:
        _write(path, arrays, messages)
    return arrays


class _NoKey(Exception):
    """Something in a key has a meaning that its values do not show, as a user's subclass has."""


def _path_of(key: object) -> Path | None:
    if (folder := cache_folder()) is None:
        return None
    try:
        text = json.dumps([_code(), _described(key)])
    except (_NoKey, OSError):
        return None
    return folder / f"{hashlib.sha256(text.encode()).hexdigest()[:40]}.cached.npz"


@cache
def _code() -> list[str]:
    """The versions, and a hash of the source, which in a clone changes while they do not."""
    source = hashlib.sha256()
    for path in sorted(Path(__file__).parents[1].rglob("*.py")):
        source.update(path.read_bytes())
    return [__version__, source.hexdigest(), np.__version__, scipy.__version__]


def _described(value: object) -> object:
    """As plain values for JSON, which writes every bit of a float."""
    if value is None or isinstance(value, str | int | float):
        return value
    if isinstance(value, complex):
        return ["complex", value.real, value.imag]
    if isinstance(value, np.ndarray | np.generic):
        return [value.dtype.str, value.shape, hashlib.sha256(value.tobytes()).hexdigest()]
    if isinstance(value, tuple | list):
        return list(map(_described, value))
    if isinstance(value, partial):
        return _described((value.func, value.args, sorted(value.keywords.items())))
    if isinstance(value, FunctionType):
        return _name_of(value)
    if dataclasses.is_dataclass(value):
        fields = [getattr(value, each.name) for each in dataclasses.fields(value) if each.compare]
        return [_name_of(type(value)), _described(fields)]
    return [_name_of(type(value)), _described(sorted(getattr(value, "__dict__", {}).items()))]


def _name_of(code: type | FunctionType) -> str:
    if code.__module__.partition(".")[0] != _PACKAGE or "<" in code.__qualname__:
        raise _NoKey
    return f"{code.__module__}.{code.__qualname__}"


def _read(path: Path) -> tuple[Arrays, list[str]] | None:
    try:
        with _RESULT.open_archive(path) as stored:
            arrays = {name: stored.array(name) for name in stored.content["arrays"]}
            messages = [_message(*each) for each in stored.content["warnings"]]
            if stored.content["file"] != path.name:
                return None
    except (OSError, ValueError, MemoryError):
        return None
    with suppress(OSError):
        os.utime(path)  # it is now the last to be removed
    return arrays, messages


def _message(text: str, argument: str | None, for_commands: str | None) -> str:
    if argument is None and for_commands is None:
        return text
    message = Message(text)
    message.argument = argument
    message.for_commands = for_commands
    return message


def _write(path: Path, arrays: Arrays, messages: list[str]) -> None:
    size = max(sum(each.nbytes for each in arrays.values()), _SMALLEST_FILE)
    allowance = MOST_BYTES // 20
    if size > allowance:
        return
    warnings = [
        [each, getattr(each, "argument", None), getattr(each, "for_commands", None)]
        for each in messages
    ]
    header = {"file": path.name, "arrays": list(arrays), "warnings": warnings}
    with suppress(OSError, ValueError):
        _RESULT.write_archive(path, header, arrays)
        # Listing a full folder is slow, so it is done at first, and then only now and again.
        written = _written.get(path.parent, allowance) + size
        _written[path.parent] = written if written <= allowance else 0
        if written > allowance:
            _trim(path.parent, MOST_BYTES - 2 * allowance)


def _trim(folder: Path, most_bytes: int) -> None:
    """Remove the results that were used longest ago, and never another kind of file."""
    files = []
    for path in folder.iterdir():
        if _NAME.fullmatch(path.name):
            with suppress(OSError):  # another process has removed it
                status = path.stat()
                files.append((status.st_mtime, max(status.st_size, _SMALLEST_FILE), path))
    kept = 0
    for _, size, path in sorted(files, reverse=True):
        kept += size
        if kept > most_bytes:
            with suppress(OSError):
                path.unlink()
