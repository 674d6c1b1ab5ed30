"""Print the oldest version that pyproject.toml declares of each dependency."""

import re
import tomllib
from pathlib import Path

project = tomllib.loads(Path("pyproject.toml").read_text())["project"]
for requirement in (
    project["dependencies"] + project["optional-dependencies"]["nulling"]
):
    print(re.sub(r">=([\d.]+).*", r"==\1", requirement))
