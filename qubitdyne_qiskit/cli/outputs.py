"""Choosing where a command writes, before it starts to work."""

from __future__ import annotations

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
