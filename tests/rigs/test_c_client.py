"""The C client, built by CMake under the address and undefined-behaviour sanitizers."""

import json
import os
import shutil
import subprocess
from collections import namedtuple
from contextlib import contextmanager

import msgpack
import numpy as np
import pytest
import zmq

from controller_client import Client, Connection
from controller_service import Controller
from controller_service.cli.main import main
from tests.rigs.stage import (
    CONFIG,
    EXAMPLES,
    ROOT,
    A,
    B,
    assert_learns_to_reject_the_shake,
    drive,
    in_process,
    output_of,
)
from tests.servers import serving, stalled

OK, DEGRADED, MISSED, REFUSED, LOST = 0, 1, 2, -1, -2
PATIENT_US = 120_000_000  # a deadline that only `Driver.miss` misses
FRAMES = ROOT / "proto" / "frames"

Answer = namedtuple("Answer", "result t allocations u message")


@pytest.fixture(scope="module")
def build(tmp_path_factory, needs, compiler):
    tools = shutil.which("cmake") and shutil.which("pkg-config")
    libraries = tools and subprocess.run(["pkg-config", "libzmq", "msgpack"]).returncode == 0
    needs(libraries, "cmake, pkg-config, libzmq3-dev and libmsgpack-dev")
    folder = tmp_path_factory.mktemp("c")
    output_of("cmake", "-S", ROOT / "tests" / "rigs" / "c", "-B", folder)
    output_of("cmake", "--build", folder, "--parallel", 2)
    return folder


@pytest.fixture(scope="module")
def server():
    with serving(EXAMPLES / "stage.toml") as forked:
        yield forked


class Driver:
    def __init__(self, process):
        self.process = process

    def read(self):
        numbers, _, message = self.process.stdout.readline().rstrip("\n").partition("|")
        result, t, allocations, *u = map(float, numbers.split())
        return Answer(result, t, allocations, u, message)

    def write(self, *values):
        print(*map(float, values), file=self.process.stdin, flush=True)

    def step(self, *values):
        self.write(*values)
        answer = self.read()
        assert answer.allocations == 0
        return answer

    def miss(self, *values):
        """A step whose deadline passes at once."""
        self.process.stdin.write("m ")
        return self.step(*values)


@pytest.fixture
def rig(build, tmp_path):
    @contextmanager
    def start(endpoint, config=CONFIG, **options):
        options = {"endpoint": endpoint, "loop": tmp_path.name, "n_x": 2, "n_u": 1, "timeout_ms": 120_000} | options
        if config is not None:
            options["config"] = tmp_path / "config.msgpack"
            options["config"].write_bytes(msgpack.packb(config))
        command = [build / "driver", *(f"{key}={value}" for key, value in options.items())]
        pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE}
        with subprocess.Popen(command, **pipes, text=True, errors="replace") as process:
            yield Driver(process)
            process.stdin.close()
            assert process.wait() == 0  # a sanitizer's finding, leaks included, is a failure

    return start


class Script:
    """A ROUTER that a test answers by hand."""

    def __init__(self, socket):
        self.socket, self.endpoint, self.seen = socket, socket.last_endpoint.decode(), set()

    def take(self):
        while True:
            self.peer, frame = self.socket.recv_multipart()
            if frame not in self.seen:  # the client resends when a test is slow
                self.seen.add(frame)
                return frame

    def reply(self, message):
        self.socket.send_multipart([self.peer, message if isinstance(message, bytes) else msgpack.packb(message)])

    def open(self, driver, **changes):
        self.take()
        self.reply(msgpack.unpackb((FRAMES / "02-opened.msgpack").read_bytes()) | changes)
        return driver.read()


@pytest.fixture
def script():
    with zmq.Context.instance().socket(zmq.ROUTER) as socket:
        socket.linger, socket.rcvtimeo = 0, 120_000
        socket.bind("tcp://127.0.0.1:*")
        yield Script(socket)


def test_it_gets_the_inputs_of_the_controller_in_process_and_resumes(rig, server):
    with rig(server.endpoint) as driver:
        assert driver.read().allocations > 0  # so the count does see them
        np.testing.assert_array_equal(drive(lambda x: driver.step(*x).u).u, in_process().u)
    with rig(server.endpoint) as driver:
        assert driver.read().t == 200
        assert driver.step(0, 0).message == "jump"  # it knows where the plant was


def test_a_large_plant_needs_no_allocation_either(rig, server):
    config = {"plant": {"A": (np.eye(60) / 2).tolist(), "B": np.eye(60, 40).tolist()}, "learner": {"kind": "none"}}
    with rig(server.endpoint, config, loop="large", n_x=60, n_u=40) as driver:
        assert driver.read().result == OK
        assert driver.step(*range(60)).result == OK
        with Client(server.endpoint, "large", config) as other:
            other.close_loop()
            assert driver.step(*range(100)).u == pytest.approx(-other.K @ range(60))


