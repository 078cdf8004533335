"""A small `qubitdyne run` in a fresh process, beside only importing the libraries that it needs."""

import subprocess
import sys
import tempfile

from _peers import best_time

RUN = ["-m", "qubitdyne_qiskit", "run", "--state", "cat:2", "--overwrite"]
HELP = ["-m", "qubitdyne_qiskit", "run", "--help"]
IMPORTS = ["-c", "import matplotlib.pyplot, numba, pydantic, qiskit, scipy.linalg, typer"]


def seconds(arguments: list[str]) -> float:
    """The best of four, since the first run after installing also compiles the sampler."""
    with tempfile.TemporaryDirectory() as folder:
        line = [sys.executable, *arguments]
        return best_time(lambda: subprocess.check_output(line, cwd=folder), 4)


if __name__ == "__main__":
    run = seconds(RUN)
    print(f"run: {run:.1f} s, {run / seconds(IMPORTS):.1f} times the imports alone")
    print(f"--help: {seconds(HELP):.2f} s")
