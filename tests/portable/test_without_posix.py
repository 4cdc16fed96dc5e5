import os
import subprocess
import sys
from pathlib import Path

import pytest

from controller_service.cli.main import main

HERE = Path(__file__).parent


@pytest.mark.skipif(sys.platform != "linux", reason="elsewhere, run main_job.py as it is")
def test_the_main_job_needs_nothing_from_posix(tmp_path):
    path = os.pathsep.join(filter(None, [str(HERE / "without_posix"), os.environ.get("PYTHONPATH")]))
    environment = os.environ | {"PYTHONPATH": path, "PYTHONWARNDEFAULTENCODING": "1"}
    command = [sys.executable, HERE / "main_job.py"]
    done = subprocess.run(command, cwd=tmp_path, env=environment, capture_output=True, timeout=900)
    assert (done.returncode, done.stderr) == (0, b""), done.stderr.decode("cp1252")
    assert done.stdout.startswith(b"POSIX: False, Linux: False, ipc: False\r\n")
    assert main(["replay", str(tmp_path / "état θ")]) == 0  # a journal is the same on every system
