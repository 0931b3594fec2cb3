"""Print each requirement of the package and its extras, pinned to the oldest version it allows."""

import re
import tomllib
from pathlib import Path

project = tomllib.loads((Path(__file__).parents[1] / "pyproject.toml").read_text())["project"]
extras = project["optional-dependencies"]
wanted = [line for name in extras.keys() - {"all", "dev", "docs"} for line in extras[name]]
for requirement in sorted([*project["dependencies"], *wanted]):
    bound = re.match(r"([\w-]+)>=([\d.]+)", requirement)
    if not bound:
        raise SystemExit(f"{requirement} has no lower bound")
    print(f"{bound[1]}=={bound[2]}")
