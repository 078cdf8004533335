"""MkDocs hook: under each example, show what it prints and draws."""

import base64
import re
from pathlib import Path

from mkdocs.config.defaults import MkDocsConfig
from mkdocs.exceptions import PluginError
from mkdocs.structure.files import File, Files
from page_examples import EXAMPLE, Output, outputs_of

CAPTION = re.compile(r"<!-- figure: (.*?) -->", re.DOTALL)


def on_files(files: Files, config: MkDocsConfig) -> None:
    for page in files.documentation_pages():
        if page.abs_src_path and EXAMPLE.search(page.content_string):
            page.content_string = _with_outputs(page, files, config)


def _with_outputs(page: File, files: Files, config: MkDocsConfig) -> str:
    outputs = enumerate(outputs_of(Path(page.abs_src_path)))

    def shown(example: re.Match[str]) -> str:
        number, output = next(outputs)
        pictures = [f"images/{page.name}-{number}-{k}.png" for k in range(len(output.pictures))]
        if len(CAPTION.findall(example["captions"])) != len(pictures):
            raise PluginError(
                f"{page.src_uri}: example {number + 1} draws {len(pictures)} figures. "
                "Give each a line <!-- figure: its caption --> right below the example."
            )
        for name, picture in zip(pictures, output.pictures, strict=True):
            files.append(File.generated(config, name, content=base64.b64decode(picture)))
        return _markdown(example, output, pictures)

    return EXAMPLE.sub(shown, page.content_string)


def _markdown(example: re.Match[str], output: Output, pictures: list[str]) -> str:
    script = example["script"]
    source = f"[`docs/{script}`]({script})" if script else "the example above"
    parts = [] if script else [f"```python\n{example['code']}```"]
    if output.printed:
        parts.append(f"```{{.text .output .no-copy}}\n{output.printed}```")
    for picture, caption in zip(pictures, CAPTION.findall(example["captions"]), strict=True):
        caption = " ".join(caption.split())
        description = caption.split(". ")[0]
        parts.append(
            f'<figure markdown="block">\n[![{description}]({picture})]({picture})\n'
            f'<figcaption markdown="span">{caption} Drawn by {source}.</figcaption>\n</figure>'
        )
    return "\n\n".join(parts) + "\n"
