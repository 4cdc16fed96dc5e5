"""Writes what the installed release stores, into an archive named after it: `python -m tests.released.record`.

The samples stand for users' files, so one that exists is never written again. A change to `auto`'s inputs, or to a
stored format, raises `__version__` and adds an archive.
"""

import json
import shutil
import subprocess
import sys
import tempfile
import zipfile
from pathlib import Path

import numpy as np

from controller_client import Client
from controller_service import Controller, __version__
from controller_service.service.launch import launch
from tests.released.runs import CONFIGS, PLANT, Rig, options

STEPS, SAVED_AT, EVERY = 1500, 500, 5
JOURNALS = {"limits": "open", "paper": "open", "streamed": "open", "gaps": "closed"}
STUDY = {
    "config": {"plant": PLANT},
    "seeds": 2,
    "horizons": [50, 200],
    "noises": {"slow": {"kind": "student-t", "correlation": 0.9}},
    "learners": {"paper": {"kind": "paper"}, "auto": {"kind": "auto"}},
}


def command(*words):
    subprocess.run([sys.executable, "-m", "controller_service", *map(str, words)], check=True)


def record_runs(folder):
    inputs = {}
    for name, config in CONFIGS.items():
        rig, controller = Rig(name), Controller(config, **options(name))
        first = rig.run(controller.step, SAVED_AT)
        (folder / f"{name}.state").write_bytes(controller.save_state())
        (folder / f"{name}.policy.json").write_text(json.dumps(controller.save_policy()))
        inputs[f"{name} until saved"] = first
        inputs[f"{name} later"] = rig.run(controller.step, STEPS - SAVED_AT)[::EVERY]
        assert name != "fallback" or controller.stats()["fallbacks"]
    np.savez(folder / "inputs.npz", **inputs)


def record_journals(folder):
    """As a stop leaves them, and as a kill does."""
    with launch("--state-dir", folder / "stopped") as server:
        for name, ending in JOURNALS.items():
            with Client(server.endpoint, name, CONFIGS[name], timeout=120) as client:
                Rig(name).run(client.step, SAVED_AT)
                client.close_loop() if ending == "closed" else client.stats()
        shutil.copytree(folder / "stopped", folder / "killed")
    for kind in ("csv", "npz", "mat"):
        command("export", folder / "stopped", folder / f"export.{kind}", "--loop", "gaps", "--policies", 3)


if __name__ == "__main__":
    sample = Path(__file__).with_name(f"{__version__}.zip")
    with tempfile.TemporaryDirectory() as scratch:
        folder = Path(scratch)
        record_runs(folder)
        record_journals(folder)
        (folder / "study.json").write_text(json.dumps(STUDY))
        command("study", folder / "study.json", "--output", folder / "study", "--jobs", 1)
        (folder / "study" / "regret.png").unlink()
        with zipfile.ZipFile(sample, "x", zipfile.ZIP_DEFLATED) as archive:
            for path in sorted(folder.rglob("*")):
                archive.write(path, path.relative_to(folder))
