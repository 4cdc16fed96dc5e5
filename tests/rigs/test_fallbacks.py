"""When the server dies, the Python and C clients go on as the base of a `Controller` in process does."""

from contextlib import ExitStack, nullcontext

import numpy as np
import pytest

from controller_client import Client, ServerTimeout, ServiceError
from controller_service import Controller
from tests.rigs.output_loops import ALONE, KILLED, LEARNING, LIMITS, PID, PLANT, A, B, C, closed_loop
from tests.rigs.test_c_client import MISSED, PATIENT_US, build, rig  # noqa: F401
from tests.servers import serving, unhurried

NONE = {"learner": {"kind": "none"}}


class PythonRig:
    """It waits for a server that lives, so that only a dead one's steps are missed. So does `CRig`."""

    def __init__(self, client, server):
        self.client, self.is_served = client, server.process.is_alive

    def step(self, y, reference=None, u_applied=None):
        with unhurried() if self.is_served() else nullcontext():
            u = self.client.step(y, reference=reference, u_applied=u_applied)
        self.missed = self.client.status == "missed"
        return u.tolist()

    def restart(self):
        self.client.restart()


class CRig:
    def __init__(self, driver, server):
        self.driver, self.is_served = driver, server.process.is_alive
        assert driver.read().result == 0

    def tell(self, *words):
        print(*words, file=self.driver.process.stdin, flush=True)
        assert self.driver.read()[:3] == (0, 0, 0)

    def step(self, y, reference=None, u_applied=None):
        if reference is not None:
            self.tell("r", *reference)
        answer = (self.driver.step if self.is_served() else self.driver.miss)(*y, *(u_applied or ()))
        self.missed = answer.result == MISSED
        return answer.u

    def restart(self):
        self.tell("e")


@pytest.fixture
def own():
    with serving() as forked:
        yield forked


@pytest.fixture(params=["python", "c"])
def connect(request, own):
    start = request.getfixturevalue("rig") if request.param == "c" else None
    with ExitStack() as stack:

        def connect(name, config):
            options = {"loop": name, "deadline_us": 5000 if start is None else PATIENT_US, "max_misses": 10**6}
            if start is None:
                return PythonRig(stack.enter_context(Client(own.endpoint, config=config, timeout=120, **options)), own)
            n_x, n_u = len(config["plant"].get("C", config["plant"]["A"])), len(config["plant"]["B"][0])
            return CRig(stack.enter_context(start(own.endpoint, config, n_x=n_x, n_u=n_u, **options)), own)

        yield connect


def replayed(client, samples):
    return [client.step(y, reference=reference, u_applied=applied) for y, reference, applied, _ in samples]


def assert_same(inputs, samples, name=""):
    np.testing.assert_allclose(inputs, [sample.u for sample in samples], rtol=0, atol=1e-8, err_msg=name)


def test_every_base_goes_on_whether_its_client_saw_the_start_or_resumed(own, connect):
    runs = {name: closed_loop(config) for name, config in ALONE.items()}
    assert {0.0 <= s.u[0] <= 2.0 for s in runs["pid at its limits"]} == {True}
    assert [s.u for s in runs["pid at its limits"][KILLED:45]] == [[2.0]] * 15
    rigs = []
    for name, config in ALONE.items():
        rigs.append((name, connect(name, config)))
        assert_same(replayed(rigs[-1][1], runs[name][:KILLED]), runs[name][:KILLED], name)
        with Client(own.endpoint, name + " resumed", config, timeout=120) as first:
            replayed(first, runs[name][:KILLED])
        rigs.append((name, connect(name + " resumed", config)))
    own.kill()
    for name, client in rigs:
        assert_same(replayed(client, runs[name][KILLED:]), runs[name][KILLED:], name)
        assert client.missed


def test_a_coarse_converter_stalls_no_fallback(own, connect):
    config = {"plant": PLANT, "base": PID} | NONE
    client, twin, x, taken = connect("rig", config), Controller(config), np.zeros(2), None
    own.kill()
    errors = []
    for t in range(260):
        y = (3 + C @ x).tolist()
        u = client.step(y, reference=[3.33], u_applied=taken)
        assert u == pytest.approx(twin.step(y, reference=[3.33], u_applied=taken), abs=1e-7)
        taken = [np.round(4 * u[0]) / 4 if not 60 <= t < 80 else 0.0]  # an operator takes over for a while
        x = A @ x + B[:, 0] * (taken[0] - 1)
        errors.append(y[0] - 3.33)
    assert abs(np.mean(errors[-60:])) < 0.01  # the nearest level would leave 0.08


def test_a_pid_takes_over_from_a_learned_policy_without_a_bump(own, connect):
    samples, alone = closed_loop(LEARNING, 1530, eventful=False), Controller(LEARNING | NONE)
    learned = np.array([sample.u - alone.step(sample.y) for sample in samples])[:, 0]
    inputs = np.array([sample.u[0] for sample in samples])
    last = 1505 + abs(learned[1505:-1]).argmax()  # where dropping the learned action would bump most
    with Client(own.endpoint, "rig", LEARNING, timeout=120) as first:
        replayed(first, samples[:1500])
    client = connect("rig", LEARNING)
    for t in range(1500, last + 1):
        reply = client.step(samples[t].y)[0]
    own.kill()
    bump = abs(client.step(samples[last + 1].y)[0] - reply)
    assert client.missed
    assert bump < 0.25 * abs(learned[last])
    assert bump < abs(np.diff(inputs[1400:])).max()


