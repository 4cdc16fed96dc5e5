"""Work that gives way to steps: first by a clock that the test sets, and then on a real server."""

from contextlib import ExitStack
from dataclasses import dataclass

import pytest

from controller_client import Client
from controller_service import Controller
from controller_service.service import chores as module
from controller_service.service.chores import Chores
from controller_service.service.launch import launch
from tests.servers import PLANT, Wire
from tests.service.plants import waves

MS = 1_000_000


@dataclass(eq=False)
class Plant:
    clock: list
    due_ns: int = 10 * MS
    driver_route: bytes = b"rig"
    settled: bool = False

    def settle(self):
        self.clock[0] += 30_000
        self.settled = True


@pytest.fixture
def clock(monkeypatch):
    now = [10 * MS - MS // 2]
    monkeypatch.setattr(module, "clock", lambda: now[0])
    return now


@pytest.fixture
def chores(clock):
    chores = Chores()
    chores.latest = Plant(clock)
    return chores


def postponed(chores, *askers):
    answered = []
    assert all(chores.postpone(asker, lambda asker=asker: answered.append(asker)) for asker in askers)
    chores.answer_looks_if_due()
    assert answered == []
    return answered


def test_looks_follow_the_step_that_was_near_in_the_order_asked(chores):
    answered = postponed(chores, b"one", b"two")
    chores.latest.due_ns += MS
    chores.answer_looks_if_due()
    assert answered == [b"one", b"two"]


def test_a_look_does_not_wait_for_a_step_that_stays_away(chores, clock):
    answered = postponed(chores, b"one")
    clock[0] += 2 * MS
    chores.answer_looks_if_due()
    assert answered == [b"one"]


def test_a_look_is_not_overtaken_by_its_own_connection(chores):
    answered = postponed(chores, b"one")
    chores.keep_order(b"another")
    assert answered == []
    chores.keep_order(b"one")
    assert answered == [b"one"]


def test_a_look_is_answered_at_once_if_no_step_is_near_or_its_asker_would_send_it(chores, clock):
    assert not chores.postpone(b"rig", print)
    for clock[0] in (5 * MS, 15 * MS):
        assert not chores.postpone(b"one", print)
    clock[0] = 10 * MS
    chores.forget(chores.latest)
    assert not chores.postpone(b"one", print)


def test_loops_settle_oldest_first_and_a_few_at_a_time(chores, clock):
    plants = [Plant(clock) for _ in range(5)]
    chores.unsettled.update(dict.fromkeys(plants))
    chores.forget(plants[0])
    chores.settle_some()
    assert [plant.settled for plant in plants] == [False, True, True, False, False]


@pytest.mark.parametrize("options", [(), ("--busy-poll",)])
def test_loops_that_prepare_late_give_the_same_bits_and_every_look_gets_its_answer(options):
    names, steps = "abc", 200
    states = {name: (k + 1) * waves(steps) for k, name in enumerate(names)}
    with launch(*options) as own, ExitStack() as stack:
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
        assert "internal_error" not in own.log_text()
