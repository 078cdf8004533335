"""Writing files so that a failure leaves the old content in place."""

from __future__ import annotations

import os
import secrets
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import BinaryIO, TypeAlias

PathLike: TypeAlias = str | os.PathLike[str]


def check_writable(path: PathLike) -> Path:
    """Try the place of a file, so that long work does not end in a failed write.

    Nothing is left behind, not even the file's folder.

    Returns:
        The path, with `~` expanded.
    """
    with _naming_failures(path):
        _rehearse(_place_of_file(path))
    return _expanded(path)


def check_writable_folder(path: PathLike) -> Path:
    """As `check_writable`, for a folder that files will be written into."""
    with _naming_failures(path):
        folder = _real(path)
        if folder.exists() and not folder.is_dir():
            raise NotADirectoryError("it is a file; name a folder")
        _rehearse(folder / "file")
    return _expanded(path)


@contextmanager
def atomic_write(path: PathLike) -> Iterator[BinaryIO]:
    """A file that takes the place of `path` only once it is complete. Its folder is made."""
    with _naming_failures(path):
        target = _place_of_file(path)
        _nearest_folder(target)
        target.parent.mkdir(parents=True, exist_ok=True)
        partial = target.with_name(f".{secrets.token_hex(8)}.partial")
        try:
            with partial.open("xb") as file:
                yield file
                file.flush()
                os.fsync(file.fileno())
            partial.replace(target)
        finally:
            partial.unlink(missing_ok=True)


@contextmanager
def _naming_failures(path: PathLike) -> Iterator[None]:
    """The system's message would name a temporary file, or none."""
    try:
        yield
    except OSError as error:
        cause = f"{error.strerror}; choose another place" if error.strerror else error
        raise type(error)(f"cannot write {path}: {cause}") from None


def _expanded(path: PathLike) -> Path:
    return Path(os.path.expanduser(path))  # noqa: PTH111 - Path's own fails on a name like ~1.png


def _real(path: PathLike) -> Path:
    return Path(os.path.realpath(_expanded(path)))


def _place_of_file(path: PathLike) -> Path:
    target = _real(path)
    if target.is_dir():
        raise IsADirectoryError("it is a folder; give a file name")
    if target.exists() and not target.is_file():
        raise OSError("it is a device or a pipe, and would be replaced; give a file name")
    return target


def _nearest_folder(target: Path) -> Path:
    """The deepest folder above `target` that exists already."""
    existing = next(parent for parent in target.parents if os.path.lexists(parent))
    if not existing.is_dir():
        raise NotADirectoryError(
            f"its folder cannot be made, as {existing} is a file; choose another place"
        )
    return existing


def _rehearse(target: Path) -> None:
    """Make the missing folders and the file, inside a temporary folder in the same place.

    Permissions alone do not show a read-only disk, or a name that the disk refuses.
    """
    existing = _nearest_folder(target)
    with tempfile.TemporaryDirectory(prefix=".", dir=existing) as trial:
        stand_in = trial / target.relative_to(existing)
        stand_in.parent.mkdir(parents=True, exist_ok=True)
        stand_in.write_bytes(b"\0")
