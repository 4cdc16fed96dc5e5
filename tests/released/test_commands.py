"""The lines in `commands.py`, which CI runs on the wheel, must parse, and must leave no flag out."""

import argparse
import importlib

import pytest

from controller_service.cli.main import COMMANDS
from tests.released.commands import LINES, words


@pytest.mark.parametrize("name", COMMANDS)
def test_every_flag_is_still_taken_and_is_run_from_the_wheel(name):
    parser = argparse.ArgumentParser(add_help=False, allow_abbrev=False)
    importlib.import_module(f"controller_service.cli.{name}").configure(parser)
    lines = [words(line)[1:] for line in LINES if line.startswith(f"{name} ")]
    for line in lines:
        parser.parse_args(line)
    assert lines
    assert parser._option_string_actions.keys() == {w.split("=")[0] for line in lines for w in line if w[0] == "-"}
