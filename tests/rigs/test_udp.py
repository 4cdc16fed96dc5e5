"""The UDP lane of a real server."""

import runpy
import select
import socket
import struct
import sys
from contextlib import ExitStack, contextmanager

import numpy as np
import pytest

from controller_client import Client
from controller_service import Controller
from controller_service.cli.main import main
from controller_service.errors import InputError
from controller_service.files.configs import read_config
from controller_service.files.writing import write_config
from controller_service.protocol.order import StepCounter
from controller_service.service.transports.udp import open_lanes
from tests.rigs.lossy import HOST, Relay
from tests.rigs.output_loops import LEARNING, closed_loop
from tests.rigs.stage import CONFIG, EXAMPLES, assert_learns_to_reject_the_shake, drive, in_process
from tests.servers import Wire, eventually, serving

pytestmark = pytest.mark.usefixtures("no_resends")

OK, GAP = 0, 1


class Rig:
    def __init__(self, address, order="<", source="127.0.0.1"):
        self.socket = socket.socket(socket.AF_INET, socket.SOCK_DGRAM)
        self.socket.bind((source, 0))
        self.socket.settimeout(120)
        self.lane, self.order, self.t = ("127.0.0.1", int(address.rpartition(":")[2])), order, 0

    def send(self, *numbers):
        self.socket.sendto(struct.pack(f"{self.order}{len(numbers)}d", *numbers), self.lane)

    def ask(self, t, *values):
        self.send(1, t, *values)
        mark, answered, status, u = struct.unpack(f"{self.order}4d", self.socket.recv(100))
        assert (mark, answered) == (1, t)
        return status, u

    def step(self, x):
        self.t += 1
        return self.ask(self.t - 1, *x)[1]

    def __enter__(self):
        return self

    def __exit__(self, *_):
        self.socket.close()


@pytest.fixture(scope="module")
def inbox():
    with socket.socket(socket.AF_INET, socket.SOCK_DGRAM) as receiver:
        receiver.bind(("127.0.0.1", 0))
        receiver.settimeout(120)
        yield receiver


@pytest.fixture(scope="module")
def server(inbox):
    lanes = ["--udp", "0", "--udp", f"127.0.0.1:0,loop=blocks,reply={inbox.getsockname()[1]}"]
    with serving(*lanes, "--udp-allow", "127.0.0.0/31") as forked:
        yield forked


@contextmanager
def opened(server, config=CONFIG, name="udp"):
    with Client(server.endpoint, name, config, timeout=120) as client:
        try:
            yield client
        finally:
            client.close_loop()


def dropped(client):
    return client.stats()["udp"][0]["dropped"]


@pytest.mark.parametrize("order", "<>")
def test_either_byte_order_gets_the_inputs_of_the_controller_in_process(server, order):
    with opened(server) as client, Rig(server.endpoints[1], order) as rig:
        np.testing.assert_array_equal(drive(rig.step).u, in_process().u)
        assert client.stats()["steps"] == 200


@pytest.mark.parametrize("order", "<>")
def test_what_the_rig_applied_is_not_taken_for_a_disturbance(server, order):
    with opened(server) as client, Rig(server.endpoints[1], order) as rig:
        rig.ask(0, 1, 0, 0)
        rig.ask(1, 0.95, -0.2 + 0.1 * 7, 7)
        assert client.history()["noise"][-1] == pytest.approx([0, 0], abs=1e-12)


