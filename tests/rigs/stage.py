"""The plant that the routes' tests share, and what the controller does with it in process."""

import re
import subprocess
from pathlib import Path

import numpy as np

from controller_service import Controller
from controller_service.control.config import parse_config
from controller_service.control.design import design
from controller_service.files.configs import read_config
from controller_service.tools.runner import Plant, run_closed_loop

ROOT = Path(__file__).resolve().parents[2]
EXAMPLES = ROOT / "examples" / "rigs"

A, B = np.array([[0.95, 0.1], [-0.2, 0.9]]), np.array([[0.0], [0.1]])
CONFIG = {"plant": {"A": A.tolist(), "B": B.tolist()}}
SHAKE = np.sin(0.3 * np.arange(200))[:, None] * B.T


def drive(step):
    return run_closed_loop(Plant(A, B), step, SHAKE, start=[1.0, 0.0])


def in_process():
    return drive(Controller(CONFIG).step)


def output_of(*command):
    done = subprocess.run(list(map(str, command)), capture_output=True, text=True, timeout=600)
    assert done.returncode == 0, done.stdout + done.stderr
    return done.stdout


def assert_learns_to_reject_the_shake(report):
    """An example's last rms position, against that of LQR on the stage of stage.toml, from its frequency response."""
    stage = design(parse_config(read_config(EXAMPLES / "stage.toml")[0]))
    response = np.linalg.solve(np.exp(0.0942j) * np.eye(2) - stage.A + stage.B @ stage.K, 2 * stage.B)
    lqr_mm = 1000 * abs(response[0, 0]) / np.sqrt(2)
    assert float(re.findall(r"rms position ([\d.]+) mm", report)[-1]) < 0.7 * lqr_mm, report
