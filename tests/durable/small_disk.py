"""Run by test_disk.py in a mount namespace of its own, where it can make a real disk of 2 MB."""

import subprocess
import sys
from contextlib import suppress
from pathlib import Path

from tests.durable.every_lane import LANES, Site


def main(folder):
    (disk := folder / "disk").mkdir()
    subprocess.run(["mount", "-t", "tmpfs", "-o", "size=2m", "none", disk], check=True)
    site = Site(folder, disk)
    with site.serving("--state-limit-mb", 1) as server:  # the cap keeps the segments short
        for lane in LANES:
            assert site.step_until_compiled(lane) == {"ok"}
        for lane in LANES:
            with suppress(OSError), (disk / "ballast").open("ab") as ballast:
                ballast.write(bytes(4 << 20))
            assert "No space left" in site.step_until_status(lane, "unrecorded")["error"]
        subprocess.run(["mount", "-o", "remount,size=64m", disk], check=True)
        for lane in LANES:
            assert site.step_until_status(lane, "ok", pause_s=0.01)["recording"]
            assert site.step_until_compiled(lane) == {"ok"}
        site.step_until("udp", lambda: "No space left" in server.log_text(), pause_s=0.01)
        assert server.stop() == 0

    subprocess.run(["mount", "-o", "remount,ro", disk], check=True)
    with site.serving():
        for lane in LANES:
            assert "Read-only" in site.step_until_status(lane, "unrecorded")["error"]
        subprocess.run(["mount", "-o", "remount,rw", disk], check=True)
        for lane in LANES:
            site.step_until_status(lane, "ok", pause_s=0.01)


if __name__ == "__main__":
    main(Path(sys.argv[1]))
