"""The one rule for the version of a stored format: every version up to this release's opens."""

from __future__ import annotations


def check_version(where: object, kind: str, found: object, newest: int) -> int:
    """The version that a file states, if this release can read it.

    Args:
        where: The file, or other words for what is being read.
        kind: The format's name in a message, such as "record".
        found: What the file gives as its version.
        newest: The version that this release writes.

    Returns:
        A whole number from 1 to `newest`, for the reader to branch on.
    """
    if isinstance(found, float) and found.is_integer():
        found = int(found)
    if isinstance(found, bool) or not isinstance(found, int) or found < 1:
        raise ValueError(
            f"{where} gives {found!r:.60} as its {kind} format's version, which must be a whole "
            f"number from 1 to {newest}; correct it, or copy the file again from its source"
        )
    if found > newest:
        raise ValueError(
            f"{where} has {kind} format version {found}, and this release reads up to version "
            f"{newest}; upgrade qubitdyne-qiskit"
        )
    return found
