"""Choosing where a command writes, before it starts to work."""

from __future__ import annotations

import re
from collections.abc import Iterable
from pathlib import Path

from .._support.files import check_writable


def numbered(path: Path, count: int) -> list[Path]:
    """`path` itself for one file, and name-0, name-1, ... for several."""
    if count == 1:
        return [path]
    digits = len(str(count - 1))
    return [path.with_stem(f"{path.stem}-{k:0{digits}}") for k in range(count)]


def claim(paths: Iterable[Path], overwrite: bool, inputs: Iterable[Path] = ()) -> None:
    paths = list(paths)
    for path in inputs:
        if path.resolve() in {output.resolve() for output in paths}:
            raise ValueError(
                f"{path} is an input, and cannot be an output too; choose another name"
            )
    if len({path.resolve() for path in paths}) < len(paths):
        raise ValueError("two outputs have the same name; give each its own")
    for path in paths:
        if check_writable(path).exists() and not overwrite:
            raise FileExistsError(f"{path} exists; choose another name, or add --overwrite")


def with_ending(path: Path, suffix: str) -> Path:
    return (
        path
        if path.suffix.lower() == suffix or path.is_dir()
        else path.with_name(path.name + suffix)
    )


def warn_of_leftovers(path: Path, written: list[Path]) -> None:
    """A pattern such as name-*.npz would take an earlier run's records for this one's."""
    from ..model.checks import warn

    numbered_alike = re.compile(rf"{re.escape(path.stem)}-\d+{re.escape(path.suffix)}")
    others = (each for each in path.parent.glob("*") if numbered_alike.fullmatch(each.name))
    if len(written) > 1 and (left := sorted(set(others) - set(written))):
        warn(f"{', '.join(map(str, left))} are from an earlier run; keep them apart")
