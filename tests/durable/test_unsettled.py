"""Among several loops a prepare is put off. A checkpoint must not come before it, since a replay would not."""

from contextlib import closing

import msgpack
import pytest

from controller_service.service.journal import Store
from fuzz.direct import Direct
from fuzz.plants import CONFIGS
from tests.durable.bench import as_if_killed, restarted


@pytest.mark.parametrize("ending", ["stop", "kill after housekeeping"])
def test_a_loop_comes_back_ready_for_a_reply_that_does_not_wait(tmp_path, ending):
    folder = tmp_path / "state"
    with closing(Store(folder)) as store, Direct(CONFIGS["auto"] | {"budget_us": 1e6}, store) as server:
        for name in ("other", "rig"):
            server.handle(msgpack.packb({"type": "open", "version": 1, "loop": name}))
        server.handle(msgpack.packb({"type": "step", "loop": "rig", "t": 0, "x": [0, 0, 0]}))
        assert server.loops["rig"] in server.scheduler.unsettled
        if ending != "stop":
            server.loops["rig"].journal.due = True
            server.scheduler.keep_house(watchdog_s=60)
            folder = as_if_killed(store, tmp_path / "copy")
    with restarted(folder) as (_, journals):
        assert journals["rig"].loop.respond(1, wait=False) == "ok"
