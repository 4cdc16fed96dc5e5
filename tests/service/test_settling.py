"""Among several loops, each prepares only when no request waits."""

from contextlib import ExitStack

import pytest

from controller_client import Client
from controller_service import Controller
from tests.server_hooks import keep_loops_light
from tests.servers import PLANT, Wire, serving
from tests.service.plants import waves


@pytest.mark.parametrize("options", [(), ("--busy-poll",)])
def test_loops_that_prepare_late_give_the_same_bits_and_answer_an_onlooker(options):
    names, steps = "abc", 200
    states = {name: (k + 1) * waves(steps) for k, name in enumerate(names)}
    with serving(*options, first=keep_loops_light) as own, ExitStack() as stack:
        rig, onlooker = (stack.enter_context(Wire(own.endpoint)) for _ in range(2))
        for name in names:
            rig.ask(type="open", version=1, loop=name, config=PLANT)
        expected = {name: Controller(PLANT) for name in names}
        for t in range(0, steps, 2):
            burst = [(name, k) for k in (t, t + 1) for name in names]  # so a loop's next step is already waiting
            onlooker.send({"type": "stats", "loop": "a"})
            onlooker.send({"type": ("list", "ping")[t % 4 // 2]})
            for name, k in burst:
                rig.send({"type": "step", "loop": name, "t": k, "x": states[name][k].tolist()})
            for name, k in burst:
                assert rig.receive()["u"] == expected[name].step(states[name][k]).tolist()
            assert [onlooker.receive()["type"] for _ in range(2)] == ["stats", ("loops", "pong")[t % 4 // 2]]
        for name in names:
            with Client(own.endpoint, name, PLANT) as client:
                assert client.stats()["learned_steps"] == steps
