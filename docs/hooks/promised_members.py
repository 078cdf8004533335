"""Keep the members that are for the package's own use out of the API reference."""

import json
from pathlib import Path

import griffe

_LIST = Path(__file__).parents[2] / "tests" / "data" / "public-names.json"
_PROMISED = json.loads(_LIST.read_text("utf-8"))


class PromisedMembers(griffe.Extension):
    def on_class_members(self, *, cls: griffe.Class, **_: object) -> None:
        if cls.name not in _PROMISED:
            return
        for name in list(cls.members):
            if not name.startswith("_") and f"{cls.name}.{name}" not in _PROMISED:
                del cls.members[name]
