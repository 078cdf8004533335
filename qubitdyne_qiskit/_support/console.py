"""Text that any console can show.

Our own messages keep to the characters of cp1252, the encoding that Windows gives to redirected
output, and a test holds that. A user's text may hold anything, and goes through `printable`.
"""

from __future__ import annotations

import re
import sys
from typing import TextIO

_CONTROL = re.compile(r"[\x00-\x09\x0b-\x1f\x7f-\x9f]")  # all but the line feed


def printable(text: str, stream: TextIO | None = None) -> str:
    r"""`text`, with an escape for each character that `stream` cannot show, or would obey.

    The default stream is standard output. On a cp1252 console, α becomes \u03b1.
    """
    encoding = getattr(stream or sys.stdout, "encoding", None) or "utf-8"
    inert = _CONTROL.sub(lambda found: repr(found[0])[1:-1], text)
    return inert.encode(encoding, "backslashreplace").decode(encoding)


def say(message: str) -> None:
    """Write a line about the work's progress on standard error, if there is one."""
    if sys.stderr is not None:
        print(printable(message, sys.stderr), file=sys.stderr, flush=True)
