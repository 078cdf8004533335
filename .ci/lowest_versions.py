"""Print each direct dependency, pinned to the lowest version that pyproject.toml allows."""

import re
import tomllib
from pathlib import Path

project = tomllib.loads((Path(__file__).parent.parent / "pyproject.toml").read_text("utf-8"))
for requirement in project["project"]["dependencies"]:
    bounded = re.match(r"([\w.-]+)(?:\[.*\])?>=([\d.]+)", requirement.replace(" ", ""))
    if bounded is None:
        raise SystemExit(f"{requirement} has no lower bound; write it as name>=version")
    print(f"{bounded[1]}=={bounded[2]}")
