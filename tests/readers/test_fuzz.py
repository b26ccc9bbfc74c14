"""Damage gives a quick refusal, never a crash or a huge allocation."""

import os
import subprocess
import sys
from pathlib import Path

import pytest


@pytest.mark.parametrize("seeds", [100, pytest.param(3000, marks=pytest.mark.slow)])
def test_damaged_headers_and_shard_indexes(seeds, tmp_path):
    line = [sys.executable, "-m", "tests.readers.fuzz", tmp_path, str(seeds)]
    env = os.environ | {"MALLOC_ARENA_MAX": "1"}  # or each thread would take 64 MiB of the cap
    done = subprocess.run(
        line, capture_output=True, text=True, env=env, cwd=Path(__file__).parents[2]
    )
    assert done.returncode == 0, done.stderr
    assert done.stdout.startswith("refused"), done.stdout
    assert int(done.stdout.split()[1]) > 5 * seeds
