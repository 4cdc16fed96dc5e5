"""The stage of stage.toml in a python-control interconnection, shaken at 1.5 Hz.

pip install ".[control]"
python examples/rigs/python_control.py [ENDPOINT]    # in this process, or through a server
"""

import sys

import control
import numpy as np

from controller_client import Client
from controller_service import Controller
from controller_service.tools.iosystem import io_system

DT = 0.01
stage = control.ss([[0, 1], [-4, -0.4]], [[0], [1]], np.eye(2), 0).sample(DT)
config = {"plant": stage, "cost": {"kind": "quadratic", "Q": np.diag([100, 1]), "R": [[0.01]]}}
controller = Client(sys.argv[1], "python-control-stage", config) if sys.argv[1:] else Controller(config)

loop = control.interconnect(
    [
        control.ss(stage, inputs="force", outputs=["position", "velocity"], name="stage"),
        io_system(controller, DT, inputs=["position", "velocity"], outputs=["command"]),
        control.summing_junction(["command", "shake"], "force"),
    ],
    inputs="shake",
    outputs="position",
)
times = DT * np.arange(1000)
position = control.input_output_response(loop, times, 2 * np.sin(9.42 * times)).outputs
for end, part in zip(range(200, 1001, 200), np.split(position.ravel(), 5), strict=True):
    print(f"step {end}: rms position {1000 * np.sqrt(np.mean(part**2)):.3f} mm")
