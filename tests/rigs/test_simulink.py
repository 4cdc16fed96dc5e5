"""The Simulink recipe's function, run in Octave between a model of the UDP blocks and a real server.

UDP Receive is modelled as MathWorks describes it: a first-in, first-out buffer that gives one datagram a sample, and
holds its output when there is none. Time is counted in samples, so nothing depends on how fast the test runs.
"""

import socket
import subprocess
from collections import defaultdict, deque
from contextlib import ExitStack, closing

import numpy as np
import pytest

from controller_client import Connection
from controller_service import Controller
from controller_service.files.writing import write_config
from tests.rigs.octave import OCTAVE, needs_octave  # noqa: F401
from tests.rigs.stage import CONFIG, A, B
from tests.servers import serving

DELAYED = {"plant": CONFIG["plant"] | {"input_delay": 1}}
FALLBACK = -1
# The samples after a request at which copies of its reply reach the buffer
ON_TIME, LATE, LOST, DOUBLED = [1], [2], [], [1, 1]
BLOCK = """
while true
    in = fread(stdin, 12, 'double'); if isempty(in), break; end
    if in(12), clear controller_sample; end
    [u, request, send, status] = controller_sample(in(1:4), in(5), in(6:7), in(8), in(9:10), in(11));
    fwrite(stdout, [u; send; status; request], 'double'); fflush(stdout);
end"""


@pytest.fixture(scope="module")
def block():
    with subprocess.Popen([*OCTAVE, BLOCK], stdin=subprocess.PIPE, stdout=subprocess.PIPE, bufsize=0) as process:

        def sample(t, reply, received, x, fallback, reference, restart):
            process.stdin.write(np.r_[reply, received, x, fallback, reference, restart, t == 0].tobytes())
            u, send, status, *request = np.frombuffer(process.stdout.read(88))
            return u, request if send else None, status

        yield sample


def always_sending(t, reply, received, x, fallback, reference, restart):
    """The obvious recipe: send at every sample, and use a reply if it is the one awaited."""
    u, status = (reply[3], reply[2]) if received and reply[1] == t - 1 else (fallback, FALLBACK)
    return u, [1, t, *x, u], status


class Lane:
    def __init__(self, config_file):
        self._stack, self._config_file, self.address = ExitStack(), config_file, 0
        self.start()

    def start(self):
        self.server = self._stack.enter_context(serving(self._config_file, "--udp", self.address))
        self.address, self.is_up = self.server.endpoints[1], True
        self._connection = self._stack.enter_context(Connection(self.server.endpoint, timeout=120))
        self._socket = self._stack.enter_context(socket.socket(type=socket.SOCK_DGRAM))
        self._socket.connect(("127.0.0.1", int(self.address.rpartition(":")[2])))
        self._socket.settimeout(60)

    def kill(self):
        self.server.kill()
        self.is_up = False

    def exchange(self, request):
        self._socket.send(np.array(request, float).tobytes())
        return np.frombuffer(self._socket.recv(100))

    def ask(self, kind, **keys):
        return self._connection.request({"type": kind, "loop": "udp", **keys})

    def close(self):
        self._stack.close()


@pytest.fixture(scope="module")
def running(tmp_path_factory):
    write_config(path := tmp_path_factory.mktemp("simulink") / "plant.json", DELAYED)
    with closing(Lane(path)) as lane:
        yield lane


@pytest.fixture
def lane(running):
    running.ask("close")
    running.ask("open", version=1)
    return running


class Model:
    """A fixed-step model of the shaken stage. It falls back on a gain of its own, or holds its input."""

    def __init__(self, recipe, lane, holds=False, depth=None):
        self.recipe, self.lane, self.holds = recipe, lane, holds
        self.buffer, self.arrivals, self.reply = deque(maxlen=depth), defaultdict(list), np.zeros(4)
        self.x, self.u, self.statuses, self.requests = [np.array([1.0, 0.0])], [0.0], [], {}

    def run(self, samples, fate=lambda t: ON_TIME, reference=(np.nan, np.nan), restart=None):
        """The samples at which the fallback was applied."""
        span = range(len(self.statuses), len(self.statuses) + samples)
        for t in span:
            self.buffer.extend(self.arrivals.pop(t, []))
            if received := bool(self.buffer):
                self.reply = self.buffer.popleft()
            x = self.x[-1]
            fallback = self.u[-1] if self.holds else -0.3 * x[1]
            u, request, status = self.recipe(t, self.reply, received, x, fallback, reference, t == restart)
            if request is not None and self.lane.is_up:
                self.requests[t], reply = request, self.lane.exchange(request)
                for delay in fate(t):
                    self.arrivals[t + delay].append(reply)
            self.u.append(u)
            self.statuses.append(status)
            self.x.append(A @ x + B[:, 0] * (u + np.sin(0.3 * t)))
        return [t for t in span if self.statuses[t] == FALLBACK]