def test_bad_datagrams_are_counted_and_change_nothing(server):
    with opened(server) as client, Rig(server.endpoints[1]) as rig, Rig(server.endpoints[1], "<", "127.0.0.2") as other:
        before = dropped(client)

        def step(x):
            if rig.t == 50:
                whole = struct.pack("<4d", 1, 50, 9, 9)
                for datagram in (b"", whole[:7], whole[:-1], whole[:-8], whole + bytes(16), bytes(60000)):
                    rig.socket.sendto(datagram, rig.lane)
                rig.send(2, 50, 9, 9)
                for t in (50.5, -1, np.nan, np.inf, 49):  # 49 again, but with another state
                    rig.send(1, t, 9, 9)
                rig.send(1, 40, 9, 9)
                rig.send(1, 50, np.nan, 9)
                rig.send(1, 50, 9, 9, np.inf)
                other.send(1, 50, 9, 9)
            return rig.step(x)

        np.testing.assert_array_equal(drive(step).u, in_process().u)
        counts = {reason: count - before[reason] for reason, count in dropped(client).items() if count > before[reason]}
    assert counts == {"length": 6, "format": 1, "counter": 5, "late": 1, "refused": 2, "sender": 1}


def test_repeats_losses_and_a_restart_of_the_rig(server):
    with opened(server) as client, Rig(server.endpoints[1]) as rig:
        restarts = client.stats()["udp"][0]["restarts"]
        assert rig.ask(0, 1, 0) == rig.ask(0, 1, 0)
        assert [rig.ask(t, 1, 0)[0] for t in (1, 5, 6, 0, 1, 2)] == [OK, GAP, OK, GAP, OK, OK]
        statistics = client.stats()
        assert (statistics["steps"], statistics["udp"][0]["restarts"] - restarts) == (7, 1)


def test_slow_datagrams_whose_steps_were_resent_by_tcp_begin_no_new_run(server):
    with opened(server) as client, Rig(server.endpoints[1]) as rig, Wire(server.endpoint) as tcp:
        for t in range(3):
            rig.ask(t, t, 0)
        for t in range(3, 13):
            tcp.ask(type="step", loop="udp", t=t, x=[t, 0])
        for t in range(3, 14):
            rig.send(1, t, t, 0)
        while struct.unpack("<4d", rig.socket.recv(100))[1] != 13:
            pass
        assert client.stats()["steps"] == 14


def test_a_rig_that_counts_from_one_joins_a_loop_that_tcp_has_driven(server):
    with opened(server) as client, Rig(server.endpoints[1]) as rig, Wire(server.endpoint) as tcp:
        for t in range(20):
            if t < 3:
                rig.ask(t, 1, 0)
            else:
                tcp.ask(type="step", loop=client.loop, t=t, x=[1, 0])
        assert [rig.ask(t, 1, 0)[0] for t in (1, 2)] == [GAP, OK]


def test_a_rig_is_answered_at_once_when_its_loop_is_restored_to_a_later_step(server):
    with opened(server) as client, Rig(server.endpoints[1]) as rig:
        drive(rig.step)
        later = client.save_state()
    with opened(server) as client, Rig(server.endpoints[1]) as rig:
        assert [rig.ask(t, 1, 0)[0] for t in range(3)] == [OK] * 3
        client.restore_state(later)
        assert [rig.ask(t, 1, 0)[0] for t in (3, 4)] == [GAP, OK]


def test_a_lane_waits_for_its_loop_and_can_reply_to_a_fixed_port(server, inbox):
    with Rig(server.endpoints[2]) as rig:
        rig.send(1, 0, 5, 5)
        eventually(lambda: "udp_no_loop" in server.log_text())
        with opened(server, CONFIG | {"budget_us": 100_000}, "blocks") as client:
            rig.send(1, 0, 1, 0)
            assert struct.unpack("<4d", inbox.recv(100)) == (1, 0, OK, Controller(CONFIG).step([1, 0])[0])
            assert dropped(client)["no_loop"] == 1
            assert client.stats()["latency_us"]["count"] == 1


