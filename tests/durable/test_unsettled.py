"""Among several loops a prepare is put off. A checkpoint must not come before it, since a replay would not."""

from contextlib import closing
from time import perf_counter_ns

import pytest
import zmq

from controller_service.service.host import Host
from controller_service.service.pace import Trial
from controller_service.service.scheduled_loop import Schedule, ScheduledLoop
from controller_service.service.store import Store
from controller_service.service.workers import Workers
from fuzz.plants import CONFIGS
from tests.durable.bench import as_if_killed, new_loop, restarted


@pytest.mark.parametrize("ending", ["stop", "kill after housekeeping"])
def test_a_loop_comes_back_ready_for_a_reply_that_does_not_wait(tmp_path, ending):
    folder = tmp_path / "state"
    with closing(Store(folder)) as store, zmq.Context() as context, context.socket(zmq.ROUTER) as router:
        host = Host(Schedule(Workers(router, lambda: None)), None, store, 2, 100)
        for name in ("other", "rig"):
            loop = new_loop(CONFIGS["auto"] | {"budget_us": 1e6})
            host.add(named := ScheduledLoop(name, loop, b"", Trial(), store.create(name, loop), host.schedule))
        named.respond(0, None, None, None)
        named.after_step(perf_counter_ns(), perf_counter_ns())
        assert named in host.schedule.chores.unsettled
        if ending != "stop":
            named.journal.due = True
            host.keep_house(watchdog_s=60)
            folder = as_if_killed(store, tmp_path / "copy")
        host.stop()
    with restarted(folder) as (_, journals):
        assert journals["rig"].loop.respond(1, wait=False) == "ok"
