import io
import json
import os
import pty
import re
import select
import signal
import socket
import subprocess
import sys
import urllib.error
from contextlib import closing
from pathlib import Path

import numpy as np
import pytest
from prometheus_client.parser import text_string_to_metric_families
from rich.console import Console

from controller_client import Client, Connection
from controller_service.cli.main import main
from controller_service.errors import InputError
from controller_service.service.launch import launch
from controller_service.service.monitoring.metrics import Exporter
from controller_service.service.monitoring.survey import Survey, survey
from controller_service.tools.watch import view
from tests.servers import PLANT, events, eventually, get, is_up_to_date, scrape, serving, thread_states

NAME = '[red]"a"\\\n\x1b[2J:smile:'
STEPS = 40
ROOT = Path(__file__).parents[2]


@pytest.fixture(scope="module")
def stepped(observed):
    """A loop with an awkward name that has missed its budget at every step, and one that has never stepped."""
    config = PLANT | {"budget_us": 0.001}
    with Client(observed.endpoint, NAME, config) as client, Client(observed.endpoint, "profile", PLANT) as unused:
        for x in np.random.default_rng(0).standard_normal((STEPS, 2)):
            client.step(x)
        eventually(lambda: is_up_to_date(client.stats()))
        yield client
        client.close_loop()
        unused.close_loop()


def test_metrics_agree_with_what_the_client_did(observed, stepped):
    families = text_string_to_metric_families(scrape(observed.endpoints[-1]))
    samples = [sample for family in families for sample in family.samples if sample.labels.get("loop") == NAME]
    value = {sample.name.removeprefix("controller_loop_"): sample.value for sample in samples}
    stats = stepped.stats()
    assert value["steps_total"] == value["misses_total"] == value["latency_seconds_count"] == STEPS
    assert value["budget_seconds"] == pytest.approx(1e-9)
    assert value["latency_seconds_sum"] == pytest.approx(STEPS * stats["latency_us"]["mean"] / 1e6)
    assert value["k_alone_cost"] == stats["k_alone_cost"]
    assert value["controller_journal_recording"] == 1
    [p99] = [sample.value for sample in samples if sample.labels == {"loop": NAME, "quantile": "0.99"}]
    assert p99 == pytest.approx(stats["latency_us"]["p99"] / 1e6)


def test_the_manual_lists_exactly_the_metrics_that_have_values(observed, stepped):
    def names():
        families = text_string_to_metric_families(scrape(observed.endpoints[-1]))
        found = {family.name + "_total" * (family.type == "counter") for family in families if family.samples}
        return any("margin" in name for name in found) and found  # a slow survey leaves them for the next

    served = eventually(names, 0.1)
    assert set(re.findall(r"`(controller_\w+)`", (ROOT / "docs/monitoring.md").read_text())) == served
    assert set(re.findall(r"controller_\w+", (ROOT / "deploy/alerts.yml").read_text())) <= served


def test_another_path_is_not_found(observed):
    with pytest.raises(urllib.error.HTTPError, match="/metrics"):
        get(observed.endpoints[-1].removesuffix("metrics"))


def test_a_server_with_keys_is_scraped_watched_and_leaves_no_exporter_when_killed(tmp_path, capsys):
    for name in ("server", "rig"):
        assert main(["keygen", str(tmp_path / name)]) == 0
    with launch("--metrics", 0, "--key", tmp_path / "server.key_secret", "--allow", tmp_path / "rig.key") as server:
        assert "controller_loops 0" in scrape(server.endpoints[-1])
        keys = ["--server-key", str(tmp_path / "server.key"), "--client-key", str(tmp_path / "rig.key_secret")]
        assert main(["watch", server.endpoint, *keys]) == 0
        assert main(["profile", "--server", server.endpoint, "--duration", "0.01", *keys]) == 0
        assert "0 loops" in capsys.readouterr().out
        server.kill()

    def port_is_free():
        try:
            socket.create_server(("127.0.0.1", int(re.search(r":(\d+)", server.endpoints[-1])[1]))).close()
        except OSError:
            return False
        return True

    eventually(port_is_free)


def test_a_server_that_does_not_answer_is_reported_down():
    with closing(Exporter("0")) as exporter:
        exporter.start()
        assert get(exporter.url).splitlines()[-1] == "controller_up 0.0"


def children(server, named):
    lists = Path(f"/proc/{server.process.pid}/task").glob("*/children")
    found = [int(pid) for each in lists for pid in each.read_text().split()]
    return [pid for pid in found if named in Path(f"/proc/{pid}/cmdline").read_text()]


