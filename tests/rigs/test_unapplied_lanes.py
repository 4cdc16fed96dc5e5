"""The warning that a rig does not apply the replies, on every lane of a real server and wherever users look."""

import io
import json
import os
from contextlib import ExitStack

import numpy as np
import pytest
from rich.console import Console

from controller_client import Client, Connection
from controller_service.service.express.thread import IS_SUPPORTED
from controller_service.service.monitoring.survey import survey
from controller_service.tools.watch import view
from tests.rigs.stage import CONFIG, SHAKE, A, B
from tests.rigs.test_udp import Rig
from tests.servers import eventually, scrape, serving

pytestmark = pytest.mark.skipif(not IS_SUPPORTED, reason="needs compiled threads and shared memory")


@pytest.mark.parametrize("options", [("--metrics", 0), ("--interpreted",)], ids=["compiled", "interpreted"])
def test_it_comes_and_goes_on_every_lane(options, tmp_path):
    name, is_compiled = f"unapplied-{os.getpid()}", "--interpreted" not in options
    lanes = ("--bind", f"ipc://{tmp_path}/s", "--udp", 0, "--shm", name, "--log-format", "json")
    with ExitStack() as stack:
        server = stack.enter_context(serving(*lanes, *options))
        addresses = {address.partition(":")[0]: address for address in server.endpoints}
        clients = {
            lane: stack.enter_context(Client(server.endpoint if lane == "udp" else addresses[lane], lane, CONFIG))
            for lane in ("tcp", "ipc", "udp", "shm")
        }
        rig, observer = stack.enter_context(Rig(addresses["udp"])), stack.enter_context(Connection(server.endpoint))
        states = dict.fromkeys(clients, (np.zeros(2), np.zeros(1)))

        def run(steps, applies):
            for lane, client in clients.items():
                x, applied = states[lane]
                for w in SHAKE[:steps]:
                    rig.t += lane == "udp"
                    u = [rig.ask(rig.t - 1, *x, *applied)[1]] if lane == "udp" else client.step(x, u_applied=applied)
                    applied = np.array(u) if applies else applied
                    x = A @ x + B @ applied + w
                states[lane] = x, applied

        def logged(event):
            lines = [json.loads(line) for line in server.log_text().split("\n")[:-1]]
            return sorted(line["loop"] for line in lines if line["event"] == event)

        def assert_shown(is_raised, event):
            found, console = survey(observer), Console(file=io.StringIO(), width=400)
            console.print(view(server.endpoint, found))
            if is_compiled:  # a page is kept for a moment, so the first may be an old one
                lines = {f'controller_loop_unapplied{{loop="{lane}"}} {is_raised:.1f}' for lane in clients}
                eventually(lambda: lines <= set(scrape(addresses["http"]).splitlines()))
            for lane, stats in found.loops.items():
                assert stats["unapplied"] == any("not applying" in text for text in stats["warnings"]) == is_raised
                assert (f"{lane}: the rig is not applying the replies" in console.file.getvalue()) == is_raised
                assert (stats["compiled_steps"] > 0) == is_compiled
            eventually(lambda: logged(event) == sorted(clients))

        run(20, applies=True)
        run(150, applies=False)
        assert_shown(True, "inputs_unapplied")
        assert not logged("inputs_applied")
        run(100, applies=True)
        assert_shown(False, "inputs_applied")
        assert logged("inputs_unapplied") == sorted(clients)
