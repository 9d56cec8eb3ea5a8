"""Print pip constraints that hold every dependency at the minimum stated in pyproject.toml."""

import re
import tomllib
from pathlib import Path

source = Path(__file__).parents[1] / "pyproject.toml"
project = tomllib.loads(source.read_text("utf-8"))["project"]
groups = [project["dependencies"], *project["optional-dependencies"].values()]
minimums = (re.match(r"([\w.-]+)(?:\[.*\])?>=([\w.]+)", line) for group in groups for line in group)
print(*sorted({f"{found[1]}=={found[2]}" for found in minimums if found}), sep="\n")
