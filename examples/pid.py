"""From a transfer function and a PID: a servo that is shaken at 2 Hz. Needs `pip install ".[control]"`."""

import control
import numpy as np

from controller_service import Controller

servo = {"num": [10], "den": [1, 2, 0], "time": "continuous", "dt": 0.01}
pid = {"kind": "pid", "kp": 8, "ki": 10, "kd": 1.2, "tf": 0.01}
rig = control.ss(control.tf(servo["num"], servo["den"])).sample(0.01)  # stands in for your plant
config = {"plant": servo, "base": pid, "cost": {"Q_y": 1000, "R": 0.1}}
for name, learner in (("PID alone", "none"), ("with learning", "auto")):
    controller, x, angles = Controller(config | {"learner": {"kind": learner}}), np.zeros(2), []
    for shake in np.sin(2 * np.pi * 2 * 0.01 * np.arange(3000)):
        angles.append(y := rig.C @ x)
        x = rig.A @ x + rig.B @ (controller.step(y) + shake)
    print(f"{name}: {1000 * np.std(angles[-1000:]):.2f} mrad rms")
