import json

import pytest

from controller_client import Client, Connection
from controller_service.cli.main import main
from controller_service.tools.profile import links, rig, study
from tests.conftest import ROOT
from tests.servers import PLANT

BRIEFLY = ["--rate", "200", "--duration", "0.1"]


@pytest.fixture(autouse=True)
def every_step_is_awaited(monkeypatch):
    monkeypatch.setattr(rig, "GRACE_S", 120)
    monkeypatch.setattr(links, "UDP_PATIENCE_S", 120)


@pytest.fixture
def profile(capsys):
    def run(*words):
        assert main(["profile", *map(str, words), "--json"]) == 0
        return json.loads(capsys.readouterr().out)

    return run


def open_loops(server):
    with Connection(server.endpoint) as connection:
        return connection.request({"type": "list"})["loops"]


def test_its_own_server_over_ipc_with_a_journal(profile):
    result = profile(*BRIEFLY, "--transport", "ipc", "--journal")
    [run] = result["runs"]
    assert (result["transport"], result["echo_transport"], run["n_x"], run["n_u"]) == ("ipc", "ipc", 12, 4)
    assert run["steps"] == run["echo"]["steps"] == run["server"]["steps"] == 20
    assert list(run["stages_us"]) == ["send_delay", "transport", "decode", "respond", "journal", "encode", "prepare"]
    assert all(stage["mean"] > 0 for stage in run["stages_us"].values())
    parts = sum(stage["mean"] for name, stage in run["stages_us"].items() if name != "prepare")
    assert parts == pytest.approx(run["latency_us"]["mean"])


@pytest.mark.parametrize("transport", ["tcp", "udp"])
def test_a_running_server_is_left_as_it_was(profile, observed, transport):
    before = open_loops(observed)
    result = profile("--server", observed.endpoint, "--transport", transport, "--size", "2x1,3x2", *BRIEFLY)
    assert [(run["n_x"], run["server"]["t"]) for run in result["runs"]] == [(2, 20), (3, 20)]
    assert all(bool(run["server"]["udp"]) == (transport == "udp") for run in result["runs"])
    assert open_loops(observed) == before


def test_a_loop_that_is_open_on_the_lane_is_never_stepped(observed, capsys):
    with Client(observed.endpoint, "profile", PLANT) as other:
        assert main(["profile", "--server", observed.endpoint, "--transport", "udp", *BRIEFLY]) == 1
        assert other.stats()["t"] == 0
        other.close_loop()
    assert "drives only its own" in capsys.readouterr().err


@pytest.mark.parametrize(
    "keys",
    [
        {"cost_mode": "streamed"},
        {"cost_mode": "oracle"},
        {"plant": {"A": [[1.05]], "B": [[1]], "x_op": [50], "u_op": [7], "u_min": [6.9], "input_delay": 2}},
    ],
)
def test_each_kind_of_config_gives_the_learner_work(profile, observed, tmp_path, keys):
    (tmp_path / "loop.json").write_text(json.dumps(PLANT | keys))
    [run] = profile(tmp_path / "loop.json", "--server", observed.endpoint, *BRIEFLY)["runs"]
    assert run["statuses"] == {"ok": 20}
    assert run["server"]["learned_steps"] >= 15


def test_a_sweep_stops_after_two_rates_that_are_not_held(observed, capsys, monkeypatch, tmp_path):
    monkeypatch.setattr(study, "is_held", lambda figures, rate_hz: rate_hz in (100, 500))
    plot = tmp_path / "sweep.png"
    assert main(["profile", "--server", observed.endpoint, "--sweep", "--duration", "0.02", "--plot", str(plot)]) == 0
    printed = capsys.readouterr().out
    rows = [line.split() for line in printed.splitlines() if line.endswith((" yes", " no"))]
    assert [row[1] for row in rows] == ["100", "200", "500", "1000", "2000"]
    assert "holds 500 Hz" in printed
    assert "does not hold 1000 Hz" in printed
    assert plot.read_bytes().startswith(b"\x89PNG")


def test_a_budget_that_cannot_be_met_is_missed_and_said(observed, capsys):
    assert main(["profile", "--server", observed.endpoint, "--budget-us", "1", *BRIEFLY]) == 0
    printed = capsys.readouterr()
    [row] = [line.split() for line in printed.out.splitlines() if line.startswith("controller")]
    assert row[-2:] == ["20", "20"]
    assert "does not hold 200 Hz" in printed.out
    assert "warning: budget_us" in printed.err


@pytest.mark.parametrize(
    ("words", "hint"),
    [
        ("--rate 0", "above 0"),
        ("--rate 1e9", "steps a second"),
        ("--size 12", "such as 4x2"),
        ("--size 99999x2", "at most"),
        ("plant.toml --size 2x1", "one or the other"),
        ("--duration 1e300", "in seconds"),
        ("--plot latency.txt", ".png"),
        ("--serve-options='", "as for a shell"),
        ("--serve-options=--no-such-option", "--no-such-option"),
        ("--server nonsense", "not an endpoint"),
        ("--server nonsense --journal", "own server"),
        ("--server-key server.key", "--server"),
    ],
)
def test_mistakes_name_their_mend(words, hint, capsys):
    try:
        status = main(["profile", *words.split()])
    except SystemExit as refusal:
        status = refusal.code
    assert status
    assert hint in capsys.readouterr().err


def test_shared_memory_is_profiled_beside_its_own_echo_at_the_configs_rate(profile):
    result = profile(ROOT / "examples" / "pid.toml", "--transport", "shm", "--duration", 0.2)
    (run,) = result["runs"]
    assert (result["transport"], result["echo_transport"], run["rate_hz"], run["steps"]) == ("shm", "shm", 100, 20)
    assert run["server"]["compiled_steps"] > 0
