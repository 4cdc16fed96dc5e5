import argparse
import importlib
import os
import pty
import shlex
import subprocess
import sys

import pytest

from controller_service import InputError, __version__
from controller_service.cli.main import COMMANDS
from controller_service.extras import require_extra

HEAVY = {"numpy", "scipy", "numba", "pydantic", "matplotlib", "zmq", "rich", "yaml"}


def test_no_help_waits_for_a_heavy_import():
    script = """
import contextlib, sys
from controller_service.cli.main import COMMANDS, main
for words in [["--help"], ["--version"], *([name, "--help"] for name in COMMANDS)]:
    with contextlib.suppress(SystemExit):
        main(words)
print(*sys.modules, file=sys.stderr)
"""
    done = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True, check=True)
    assert done.stdout.count("examples:") == len(COMMANDS) + 1
    assert f"controller-service {__version__}" in done.stdout
    assert not HEAVY & set(done.stderr.split())


@pytest.mark.parametrize("name", COMMANDS)
def test_the_examples_in_help_parse(name):
    command, parser = importlib.import_module(f"controller_service.cli.{name}"), argparse.ArgumentParser()
    command.configure(parser)
    lines = [shlex.split(line, comments=True) for line in command.EXAMPLES.replace("\\\n", " ").splitlines()]
    own = [words[2:] for words in lines if words[:2] == ["controller-service", name]]
    assert own
    for words in own:
        parser.parse_args(words)


@pytest.mark.parametrize(
    ("words", "status", "message"),
    [
        ([], 2, "commands:"),
        (["simulat"], 2, "did you mean simulate?"),
        (["check", "gone.toml"], 1, "gone.toml: there is no such file"),
        (["check", "c.toml", "--dt", "0,1"], 2, "not a plain number"),
        (["check", "c.toml", "--dt", "nan"], 2, "not a plain number"),
        (["simulate", "c.toml", "--steps", "0"], 2, "at least 1"),
        (["init", "gone/p.toml"], 1, "No such file"),
        (["demo", "--plot", "demo.doc"], 1, ".png"),
    ],
)
def test_mistakes_get_a_message(cli, words, status, message):
    result = cli(*words)
    assert (result.status, result.out) == (status, "")
    assert message in result.err


def test_users_text_cannot_drive_the_terminal(cli, config):
    assert "\x1b" not in cli("check", "\x1b[2J.toml").err
    assert "\\x1b[2J" in cli("check", config({"state_names": ["\x1b[2J", "v"]})).out


def test_a_missing_extra_names_its_command():
    with pytest.raises(InputError, match=r'pip install "\.\[fmu\]"'):
        require_extra("fmu", "no_such_module", "this")


def test_progress_shows_on_a_terminal_only():
    script = "from controller_service.tools.progress import *\nwith progress('[b]toiling', 2) as show: show(1)"
    command, environment = [sys.executable, "-c", script], {"TERM": "xterm", "PATH": os.defpath}
    assert subprocess.run(command, capture_output=True, env=environment, check=True).stderr == b""
    screen, terminal = pty.openpty()
    with open(screen, "rb", buffering=0) as reader, open(terminal, "wb") as writer:
        subprocess.run(command, stderr=writer, env=environment, check=True)
        assert b"[b]toiling" in reader.read(4096)
