"""Run a page's Python examples, and keep what they print and draw.

A page's examples run in order, as one script. The tests run them and store the outputs under a
digest of all that they depend on, so the manual's build need not run them again.

An example is a fenced `python` block, or `<!-- script: figures/name.py -->` for code that the
reader need not see. Each figure that it draws needs a line `<!-- figure: its caption -->` below.

The README is read unbuilt, so it holds its outputs. Run this file to bring them up to date.
"""

import base64
import contextlib
import functools
import hashlib
import io
import json
import re
import tempfile
import warnings
from importlib.metadata import version
from pathlib import Path
from typing import NamedTuple

ROOT = Path(__file__).parents[2]
STORE = ROOT / "results" / "examples"
README = ROOT / "README.md"
README_PICTURE = ROOT / "docs" / "images" / "cat.png"

EXAMPLE = re.compile(
    r"^(?:```python\n(?P<code>(?s:.*?))^```|<!-- script: (?P<script>\S+) -->)\n"
    r"(?P<captions>(?:<!-- figure: (?s:.*?) -->\n)*)",
    re.MULTILINE,
)
QUOTED = re.compile(r"(?<=^```text\n).*?(?=^```)", re.MULTILINE | re.DOTALL)


class Output(NamedTuple):
    printed: str
    pictures: list[str]  # PNG files in base 64, as a notebook stores them


def outputs_of(page: Path) -> list[Output]:
    """The output of each example, which is run only if no stored one is current."""
    stored = _stored_at(page)
    if not stored.exists():
        return run(page)
    return [Output(*each) for each in json.loads(stored.read_text("utf-8"))]


def run(page: Path) -> list[Output]:
    """Run the examples in an empty folder, and store their outputs."""
    from qubitdyne_qiskit import QubitdyneWarning

    stored, names = _stored_at(page), {}
    with (
        tempfile.TemporaryDirectory() as folder,
        contextlib.chdir(folder),
        warnings.catch_warnings(),
    ):
        warnings.simplefilter("error", QubitdyneWarning)
        outputs = [_run_one(code, page.name, names) for code in _examples_of(page)]
    STORE.mkdir(parents=True, exist_ok=True)
    partial = stored.with_suffix(".partial")
    partial.write_text(json.dumps(outputs), "utf-8")
    partial.replace(stored)
    return outputs


def _run_one(code: str, name: str, names: dict[str, object]) -> Output:
    import matplotlib.pyplot as plt

    with contextlib.redirect_stdout(io.StringIO()) as printed:
        exec(compile(code, name, "exec"), names)
    pictures = []
    for number in plt.get_fignums():
        plt.figure(number).savefig(picture := io.BytesIO(), format="png", dpi=140)
        pictures.append(base64.b64encode(picture.getvalue()).decode())
    plt.close("all")
    return Output(printed.getvalue(), pictures)


def _examples_of(page: Path) -> list[str]:
    return [
        found["code"] or (page.parent / found["script"]).read_text("utf-8")
        for found in EXAMPLE.finditer(page.read_text("utf-8"))
    ]


def _stored_at(page: Path) -> Path:
    digest = hashlib.sha256(json.dumps([_environment(), _examples_of(page)]).encode())
    return STORE / f"{page.stem}-{digest.hexdigest()[:16]}.json"


@functools.cache
def _environment() -> list[str]:
    """What an output depends on besides its example: our source, and the libraries' versions."""
    sources = [Path(__file__), *sorted((ROOT / "qubitdyne_qiskit").rglob("*.py"))]
    libraries = ("qiskit", "qiskit-aer", "qutip", "numpy", "scipy", "matplotlib")
    digests = [hashlib.sha256(path.read_bytes()).hexdigest() for path in sources]
    return digests + [version(name) for name in libraries]


def refresh_readme() -> None:
    outputs = outputs_of(README)
    printed = iter(output.printed for output in outputs if output.printed)
    README.write_text(QUOTED.sub(lambda _: next(printed), README.read_text("utf-8")), "utf-8")
    README_PICTURE.write_bytes(base64.b64decode(outputs[0].pictures[0]))


if __name__ == "__main__":
    refresh_readme()
