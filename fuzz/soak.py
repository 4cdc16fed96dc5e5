"""Take 5 million steps through a real server with the journal on, then kill it and time the restart. Linux only.

Every input is compared, bit for bit, with that of a controller in this process. Memory, open files and the size of the
state folder are sampled on the way.
"""

import argparse
import json
import os
import re
import sys
import tempfile
import time
from contextlib import suppress
from pathlib import Path

import msgpack

from controller_client import Client
from controller_client.plain import plain
from controller_client.sockets import connect
from controller_service import Controller
from controller_service.service.launch import launch
from controller_service.tools.flight.replay import verify
from controller_service.tools.flight.runs import find_runs
from controller_service.tools.progress import progress
from fuzz.plants import CONFIGS, Rig

SAMPLES, WINDOW = 50, 500
MEMORY_GROWTH = 1.05


def folder_bytes(folder):
    total = 0
    for parent, _, names in os.walk(folder):
        for name in names:
            with suppress(FileNotFoundError):
                total += os.stat(Path(parent, name)).st_size
    return total


def sample(pid, folder):
    resident_kb = int(re.search(r"VmRSS:\s*(\d+)", Path(f"/proc/{pid}/status").read_text())[1])
    files = len(os.listdir(f"/proc/{pid}/fd"))
    return {"resident_mb": resident_kb / 1e3, "open_files": files, "disk_mb": folder_bytes(folder) / 1e6}


def run(folder, steps, limit_mb):
    config, state, samples = CONFIGS["auto"], folder / "state", []
    rig, twin = Rig(config), Controller(config)
    options = ("--state-dir", state, "--state-limit-mb", limit_mb)

    def take_steps(client, count):
        for _ in range(count):
            u = client.step(rig.x, **rig.news)
            assert client.status == "ok", f"step {rig.t} has status {client.status}"
            assert u.tobytes() == twin.step(rig.x, **rig.news).tobytes(), f"step {rig.t} differs"
            rig.apply(u)

    def stream_steps(dealer, count):
        """The twin says what the plant will do, so a window of steps can be sent without waiting."""
        for done in range(0, count, WINDOW):
            expected = []
            for _ in range(min(WINDOW, count - done)):
                dealer.send(msgpack.packb(plain({"type": "step", "loop": "soak", "t": rig.t, "x": rig.x, **rig.news})))
                u = twin.step(rig.x, **rig.news)
                expected.append({"type": "control", "t": rig.t, "u": u.tolist(), "status": "ok"})
                rig.apply(u)
            for reply in expected:
                assert msgpack.unpackb(dealer.recv()) == reply, f"step {reply['t']} differs"

    with (
        launch(*options, bind=f"ipc://{folder}/socket") as server,
        connect(server.endpoint, 120, None, None) as dealer,
        Client(server.endpoint, "soak", config, timeout=120) as client,
    ):
        began = time.monotonic()
        with progress("soaking", steps) as show:
            for _ in range(SAMPLES):
                stream_steps(dealer, steps // SAMPLES)
                samples.append(sample(server.process.pid, state))
                show(rig.t)
        seconds, before = time.monotonic() - began, client.stats()
        server.kill()
        began = time.monotonic()
        with launch(*options, bind=server.endpoint):
            restart_s = time.monotonic() - began
            with Client(server.endpoint, "soak", config, timeout=120) as resumed:
                take_steps(resumed, 100)
            after = client.stats()
    verdict = verify(find_runs(state)[0])
    assert verdict.passes(0), verdict
    return {
        "steps": before["t"],
        "seconds": seconds,
        "first_sample": samples[0],
        "last_sample": samples[-1],
        "largest": {key: max(one[key] for one in samples) for key in samples[0]},
        "memory_growth": samples[-1]["resident_mb"] / samples[0]["resident_mb"],
        "limit_mb": limit_mb,
        "checkpoints": before["journal"]["checkpoints"],
        "journal_us": before["stages_us"]["journal"],
        "restart_s": restart_s,
        "steps_recovered": after["journal"]["recovered_steps"],
        "steps_replayed": verdict.steps,
    }


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--steps", type=lambda text: int(float(text)), default=5_000_000)
    parser.add_argument("--limit-mb", type=float, default=64)
    args = parser.parse_args()
    with tempfile.TemporaryDirectory() as scratch:
        result = run(Path(scratch), args.steps, args.limit_mb)
    print(json.dumps(result, indent=2))
    if result["largest"]["disk_mb"] > args.limit_mb or result["memory_growth"] > MEMORY_GROWTH:
        sys.exit("the disk cap was passed, or memory grew")
