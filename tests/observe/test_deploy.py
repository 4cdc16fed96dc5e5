import argparse
import re
from pathlib import Path

import pytest

from controller_service.cli import serve

ROOT = Path(__file__).parents[2]


@pytest.mark.parametrize("example", ["deploy/rig-1.env", "docs/monitoring.md"])
def test_serve_takes_the_units_command_line(example):
    [command] = re.findall(
        r"^ExecStart=\S+ serve (.*)", (ROOT / "deploy/controller-service@.service").read_text(), re.M
    )
    [options] = re.findall(r"^OPTIONS=(.*)", (ROOT / example).read_text(), re.M)
    parser = argparse.ArgumentParser(allow_abbrev=False)
    serve.configure(parser)
    args = parser.parse_args(command.replace("$OPTIONS", options).split())
    assert args.state_dir.name == "%i"
    assert args.metrics
