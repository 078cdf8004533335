"""MkDocs hook: make a page of each tutorial, from the outputs that its notebook stores."""

import base64
import re
from collections.abc import Iterator
from pathlib import Path

import nbformat
from mkdocs.config.defaults import MkDocsConfig
from mkdocs.structure.files import File, Files
from nbformat import NotebookNode

NOTEBOOKS = sorted(
    (Path(__file__).parents[2] / "tutorials").glob("*.ipynb"),
    key=lambda path: int(path.name.split("_")[0]),
)
# Links are written to work in the repository, where the notebooks lie beside `docs`.
LINK_TO_NOTEBOOK = re.compile(r"\]\((?:\.\./(tutorials/))?(\d+_\w+)\.ipynb")


def on_config(config: MkDocsConfig) -> None:
    (section,) = (entry for entry in config.nav if "Tutorials" in entry)
    section["Tutorials"] = [f"tutorials/{path.stem}.md" for path in NOTEBOOKS]


def on_files(files: Files, config: MkDocsConfig) -> None:
    for path in NOTEBOOKS:
        pictures: dict[str, bytes] = {}
        cells = nbformat.read(path, as_version=4).cells
        text = "\n\n".join(part for cell in cells for part in _parts(cell, path, pictures))
        contents = {f"{path.stem}.md": text, path.name: path.read_bytes(), **pictures}
        for name, content in contents.items():
            files.append(File.generated(config, f"tutorials/{name}", content=content))


def on_page_markdown(markdown: str, page: object, **_: object) -> str:
    markdown = LINK_TO_NOTEBOOK.sub(r"](\1\2.md", markdown)
    if not page.file.src_uri.startswith("tutorials/"):
        return markdown
    title, rest = markdown.split("\n", 1)
    name = f"{page.file.name}.ipynb"
    origin = f"The outputs and figures are those of [`tutorials/{name}`]({name}){{download}}."
    return f"{title}\n\n{origin}\n{{.origin}}\n{rest}"


def _parts(cell: NotebookNode, path: Path, pictures: dict[str, bytes]) -> Iterator[str]:
    """A cell as Markdown. Its pictures are added to `pictures`, under their files' names."""
    if cell.cell_type == "markdown":
        yield cell.source.replace("](../docs/", "](../")
        return
    yield f"```python\n{cell.source}\n```"
    for output in cell.outputs:
        data = output.get("data") or {"text/plain": output.text}
        if "image/png" in data:
            name = f"{path.stem}-{len(pictures)}.png"
            pictures[name] = base64.b64decode(data["image/png"])
            yield f"[![The figure that this cell draws]({name})]({name})"
        elif "text/html" in data:
            yield f'<div class="result-table">\n{data["text/html"]}\n</div>'
        else:
            yield f"```{{.text .output .no-copy}}\n{data['text/plain'].rstrip()}\n```"
