"""Hold a drone's height and pitch with no model, while gusts swing a load beneath it. MuJoCo flies it.

The outcome depends on the gusts: with some seeds no model is found, or the loop is still testing at the end.

pip install ".[mujoco]"
python examples/rigs/mujoco_no_model.py [SEED]
"""

import sys

import mujoco
import numpy as np
from mujoco_drone import DRONE, SUBSTEPS
from scipy.signal import lfilter

from controller_service import Controller

LOAD = """
<body pos="0 0 -0.06">
  <joint type="hinge" axis="0 1 0" damping="0.002"/>
  <geom type="sphere" pos="0 0 -0.5" size="0.1" mass="0.2"/>
</body>
"""
STEPS, LAST, DT = 20_000, 5000, 0.02
HOVER, ROTORS = 9.81 / 2, np.array([[0.5, 0.5], [0.5, -0.5]])  # from the thrusts' sum and difference to each rotor
KP, KI, KD, TF = np.array([10, 4]), np.array([5, 4]), np.array([4, 0.7]), 0.03
Q, R = np.diag([100, 100]), 0.1 * np.eye(2)
CONFIG = {
    "plant": {"n_y": 2, "n_u": 2, "dt": DT, "input_names": ["lift", "tilt"]},
    "base": {"kind": "pid", "kp": KP, "ki": KI, "kd": KD, "tf": TF},
    "cost": {"Q_y": Q, "R": R},
    "learner": {"excitation": [1.0, 0.3]},  # in newtons
}


class Pid:
    """The same PID, without the service."""

    integral = slope = error = 0.0

    def step(self, y):
        last, self.error = self.error, -y
        self.integral += DT * (self.error + last) / 2
        self.slope = (TF * self.slope + self.error - last) / (TF + DT)
        return KP * self.error + KI * self.integral + KD * self.slope


def fly(controller, wind, noise):
    """The height, the pitch and the cost at each step."""
    model = mujoco.MjModel.from_xml_string(DRONE.replace("</body>", LOAD + "</body>"))
    data, rows = mujoco.MjData(model), []
    for (east, up), hiss in zip(wind, noise, strict=True):
        y = data.qpos[1:3]
        u = controller.step(y + hiss)
        rows.append([*y, y @ Q @ y + u @ R @ u])
        data.ctrl, model.opt.wind = HOVER + ROTORS @ u, (east, 0, up)
        mujoco.mj_step(model, data, SUBSTEPS)
    return np.array(rows).T


if __name__ == "__main__":
    rng = np.random.default_rng(int(sys.argv[1]) if sys.argv[1:] else 0)
    wind = lfilter([0.2], [1, -0.99], rng.standard_t(4, (STEPS, 2)), axis=0)  # in m/s
    noise = 0.001 * rng.normal(size=(STEPS, 2))
    controller = Controller(CONFIG)
    theirs, ours = fly(Pid(), wind, noise), fly(controller, wind, noise)
    stats = controller.stats()
    print(f"status {controller.status}, after {stats['identification']['tested_steps']} steps of test signal")
    for name, flight in (("PID alone", theirs), ("with the service", ours)):
        height, pitch = np.sqrt(np.mean(flight[:2, -LAST:] ** 2, axis=1))
        print(f"{name}: rms height {1000 * height:.1f} mm, pitch {np.degrees(pitch):.2f} degrees")
    print(f"cost of the last {LAST} steps: {ours[2, -LAST:].sum() / theirs[2, -LAST:].sum():.3f} of the PID's")
    print(f"cost of the whole flight, test included: {ours[2].sum() / theirs[2].sum():.3f} of the PID's")
    for warning in stats["warnings"]:
        print(warning)
