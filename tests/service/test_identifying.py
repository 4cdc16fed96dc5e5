"""A loop with no model, through a real server that is killed at each stage."""

import time

import numpy as np

from controller_client import Client
from controller_service.cli.main import main
from controller_service.service.launch import launch
from tests.control.output_worlds import tones
from tests.control.test_no_model import BLIND, FOUND_AT, blind


def test_kills_at_every_stage_leave_the_inputs_of_the_controller_in_process(tmp_path):
    expected, t = blind(tones(FOUND_AT + 600)), 0
    for stop in (2000, FOUND_AT - 100, FOUND_AT, FOUND_AT + 300, FOUND_AT + 600):
        with launch("--state-dir", tmp_path) as server, Client(server.endpoint, "rig", BLIND, timeout=120) as client:
            with Client(server.endpoint, "other", BLIND, timeout=120):  # several loops are scheduled differently
                found = [(client.step(y), client.status) for y in expected.readings[t:stop]]
            assert found == list(zip(expected.u[t:stop], expected.statuses[t:stop], strict=True))
            if stop > FOUND_AT:
                assert client.model() == expected.controller.model()
            t = stop
            server.kill()
    assert main(["replay", str(tmp_path), "--loop", "rig"]) == 0


def test_a_loop_with_a_budget_is_answered_while_its_fit_runs(tmp_path):
    config, deadline = BLIND | {"budget_us": 1e5}, time.monotonic() + 120
    with launch("--state-dir", tmp_path) as server, Client(server.endpoint, "rig", config, timeout=120) as client:
        for y in (expected := blind(tones(FOUND_AT))).readings:
            client.step(y)
        assert client.stats()["identification"]["stage"] == "fitting"  # a process takes longer than that to start
        while client.status == "identifying" and time.monotonic() < deadline:
            client.step(np.zeros(1))
            time.sleep(0.01)
        assert client.model() == expected.controller.model()
        while "model_found" not in server.log_text():
            assert time.monotonic() < deadline
            time.sleep(0.05)
    assert main(["replay", str(tmp_path)]) == 0
