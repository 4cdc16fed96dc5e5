"""The main job from end to end, with real processes: `python main_job.py` in an empty folder, on any system."""

import csv
import io
import json
import socket
import struct
import time
import urllib.request
from contextlib import contextmanager, redirect_stderr, redirect_stdout
from pathlib import Path

import numpy as np

from controller_client import Client, Connection, ServiceError
from controller_service import Controller
from controller_service.cli.main import main
from controller_service.service.launch import launch
from controller_service.service.system import disk, host, sockets

A, B = np.array([[0.9, 0.1], [0.0, 0.8]]), np.array([[0.0], [1.0]])
CONFIG = {"plant": {"A": A.tolist(), "B": B.tolist(), "state_names": ["θ", "ω"]}}
NAME = 'CON: <θ>?/"rig"\\.'  # no file on Windows could have it, and cp1252 cannot spell it
STATE = "état θ"
KEYS = {"server_key": "server.key", "client_key": "rig.key_secret"}
WITH_KEYS = ("--server-key", "server.key", "--client-key", "rig.key_secret")
SERVE = ("plant.json", "--state-dir", STATE, "--udp", 0)
SECURED = ("--key", "server.key_secret", "--allow", "rig.key")
PATIENCE_S, STEPS = 120, 300


def command(*words, status=0):
    """What it printed, to a console that has only Windows' western code page. A `status` of None allows any."""
    console = io.TextIOWrapper(io.BytesIO(), "cp1252", "backslashreplace", write_through=True)
    with redirect_stdout(console), redirect_stderr(console):
        ended = main([str(word) for word in words])
    printed = console.buffer.getvalue().decode("cp1252")
    assert status in (ended, None), printed
    return printed


@contextmanager
def stage(name):
    print(name, end=": ", flush=True)
    yield
    print("ok", flush=True)


class Plant:
    """Holds each input that it is given to that of a controller which never stopped."""

    def __init__(self):
        self.twin, self.noise, self.x, self.inputs = Controller(CONFIG), np.random.default_rng(0), np.zeros(2), []

    def run(self, step, count):
        for _ in range(count):
            self.inputs.append(u := step(self.x))
            np.testing.assert_allclose(u, self.twin.step(self.x), rtol=1e-9, atol=1e-12)
            self.x = A @ self.x + B @ (u + np.sin(len(self.inputs) / 5)) + 0.1 * self.noise.normal(size=2)


def by_datagram(plant, address, count):
    lane = ("127.0.0.1", int(address.rpartition(":")[2]))

    def step(x):
        rig.sendto(struct.pack("<4d", 1, len(plant.inputs), *x), lane)
        return np.frombuffer(rig.recv(100))[3:]

    with socket.socket(socket.AF_INET, socket.SOCK_DGRAM) as rig:
        rig.settimeout(PATIENCE_S)
        plant.run(step, count)


def scrape(url):
    with urllib.request.build_opener(urllib.request.ProxyHandler({})).open(url, timeout=PATIENCE_S) as page:
        return page.read().decode()


def eventually(is_so):
    deadline = time.monotonic() + PATIENCE_S
    while not is_so():
        assert time.monotonic() < deadline
        time.sleep(0.05)


def assert_refused(make, kind, cause):
    try:
        make()
    except kind as error:
        if cause in str(error):
            return
        raise
    raise AssertionError(f"not refused: {cause}")


def assert_no_trouble(server):
    log = server.log_text()
    assert not any(word in log for word in ("Traceback", " error ", "key_exposed")), log


def design_a_loop():
    command("init", "starter θ.toml")
    assert json.loads(command("check", "plant.json", "--json"))["n_x"] == 2
    command("simulate", "starter θ.toml", "--steps", 200)
    Path("policy.json").write_text(json.dumps(Controller(CONFIG).save_policy()), encoding="utf-8")
    command("generate", "plant.json", "--policy", "policy.json", "--output", "firmware")


def observe(server):
    eventually(lambda: "controller_loops 2" in scrape(server.endpoints[-1]))
    # Both give up on a server that stalls for two seconds, as one on a busy machine may.
    eventually(lambda: "2 loops" in command("watch", server.endpoint, *WITH_KEYS, status=None))
    profile = ("profile", "plant.json", "--server", server.endpoint, "--rate", 200, "--duration", 0.1, "--json")
    eventually(lambda: '"statuses": {"ok": 20}' in command(*profile, *WITH_KEYS, status=None))


