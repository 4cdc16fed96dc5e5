"""Fuzz target: any frame gets one well-formed reply, and a refusal leaves every loop as it was."""

from functools import cache

import msgpack
import numpy as np

from controller_service.formats import state as states
from controller_service.service.live_loop import LiveLoop
from controller_service.service.pace import Trial
from fuzz.direct import Direct
from fuzz.engine import run_guided
from fuzz.plants import CONFIGS, PAPER, PLANT, streamed_cost

LOOPS = {
    "a": CONFIGS["streamed"],
    "b": CONFIGS["limited"],
    "c": {"plant": PLANT, "cost_mode": "oracle", "learner": PAPER},
}
X = [0.5, -1, 2.0]


def ask(server, **message):
    return msgpack.unpackb(server.handle(msgpack.packb(message)))


@cache
def start():
    """A server whose loops have taken three steps, with each loop and its state."""
    server = Direct()
    for name, config in LOOPS.items():
        assert ask(server, type="open", version=1, loop=name, config=config)["type"] == "opened"
        for t in range(3):
            assert ask(server, type="step", loop=name, t=t, x=X)["type"] == "control"
    saved_states(server)
    return server, {name: (live, states.take_snapshot(live.loop)) for name, live in server.loops.items()}


def reset():
    server, saved = start()
    for live in list(server.loops.values()):
        server.directory.remove(live)
    for live, snapshot in saved.values():
        states.restore(live.loop, snapshot)
        server.directory.add(LiveLoop(live.name, live.loop, live.fingerprint, Trial(), None))
    return server


def seeds():
    server = reset()
    evaluation = {"value": 1.0, "grad_x": [0, 0, 0.0], "grad_u": [0.0, 0]}
    messages = [
        {"type": "ping"},
        {"type": "list"},
        {"type": "step", "loop": "b", "t": 3, "x": X, "u_applied": [0.5, 1], "client": 7},
        {"type": "step", "loop": "a", "t": 3, "x": X, "cost": streamed_cost(2)},
        {
            "type": "step",
            "loop": "c",
            "t": 3,
            "x": X,
            "evaluations": [evaluation] * len(server.loops["c"].loop.points()),
        },
        {"type": "cost", "loop": "a", "t": 2, "cost": streamed_cost(1)},
        {"type": "history", "loop": "a", "count": 2},
        {"type": "freeze", "loop": "b", "frozen": True},
        *({"type": "open", "version": 1, "loop": "new", "config": config} for config in CONFIGS.values()),
        *({"type": kind, "loop": "a"} for kind in ("stats", "close", "reset_policy", "save_policy", "save_state")),
    ]
    for name in ("a", "b"):
        policy, state = ask(server, type="save_policy", loop=name), ask(server, type="save_state", loop=name)
        messages.append({"type": "load_policy", "loop": name, "policy": policy["policy"]})
        messages.append({"type": "restore_state", "loop": name, "state": state["state"]})
    return [msgpack.packb(message) for message in messages]


def saved_states(server):
    while server.scheduler.unsettled:
        server.scheduler.settle_some()
    return {name: states.pack(states.take_snapshot(live.loop)) for name, live in server.loops.items()}


def check(data):
    server = reset()
    before = saved_states(server)
    reply = msgpack.unpackb(server.handle(data))
    if reply["type"] == "error":
        assert reply["code"] != "internal"
        assert reply["message"]
        assert saved_states(server) == before, "a refused request changed a loop"
    for name, live in list(server.loops.items()):  # whatever was accepted, control must go on
        for _ in range(2):
            answer = ask(server, type="step", loop=name, t=live.loop.t, x=[1.0] * live.loop.n_x)
            assert answer["type"] == "control" or live.loop.t > 2**53, answer
            assert np.isfinite(answer.get("u", 0)).all(), answer
    return reply["type"]


if __name__ == "__main__":
    run_guided(seeds(), check)
