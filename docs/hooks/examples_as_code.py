"""Have the API reference show a docstring's `Example:` as code.

Griffe reads only a section named `Examples:` as a Python session; under any other heading, `>>>`
is taken for a quotation and `[0]` for a link.
"""

import re

import griffe


class ExamplesAsCode(griffe.Extension):
    def on_instance(self, *, obj: griffe.Object, **_: object) -> None:
        if obj.docstring:
            obj.docstring.value = re.sub(r"(?m)^Example:$", "Examples:", obj.docstring.value)
