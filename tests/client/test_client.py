"""The client against a real server."""

import subprocess
import sys
from collections import deque

import numpy as np
import pytest

from controller_client import Client, ServerTimeout, ServiceError
from controller_service import Controller
from controller_service.service.transports.keys import write_key_pair
from tests.servers import PLANT, server, serving  # noqa: F401
from tests.service.plants import in_process, run


@pytest.fixture
def connect(server, request):  # noqa: F811
    clients = []

    def connect(config=PLANT, name="", **options):
        clients.append(Client(server.endpoint, request.node.name + name, config, **options))
        return clients[-1]

    yield connect
    for client in clients:
        client.close()


def test_any_array_like_is_taken_and_a_fresh_float64_array_comes_back(connect):
    config = {"plant": {"A": np.array([[1, 1], [0, 1]], np.int8), "B": ((0,), (np.float32(1),))}}
    client = connect(config | {"learner": {"kind": "none"}})
    dtypes = (np.float16, np.float32, np.longdouble, np.uint8, np.int64, ">f8", object)
    states = [np.array([1, 2], dtype) for dtype in dtypes]
    states += [
        [1, 2],
        (1.0, np.int16(2)),
        range(1, 3),
        deque([1, 2]),
        np.array([[1], [2]]),
        np.arange(1, 3.0, 0.5)[::2],
    ]
    for x in states:
        u = client.step(x, u_applied=np.float32(0))
        assert (u.dtype, u.flags.owndata) == (np.float64, True)
        assert u == pytest.approx(-client.K @ [1, 2])


@pytest.mark.parametrize(
    "x", [[1], [1, np.nan], "12", None, np.array([1j, 2]), [object(), 1], [True, False], [10**30, 1]]
)
@pytest.mark.parametrize("deadline_us", [None, 60e6])
def test_a_bad_state_raises_and_the_run_goes_on(connect, x, deadline_us):
    client = connect(deadline_us=deadline_us)
    with pytest.raises(ServiceError):
        client.step(x)
    assert (run(client.step, 3).u == in_process(3).u).all()


@pytest.mark.parametrize(
    "options",
    [
        {"endpoint": "127.0.0.1:5555"},
        {"timeout": 0},
        {"deadline_us": -1},
        {"fallback": "zero"},
        {"max_misses": 0},
        {"max_misses": "5"},
        {"deadline_us": "5"},
        {"server_key": "server.key"},
        {"server_key": __file__, "client_key": __file__},
        {"oracle": print},
    ],
    ids=lambda options: " ".join(options),
)
def test_a_bad_option_is_named(server, options):  # noqa: F811
    with pytest.raises(ServiceError, match=next(iter(options))):
        Client(**({"endpoint": server.endpoint, "config": PLANT} | options))


def test_a_new_client_resumes_and_the_old_one_is_told(connect):
    expected, first = in_process(40), connect()
    for x in expected.x[:20]:
        first.step(x)
    second = connect()
    assert (first.resumed, second.resumed, second.t) == (False, True, 20)
    assert (np.array([second.step(x) for x in expected.x[20:]]) == expected.u[20:]).all()
    with pytest.raises(ServiceError, match="taken over"):
        first.step([0, 0])
    second.close_loop()
    with pytest.raises(ServiceError, match="no loop"):
        second.step([0, 0])
    second.close()
    with pytest.raises(ServiceError, match="closed"):
        second.step([0, 0])


def quartic(x, u):
    return (x**4).sum() / 1e4 + u @ u, 4 * x**3 / 1e4, 2 * u


@pytest.mark.parametrize("config", [PLANT, PLANT | {"cost_mode": "oracle"}])
def test_restoring_a_state_rolls_the_run_back(connect, config):
    oracle = quartic if "cost_mode" in config else None
    expected, client = run(Controller(config, oracle=oracle).step, 200), connect(config, oracle=oracle)
    assert (np.array([client.step(x) for x in expected.x[:100]]) == expected.u[:100]).all()
    state = client.save_state()
    for x in expected.x[:30]:
        client.step(-x)
    client.restore_state(state)
    assert client.t == 100
    assert (np.array([client.step(x) for x in expected.x[100:]]) == expected.u[100:]).all()
    assert abs(client.history()["policies"]).max() > 0


def test_oracle_mode_needs_a_function_and_takes_one_with_a_step(connect):
    client = connect(PLANT | {"cost_mode": "oracle"})
    client.step([1, 0])
    with pytest.raises(ServiceError, match="needs a function"):
        client.step([1, 0])
    with pytest.raises(ServiceError, match="three things"):
        client.step([1, 0], cost=lambda x, u: 1.0)
    client.step([1, 0], cost=quartic)
    client.step([1, 0])
    assert client.stats()["learned_steps"] == 2


def test_a_policy_moves_to_another_loop_and_can_be_frozen_and_reset(connect):
    teacher, pupil = connect(), connect(name="pupil")
    run(teacher.step, 500)
    pupil.load_policy(teacher.save_policy())
    pupil.freeze()
    run(pupil.step, 100)
    learned = teacher.history()["policies"]
    assert abs(learned).max() > 0
    assert (pupil.history()["policies"] == learned).all()
    pupil.freeze(False)
    pupil.reset_policy()
    assert pupil.step([1, 2]) == pytest.approx(-pupil.K @ [1, 2])


def test_keys_admit_a_client_and_a_restart_with_no_state_is_survived_with_a_warning(tmp_path):
    (server_key, server_secret), (rig_key, rig_secret) = (write_key_pair(tmp_path / name) for name in ("server", "rig"))
    options = ("--key", server_secret, "--allow", rig_key)
    keys = {"server_key": server_key, "client_key": rig_secret}
    with serving(*options) as first, Client(first.endpoint, config=PLANT, timeout=60, **keys) as client:
        with pytest.raises(ServerTimeout, match="needs no keys"):
            Client(first.endpoint, timeout=0.2)
        with pytest.raises(ServiceError, match="no secret key"):
            Client(first.endpoint, server_key=server_key, client_key=rig_key)
        run(client.step, 5)
        first.kill()
        with serving(*options, bind=first.endpoint), pytest.warns(RuntimeWarning, match="--state-dir"):
            u = client.step([1, 2])
    assert u == pytest.approx(-client.K @ [1, 2])
    assert (client.status, client.t) == ("gap", 6)


def test_the_client_imports_nothing_heavy():
    code = (
        "import sys, controller_client; print({'controller_service', 'numba', 'pydantic', 'scipy'} & set(sys.modules))"
    )
    assert subprocess.check_output([sys.executable, "-c", code], text=True) == "set()\n"
