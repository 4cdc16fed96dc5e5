"""Run by test_disk.py in a mount namespace of its own, where it can make a real disk of 2 MB."""

import subprocess
import sys
import time
from contextlib import suppress
from pathlib import Path

from controller_client import Client
from controller_service import Controller
from controller_service.service.launch import launch
from fuzz.plants import CONFIGS, Rig


def main(disk):
    config = CONFIGS["auto"]
    rig, twin = Rig(config), Controller(config)

    def step_until(client, status):
        deadline = time.monotonic() + 120
        while time.monotonic() < deadline:
            u = client.step(rig.x, **rig.news)
            assert u.tobytes() == twin.step(rig.x, **rig.news).tobytes()
            rig.apply(u)
            if client.status == status:
                return client.stats()
        raise AssertionError(f"the status never became {status}")

    subprocess.run(["mount", "-t", "tmpfs", "-o", "size=2m", "none", disk], check=True)
    with launch("--state-dir", disk) as server, Client(server.endpoint, "rig", config, timeout=120) as client:
        with suppress(OSError):
            (disk / "ballast").write_bytes(bytes(4 << 20))
        assert "No space left" in step_until(client, "unrecorded")["journal"]["error"]
        subprocess.run(["mount", "-o", "remount,size=64m", disk], check=True)
        assert step_until(client, "ok")["journal"]["recording"]
        assert server.stop() == 0
        assert "No space left" in server.log_text()

    subprocess.run(["mount", "-o", "remount,ro", disk], check=True)
    with launch("--state-dir", disk) as server, Client(server.endpoint, "rig", config, timeout=120) as client:
        assert client.t == rig.t
        assert "Read-only" in step_until(client, "unrecorded")["journal"]["error"]
        subprocess.run(["mount", "-o", "remount,rw", disk], check=True)
        step_until(client, "ok")


if __name__ == "__main__":
    main(Path(sys.argv[1]))
