"""A loop with no model, through a real server that is killed at each stage."""

from functools import partial

import numpy as np

from controller_client import Client
from controller_service.cli.main import main
from tests.control.output_worlds import tones
from tests.control.test_no_model import BLIND, FOUND_AT, blind
from tests.server_hooks import hold_designer_until
from tests.servers import eventually, serving


def test_kills_at_every_stage_leave_the_inputs_of_the_controller_in_process(tmp_path):
    expected, t = blind(tones(FOUND_AT + 600)), 0
    for stop in (2000, FOUND_AT - 100, FOUND_AT, FOUND_AT + 300, FOUND_AT + 600):
        with serving("--state-dir", tmp_path) as server, Client(server.endpoint, "rig", BLIND, timeout=120) as client:
            with Client(server.endpoint, "other", BLIND, timeout=120):  # several loops are scheduled differently
                found = [(client.step(y), client.status) for y in expected.readings[t:stop]]
            assert found == list(zip(expected.u[t:stop], expected.statuses[t:stop], strict=True))
            if stop > FOUND_AT:
                assert client.model() == expected.controller.model()
            t = stop
            server.kill()
    assert main(["replay", str(tmp_path), "--loop", "rig"]) == 0


def test_a_loop_with_a_budget_is_answered_while_its_fit_runs(tmp_path):
    config, state, gate = BLIND | {"budget_us": 1e5}, tmp_path / "state", tmp_path / "gate"
    with (
        serving("--state-dir", state, first=partial(hold_designer_until, gate)) as server,
        Client(server.endpoint, "rig", config, timeout=120) as client,
    ):
        for y in (expected := blind(tones(FOUND_AT))).readings:
            client.step(y)
        assert client.stats()["identification"]["stage"] == "fitting"
        gate.touch()
        eventually(lambda: client.step(np.zeros(1)).size and client.status != "identifying")
        assert client.model() == expected.controller.model()
        eventually(lambda: "model_found" in server.log_text())
    assert main(["replay", str(state)]) == 0
