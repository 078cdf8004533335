"""The Python examples of each page run, in order, as one script.

Their outputs are stored, and `make docs` shows those.
"""

import re

import page_examples
import pytest
from page_examples import EXAMPLE, QUOTED, README, ROOT

EXTRAS = {"controllers.md": ("qm", "laboneq")}
PAGES = [page for page in sorted(ROOT.glob("docs/*.md")) if EXAMPLE.search(page.read_text("utf-8"))]
NUMBER = re.compile(r"-?\d+(?:\.\d+)?")


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_examples_run_and_each_figure_has_a_caption(page):
    for module in EXTRAS.get(page.name, ()):
        pytest.importorskip(module)
    drawn = [len(output.pictures) for output in page_examples.run(page)]
    examples = EXAMPLE.finditer(page.read_text("utf-8"))
    assert drawn == [example["captions"].count("<!-- figure:") for example in examples]


def test_the_readme_quotes_what_its_examples_print():
    printed = "".join(output.printed for output in page_examples.run(README))
    quoted = "".join(QUOTED.findall(README.read_text("utf-8")))
    fix = "run docs/hooks/page_examples.py"
    assert NUMBER.sub("#", quoted).split() == NUMBER.sub("#", printed).split(), fix
    # Another machine's rounding, or another Aer, may draw other shots from the same seed.
    numbers = [[float(each) for each in NUMBER.findall(text)] for text in (quoted, printed)]
    assert numbers[0] == pytest.approx(numbers[1], abs=0.03), fix


def test_a_stored_output_serves_until_its_example_changes(tmp_path, monkeypatch):
    monkeypatch.setattr(page_examples, "STORE", tmp_path)
    page = tmp_path / "page.md"
    example = "```python\nimport uuid\nprint(uuid.uuid4())\n```\n"
    page.write_text(example)
    first = page_examples.run(page)

    page.write_text(f"Other words.\n\n{example}")
    assert page_examples.outputs_of(page) == first
    page.write_text(example.replace("import", "# Other code.\nimport"))
    assert page_examples.outputs_of(page) != first
