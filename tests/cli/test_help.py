"""`-h` lists every option under a purpose, and its examples run."""

import re
import shlex

import pytest
import typer

from daskdual.cli import app

COMMANDS = typer.main.get_command(app).commands


def examples_of(name, cli):
    return re.findall(r"^    daskdual (.*)", cli(name, "-h").out, re.M)


@pytest.mark.parametrize("name", COMMANDS)
def test_each_option_is_listed_once_under_a_purpose(name, cli):
    text = cli(name, "-h").out
    assert text == cli(name, "--help").out
    sections = dict(re.findall(r"^(\S.*):\n((?:  .*\n)+)", text, re.M))
    assert sections.pop("Other options").split()[:2] == ["-h,", "--help"]
    listed = [re.findall(r"^  (--[\w-]+)", section, re.M) for section in sections.values()]
    flags = [each.opts[0] for each in COMMANDS[name].params if each.opts[0].startswith("--")]
    assert sorted(flag for section in listed for flag in section) == sorted(flags)
    assert max(map(len, listed)) <= 12


def test_the_program_describes_each_command_in_a_whole_line(cli):
    text = cli("-h").out
    for name in COMMANDS:
        assert re.search(rf"^  {name} +\w.*\w\.$", text, re.M), name


def test_the_examples_run(cli, examples):
    """They run in order, since some read what others wrote. The demo has tests of its own."""
    assert cli("svd", "bold.nii.gz", "bold.zarr", "--time", "time", "--rank", 2).code == 0
    for name in COMMANDS.keys() - {"demo"}:
        assert len(examples_of(name, cli)) >= (2 if name in ("svd", "waves", "export") else 1)
    for name in COMMANDS:
        for line in examples_of(name, cli) if name != "demo" else ():
            outcome = cli(*shlex.split(line))
            assert outcome.code == 0, (line, outcome.err)
