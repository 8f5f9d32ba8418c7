"""Print constraints that pin each dependency to the oldest release line that we declare."""

import tomllib
from pathlib import Path

project = tomllib.loads((Path(__file__).parents[1] / "pyproject.toml").read_text())["project"]
for requirement in project["dependencies"]:
    name, oldest = requirement.split(">=")
    print(f"{name.split('[')[0]}=={oldest}{'.*' if oldest.count('.') < 2 else ''}")
