"""The warning that a rig does not apply the replies, from rigs whose treatment of them is known."""

from collections import deque

import numpy as np
import pytest

from controller_service import Controller

A, B = np.array([[0.95, 0.1], [-0.2, 0.9]]), np.array([[0.0], [0.1]])
PLANT = {"A": A.tolist(), "B": B.tolist(), "dt": 0.1, "input_names": ["force"]}
CONFIGS = {
    "state": {"plant": PLANT},
    "pid": {"plant": PLANT | {"C": [[1, 0]]}, "base": {"kind": "pid", "kp": 0.5, "ki": 0.5}},
}
EXTERNAL = {"plant": PLANT, "base": {"kind": "external"}}


class Rig:
    """Shaken at one frequency, and by noise; a PID also gets set-points.

    `take(t, reply, last, x)` is the input that the plant gets.
    """

    def __init__(self, config=CONFIGS["state"], shake=1.0):
        self.controller, self.shake, self.random = Controller(config), shake, np.random.default_rng(0)
        self.x, self.applied, self.report = np.zeros(2), np.zeros(1), None

    def run(self, take, steps, reports=lambda reply, applied: applied):
        """Whether the warning was in force, at every tenth step."""
        controller, raised = self.controller, []
        for _ in range(steps):
            t = controller.t
            reference = [self.shake * (-1) ** (t // 50)] if controller.n_x == 1 else None
            reply = controller.step(self.x[: controller.n_x], u_applied=self.report, reference=reference)
            self.applied = np.array(take(t, reply, self.applied, self.x), float)
            self.report = reports(reply, self.applied)
            push = self.shake * (np.sin(0.3 * t) + 0.1 * self.random.standard_normal())
            self.x = A @ self.x + B @ (self.applied + push)
            if t % 10 == 9:
                raised.append(controller.stats()["unapplied"])
        return raised

    def warning(self):
        (found,) = [text for text in self.controller.stats()["warnings"] if "not applying" in text]
        return found


def faithful(t, reply, last, x):
    return reply


def hold(t, reply, last, x):
    return last


def own_gain(t, reply, last, x):
    return [-0.3 * x[1]]


def behind(steps):
    queue = deque([np.zeros(1)] * steps, steps + 1)
    return lambda t, reply, last, x: queue.append(reply) or queue[0]


def only_misses(reply, applied):
    return None if np.array_equal(reply, applied) else applied


HARMLESS = {
    "float32": lambda t, u, last, x: u.astype(np.float32),
    "12 bits": lambda t, u, last, x: np.round(u * 409.6) / 409.6,
    "coarse": lambda t, u, last, x: np.round(u * 2) / 2,
    "truncated": lambda t, u, last, x: np.floor(u * 5) / 5,
    "uneven levels": lambda t, u, last, x: [min([-2, -0.3, 0, 0.01, 0.1, 1], key=lambda level: abs(level - u[0]))],
    "relay": lambda t, u, last, x: np.where(u > 0, 0.5, -0.5),
    "clipped": lambda t, u, last, x: np.clip(u, -0.05, 0.05),
    "one-sided": lambda t, u, last, x: np.maximum(u, 0),
    "quantised, then clipped": lambda t, u, last, x: np.clip(np.floor(u * 10) / 10, -0.301, 0.301),
    "rate limit": lambda t, u, last, x: np.clip(u, last - 0.01, last + 0.01),
    "late, and holds": lambda t, u, last, x: last if t % 4 == 3 else u,
    "late, and falls back": lambda t, u, last, x: [-0.3 * x[1]] if t % 200 > 160 else u,
    "late and coarse": lambda t, u, last, x: last if t % 30 > 24 else np.clip(np.round(u * 4) / 4, -0.6, 0.6),
    "read back with noise": lambda t, u, last, x: u + 0.001 * np.sin(t * t),
}


@pytest.mark.parametrize("config", CONFIGS)
@pytest.mark.parametrize("kind", HARMLESS)
def test_a_rig_that_does_what_it_can_is_not_warned_of(config, kind):
    assert not any(Rig(CONFIGS[config]).run(HARMLESS[kind], 300))


@pytest.mark.parametrize(("config", "onset"), [("state", 0), ("state", 2), ("pid", 2), ("pid", 120)])
@pytest.mark.parametrize(
    ("make", "cause"),
    [
        (lambda: hold, "stays where it is"),
        (lambda: own_gain, "is another input"),
        (lambda: behind(1), "is the reply before the last"),
        (lambda: behind(3), "is another input"),
    ],
)
def test_a_lock_out_is_named_until_it_ends(config, onset, make, cause):
    rig = Rig(CONFIGS[config])
    assert not any(rig.run(faithful, onset))
    assert all(rig.run(make(), 160)[12:])
    cause = "has never moved" if make() is hold and not onset else cause
    assert rig.warning().startswith(f"the rig is not applying the replies for input 'force': u_applied {cause}")
    assert not any(rig.run(faithful, 100)[8:])


@pytest.mark.parametrize("kind", ["float32", "12 bits", "truncated", "clipped"])
def test_so_it_is_behind_a_converter(kind):
    rig = Rig()
    rig.run(HARMLESS[kind], 200)
    assert all(rig.run(hold, 400)[25:])
    assert not rig.run(HARMLESS[kind], 400)[-1]


def test_a_step_with_no_report_took_its_reply():
    rig = Rig()
    assert not any(rig.run(lambda t, u, last, x: last if t % 4 == 3 else u, 600, only_misses))
    assert rig.run(own_gain, 200, only_misses)[-1]
    assert not rig.run(faithful, 80, only_misses)[-1]


def test_replies_below_a_converters_resolution_are_no_lock_out():
    settled = Rig()
    settled.run(HARMLESS["12 bits"], 100)
    settled.shake = 1e-4
    assert not any(settled.run(HARMLESS["12 bits"], 800))
    never_moved = Rig({"plant": PLANT | {"u_min": [-5], "u_max": [5]}}, shake=1e-4)
    assert not any(never_moved.run(HARMLESS["12 bits"], 400))
    assert settled.applied == never_moved.applied == 0


def test_an_external_base_reports_only_what_was_added():
    assert not any(Rig(EXTERNAL).run(faithful, 400))
    whole = Rig(EXTERNAL)
    assert whole.run(faithful, 300, lambda reply, applied: applied - 0.3 * whole.x[1])[-1]
    assert "report only what was added" in whole.warning()
    assert Rig(EXTERNAL).run(hold, 600)[-1]


def test_only_the_input_that_is_ignored_is_named():
    controller, random, report = Controller({"plant": {"A": A, "B": np.eye(2)}}), np.random.default_rng(0), None
    x = np.zeros(2)
    for _ in range(200):
        report = controller.step(x, u_applied=report) * [1, 0]
        x = A @ x + report + random.standard_normal(2)
    assert controller.stats()["warnings"][0].startswith("the rig is not applying the replies for input 2: ")


def test_reports_across_gaps_and_restarts_are_not_about_a_reply():
    controller = Controller(CONFIGS["state"])
    for t in range(0, 400, 2):
        controller.step([np.sin(t), 0], u_applied=[0], t=t)
    for t in range(200):
        controller.restart()
        controller.step([np.sin(t), 0], u_applied=[0])
    assert not controller.stats()["unapplied"]


def test_the_evidence_is_not_saved_and_changes_no_input():
    rig, twin = Rig(), Controller(CONFIGS["state"])
    assert rig.run(hold, 200)[-1]
    twin.restore_state(rig.controller.save_state())
    assert not twin.stats()["unapplied"]
    assert twin.step([1, 2], u_applied=[3]) == rig.controller.step([1, 2], u_applied=[3])


def test_a_reply_in_other_units_is_not_applied():
    assert Rig().run(lambda t, u, last, x: u / 2, 300)[-1]