def test_it_speaks_the_frames_of_the_specification(rig, script):
    _, opening, first, _, second, _, refusal, _ = json.loads((FRAMES / "index.json").read_text())

    def frame(exchange, side):
        return (FRAMES / exchange[side]["file"]).read_bytes()

    with rig(script.endpoint, opening["request"]["message"]["config"], loop="rig-1") as driver:
        assert script.take() == frame(opening, "request")
        script.reply(frame(opening, "reply"))
        assert driver.read().result == OK
        for exchange in (first, second, refusal):
            request, reply = exchange["request"]["message"], exchange["reply"]["message"]
            driver.write(*request["x"], *request.get("u_applied", []))
            sent, example = script.take(), frame(exchange, "request")
            identity = msgpack.packb("client") + msgpack.packb(msgpack.unpackb(sent)["client"])
            assert sent == bytes([example[0] + 1]) + example[1:] + identity  # one more key in the map
            script.reply(frame(exchange, "reply"))
            answer = driver.read()
            if exchange is refusal:
                assert (answer.result, answer.message) == (REFUSED, reply["message"])
            else:
                assert (answer.result, answer.u) == (OK, reply["u"])


@pytest.mark.parametrize(("fallback", "inputs"), [(0, [0.5, -0.5, -1.0, -1.0]), (1, [1.5] * 4)])
def test_a_miss_falls_back_within_the_limits_and_is_reported(rig, script, fallback, inputs):
    law = {"gain": [[1, 2]], "offset": [3], "u_min": [-1], "u_max": [float("inf")], "du_max": [1]}
    with rig(script.endpoint, deadline_us=300, max_misses=4, fallback=fallback) as driver:
        script.open(driver, fallback=law, u=[1.5])
        answers = [driver.step(*x) for x in ([10, 0], [1, 1.25], [10, 0], [np.nan, 0])]
        assert [answer.result for answer in answers] == [MISSED, MISSED, MISSED, LOST]
        assert [answer.u[0] for answer in answers] == inputs
        assert [msgpack.unpackb(script.take()).get("u_applied") for _ in answers] == [None, *([u] for u in inputs[:3])]


def test_late_and_broken_replies_never_reach_the_plant(rig, script):
    whole = msgpack.packb({"type": "control", "t": 0, "u": [99.0], "status": "ok"})
    broken = [whole[:cut] for cut in range(len(whole))] + [whole + b"\0", b"\xc1", b"\x91" * 100, b"\x81\x01\x02"]
    wrong = [{"u": [np.nan]}, {"u": [np.inf]}, {"u": [1, 2]}, {"u": "1"}, {"u": [None]}, {"t": -1}, {"type": "pong"}]
    with rig(script.endpoint) as driver:
        script.open(driver)
        for t, reply in enumerate(broken + wrong):
            driver.write(1, 0)
            script.take()
            script.reply(reply if isinstance(reply, bytes) else msgpack.unpackb(whole) | {"t": t} | reply)
            answer = driver.read()
            assert (answer.result, answer.u) == (REFUSED, [-0.5])
        driver.write(1, 0)
        t = msgpack.unpackb(script.take())["t"]
        script.reply(whole)
        script.reply({"type": "control", "t": t, "u": [2], "status": "stale\x1b" + "!" * 1000})
        answer = driver.read()
        assert (answer.result, answer.u, answer.message[:7]) == (DEGRADED, [2], "stale?!")


def test_replies_that_queue_up_after_a_miss_lock_no_step_out(rig, script):
    with rig(script.endpoint, deadline_us=PATIENT_US) as driver:
        script.open(driver)
        assert driver.miss(1, 0).result == MISSED
        script.take()
        for t in (1, 2):
            driver.write(1, 0)
            script.take()
            for answered in (t - 1, t - 1, t):
                script.reply({"type": "control", "t": answered, "u": [answered / 4], "status": "ok"})
            assert driver.read().u == [t / 4]


def test_a_lost_request_is_sent_again(rig, script):
    with rig(script.endpoint) as driver:
        script.open(driver)
        driver.write(1, 0)
        assert script.take() == script.socket.recv_multipart()[1]
        script.reply((FRAMES / "03-control.msgpack").read_bytes())
        assert driver.read().result == OK


