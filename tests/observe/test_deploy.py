import argparse
import re
import socket
from pathlib import Path

import pytest

from controller_service.cli import serve
from controller_service.cli.main import main
from controller_service.service.launch import launch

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


def test_systemd_hears_of_a_start_only_if_it_succeeds(tmp_path, monkeypatch):
    unit = dict(re.findall(r"^(\w+)=(.*)", (ROOT / "deploy/controller-service@.service").read_text(), re.M))
    with socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM) as systemd:
        systemd.bind(str(tmp_path / "notify"))
        systemd.settimeout(60)
        monkeypatch.setenv("NOTIFY_SOCKET", systemd.getsockname())
        with launch():
            assert (unit["Type"], systemd.recv(100)) == ("notify", b"READY=1")
        with pytest.raises(SystemExit) as stop:
            main(["serve", "--no-such-option"])
        assert str(stop.value.code) == unit["RestartPreventExitStatus"]
        assert main(["serve", str(tmp_path / "missing.toml")]) == 1
        systemd.setblocking(False)
        with pytest.raises(BlockingIOError):
            systemd.recv(100)
