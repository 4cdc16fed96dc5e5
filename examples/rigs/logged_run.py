"""Log the stage of stage.toml as a rig would for `identify`: about a preload, with a driver that is one step late.

python examples/rigs/logged_run.py > run.csv
controller-service identify run.csv --states position,velocity --inputs force --dt 0.01
"""

import numpy as np
from scipy.linalg import expm

DT, PRELOAD = 0.01, 2.0
held = expm(DT * np.array([[0, 1, 0], [-4, -0.4, 1], [0, 0, 0]]))
A, B = held[:2, :2], held[:2, 2]
random = np.random.default_rng(0)
x, command, draught = np.array([PRELOAD / 4, 0]), PRELOAD, 0.0

print("time,position,velocity,force")
for t in range(6000):
    applied = command
    if t % 5 == 0:  # the excitation: a random sign, held for a few steps
        command = PRELOAD + random.choice([-1, 1])
    print(f"{t * DT:.2f},{x[0]:.7f},{x[1]:.7f},{command}")
    draught = 0.95 * draught + 0.03 * random.normal()
    x = A @ x + B * (applied + draught)
