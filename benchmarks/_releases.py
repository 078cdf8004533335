"""Running a benchmark's case in a fresh process, on this checkout or on an earlier commit."""

import io
import os
import subprocess
import sys
import tarfile
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

CHECKOUT = Path(__file__).resolve().parent.parent
LAST_RELEASE = "e7c9596"


@contextmanager
def unpacked(commit: str) -> Iterator[Path]:
    """A folder with the package as it was then."""
    line = ["git", "archive", commit, "qubitdyne_qiskit"]
    archive = subprocess.check_output(line, cwd=CHECKOUT)
    with tempfile.TemporaryDirectory() as folder, tarfile.open(fileobj=io.BytesIO(archive)) as tar:
        tar.extractall(folder, filter="data")
        yield Path(folder)


def output_of(call: str, package: Path, limit: float | None = None) -> str:
    """What a statement on the benchmarks' modules prints, up to a limit in seconds."""
    folders = os.pathsep.join(map(str, (package, CHECKOUT / "benchmarks")))
    settings = {"PYTHONPATH": folders, "QUBITDYNE_CACHE": "off", "PYTHONWARNINGS": "ignore"}
    line = [sys.executable, "-u", "-c", call]
    try:
        printed = subprocess.check_output(
            line, cwd=package, env=os.environ | settings, timeout=limit
        )
    except subprocess.TimeoutExpired as stopped:
        printed = (stopped.output or b"") + f"stopped after {limit:.0f} s".encode()
    return printed.decode().strip()