def test_a_stalled_server_learns_the_true_disturbances_afterwards(rig, server):
    x = np.array([1.0, 0.0])

    def step():
        answer = driver.step(*x)
        assert answer.result >= 0
        x[:] = A @ x + B @ answer.u + [0.25, 0]
        return answer.result

    with rig(server.endpoint, loop="stalled", deadline_us=20_000, max_misses=10_000, fallback=1) as driver:
        driver.read()
        for _ in range(3):
            step()
        with stalled(server):
            assert [step() for _ in range(5)] == [MISSED] * 5
        step()
        while step() != OK:
            pass
    with Client(server.endpoint, "stalled", CONFIG) as client:
        np.testing.assert_allclose(client.history()["noise"][-8:], [[0.25, 0]] * 8, atol=1e-12)


def test_it_goes_on_with_curve_across_a_kill_of_the_server(rig, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    assert [main(["keygen", name]) for name in ("server", "rig", "stranger")] == [0, 0, 0]
    options = ("--key", "server.key_secret", "--allow", "rig.key", "--state-dir", "state")
    expected = in_process()
    with (
        serving(*options) as first,
        rig(first.endpoint, server_key="server.key", client_key="rig.key_secret") as driver,
    ):
        driver.read()
        with rig(first.endpoint, server_key="server.key", client_key="stranger.key_secret", timeout_ms=300) as stranger:
            assert "keys" in stranger.read().message
        with rig(first.endpoint, server_key="server.key", client_key="rig.key") as mistaken:
            assert "rig.key holds no secret-key" in mistaken.read().message
        answers = [driver.step(*x) for x in expected.x[:100]]
        first.kill()
        driver.write(*expected.x[100])
        with serving(*options, bind=first.endpoint):
            answers += [driver.read(), *(driver.step(*x) for x in expected.x[101:])]
    np.testing.assert_array_equal([answer.u for answer in answers], expected.u)


def test_a_refused_state_holds_the_input_and_becomes_a_gap(rig, server):
    with rig(server.endpoint) as driver:
        driver.read()
        first, refused, after = driver.step(1, 0), driver.step(np.nan, 0), driver.step(1, 0)
    assert (refused.result, refused.u) == (REFUSED, first.u)
    assert "finite" in refused.message
    assert (after.result, after.message) == (DEGRADED, "gap")


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"n_x": 3}, "the loop has 2 states and 1 inputs, but the rig has 3 and 1"),
        ({"n_u": 0}, "set n_x and n_u"),
        ({"deadline_us": -1}, "negative"),
        ({"config": {"plant": {"A": [[1]]}}}, "plant.B"),
        ({"endpoint": "5555"}, "tcp://HOST:PORT"),
        ({"server_key": "server.key"}, "both"),
        ({"server_key": "absent.key", "client_key": "absent.key"}, "cannot read the key file absent.key"),
    ],
)
def test_a_failed_open_names_the_cause(rig, server, options, cause):
    with rig(**{"endpoint": server.endpoint} | options) as driver:
        assert cause in driver.read().message


def test_the_example(build, server):
    assert_learns_to_reject_the_shake(output_of(build / "example" / "stage", server.endpoint, PATIENT_US))


def test_a_reference_and_a_restart_reach_the_loop_and_the_fallback(rig, tmp_path):
    twin, alone = Controller(CONFIG), Controller(CONFIG | {"learner": {"kind": "none"}})

    def tell(line):
        print(line, file=driver.process.stdin, flush=True)
        answer = driver.read()
        assert answer.allocations == 0
        return answer.result

    with serving() as own, rig(own.endpoint, deadline_us=PATIENT_US) as driver:
        assert driver.read().result == OK
        assert (tell("r 1 nan"), tell("r 2 1")) == (-1, OK)
        assert driver.step(1, 0).u == twin.step([1, 0], reference=[2, 1]).tolist()
        assert tell("e") == OK
        twin.restart()
        assert driver.step(5, 5).u == twin.step([5, 5]).tolist()
        with Client(own.endpoint, tmp_path.name, CONFIG) as onlooker:
            assert (onlooker.t, onlooker.history()["noise"].tolist()) == (2, [[0, 0]])
        own.kill()
        missed = driver.miss(3, 1)
        assert (missed.result, missed.u) == (MISSED, pytest.approx(alone.step([3, 1], reference=[2, 1])))


def test_the_shared_memory_lane_gives_the_same_bits_and_outlives_its_server(rig, tmp_path):
    options, twin = ("--shm", f"c-{os.getpid()}", "--state-dir", tmp_path / "state"), Controller(CONFIG)

    def go_on(driver, server):
        for x in np.random.default_rng(twin.t).normal(size=(100, 2)):
            answer = driver.step(*x)
            assert (answer.result, answer.u) == (OK, twin.step(x).tolist())
        with Connection(server.endpoint) as connection:
            assert connection.request({"type": "list"})["server"]["shm_answered"] > 0

    with serving(*options) as first, rig(f"shm://{options[1]}") as driver:
        driver.read()
        go_on(driver, first)
        first.kill()
        with serving(*options) as second:
            go_on(driver, second)