def test_the_journal_carries_a_state_loop_and_one_under_a_pid_across_a_kill(tmp_path):
    samples = closed_loop(LEARNING, 900, eventful=False)
    alone = Controller(LEARNING | {"learner": {"kind": "none"}})
    assert max(abs(alone.step(sample.y) - sample.u)[0] for sample in samples[:600]) > 0.05  # so it is learning
    write_config(tmp_path / "plant.json", CONFIG)
    options = (tmp_path / "plant.json", "--udp", "0", "--udp", "0,loop=pid", "--state-dir", tmp_path / "state")
    expected, inputs = in_process(), []
    # The first loop's last reply is asked for again, as if it were lost.
    for part, readings in ((range(120), samples[:600]), (range(119, 200), samples[600:])):
        with serving(*options) as server, Rig(server.endpoints[1]) as rig, Rig(server.endpoints[2]) as pid:
            if not inputs:
                with Client(server.endpoint, "pid", timeout=120) as of_config:
                    of_config.close_loop()
                Client(server.endpoint, "pid", LEARNING, timeout=120).close()
            assert [rig.ask(t, *expected.x[t]) for t in part] == [(OK, expected.u[t, 0]) for t in part]
            pid.t = len(inputs)
            inputs += [[pid.step(sample.y)] for sample in readings]
            server.kill()
    assert inputs == [sample.u for sample in samples]
    assert main(["replay", str(tmp_path / "state")]) == 0


def test_the_example_gets_over_late_lost_and_doubled_replies(server, monkeypatch, capsys):
    faults = {10: "delay reply", 20: "lose reply", 30: "double", 40: "stray", 50: "delay reply", 51: "delay reply"}
    wait = select.select

    def relay_and_wait(*arguments):
        """The relay works on the example's own thread, so no other reply is late."""
        while wait([relay.inbox], [], [], 0)[0]:
            relay.pass_datagram()
        return wait(*arguments)

    with opened(server, read_config(EXAMPLES / "stage.toml")[0]) as client, ExitStack() as stack:
        relay = Relay(stack, server, {}, faults)
        monkeypatch.setattr(select, "select", relay_and_wait)
        monkeypatch.setattr(sys, "argv", ["udp_stage.py", f"{HOST}:{relay.port}"])
        runpy.run_path(str(EXAMPLES / "udp_stage.py"))
        assert_learns_to_reject_the_shake(capsys.readouterr().out)
        assert (client.stats()["steps"], client.stats()["unapplied"], faults) == (4000, False, {})


@pytest.mark.parametrize(
    ("expected", "counters", "steps"),
    [
        (0, [0, 1, 3, 2, 4], [0, 1, 3, None, 4]),
        (0, [8, 9, 1, 2, 3, 4], [8, 9, None, None, 11, 12]),  # a restart whose first datagram was lost
        (0, [8, 9, 5, 10, 6, 11, 7, 12], [8, 9, None, 10, None, 11, None, 12]),
        (0, [65534, 65535, 0, 1], [65534, 65535, 65537, 65538]),
        (0, [0, 2**60, 1, 2, 3, 4], [0, 2, None, None, 4, 5]),
        (500, [20, 21], [501, 502]),  # a restored loop, and a rig that had restarted before
    ],
)
def test_counters_become_steps(expected, counters, steps):
    mapping, found = StepCounter(), []
    for counter in counters:
        found.append(step := mapping.step_for(counter, expected))
        if step is not None:
            mapping.accept(counter, step)
            expected = step + 1
    assert found == steps


@pytest.mark.parametrize(
    ("specs", "allowed", "cause"),
    [
        (["rig"], [], r"write \[HOST:\]PORT"),
        (["0,order=big"], [], r"write \[HOST:\]PORT"),
        (["70000"], [], "up to 65535"),
        (["0,reply=0"], [], "up to 65535"),
        (["0", "0"], [], "another lane serves"),
        (["rig.example:0"], [], "IPv4 address"),
        (["0.0.0.0:0"], [], "--udp-allow"),
        (["0"], ["everyone"], "IPv4 address"),
        ([], ["127.0.0.1"], "add --udp"),
    ],
)
def test_mistakes_in_the_flags(specs, allowed, cause):
    with pytest.raises(InputError, match=cause):
        open_lanes(specs, allowed)


def test_a_port_in_use(inbox):
    with pytest.raises(InputError, match="cannot bind"):
        open_lanes([str(inbox.getsockname()[1])], [])
