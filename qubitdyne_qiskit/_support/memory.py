"""Refusing work that cannot fit, before anything is allocated."""

from __future__ import annotations

import math
import sys
from collections.abc import Iterator
from pathlib import Path

import psutil

from .threads import default_threads

_ALWAYS_FITS = 2**24
# Address space: of NumPy and SciPy alone, of all that a run loads, and of their threads.
_FEWEST_LIBRARIES = 280e6
_LIBRARIES = 800e6
_MOST_BLAS_THREADS = 64
_FOR_EACH_THREAD = 100e6
_OWN_GROUPS = Path("/proc/self/cgroup")
_GROUPS = Path("/sys/fs/cgroup")


def require_memory(needed: float, work: str, remedy: str) -> None:
    """Raise `MemoryError` unless `needed` bytes are free."""
    if needed <= _ALWAYS_FITS:
        return
    free, limit = _tightest()
    if needed > free:
        under = f" under {limit}" if limit else ""
        raise MemoryError(
            f"{work} needs {_size(needed)} of memory and {_size(free)} is free{under}; {remedy}"
        )


def available_bytes() -> int:
    """What this process may still take, on this machine and within its limits."""
    return _tightest()[0]


def imposed_limit() -> str:
    """The limit that leaves this process less than the machine has free, in words; or ""."""
    return _tightest()[1]


def check_room_for_libraries() -> str:
    """Refuse a `ulimit` that the numerical libraries cannot load under; some would hang.

    Returns:
        A warning if they may abort the process, which nothing could report; otherwise "".
    """
    free, limit = min(_shell_limits(), default=(math.inf, ""))
    # OpenBLAS starts its threads as it is loaded, each with a buffer of its own.
    threads = min(default_threads("OPENBLAS_NUM_THREADS"), _MOST_BLAS_THREADS)
    ample = _LIBRARIES + _FOR_EACH_THREAD * threads
    advice = f"raise it to {_size(ample)} or more"
    if free < _FEWEST_LIBRARIES:
        raise MemoryError(
            f"the numerical libraries need more than {_size(_FEWEST_LIBRARIES)} of memory and "
            f"cannot load under {limit}; {advice}"
        )
    if free < 0.9 * ample:
        return f"{limit} is tight for the numerical libraries; if they stop or hang, {advice}"
    return ""


def _tightest() -> tuple[int, str]:
    machine = (int(psutil.virtual_memory().available), "")
    free, limit = min([machine, *_shell_limits(), *_group_limits()])
    return max(free, 0), limit


def _shell_limits() -> Iterator[tuple[int, str]]:
    """The bytes left under each `ulimit`, which counts memory that is mapped and not yet used."""
    if sys.platform != "linux":  # Windows has none, and macOS does not enforce them
        return
    import resource

    used = psutil.Process().memory_info()
    for kind, taken, flag in (
        (resource.RLIMIT_AS, used.vms, "-v"),
        (resource.RLIMIT_DATA, used.data, "-d"),
    ):
        limit, _ = resource.getrlimit(kind)
        if limit != resource.RLIM_INFINITY:
            yield limit - taken, f"the limit of {_size(limit)} set by ulimit {flag}"


def _group_limits() -> Iterator[tuple[int, str]]:
    """The bytes left under each control group: containers and batch systems limit jobs so."""
    for file in _limit_files():
        try:
            limit = int(file.read_text())
        except (OSError, ValueError):  # no such group, or one without a limit
            continue
        taken = psutil.Process().memory_info().rss
        yield limit - taken, f"the limit of {_size(limit)} on this container or job"


def _limit_files() -> Iterator[Path]:
    """Of this process's groups and all above them, in cgroup versions 2 and 1."""
    try:
        memberships = _OWN_GROUPS.read_text().splitlines()
    except OSError:
        return
    for membership in memberships:
        _, controller, name = membership.split(":", 2)
        file = {"": "memory.max", "memory": "memory.limit_in_bytes"}.get(controller)
        if file is not None:
            group = Path(name.lstrip("/"))
            yield from (_GROUPS / controller / each / file for each in (group, *group.parents))


def _size(count: float) -> str:
    return f"{count / 1e9:,.1f} GB" if count >= 1e9 else f"{count / 1e6:.0f} MB"
