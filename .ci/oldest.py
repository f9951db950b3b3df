"""Print pip constraints that hold each dependency at the least version that pyproject.toml admits."""

import re
import tomllib
from pathlib import Path

project = tomllib.loads(Path("pyproject.toml").read_text(encoding="utf-8"))["project"]
extras = project["optional-dependencies"]
for requirement in project["dependencies"] + extras["plot"] + extras["dask"] + extras["files"]:
    print(re.sub(r"(\[.*\])?>=", "==", requirement))