def test_a_restart_clears_the_state_and_a_first_step_takes_over_from_the_rigs_input(own, connect):
    config, samples = ALONE["pid at its limits"], closed_loop(ALONE["pid at its limits"])
    pairs = [(connect(name, config), Controller(config)) for name in ("plain", "taking over")]
    for client, twin in pairs:
        for each in (client, twin):
            replayed(each, samples[:55])
            each.restart()
    own.kill()
    for (client, twin), first in zip(pairs, (None, [1.4]), strict=True):
        for t, y in enumerate(2.9 + 0.05 * np.sin(np.arange(20))):
            applied = None if t else first
            assert client.step([y], u_applied=applied) == pytest.approx(twin.step([y], u_applied=applied), abs=1e-7)
        assert client.missed


def test_a_lost_reading_is_predicted_by_a_filter_and_holds_only_the_inputs_that_read_it(own, connect):
    plant = PLANT | {"missing": "predict"}
    lqg, spare = {"plant": plant} | NONE, {"plant": plant | {"C": [[1, 0], [0, 1]], "y_op": [3, 0]}, "base": PID} | NONE
    filtered, pid, twin = connect("lqg", lqg), connect("pid", spare), Controller(spare)
    own.kill()

    # Undisturbed, a prediction is exact, so losing readings must change nothing.
    x, whole = np.zeros(2), Controller(lqg)
    for t in range(15):
        y = (3 + C @ x).tolist()
        u = whole.step(y, reference=[4.0])
        assert filtered.step([np.nan] if 3 <= t < 9 else y, reference=[4.0]) == pytest.approx(u)
        x = A @ x + B @ (u - 1)

    for _ in range(30):
        u = pid.step([2.5, np.nan])
        assert u == pytest.approx(twin.step([2.5, 0]))
    assert [pid.step([np.nan, 0]) for _ in range(30)] == [u] * 30
    assert pid.step([2.5, 0])[0] == pytest.approx(u[0] + 0.7 * 0.1 * 0.5, abs=1e-6)  # one step of the integral
    assert np.isfinite([pid.step([y, 0]) for y in (1e308, -1e308, 3, 3)]).all()


def test_python_follows_skipped_refused_and_repeated_steps_and_a_restored_state(own):
    rigs = []
    for name in ("lqg", "pid at its limits"):
        config, samples = ALONE[name], closed_loop(ALONE[name])
        client, twin = Client(own.endpoint, name, config, deadline_us=5000, timeout=120), Controller(config)
        with unhurried():
            replayed(client, samples[:15])
            replayed(twin, samples[:15])
            state = client.save_state()
            replayed(client, samples[15:40])
            client.restore_state(state)
            with pytest.raises(ServiceError, match="reference"):
                client.step([50.0], reference=[1, 2])
            with pytest.raises(ServiceError, match="cost"):
                client.step([50.0], cost={"R": 1})
            assert client.step([3.1]) == twin.step([3.1]) == client.step([50.0], t=15)
        rigs.append((client, twin))
    own.kill()
    for client, twin in rigs:
        with client:
            for t in (16, 17, 21, 22, 23, 30, 31, 32, 60, 61)[: 8 if client.loop == "lqg" else None]:
                y, applied = [3 + 0.1 * np.sin(t)], [1.2] if t == 30 else None
                u = client.step(y, t=t, u_applied=applied)
                assert u == pytest.approx(twin.step(y, t=t, u_applied=applied), abs=1e-7)
            assert client.status == "missed"
            with pytest.raises(ServiceError, match="x: it must be 1 finite"):
                client.step([np.nan])


def test_python_begins_an_episode_even_if_the_restart_gets_no_answer(own):
    config = {"plant": PLANT | LIMITS | {"du_max": [5]}, "base": PID} | NONE
    with Client(own.endpoint, config=config, deadline_us=1000, timeout=120) as client:
        own.kill()
        client._connection._timeout = 0.3
        assert [client.step([2.0])[0] for _ in range(30)][-1] == 2
        with pytest.raises(ServerTimeout):
            client.restart()
        assert client.step([3.0]) == 1


def test_c_reopens_a_large_loop_with_no_allocation_and_keeps_its_own_state(own, rig):  # noqa: F811
    rng = np.random.default_rng(0)
    plant = {"A": np.diag(np.linspace(0.1, 0.9, 60)), "B": rng.normal(size=(60, 1)), "C": rng.normal(size=(1, 60))}
    config = {"plant": {key: value.tolist() for key, value in plant.items()}} | NONE
    twin = Controller(config)
    with rig(own.endpoint, config, loop="large", n_x=1, deadline_us=PATIENT_US) as driver:
        client = CRig(driver, own)
        with Client(own.endpoint, "large", config) as other:
            other.close_loop()
        for y in (0.0, 1.0, 2.0):
            assert client.step([y]) == pytest.approx(twin.step([y]))
        assert not client.missed
        own.kill()
        assert client.step([3.0]) == pytest.approx(twin.step([3.0]))