def once(at, fate):
    return lambda t: fate if t == at else ON_TIME


def stall(t):
    return [17 - t] if 10 <= t < 16 else ON_TIME


@pytest.mark.parametrize(
    ("holds", "fate", "first"),
    [(True, once(1, LATE), 2), (False, once(1, LATE), 2), (False, once(1, DOUBLED), 3), (False, stall, 11)],
)
def test_a_model_that_always_sends_is_locked_out_by_one_reply_and_the_server_says_so(lane, holds, fate, first):
    assert Model(always_sending, lane, holds).run(400, fate) == [0, *range(first, 400)]
    statistics = lane.ask("stats")
    assert statistics["unapplied"]
    assert "queue up" in statistics["warnings"][0]


def test_with_no_fault_the_inputs_are_those_of_the_controller_in_process(block, lane):
    model, twin = Model(block, lane), Controller(DELAYED)
    assert model.run(40) + model.run(40, reference=[1, 0], restart=60) == [0]
    for t in range(79):
        if t == 60:
            twin.restart()
        reference = [1, 0] if t >= 40 else None
        assert twin.step(model.x[t], u_applied=[model.u[t + 1]], reference=reference) == model.u[t + 2]


@pytest.mark.parametrize(
    ("fate", "depth", "missed"),
    [
        (once(10, LOST), None, [11]),
        (once(10, LATE), None, [11, 12, 13, 14]),
        (once(10, DOUBLED), None, [12, 13, 14]),
        (once(10, [8]), None, [11, 18, 19, 20]),  # it is overtaken, and then comes before the reply to 17
        (stall, None, list(range(11, 25))),
        (once(10, LATE), 1, [11]),  # a block that keeps only the latest datagram
    ],
    ids=["lost", "late", "doubled", "overtaken", "stalled", "latest only"],
)
def test_the_recipe_recovers(block, lane, fate, depth, missed):
    assert Model(block, lane, depth=depth).run(40, fate) == [0, *missed]


def test_it_learns_over_a_bad_link_and_is_not_warned_of(block, lane):
    fates = np.random.default_rng(0).choice(4, 1000, p=[0.97, 0.01, 0.01, 0.01])
    model = Model(block, lane)
    for _ in range(10):
        assert len(model.run(100, lambda t: [ON_TIME, LATE, LOST, DOUBLED][fates[t]])) < 25
        assert not lane.ask("stats")["unapplied"]
    K = Controller(CONFIG).K
    x = np.linalg.solve(np.exp(0.3j) * np.eye(2) - A + B @ K, B)  # under LQR, with no delay and no fault
    cost = np.square(np.c_[model.x, model.u][-300:]).sum(axis=1).mean()
    assert cost < 0.95 * np.sum(abs(np.r_[x, K @ x]) ** 2) / 2


def test_a_link_that_is_always_too_slow_is_warned_of_until_it_is_mended(block, lane):
    model = Model(block, lane)
    assert len(model.run(500, lambda t: LATE)) == 500
    assert lane.ask("stats")["unapplied"]
    assert max(model.run(100)) < 505
    assert not lane.ask("stats")["unapplied"]


def test_a_restart_is_sent_until_it_is_answered(block, lane):
    model = Model(block, lane)
    model.run(30, lambda t: {10: LATE, 14: LOST}.get(t, ON_TIME), restart=12)
    assert [t for t, request in model.requests.items() if request[2]] == [14, 15]


def test_a_set_point_is_not_lost_with_its_sample(block, lane):
    model = Model(block, lane)
    model.run(12, once(10, LATE))
    model.run(1, reference=[1, 0])
    model.run(5)
    assert 12 not in model.requests
    assert lane.ask("open", version=1)["reference"] == [1, 0]


def test_it_goes_on_after_a_restart_of_the_server_and_of_the_model(block, lane):
    model = Model(block, lane)
    assert model.run(20) == [0]
    lane.kill()
    assert model.run(20) == list(range(21, 40))
    lane.start()
    assert model.run(20) == [40]
    assert Model(block, lane).run(20) == [0]
