"""Every command and flag, run as a user who installed no extras would: `python commands.py` in an empty folder.

CI runs it on the built wheel. Lines are only ever added, since users' scripts are written like them.
"""

import json
import os
import shlex
import subprocess
import sys
import time
import urllib.request
from contextlib import contextmanager
from pathlib import Path

import numpy as np

KEYS = "--server-key server.key --client-key rig.key_secret"
TIMING = "--time discrete --dt 0.01 --measures state"
SET_UP = [
    "demo --plot demo.png --steps 2000 --seed 1",
    "init starter.toml",
    f"check plant.json {TIMING} --json",
    f"generate plant.json {TIMING} --policy policy.json --output firmware",
    "generate plant.json --policy policy.json -o firmware --precision float --force",
    "keygen server",
    "keygen rig",
    "identify log.npz --variable log --states 1,2 --inputs 3 --delay 0 --dt 0.01 --output fit.toml --force --json",
    "identify log.npz --states 1,2 --inputs 3 --wrap 1=0 -o again.toml",
    "identify log.npz --outputs 1 --inputs 3 --alignment after -o outputs.toml",
    "identify log.npz --states 1,2 --inputs 3 --missing skip -o whole.toml",
    "study study.json --output results --jobs 2 --json",
    f"profile plant.json {TIMING} --rate 200 --duration 0.2 --budget-us 5000 --transport udp --journal --plot p.png",
    "profile --size 2x1 --sweep --duration 0.02 --serve-options=--busy-poll --json",
    "profile --size 2x1 --transport shm --duration 0.2",
]
SERVE = (
    f"serve plant.json {TIMING} --bind tcp://127.0.0.1:* --key server.key_secret --allow rig.key --insecure --udp 0 "
    "--udp-allow 127.0.0.1 --state-dir state --state-limit-mb 50 --cpus {cpu} --max-loops 20 --max-memory-mb 500 "
    "--watchdog 5 --metrics 0 --log-format json --log-level warning"
)
REAL_TIME = [f"serve --bind tcp://127.0.0.1:* {flag}" for flag in ("--priority 1", "--lock-memory", "--busy-poll")]
REAL_TIME += [f"serve --bind tcp://127.0.0.1:* --shm commands-{os.getpid()}{flag}" for flag in ("", " --interpreted")]
SCENARIOS = [
    f"{TIMING} --disturbance log.npz --variable log --columns 1 --states 2 --center --scale 0.5 --steps 300 "
    "--missing fill",
    f"--noise laplace --correlation 0.5 --seed 2 --inputs 1 --steps 300 --server {{server}} {KEYS}",
    "--through-inputs --steps 300",
]
ON_OUTPUTS = "pid.json --outputs 1 --sensor-noise 0.01 --steps 300"
WITH_SERVER = [
    *(f"simulate plant.json {scenario} --json --regret" for scenario in SCENARIOS),
    *(f"report plant.json {scenario} -o simulated.html" for scenario in SCENARIOS),
    f"simulate {ON_OUTPUTS}",
    f"report {ON_OUTPUTS} -o outputs.html",
    "simulate pid.json --hide-model --excitation 1 --steps 4500 --json",
    "report plant.json --hide-model --excitation 1 --steps 300 -o hidden.html",
    f"watch {{server}} --loop rig --interval 0.1 --once --json {KEYS}",
    f"profile plant.json --server {{server}} {KEYS} --rate 200 --duration 0.2",
    "replay state --loop rig --tolerance 1e-9 --json",
    f"replay state --loop rig --config plant.json {TIMING}",
    *(f"export state run.{kind} --loop rig --first 5 --last 50 --policies 3" for kind in ("csv", "npz", "mat")),
    "report state --loop rig --first 5 --last 90 --output recorded.html",
]
# Each is refused, with the name of the extra that it needs.
NEED_EXTRAS = {
    "study study.json --output elsewhere --scheduler tcp://127.0.0.1:1": "dask",
    f"fmu a.fmu plant.json {TIMING} --json --states x --inputs u --set k=1 --disturbance-inputs d --disturbance "
    "log.npz --columns 1 --variable log --steps 5 --paced --no-baseline --output run.csv --save-config fmu.toml "
    f"--server {{server}} --loop carts {KEYS}": "fmu",
    "fmu a.fmu pid.json --outputs y": "fmu",
    "fmu a.fmu --disturbance-inputs d --disturbance log.npz --missing skip": "fmu",
}
LINES = [*SET_UP, SERVE, *REAL_TIME, *WITH_SERVER, *NEED_EXTRAS]

