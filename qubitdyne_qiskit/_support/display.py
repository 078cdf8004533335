"""How a result shows itself: as text, as HTML in a notebook, and as a DataFrame.

A result lists its rows once, and `report` makes both the text and the HTML of them.
"""

from __future__ import annotations

import html
import re
import textwrap
from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping, Sequence
from typing import TYPE_CHECKING, NamedTuple

from .console import printable

if TYPE_CHECKING:
    import pandas

_IN_DOUBT = "IN DOUBT"
_CELL = "padding:0.15em 0.6em;vertical-align:top;white-space:pre-wrap"
# Translucent, so that it suits a dark theme too.
_WARNING = "margin:0.3em 0;padding:0.2em 0.6em;border-left:3px solid #c8501e;background:#c8501e22"


def titled(title: str, text: str) -> str:
    """A row of a printed result, wrapped."""
    return textwrap.fill(text, 100, initial_indent=f"{title:19}", subsequent_indent=" " * 21)


def with_doubts(text: str, doubts: Sequence[str]) -> str:
    """A printed result, with each doubt right under its first line."""
    headline, *rest = text.split("\n")
    rows = [titled(_IN_DOUBT, each) for each in doubts]
    return printable("\n".join([headline, *rows, *rest]))


class Table(NamedTuple):
    """Rows of text. `line` prints one from its cells. Under a `header` they are numbers."""

    rows: Sequence[Sequence[str]]
    line: Callable[..., str] = titled
    header: Sequence[str] = ()

    def lines(self) -> list[str]:
        return [self.line(*row) for row in (self.header, *self.rows) if row]

    def html(self) -> str:
        head = f"<thead>{self._row('th', self.header)}</thead>" if self.header else ""
        body = "".join(self._row("td", row) for row in self.rows)
        # Jupyter would centre the table, and give its columns one width.
        style = "margin:0.3em 0;table-layout:auto"
        return f'<table style="{style}">{head}<tbody>{body}</tbody></table>'

    def _row(self, tag: str, cells: Sequence[str]) -> str:
        sides = ["left"] + ["right" if self.header else "left"] * (len(cells) - 1)
        marked = (
            f'<{tag} style="text-align:{side};{_CELL}">{_escaped(cell.strip())}</{tag}>'
            for side, cell in zip(sides, cells, strict=True)
        )
        return f"<tr>{''.join(marked)}</tr>"


class Report(str):
    """A result's text, which a notebook shows as tables."""

    html: str

    def _repr_html_(self) -> str:
        return self.html


def report(heading: str, *parts: Table | str, doubts: Sequence[str] = ()) -> Report:
    """The heading, then the doubts, then each table or paragraph."""
    lines = [heading] if heading else []
    blocks = [f"<div><strong>{_escaped(each)}</strong></div>" for each in lines]
    blocks += [
        f'<div style="{_WARNING}"><strong>{_IN_DOUBT}</strong> {_escaped(each)}</div>'
        for each in doubts
    ]
    for part in parts:
        if isinstance(part, Table):
            lines += part.lines()
            blocks.append(part.html())
        else:
            lines.append(textwrap.fill(part, 100))
            blocks.append(f"<div>{_escaped(part)}</div>")
    made = Report(with_doubts("\n".join(lines), doubts))
    made.html = f'<div class="tex2jax_ignore mathjax_ignore">{"".join(blocks)}</div>'
    return made


def _escaped(text: str) -> str:
    """Neither markup nor mathematics: MathJax takes no delimiter that is in a tag of its own."""
    inert = html.escape(printable(text)).replace("\n", "&#10;")
    return re.sub(r"[$\\]", r"<span>\g<0></span>", inert)


class Reported(ABC):
    """A result that prints its report, and shows it in a notebook."""

    @abstractmethod
    def _report(self) -> Report: ...

    def __repr__(self) -> str:
        return printable(str(self._report()))

    def _repr_html_(self) -> str:
        return self._report().html


def data_frame(
    table: Mapping[str, object] | Sequence[Mapping[str, object]], doubts: Sequence[str] = ()
) -> pandas.DataFrame:
    """From columns by name, or from rows. Any doubts are a column, so that they stay with a row."""
    try:
        import pandas
    except ImportError:
        raise ImportError("a DataFrame needs pandas: pip install pandas") from None
    frame = pandas.DataFrame(table)
    if doubts:  # as a category, the text is held once for any number of shots
        frame["doubts"] = pandas.Categorical.from_codes([0] * len(frame), ["; ".join(doubts)])
    return frame
