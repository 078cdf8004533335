"""A small `qubitdyne run` in a fresh process, beside only importing the libraries that it needs."""

import os
import subprocess
import sys
import tempfile

from _peers import best_time

RUN = ["-m", "qubitdyne_qiskit", "run", "--state", "cat:2", "--overwrite"]
HELP = ["-m", "qubitdyne_qiskit", "run", "--help"]
IMPORTS = ["-c", "import matplotlib.pyplot, pydantic, qiskit, scipy.sparse, typer"]


def seconds(arguments: list[str], folder: str) -> float:
    """The best of six, since the first run also writes Python's bytecode."""
    # An installed package has its bytecode, and a checkout has none if writing it is switched off.
    environment = os.environ | {"PYTHONDONTWRITEBYTECODE": "", "PYTHONPYCACHEPREFIX": folder}
    line = [sys.executable, *arguments]
    return best_time(lambda: subprocess.check_output(line, cwd=folder, env=environment), 6)


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as scratch:
        run = seconds(RUN, scratch)
        print(f"run: {run:.2f} s, {run / seconds(IMPORTS, scratch):.1f} times the imports alone")
        print(f"--help: {seconds(HELP, scratch):.2f} s")
