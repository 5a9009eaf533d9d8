"""What the commands say of themselves, and the pages that are made from the code."""

import re
import runpy
import shlex
import tomllib
from pathlib import Path

import pytest
import typer

from ofcal.pipeline.cli import app
from ofcal.pipeline.cli.help import COMMON_USE, GROUPS

ROOT = Path(__file__).parents[2]
COMMANDS = typer.main.get_command(app).commands


@pytest.mark.parametrize("name", COMMANDS)
def test_help_leads_with_a_use_that_parses_and_shows_every_flag(ofcal, name):
    printed = ofcal(f"{name} --help")
    assert printed.startswith(f"Common use:\n  ofcal {name} ")
    for words in COMMON_USE[name]:
        COMMANDS[name].make_context(name, shlex.split(words))
    flags = {flag for option in COMMANDS[name].params for flag in option.opts if flag[0] == "-"}
    assert flags <= set(re.findall(r"--?[\w-]+", printed))


def test_rare_options_come_after_common_ones(ofcal):
    printed = ofcal("calibrate --help")
    order = ["  --conditions FILE", "Tuning the method:", "  --estimator", "Where to run:"]
    assert sorted(order, key=printed.index) == order
    known = {flag for c in COMMANDS.values() for option in c.params for flag in option.opts}
    assert {f"--{flag}" for flags in GROUPS.values() for flag in flags.split()} <= known


def test_the_generated_pages_are_current():
    for path, text in runpy.run_path(str(ROOT / "docs/tools/reference.py"))["pages"]().items():
        assert path.read_text("utf-8") == text, "run python docs/tools/reference.py"


def test_the_citation_names_this_version():
    version = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]["version"]
    assert f"\nversion: {version}\n" in (ROOT / "CITATION.cff").read_text()
