"""Compiled threads answer plain steps with the bits, the records and the order that Python would give."""

import os
import signal
import socket
import struct
import threading
import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, contextmanager
from functools import partial

import msgpack
import numpy as np
import pytest

from controller_client import Client
from controller_service import Controller
from controller_service.service.express.thread import IS_SUPPORTED
from tests.control.output_worlds import MOTOR, PID
from tests.server_hooks import keep_loops_light, stall_on_signal
from tests.servers import PATIENCE_S, PLANT, Wire, eventually, serving
from tests.service.plants import waves

pytestmark = [
    pytest.mark.skipif(not IS_SUPPORTED, reason="compiled replies need 64-bit Linux"),
    pytest.mark.usefixtures("no_resends"),
]

LANE = f"express-{os.getpid()}"
PAPER = PLANT | {"learner": {"kind": "paper", "horizon": 1000}}
LIMITED_PID = MOTOR | PID | {"plant": MOTOR["plant"] | {"u_min": -3, "u_max": 3}}


@pytest.fixture(scope="module")
def server():
    with serving("--udp", "0,loop=udp", "--shm", LANE, first=keep_loops_light) as forked:
        yield forked


@contextmanager
def stepper(server, lane, config):
    """A function that steps a new loop by that lane, and a client for all else."""
    with ExitStack() as stack:
        endpoint = server.endpoints[2 if lane == "shm" else 0]
        client = stack.enter_context(Client(endpoint, lane, config, timeout=PATIENCE_S))
        stack.callback(client.close_loop)
        link, counter = stack.enter_context(socket.socket(type=socket.SOCK_DGRAM)), iter(range(10**9))
        link.settimeout(60)
        link.connect(("127.0.0.1", int(server.endpoints[1].rpartition(":")[2])))

        def by_datagram(x, u_applied=(), reference=None):
            numbers = [2, next(counter), 0, *x, *(np.nan * x if reference is None else reference), *u_applied]
            link.send(struct.pack(f">{len(numbers)}d", *numbers))
            return np.frombuffer(link.recv(1000), ">f8")[3:]

        yield by_datagram if lane == "udp" else client.step, client


@pytest.mark.parametrize("lane", ["zeromq", "udp", "shm"])
@pytest.mark.parametrize("config", [PLANT, PAPER, LIMITED_PID], ids=["auto", "paper", "PID"])
def test_steps_with_reports_and_calls_between_give_the_bits_of_a_loop_in_process(server, lane, config):
    twin = Controller(config)
    with stepper(server, lane, config) as (step, client):
        for t, x in enumerate(waves(600)[:, : twin.n_x]):
            keys = ({"u_applied": [0.25]} if t % 7 == 3 else {}) | ({"reference": 0.1 * x} if t % 50 == 49 else {})
            assert step(x, **keys).tolist() == twin.step(x, **keys).tolist()
            if t % 100 == 52:  # the step after this one reports an input, which a base takes over from
                for each in (client, twin):
                    each.restart() if t < 300 else each.freeze(t < 400)
        ours, theirs = client.stats(), twin.stats()
        assert {key: ours[key] for key in theirs} == theirs
        assert client.history(3)["policies"].tolist() == twin.history(3)["policies"].tolist()
        assert client.margins() == pytest.approx(twin.margins())  # BLAS may have more threads here, and round otherwise
        served, own = client.linear_law(), twin.linear_law()
        for key in ("A", "B", "C", "D", "offset"):
            np.testing.assert_allclose(served[key], own[key], atol=1e-9)
        assert client.save_state() == twin.save_state()
        assert ours["compiled_steps"] > 0


@pytest.mark.parametrize("lane", ["zeromq", "udp", "shm"])
def test_an_onlooker_sees_whole_histories_and_changes_nothing(server, lane):
    twin, states, seen, done = Controller(PLANT), waves(3000), [], threading.Event()

    def look():
        with Client(server.endpoint, lane, timeout=PATIENCE_S) as onlooker:
            while not done.is_set():
                seen.append(onlooker.history(2))
                onlooker.stats(), onlooker.margins()

    with stepper(server, lane, PLANT) as (step, _), ThreadPoolExecutor(1) as onlooker:
        looking, inputs = onlooker.submit(look), []
        try:
            for first in range(0, len(states), 300):
                inputs += [step(x).tolist() for x in states[first : first + 300]]
                eventually(lambda first=first: looking.done() or (seen and seen[-1]["t"] >= first), 0.001)
        finally:
            done.set()
        looking.result()
    wanted = {history["t"]: history for history in seen if history["t"] >= 0}
    assert len(wanted) >= 10
    for t, x in enumerate(states):
        assert twin.step(x).tolist() == inputs[t]
        for key, value in twin.history(2).items() if t in wanted else ():
            assert np.ravel(wanted[t][key]).tolist() == np.ravel(value).tolist()