A, B = np.array([[0.9, 0.1], [0.0, 0.8]]), np.array([[0.0], [1.0]])
CONFIG = {"plant": {"A": A.tolist(), "B": B.tolist()}}


def words(line, server="tcp://127.0.0.1:1", cpu=0):
    return shlex.split(line.format(server=server, cpu=cpu))


def start(line, **values):
    command = [Path(sys.executable).with_name("controller-service"), *words(line, **values)]
    print("$", *command[1:], flush=True)
    return subprocess.Popen(command, stdout=subprocess.PIPE, stderr=subprocess.PIPE, text=True)


def run(line, refusal=None, **values):
    with start(line, **values) as process:
        _, errors = process.communicate(timeout=600)
    assert process.returncode == (1 if refusal else 0), errors
    assert "Traceback" not in errors, errors
    assert (refusal or "") in errors, errors


@contextmanager
def serving(line, **values):
    """Gives the addresses, or none if this machine forbids a real-time option."""
    with start(line, **values) as process:
        try:
            printed = []
            while (text := process.stdout.readline()) not in ("ready\n", ""):
                printed.append(text.split()[-1])
            yield printed
        finally:
            process.terminate()
            _, errors = process.communicate(timeout=60)
    assert (process.returncode == 0 and '"error"' not in errors) or "is not permitted" in errors, errors


def scrape(url):
    with urllib.request.build_opener(urllib.request.ProxyHandler({})).open(url, timeout=120) as page:
        return page.read().decode()


def write_inputs():
    from controller_service import Controller

    rng, x, rows = np.random.default_rng(0), np.zeros(2), []
    for u in rng.normal(size=(500, 1)):
        rows.append([*x, *u])
        x = A @ x + B @ u + 0.01 * rng.normal(size=2)
    np.savez("log.npz", log=rows)
    Path("plant.json").write_text(json.dumps(CONFIG))
    Path("policy.json").write_text(json.dumps(Controller(CONFIG).save_policy()))
    pid = {"plant": {"num": [1], "den": [1, -0.9], "dt": 0.1}, "base": {"kind": "pid", "kp": 0.3, "ki": 0.5}}
    Path("pid.json").write_text(json.dumps(pid))
    study = {"seeds": 2, "horizons": [30, 60], "noises": {"white": {"kind": "gaussian"}}}
    Path("study.json").write_text(json.dumps(study | {"config": CONFIG, "learners": {"auto": {"kind": "auto"}}}))


def main():
    from controller_client import Client

    write_inputs()
    for line in SET_UP:
        run(line)
    for line in REAL_TIME:
        with serving(line):
            pass
    with serving(SERVE, cpu=max(os.sched_getaffinity(0))) as (server, _, metrics):
        with Client(server, "rig", server_key="server.key", client_key="rig.key_secret", timeout=120) as client:
            for x in np.random.default_rng(1).normal(size=(100, 2)):
                client.step(x)
        deadline = time.monotonic() + 120
        while "controller_up 1.0" not in scrape(metrics):  # a slow server is called down
            assert time.monotonic() < deadline
            time.sleep(0.1)
        for line in WITH_SERVER:
            run(line, server=server)
    for line, extra in NEED_EXTRAS.items():
        run(line, refusal=f"[{extra}]")


if __name__ == "__main__":
    main()
