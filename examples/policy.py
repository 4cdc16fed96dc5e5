"""Learn a policy for the servo of `pid.toml` while it is shaken at 2 Hz, and print that policy as JSON."""

import json
import tomllib
from pathlib import Path

import numpy as np
from scipy import signal

from controller_service import Controller

config = tomllib.loads(Path(__file__).with_name("pid.toml").read_text())
A, B, C, _, dt = signal.cont2discrete(signal.tf2ss([10], [1, 2, 0]), 0.01)  # stands in for your plant
controller, x, rng = Controller(config), np.zeros(2), np.random.default_rng(0)
for shake in np.sin(2 * np.pi * 2 * dt * np.arange(3000)):
    x = A @ x + B @ (controller.step(C @ x + 1e-4 * rng.normal()) + shake)
print(json.dumps(controller.save_policy()))