@pytest.mark.parametrize("lane", ["zeromq", "udp", "shm"])
def test_steps_are_answered_while_python_cannot_run(lane, tmp_path):
    os.mkfifo(pipe := tmp_path / "pipe")
    options = ("--udp", "0,loop=udp", "--shm", f"{LANE}-stalled")
    twin, states = Controller(PLANT), waves(60)
    with serving(*options, first=partial(stall_on_signal, pipe)) as own, stepper(own, lane, PLANT) as (step, _):
        for x in states[:10]:
            step(x), twin.step(x)
        with Wire(own.endpoint) as wire:
            wire.ask(type="ping")  # by its reply, Python is done with the steps before
        os.kill(own.process.pid, signal.SIGUSR1)
        with pipe.open("wb"), Wire(own.endpoint) as wire:
            wire.send({"type": "ping"})
            assert [step(x).tolist() for x in states[10:]] == [twin.step(x).tolist() for x in states[10:]]
            assert not wire.socket.poll(0)


def test_a_step_does_not_overtake_what_its_sender_asked_before(server):
    twin, states = Controller(PLANT), waves(400)
    with Wire(server.endpoint) as wire:
        wire.ask(type="open", version=1, loop="order", config=PLANT)
        for t, x in enumerate(states):
            if t % 40 == 20:
                wire.send({"type": "restart" if t % 80 == 20 else "reset_policy", "loop": "order"})
            frame = msgpack.packb({"type": "step", "loop": "order", "t": t, "x": x.tolist()})
            wire.socket.send_multipart([*[b"a", b"b", b"c", b"d"][: t % 5], frame])
        for t, x in enumerate(states):
            if t % 40 == 20:
                twin.restart() if t % 80 == 20 else twin.reset_policy()
                assert wire.receive() == {"type": "ack", "t": t}
            *envelope, reply = wire.socket.recv_multipart()
            assert (envelope, msgpack.unpackb(reply)["u"]) == ([b"a", b"b", b"c", b"d"][: t % 5], twin.step(x).tolist())


def test_a_compiled_reply_does_not_overtake_one_from_python(server):
    with Wire(server.endpoint) as wire:
        wire.ask(type="open", version=1, loop="bursts", config=PLANT)
        for first in range(0, 4000, 20):
            wire.send({"type": "stats", "loop": "bursts"})
            for t in range(first, first + 20):
                wire.send({"type": "step", "loop": "bursts", "t": t, "x": [0.1, 0.2]})
                time.sleep(1e-5 * (first % 17))
            replies = [wire.receive() for _ in range(21)]
            assert [reply["t"] for reply in replies] == [first, *range(first, first + 20)]
            assert replies[0]["type"] == "stats"


def test_a_compiled_reply_has_msgpacks_own_bytes_at_every_width_of_t(server):
    config = {"plant": {"A": 0.5 * np.eye(16), "B": np.eye(16)}, "learner": {"kind": "none"}}
    with Client(server.endpoint, "wide", config, timeout=PATIENCE_S) as client, Wire(server.endpoint) as wire:
        for edge in (2**7, 2**8, 2**16, 2**32):
            for t in range(edge - 3, edge + 2):
                wire.send({"type": "step", "loop": "wide", "t": t, "x": [t % 7] * 16})
                reply = msgpack.unpackb(frame := wire.socket.recv())
                assert (msgpack.packb(reply), reply["t"], len(reply["u"])) == (frame, t, 16)
                client.stats()
        assert client.stats()["compiled_steps"] == 16


def test_the_interpreted_server_gives_the_same_on_every_lane():
    with serving("--interpreted", "--udp", "0,loop=udp", "--shm", f"{LANE}-interpreted") as own:
        for lane in ("zeromq", "udp", "shm"):
            twin = Controller(PLANT)
            with stepper(own, lane, PLANT) as (step, client):
                assert [step(x).tolist() for x in waves(100)] == [twin.step(x).tolist() for x in waves(100)]
                assert client.stats()["compiled_steps"] == 0
