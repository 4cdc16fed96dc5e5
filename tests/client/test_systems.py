"""python-control's and SciPy's systems as a plant or a base, against those libraries' own responses."""

import control
import numpy as np
import pytest
from scipy import signal

from controller_client.plain import plain_config
from controller_service import Controller
from controller_service.control.config import parse_config
from controller_service.errors import InputError

A, B, C, D = [[0.5, 0.25], [0.0, 0.75]], [[0.0], [1.0]], [[1.0, 2.0]], [[0.5]]
NONE = {"learner": {"kind": "none"}}


def response(plant, point):
    config = parse_config(plain_config({"plant": plant})).plant
    C, D = config.sensors()
    return C @ np.linalg.solve(point * np.eye(len(config.A)) - config.A, config.B) + D


@pytest.mark.parametrize("system", [control.ss(A, B, C, D, 0.1), signal.dlti(A, B, C, D, dt=0.1)])
def test_c_and_d_count_only_when_asked_for(system):
    state = {"A": A, "B": B, "time": "discrete", "dt": 0.1}
    assert plain_config(system) == {"plant": state}
    asked = {"plant": {"system": system, "measures": "outputs"}}
    assert plain_config(asked)["plant"] == state | {"C": C, "D": D, "measures": "outputs"}
    assert (Controller(system).n_x, Controller(asked).n_x) == (2, 1)
    assert response(asked["plant"] | {"C": [[1, 0]]}, 1) == pytest.approx(2)  # without the object's D


@pytest.mark.parametrize(
    "system",
    [
        control.tf([3, 6], [1, 2, 5]),
        control.zpk([-2], [-1 + 2j, -1 - 2j], 3),
        signal.lti([3, 6], [1, 2, 5]),
        signal.lti([-2], [-1 + 2j, -1 - 2j], 3),
    ],
)
def test_a_transfer_function_is_a_plant_with_outputs(system):
    assert response({"system": system, "dt": 0.1}, 1j) == pytest.approx((3j + 6) / (4 + 2j))
    with pytest.raises(InputError, match=r"plant\.dt"):
        Controller(system)


@pytest.mark.parametrize("dt", [0, 1e-3])
@pytest.mark.parametrize("speed", [1, 300])
def test_several_inputs_and_outputs_share_their_modes(dt, speed):
    rng = np.random.default_rng(0)
    dynamics = speed * np.array([[0, 0, 0], [0, -0.1, 2], [0, -2, -0.1]])
    truth = control.ss(dynamics, speed * rng.normal(size=(3, 2)), rng.normal(size=(2, 3)), [[0, 1], [0, 0]])
    truth = truth.sample(dt) if dt else truth
    ratios = [[signal.ss2tf(truth.A, truth.B, truth.C[i], truth.D[i], j) for j in range(2)] for i in range(2)]
    system = control.tf(*([[np.ravel(ratio[k]) for ratio in row] for row in ratios] for k in range(2)), dt)
    plant, point = {"system": system, "dt": 1e-3}, np.exp(speed * 1e-3j) if dt else speed * 1j
    assert response(plant, point) == pytest.approx(truth(point), rel=1e-4)
    assert len(plain_config({"plant": plant})["plant"]["A"]) == 3
    assert Controller({"plant": plant} | NONE).n_x == 2


@pytest.mark.parametrize("dt", [1, 0.25, 0.1])
@pytest.mark.parametrize("is_fir", [False, True])
def test_each_entry_keeps_its_own_dead_time(dt, is_fir):
    """Wood and Berry's distillation column, in minutes."""
    entries = [[(12.8, 16.7, 1), (-18.9, 21, 3)], [(6.6, 10.9, 7), (-19.4, 14.4, 3)]]
    taps = [0.2, 0.3, 0.5] if is_fir else [1]

    def ratio(gain, lag, delay):
        pole = np.exp(-dt / lag)
        return gain * (1 - pole) * np.array(taps), [1, -pole] + [0] * (round(delay / dt) + len(taps) - 2)

    system = control.tf(*([[ratio(*entry)[k] for entry in row] for row in entries] for k in range(2)), dt)
    for point in np.exp(1j * dt * np.array([0, 0.05, 0.5, 3])):
        assert response({"system": system}, point) == pytest.approx(system(point), rel=1e-6)


def test_scipys_outputs_share_a_denominator():
    plant = signal.dlti([[1, 0], [0, 2]], [1, -1.5, 0.5], dt=0.1)
    assert response(plant, 2)[:, 0] == pytest.approx([2 / 1.5, 2 / 1.5])
    assert response(plant, 3)[:, 0] == pytest.approx([3 / 5, 2 / 5])


@pytest.mark.parametrize(
    ("others", "system", "cause"),
    [
        ({}, control.tf([[[1], [1, 0, 0]]], [[[1, 1], [1, 1]]], 0.1), "higher degree"),
        ({"measures": "state"}, control.tf([[[1], [1]]], [[[1, 0.5], [1, 0.2]]], 0.1), "no state to measure"),
    ],
)
def test_a_transfer_function_that_cannot_serve_says_why(others, system, cause):
    with pytest.raises(InputError, match=cause):
        Controller({"plant": {"system": system} | others})


PI = control.tf([0.05, 0.02], [1, 0])
SAMPLED = PI.sample(0.1, "tustin")


@pytest.mark.parametrize(
    ("base", "truth"),
    [
        *((base, SAMPLED) for base in (PI, SAMPLED, control.ss(PI), control.ss(SAMPLED), {"system": PI})),
        (signal.lti([-0.4], [0], 0.05), SAMPLED),
        (signal.dlti(SAMPLED.num[0][0], SAMPLED.den[0][0]), SAMPLED),
        (signal.lti([0.05, 0.02], [1, 0]).to_ss(), SAMPLED),
        (control.ss([], [], [], [[0.05]]), control.tf(0.05, 1)),
        (control.tf(0.05, 1), control.tf(0.05, 1)),
    ],
)
def test_any_system_serves_as_the_base(base, truth):
    controller = Controller({"plant": {"A": A, "B": B, "C": C, "dt": 0.1}, "base": base} | NONE)
    y = np.sin(np.arange(20))
    expected = signal.lfilter(truth.num[0][0], truth.den[0][0], -y)
    assert [controller.step([each])[0] for each in y] == pytest.approx(expected)


def test_a_base_at_another_rate_is_refused():
    with pytest.raises(InputError, match=r"base\.dt: is 0\.1 s"):
        Controller({"plant": {"A": A, "B": B, "C": C, "dt": 0.2}, "base": SAMPLED})


def test_a_system_of_no_stated_time_is_not_guessed_at():
    unstated = control.ss([[1, 0.1], [0, 1]], [[0.005], [0.1]], np.eye(2), 0, None)
    with pytest.raises(InputError, match=r"dt=None.*plant\.time"):
        Controller({"plant": {"system": unstated, "dt": 0.1}})
    with pytest.raises(InputError, match=r"dt=None.*base\.time"):
        Controller({"plant": {"A": 0.5, "B": 1}, "base": control.tf([1], [1, 0.5], None)})
    found = Controller({"plant": {"system": unstated, "time": "discrete"}}).K
    np.testing.assert_allclose(found, control.dlqr(unstated.A, unstated.B, np.eye(2), 1)[0])
    assert Controller({"plant": {"A": 0.5, "B": 1}, "base": control.tf(0.2, 1)}).step([1.0]) == [-0.2]
