"""The DaskJob tries again only after a failure that may pass. `make test-deploy` runs it whole."""

import os
import subprocess
from pathlib import Path

import pytest
import yaml

MANIFEST = Path(__file__).parents[1] / "deploy/kubernetes/daskjob.yaml"


@pytest.mark.parametrize(("code", "tries"), [(0, 1), (1, 4), (2, 1)])
def test_its_tries(code, tries, tmp_path):
    pod = yaml.safe_load(MANIFEST.read_text())["spec"]["job"]["spec"]
    (tmp_path / "daskdual").write_text(f"#!/bin/sh\necho try\nexit {code}\n")
    (tmp_path / "daskdual").chmod(0o755)
    path = {"PATH": f"{tmp_path}{os.pathsep}{os.environ['PATH']}"}
    done = subprocess.run(pod["containers"][0]["args"], env=path, capture_output=True, text=True)
    assert (done.returncode, done.stdout.count("try")) == (code, tries)
    assert pod["restartPolicy"] == "Never"
