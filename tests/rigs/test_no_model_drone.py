"""A loop with no model, on a plant that MuJoCo simulates."""

import re
import sys

from tests.rigs.stage import EXAMPLES, output_of


def test_the_drone_with_a_swinging_load_costs_less_than_under_its_pid():
    report = output_of(sys.executable, EXAMPLES / "mujoco_no_model.py")
    learned, whole = map(float, re.findall(r"([\d.]+) of the PID's", report))
    assert report.startswith("status ok"), report
    assert learned < 0.7, report
    assert whole < 1.2, report