def serve_through_a_kill():
    by_tcp, by_udp = Plant(), Plant()
    for name in ("server", "rig"):
        command("keygen", name)
    with (
        launch(*SERVE, *SECURED, "--metrics", 0) as first,
        Client(first.endpoint, NAME, timeout=PATIENCE_S, **KEYS) as client,
    ):
        by_tcp.run(client.step, STEPS)
        by_datagram(by_udp, first.endpoints[1], STEPS)
        assert "another server is using" in command("serve", "--state-dir", STATE, status=1)
        assert "another program is listening" in command("serve", "--bind", first.endpoint, status=1)
        observe(first)
        for name in ("paced", "beside it"):  # the second is designed in a child process
            Client(first.endpoint, name, CONFIG | {"budget_us": 1e5}, timeout=PATIENCE_S, **KEYS).close()
        first.kill()
        assert_no_trouble(first)
        with launch(*SERVE, *SECURED, bind=first.endpoint) as second:
            by_tcp.run(client.step, STEPS)
            by_datagram(by_udp, second.endpoints[1], 7 * STEPS)  # enough to fill a segment
            journal = client.stats()["journal"]
            assert (journal["recording"], journal["warnings"], journal["unrecorded_steps"]) == (True, [], 0)
            command("export", STATE, "live.npz", "--loop", NAME, "--policies", 0)
            second.stop()
            assert_no_trouble(second)
    return np.array(by_tcp.inputs)


def read_the_journal(inputs):
    command("replay", STATE)
    command("export", STATE, "run θ.csv", "--loop", NAME, "--policies", 2)
    with open("run θ.csv", encoding="utf-8-sig", newline="") as file:
        assert [float(row["u_1"]) for row in csv.DictReader(file)] == inputs[:, 0].tolist()
    assert np.array_equal(np.load("live.npz")["u"], inputs)
    command("report", STATE, "--loop", NAME, "--output", "run.html")
    assert "θ" in Path("run.html").read_text(encoding="utf-8")


def flush_a_file():
    """A checkpoint ends in its checksum, so one in 256 ends in the byte that Windows takes for a text's end."""
    Path("flushed").write_bytes(b"\r\n\x1a")
    disk.flush_to_disk(Path("flushed"))
    assert Path("flushed").read_bytes() == b"\r\n\x1a"


def study():
    plan = {"config": CONFIG, "seeds": 2, "horizons": [30], "learners": {"θ": {"kind": "auto"}}}
    Path("study.json").write_text(json.dumps(plan | {"noises": {"white": {"kind": "gaussian"}}}), encoding="utf-8")
    command("study", "study.json", "--output", "results", "--jobs", 1)
    assert len(Path("results/trials.jsonl").read_bytes().splitlines()) == 2


def ask_for_what_is_lacking():
    if not host.IS_LINUX:
        for option in (["--shm", "rig"], ["--cpus", 0], ["--priority", 1], ["--lock-memory"]):
            assert f"{option[0]} works only on Linux" in command("serve", *option, status=1)
        assert_refused(lambda: Connection("shm://rig"), ServiceError, "needs Linux")
    if not sockets.HAS_IPC:
        assert "use tcp://" in command("serve", "--bind", "ipc://socket", status=1)
        assert_refused(lambda: Connection("ipc://socket"), ServiceError, "use tcp://")


if __name__ == "__main__":
    print(f"POSIX: {host.IS_POSIX}, Linux: {host.IS_LINUX}, ipc: {sockets.HAS_IPC}")
    Path("plant.json").write_text(json.dumps(CONFIG), encoding="utf-8")
    with stage("init, check, simulate and generate"):
        design_a_loop()
    with stage("serve by tcp and UDP, metrics, watch, profile, a kill and a restart"):
        served = serve_through_a_kill()
    with stage("flush, replay, export and report"):
        flush_a_file()
        read_the_journal(served)
    with stage("study"):
        study()
    with stage("demo"):
        assert "Saved the plot" in command("demo", "--steps", 300)
    with stage("options that need another system"):
        ask_for_what_is_lacking()
