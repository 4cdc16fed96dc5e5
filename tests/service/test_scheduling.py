"""Heavy loops on a real server. These check what runs where, and leave the timing to the benchmarks."""

import os
import sys
from pathlib import Path

import pytest

from controller_client import Client
from controller_service import Controller
from controller_service.errors import InputError
from controller_service.service.launch import launch
from controller_service.service.system import realtime
from controller_service.service.system.realtime import RealTime
from tests.servers import PLANT, Wire, eventually, is_up_to_date, server, serving  # noqa: F401
from tests.service.plants import HEAVY, cost_of, in_process, run

linux_only = pytest.mark.skipif(sys.platform != "linux", reason="needs Linux's scheduler")


@pytest.fixture(scope="module")
def endpoint(server):  # noqa: F811
    """With a budget live, all other work must keep out of the way."""
    with Client(server.endpoint, "punctual", PLANT | {"budget_us": 200}, timeout=120):
        return server.endpoint


@pytest.mark.parametrize("cost_mode", ["fixed", "streamed"])
def test_a_heavy_lock_step_loop_is_offloaded_and_gives_the_same_bits(endpoint, cost_mode):
    config = HEAVY | {"cost_mode": cost_mode}
    with Client(endpoint, cost_mode, config, timeout=120) as client:
        assert (run(client.step, 30, config).u == in_process(30, config).u).all()
        stats = client.stats()
    assert (stats["scheduling"], stats["stale_steps"], stats["skipped_steps"]) == ("offloaded", 0, 0)


def test_a_heavy_loop_that_came_first_moves_aside_before_it_can_delay_a_budget():
    with serving() as own, Client(own.endpoint, "first", HEAVY, timeout=120) as first:
        assert first.stats()["scheduling"] == "inline"
        with Client(own.endpoint, "punctual", PLANT | {"budget_us": 200}, timeout=120):
            assert first.stats()["scheduling"] == "offloaded"
            assert (run(first.step, 10, HEAVY).u == in_process(10, HEAVY).u).all()


def test_a_heavy_loop_with_a_budget_answers_without_waiting_and_still_learns(endpoint):
    with Client(endpoint, "hurried", HEAVY | {"budget_us": 200}, timeout=120) as client:
        assert "background" in client.warnings[-1]
        trajectory = run(client.step, 200, HEAVY)
        stats = client.stats()
        assert stats["scheduling"] == "deferred"
        assert stats["stale_steps"] > 0
        assert stats["latency_us"]["count"] == 200

        # w_t is recorded even for the steps that were not learned from.
        expected = Controller(HEAVY | {"learner": HEAVY["learner"] | {"memory": 5}})
        for t, x in enumerate(trajectory.x):
            expected.step(x, u_applied=trajectory.u[t - 1] if t else None)
        assert client.history()["noise"][-5:] == pytest.approx(expected.history()["noise"][-5:])

        def paced(x):
            if client.t % 5 == 0:
                eventually(lambda: is_up_to_date(client.stats()), 0.001)
            return client.step(x)

        assert cost_of(run(paced, 500, HEAVY)) < cost_of(in_process(500, HEAVY | {"learner": {"kind": "none"}}))


def test_requests_that_need_a_loop_at_rest_get_their_turn_between_updates(endpoint):
    kinds = ["save_policy", "freeze", "reset_policy", "save_state", "close"]
    with Wire(endpoint) as wire:
        wire.ask(type="open", version=1, loop="busy", config=HEAVY | {"budget_us": 200})
        for turn, kind in enumerate(kinds):
            for t in range(3 * turn, 3 * turn + 3):
                wire.send({"type": "step", "loop": "busy", "t": t, "x": [1.0] * 12})
            wire.send({"type": kind, "loop": "busy"})
            replies = [wire.receive()["type"] for _ in range(4)]
            assert replies == ["control"] * 3 + [["policy", "ack", "ack", "state", "closed"][turn]]
        assert "busy" not in wire.ask(type="list")["loops"]


def test_an_impossible_budget_is_warned_of_and_its_misses_are_counted(endpoint):
    with Client(endpoint, "hopeless", PLANT | {"budget_us": 0.01}) as client:
        assert "unlikely to hold" in client.warnings[0]
        run(client.step, 20)
        stats = client.stats()
        client.close_loop()
    assert (stats["misses"], stats["longest_miss_run"]) == (20, 20)


def test_a_generous_budget_changes_nothing():
    config = PLANT | {"budget_us": 60e6}
    with serving() as own, Client(own.endpoint, "easy", config) as client:
        assert (run(client.step, 300).u == in_process(300).u).all()
        stats = client.stats()
        assert (client.warnings, stats["scheduling"], stats["misses"]) == ([], "inline", 0)
        assert own.stop() == 0


@linux_only
def test_the_answering_threads_take_the_chosen_cpus_and_workers_the_rest():
    cpus = os.sched_getaffinity(0)
    chosen = {max(cpus)}
    with launch("--cpus", *chosen) as own, Client(own.endpoint, config=PLANT):
        tasks = {
            int(task.name): (task / "comm").read_text() for task in Path(f"/proc/{own.process.pid}/task").iterdir()
        }
        favoured = [own.process.pid, *(task for task, name in tasks.items() if name.startswith("ZMQbg/IO"))]
        workers = [task for task in tasks if os.getpriority(os.PRIO_PROCESS, task) > os.getpriority(os.PRIO_PROCESS, 0)]
        assert [os.sched_getaffinity(task) for task in favoured] == [chosen, chosen]
        assert {frozenset(os.sched_getaffinity(task)) for task in workers} == {frozenset(cpus - chosen or cpus)}


@linux_only
def test_what_is_not_permitted_is_explained(monkeypatch):
    with pytest.raises(InputError, match="may not use CPU 9999"):
        RealTime(frozenset({9999}), None, lock_memory=False, busy_poll=False)
    with pytest.raises(InputError, match="starve"):
        RealTime(frozenset(os.sched_getaffinity(0)), 50, lock_memory=False, busy_poll=True)

    def forbid(*_):
        raise PermissionError(1, "Operation not permitted")

    monkeypatch.setattr(os, "sched_setscheduler", forbid)
    with pytest.raises(InputError, match="ulimit -r"):
        RealTime(None, 50, lock_memory=False, busy_poll=False).apply()
    monkeypatch.setattr(realtime, "_MCL_CURRENT_AND_FUTURE", -1)  # which the kernel refuses to anyone
    with pytest.raises(InputError, match="ulimit -l"):
        RealTime(None, None, lock_memory=True, busy_poll=False).apply()