def test_helpers_that_die_are_reported_and_replaced():
    def open_aside(name):  # a budgeted neighbour sends the design to the child process
        Client(server.endpoint, name, PLANT | {"budget_us": 1e4}, timeout=120).close()

    def deaths():
        return sorted(event["helper"] for event in events(server) if event["event"] == "helper_died")

    with serving("--metrics", 0, "--log-format", "json") as server:
        open_aside("first")
        open_aside("second")
        (exporter,), (designer,) = children(server, "exposition"), children(server, "designer")
        for pid in (exporter, designer):
            os.kill(pid, signal.SIGKILL)
        eventually(lambda: deaths() == ["metrics"] and thread_states(designer) == {"Z"})
        open_aside("third")
        assert "controller_loops 3" in scrape(server.endpoints[-1])
        eventually(lambda: deaths() == ["designer", "metrics"] and "helper_restarted" in server.log_text())


def test_a_server_whose_exporter_cannot_start_says_why_and_is_never_ready(tmp_path, monkeypatch):
    (tmp_path / "prometheus_client.py").write_text("raise ImportError('a broken install')")
    monkeypatch.setenv("PYTHONPATH", str(tmp_path), prepend=os.pathsep)
    with pytest.raises(InputError, match=r"--metrics: .*a broken install"), launch("--metrics", 0):
        pass


def test_an_address_that_cannot_be_used_is_refused():
    with socket.create_server(("127.0.0.1", 0)) as taken:
        for spec in ("yes", "70000", "127.0.0.1:", str(taken.getsockname()[1])):
            with pytest.raises(InputError, match="--metrics"):
                Exporter(spec)


def test_the_servers_log_is_json_with_the_name_intact(observed, stepped):
    eventually(lambda: json.dumps(NAME) in observed.log_text())
    assert any(event["event"] == "loop_opened" and event["loop"] == NAME for event in events(observed))


def test_watch_in_a_pipe_prints_once_and_keeps_names_as_text(observed, stepped, capsys):
    assert main(["watch", observed.endpoint]) == 0
    printed = capsys.readouterr().out
    assert "\x1b" not in printed
    row, *warnings = [line for line in printed.splitlines() if line.startswith('[red]"a"\\\\n\\x1b[2J:smile:')]
    assert row.split()[6] == str(STEPS)
    assert float(row.split()[7]) == pytest.approx(stepped.stats()["recent_cost"], rel=0.05)
    assert any("budget_us" in warning for warning in warnings)


def test_watch_chooses_loops(observed, stepped, capsys):
    assert main(["watch", observed.endpoint, "--loop", NAME, "--json"]) == 0
    assert {name: stats["steps"] for name, stats in json.loads(capsys.readouterr().out)["loops"].items()} == {
        NAME: STEPS
    }
    assert main(["watch", observed.endpoint, "--loop", "absent"]) == 1
    assert "'absent'" in capsys.readouterr().err


def test_a_small_screen_shows_the_loop_in_trouble_first_with_whole_figures(observed, stepped):
    with Connection(observed.endpoint) as connection:
        server, loops = survey(connection)
    many = {f"calm-{k}-{'long' * 20}": loops["profile"] for k in range(50)} | {"troubled": loops[NAME]}
    console = Console(file=io.StringIO(), width=80)
    console.print(view("here", Survey(server, many), height=24))
    lines = console.file.getvalue().splitlines()
    assert len(lines) <= 24
    assert lines[3].startswith("troubled")
    assert len(lines[3].split()) == 13
    assert "…" not in lines[3]


def test_watch_on_a_terminal_follows_the_server_and_ends_on_ctrl_c(observed):
    terminal, device = pty.openpty()
    command = [sys.executable, "-m", "controller_service", "watch", observed.endpoint, "--interval", "0.05"]
    shown = bytearray()

    def shows(text):
        while select.select([terminal], [], [], 0)[0]:
            shown.extend(os.read(terminal, 65536))
        return text in shown

    environment = os.environ | {"TERM": "xterm", "COLUMNS": "200", "LINES": "50"}
    with subprocess.Popen(command, stdin=device, stdout=device, env=environment) as watcher:
        try:
            eventually(lambda: shows(observed.endpoint.encode()))
            with Client(observed.endpoint, "newcomer", PLANT) as client:
                eventually(lambda: shows(b"newcomer"))
                client.close_loop()
            watcher.send_signal(signal.SIGINT)
            eventually(lambda: shows(b"\x1b[?1049l"))  # the terminal gets its own screen back
            assert watcher.wait(120) == 0
        finally:
            watcher.kill()
            os.close(terminal)
            os.close(device)
