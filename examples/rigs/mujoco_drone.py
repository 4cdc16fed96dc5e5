"""Hold a planar two-rotor drone in gusts. MuJoCo flies it; the controller knows only its linearisation about hover.

pip install ".[mujoco]"
python examples/rigs/mujoco_drone.py [ENDPOINT]    # in this process, or through a server
"""

import sys

import mujoco
import numpy as np
from scipy.signal import lfilter

from controller_client import Client
from controller_service import Controller

DRONE = """
<mujoco>
  <option timestep="0.002" integrator="RK4" density="1.2"/>
  <worldbody>
    <body>
      <joint name="east" type="slide" axis="1 0 0"/>
      <joint name="up" type="slide" axis="0 0 1"/>
      <joint name="pitch" type="hinge" axis="0 1 0"/>
      <geom type="box" size="0.2 0.1 0.06" mass="0.8"/>
      <site name="left" pos="-0.2 0 0"/>
      <site name="right" pos="0.2 0 0"/>
    </body>
  </worldbody>
  <actuator>
    <motor site="left" gear="0 0 1 0 0 0" ctrlrange="0 8"/>
    <motor site="right" gear="0 0 1 0 0 0" ctrlrange="0 8"/>
  </actuator>
</mujoco>
"""
SUBSTEPS, STEPS = 10, 6000  # control at 50 Hz, for two minutes


def linearise():
    model = mujoco.MjModel.from_xml_string(DRONE)
    # mjd_transitionFD refuses RK4. At this time step another integrator gives nearly the same A and B.
    model.opt.integrator = mujoco.mjtIntegrator.mjINT_IMPLICITFAST
    data = mujoco.MjData(model)
    data.ctrl = hover = np.full(model.nu, -model.opt.gravity[2] * model.body_mass.sum() / model.nu)
    A, B = np.zeros((2 * model.nv, 2 * model.nv)), np.zeros((2 * model.nv, model.nu))
    mujoco.mjd_transitionFD(model, data, 1e-6, True, A, B, None, None)
    powers = [np.linalg.matrix_power(A, k) for k in range(SUBSTEPS + 1)]  # the input is held over the substeps
    return {
        "A": powers[-1],
        "B": sum(powers[:-1]) @ B,
        "dt": SUBSTEPS * model.opt.timestep,
        "u_op": hover,
        "u_min": model.actuator_ctrlrange[:, 0],
        "u_max": model.actuator_ctrlrange[:, 1],
    }


def fly(controller, config, wind):
    """The summed cost, and the largest pitch in degrees."""
    model = mujoco.MjModel.from_xml_string(DRONE)
    data = mujoco.MjData(model)
    cost = steepest = 0.0
    for east, up in wind:
        x = np.concatenate([data.qpos, data.qvel])
        data.ctrl = u = controller.step(x)
        thrust = u - config["plant"]["u_op"]
        cost += x @ config["cost"]["Q"] @ x + thrust @ config["cost"]["R"] @ thrust
        steepest = max(steepest, abs(np.degrees(x[2])))
        model.opt.wind = east, 0, up
        mujoco.mj_step(model, data, SUBSTEPS)
    return cost, steepest


if __name__ == "__main__":
    cost = {"kind": "quadratic", "Q": np.diag([100, 100, 1, 1, 1, 0.1]), "R": np.eye(2)}
    config = {"plant": linearise(), "cost": cost}
    gusts = lfilter([0.2], [1, -0.99], np.random.default_rng(0).standard_t(4, (STEPS, 2)), axis=0)
    wind = [5, 0] + gusts * [1, 0.5]  # in m/s; the drag grows with its square
    learner = Client(sys.argv[1], "mujoco-drone", config) if sys.argv[1:] else Controller(config)
    lqr_cost, _ = fly(Controller(config | {"learner": {"kind": "none"}}), config, wind)
    learned_cost, pitch = fly(learner, config, wind)
    print(f"LQR cost {lqr_cost:.1f}\ncost {learned_cost:.1f} ({learned_cost / lqr_cost:.3f} of LQR's)")
    print(f"largest pitch {pitch:.0f} degrees")
