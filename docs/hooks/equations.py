"""MkDocs hook: draw LaTeX as SVG, so that equations need no script, font or download.

MathML would be lighter, but a browser sets it badly unless the reader has a mathematical font.
"""

import functools
import html
import re
from xml.etree import ElementTree

import ziamath
from mkdocs.exceptions import PluginError

# What the Markdown extension `arithmatex` makes of $...$ and $$...$$.
EQUATION = re.compile(r'<(span|div) class="arithmatex">\\[(\[](.*?)\\[)\]]</\1>', re.DOTALL)
SIZE = 24  # of the type, in the SVG's units
EM = SIZE / 1.15  # the text's size in those units; a serif letter looks smaller than the text's

ziamath.config.svg2 = False  # else all the page's equations define the same ids
ziamath.config.precision = 2


def on_page_content(content: str, **_: object) -> str:
    return EQUATION.sub(lambda found: _typeset(found[1], html.unescape(found[2]).strip()), content)


@functools.cache
def _typeset(tag: str, latex: str) -> str:
    equation = ziamath.Latex(latex, size=SIZE, inline=tag == "span")
    # A command that is not known would be drawn as if it were a variable.
    if unknown := re.search(r"\\[a-zA-Z]+", "".join(equation.mathml.itertext())):
        raise PluginError(f"{unknown[0]} cannot be typeset, in {latex}")
    svg = equation.svgxml()
    _, top, width, height = (float(each) / EM for each in svg.attrib["viewBox"].split())
    if height > 6:  # ziamath 0.13 stretches some tall brackets over the whole page
        raise PluginError(f"{latex} comes out too tall; write \\Big( in place of \\left(")
    del svg.attrib["width"], svg.attrib["height"]
    svg.set("style", f"width:{width:.2f}em;vertical-align:{-top - height:.2f}em")
    svg.set("role", "img")
    svg.set("aria-label", latex)
    return f'<{tag} class="equation">{ElementTree.tostring(svg, "unicode")}</{tag}>'
