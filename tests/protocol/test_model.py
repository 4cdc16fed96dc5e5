"""A stateful model of the protocol: whatever is asked, in whatever order, each loop is a `Controller` that saw only
the requests that were accepted.
"""

import msgpack
import numpy as np
from hypothesis import HealthCheck, settings
from hypothesis import strategies as st
from hypothesis.stateful import RuleBasedStateMachine, initialize, invariant, rule

from controller_service import Controller
from fuzz.direct import Direct
from tests.servers import PLANT

PAPER = {"learner": {"kind": "paper", "memory": 3, "eta": 0.01}}
CONFIGS = [
    PLANT,
    PLANT | PAPER | {"cost_mode": "streamed"},
    {"plant": PLANT["plant"] | {"u_min": -2, "u_max": 3, "input_delay": 1}} | PAPER,
]

names = st.sampled_from(["a", "../b\n"])
configs = st.sampled_from(CONFIGS)
numbers = st.floats(-10, 10) | st.integers(-3, 3)
states = st.lists(numbers, min_size=2, max_size=2)
costs = st.sampled_from([{"R": 2}, {"kind": "huber", "x_ref": [1, 0]}])
spoilers = st.sampled_from(
    [{"x": [1]}, {"x": [1, float("nan")]}, {"x": "12"}, {"u_applied": [1, 2]}, {"cost": {"Q": -1}}, {"extra": 1}]
)


class Twin:
    """What the model knows of one loop. A `cost` message reaches its controller only with the next step."""

    def __init__(self, config):
        self.config, self.controller = config, Controller(config)
        self.cost = self.last = self.saved = None


class Protocol(RuleBasedStateMachine):
    def __init__(self):
        super().__init__()
        self.server, self.twins = Direct(), {}

    def teardown(self):
        self.server.close()

    def ask(self, **message):
        return msgpack.unpackb(self.server.handle(msgpack.packb(message)))

    def refusal(self, **message):
        return self.ask(**message).get("code")

    def twin(self, name):
        if name not in self.twins:
            assert self.refusal(type="step", loop=name, t=0, x=[0, 0]) == "unknown_loop"
        return self.twins.get(name)

    @initialize(config=configs)
    def start(self, config):
        self.open("a", config)

    @rule(name=names, config=configs)
    def open(self, name, config):
        reply, twin = self.ask(type="open", version=1, loop=name, config=config), self.twins.get(name)
        if twin and twin.config != config:
            assert reply["code"] == "config_conflict"
        else:
            assert (reply["t"], reply["resumed"]) == (twin.controller.t if twin else 0, bool(twin))
            self.twins[name] = twin or Twin(config)

    @rule(name=names, xs=st.lists(states, min_size=1, max_size=20), applied=st.none() | numbers)
    def steps(self, name, xs, applied):
        for x in xs:
            self.step(name, x, 0, applied)

    @rule(name=names, x=states, lost=st.sampled_from([0, 1, 20, 10**12]), applied=st.none() | numbers)
    def step(self, name, x, lost, applied):
        if twin := self.twin(name):
            if lost and twin.cost:  # after a gap, a step's cost is no longer about the last step answered
                return
            t = twin.controller.t + lost
            twin.last = self.ask(type="step", loop=name, t=t, x=x, u_applied=applied)
            assert twin.last["u"] == twin.controller.step(x, t=t, cost=twin.cost, u_applied=applied).tolist()
            assert (twin.last["status"] == "gap") == (lost > 0)
            assert np.isfinite(twin.last["u"]).all()
            assert "u_min" not in twin.config["plant"] or -2 <= twin.last["u"][0] <= 3
            twin.cost = None

    @rule(name=names, x=states, age=st.integers(1, 3))
    def step_again(self, name, x, age):
        if (twin := self.twin(name)) and twin.controller.t >= age:
            reply = self.ask(type="step", loop=name, t=twin.controller.t - age, x=x)
            assert reply == twin.last if age == 1 else reply["code"] == "step_order"

    @rule(name=names, spoiler=spoilers)
    def spoilt_step(self, name, spoiler):
        if twin := self.twin(name):
            assert self.refusal(**{"type": "step", "loop": name, "t": twin.controller.t, "x": [1, 2]} | spoiler)

    @rule(name=names, cost=costs)
    def reveal(self, name, cost):
        if (twin := self.twin(name)) and twin.controller.t:
            is_welcome = twin.config.get("cost_mode") == "streamed" and twin.cost in (None, cost)
            assert bool(self.refusal(type="cost", loop=name, t=twin.controller.t - 1, cost=cost)) != is_welcome
            twin.cost = cost if is_welcome else twin.cost

    @rule(name=names)
    def save_or_roll_back(self, name):
        if (twin := self.twin(name)) and twin.saved:
            state, own, twin.cost, twin.last = twin.saved
            twin.controller.restore_state(own)
            twin.saved = None
            assert self.ask(type="restore_state", loop=name, state=state) == {"type": "ack", "t": twin.controller.t}
        elif twin:
            twin.saved = (
                self.ask(type="save_state", loop=name)["state"],
                twin.controller.save_state(),
                twin.cost,
                twin.last,
            )

    @rule(name=names, kind=st.sampled_from(["stats", "history", "save_policy"]))
    def look(self, name, kind):
        if self.twin(name):
            assert not self.refusal(type=kind, loop=name)

    @rule(name=names)
    def close(self, name):
        assert self.refusal(type="close", loop=name) == (None if self.twins.pop(name, None) else "unknown_loop")

    @rule(frame=st.binary(max_size=12))
    def garbage(self, frame):
        assert msgpack.unpackb(self.server.handle(frame))["type"] == "error"

    @invariant()
    def the_server_has_these_loops_at_these_steps(self):
        found = {name: self.ask(type="stats", loop=name)["t"] for name in self.ask(type="list")["loops"]}
        assert found == {name: twin.controller.t for name, twin in self.twins.items()}


TestProtocol = Protocol.TestCase
TestProtocol.settings = settings(
    max_examples=60,
    stateful_step_count=40,
    derandomize=True,
    deadline=None,
    database=None,
    suppress_health_check=list(HealthCheck),
)
