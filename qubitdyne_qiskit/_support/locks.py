"""A lock between processes, which the system frees when its holder ends, however that happens."""

from __future__ import annotations

import errno
import sys
from typing import BinaryIO

_HELD_BY_ANOTHER = (errno.EAGAIN, errno.EACCES, errno.EDEADLK)


def try_lock(file: BinaryIO) -> bool | None:
    """Lock an open file until it is closed, without waiting.

    Returns:
        True if it is now ours, False if another holds it, and `None` on a disk that has no locks.
    """
    try:
        if sys.platform == "win32":
            import msvcrt

            msvcrt.locking(file.fileno(), msvcrt.LK_NBLCK, 1)
        else:
            import fcntl

            fcntl.flock(file, fcntl.LOCK_EX | fcntl.LOCK_NB)
    except OSError as error:
        return False if error.errno in _HELD_BY_ANOTHER else None
    return True
