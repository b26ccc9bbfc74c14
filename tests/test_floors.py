"""Each dependency has a floor, and `make test-lowest` installs just that version."""

import tomllib
from pathlib import Path

from packaging.requirements import Requirement

ROOT = Path(__file__).parents[1]


def test_every_floor_is_pinned():
    project = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]
    extras = project["optional-dependencies"]
    dependencies = (
        project["dependencies"] + extras["io"] + extras["pca"] + extras["plot"] + extras["s3"]
    )
    pins = (ROOT / ".ci/lowest.txt").read_text().splitlines()

    for requirement in map(Requirement, dependencies):
        (floor,) = [bound.version for bound in requirement.specifier if bound.operator == ">="]
        assert f"{requirement.name}=={floor}" in pins
