"""Refusing work that cannot fit, before anything is allocated."""

from __future__ import annotations

from pathlib import Path

import psutil

_CONTAINER_LIMIT = Path("/sys/fs/cgroup/memory.max")


def available_bytes() -> int:
    available = int(psutil.virtual_memory().available)
    try:
        return min(available, int(_CONTAINER_LIMIT.read_text()))
    except (OSError, ValueError):  # no container, or one without a limit
        return available


def require_memory(needed: float, work: str, remedy: str) -> None:
    """Raise `MemoryError` unless `needed` bytes are free."""
    if needed > 2**24 and needed > (available := available_bytes()):
        raise MemoryError(
            f"{work} needs {needed / 1e9:,.1f} GB of memory and {available / 1e9:.1f} GB is free; "
            f"{remedy}"
        )
