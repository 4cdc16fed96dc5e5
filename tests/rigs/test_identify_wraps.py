"""Logs with angles and counters that wrap, and with jumps that are no wraps."""

import json
import math
from pathlib import Path

import numpy as np
import pytest
from scipy.signal import lfilter

from controller_service.cli.main import main
from controller_service.tools.identify.fitting import fit_plant
from controller_service.tools.identify.unwrapping import unwrap_log
from tests.rigs.output_logs import as_log

TURN, ROWS = 2 * math.pi, 1500
A, B = np.array([[1, 0.05], [0, 0.9]]), np.array([[0], [0.4]])


def held(seed, steps=10):
    return np.repeat(np.random.default_rng(seed).choice([-1.0, 1.0], ROWS), steps)[:ROWS]


def noise(size, seed=1):
    return size * np.random.default_rng(seed).normal(size=ROWS)


def lag(pole, signal):
    return lfilter([0, 1 - pole], [1, -pole], signal)


def motor(bias=0.3, restart=lambda t, x: x):
    u, x = held(0) + bias, np.zeros((ROWS, 2))
    for t, push in enumerate(noise(0.02)[:-1]):
        x[t + 1] = restart(t, A @ x[t] + B[:, 0] * (u[t] + push))
    return *x.T, u


def wrapped(signal, period=TURN, lowest=-math.pi):
    return (signal - lowest) % period + lowest


def unwrap(*columns, **given):
    return unwrap_log(as_log(np.column_stack(columns[:-1]), columns[-1][:, None]), given)


def assert_same_but_for_turns(found, true, period):
    turns = (found - true) / period
    assert turns == pytest.approx(np.full(len(true), round(turns[0])), abs=1e-9)


@pytest.fixture
def identify(capsys, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)

    def command(columns, *words):
        np.savetxt("log.csv", np.column_stack(columns), delimiter=",", header="x1 [rad],x2,u", comments="")
        status = main(["identify", "log.csv", "--json", *words])
        out, err = capsys.readouterr()
        return None if status else json.loads(out), err

    return command


@pytest.mark.parametrize(
    ("period", "lowest", "scale", "digits"),
    [
        (TURN, -math.pi, 1, 12),
        (TURN, 0, -1, 3),
        (TURN, 0, 7, 12),  # up to a third of a turn in a row
        (360, 0, 57, 1),
        (360, -180, 57, 12),
        (4096, 0, 650, 0),
        (4000, 0, 640, 0),
        (2**16, -(2**15), 1500, 0),
        (2**32, 0, -1000, 0),
        (0.37, 0, 0.1, 12),
    ],
)
def test_the_period_and_every_turn_are_found(period, lowest, scale, digits):
    angle, speed, u = motor()
    true = np.round(scale * (angle - 3), digits)
    for others in ([speed], []):
        found = unwrap(wrapped(true, period, lowest), *others, u)
        assert (found.periods, len(found.warnings), found.notes) == ({"y1": period}, 1, ())
        assert_same_but_for_turns(found.log.x[:, 0], true, period)


@pytest.mark.parametrize(("period", "lowest"), [(TURN, -math.pi), (360, 0), (1024, 0)])
def test_an_angle_that_is_held_where_it_wraps(period, lowest):
    u = held(0)
    true = lowest + period * (0.02 * lag(0.9, lag(0.7, u)) + noise(0.001))
    found = unwrap(wrapped(true, period, lowest), u)
    assert found.periods == {"y1": period}
    assert_same_but_for_turns(found.log.x[:, 0], true, period)


def test_the_plant_is_found_and_the_rig_is_told_what_to_send(identify):
    angle, speed, u = motor()
    result, said = identify([wrapped(angle), speed, u])
    assert np.hstack([result["A"], result["B"]]) == pytest.approx(np.hstack([A, B]), abs=0.002)
    assert result["unwrapped"] == {"x1 [rad]": TURN}
    assert abs(result["x_op"][0]) < TURN < angle.mean()
    for text in (said, result["warnings"][0], Path("log.toml").read_text()):
        assert "period of 2 pi, so it was unwrapped for the fit; the rig must send it unwrapped too" in text


def test_a_wrapped_output_gives_the_motors_response(identify):
    angle, speed, u = motor()
    columns = [wrapped(angle + noise(0.002, 2))[:600], speed[:600], u[:600]]
    result, said = identify(columns, "--outputs", "x1", "--alignment", "after", "--delay", "0")
    z, (a, b, c) = np.exp(0.1j), (np.array(result[name]) for name in "ABC")
    response = (c @ np.linalg.solve(z * np.eye(len(a)) - a, b)).item()
    assert response == pytest.approx(0.05 * 0.4 / (z - 1) / (z - 0.9), rel=0.03)
    assert "must send it unwrapped" in said


@pytest.mark.parametrize(("size", "middle"), [(1, 0), (math.pi, 0), (180, 180), (2047.5, 2047.5)])
@pytest.mark.parametrize("spread", [0, 0.01])
def test_signals_that_only_swing_far_are_left_alone(size, middle, spread):
    u = held(0, 20)
    for signal in (
        held(5, 40),
        held(5, 2),
        lag(0.05, u),
        np.roll(lag(0.1, u), 15),
        np.clip(50 * lag(0.5, u + noise(1)), -1, 1),
        np.tanh(10 * lag(0.7, u + noise(0.3))),
        np.sin(2.0 * np.arange(ROWS)),
    ):
        signal = middle + size * (signal + noise(spread, 3))
        found = unwrap(signal, u)
        assert (found.warnings, found.notes, found.log.breaks.any()) == ((), (), False)
        assert (found.log.x[:, 0] == signal).all()


@pytest.mark.parametrize(
    "restart",
    [
        lambda t, x: x * (t % 200 != 199),
        lambda t, x: x * (t != 800),
        lambda t, x: x * (x[0] < TURN),
        lambda t, x: x * [x[0] < 10, 1],
    ],
)
def test_a_reset_is_no_wrap_and_nothing_is_fitted_across_it(restart):
    found = unwrap(*motor(1.2, restart))
    assert (found.periods, found.warnings) == ({}, ())
    assert "as at a reset" in found.notes[0]
    assert abs(fit_plant(found.log, 0).A - A).max() < 0.002


@pytest.mark.parametrize("start", [0, 700])
def test_a_counter_that_is_cleared_once_is_not_unwrapped(start):
    angle, speed, u = motor(1.2)
    counts = np.round(start + 11 * angle)
    counts[1000:] -= counts[1000]
    found = unwrap(counts, speed, u)
    assert (found.periods, found.log.breaks.nonzero()[0].tolist()) == ({}, [1000])
    assert fit_plant(found.log, 0).A[0] == pytest.approx([1, 11 * 0.05], rel=0.01)


def test_an_angle_that_both_wraps_and_is_reset():
    angle, speed, u = motor(1.2, lambda t, x: np.add(x, [2.0 * (t % 300 == 299), 0]))
    found = unwrap(wrapped(angle), speed, u)
    assert (found.periods, found.log.breaks.nonzero()[0].tolist()) == ({"y1": TURN}, [300, 600, 900, 1200])
    assert abs(fit_plant(found.log, 0).A - A).max() < 0.002


def test_an_input_is_unwrapped_only_along_with_a_reading():
    target = 0.05 * np.cumsum(1 + held(0))
    assert unwrap(wrapped(lag(0.8, target)), wrapped(target)).periods == {"y1": TURN, "u1": TURN}
    assert unwrap(lag(0.8, wrapped(target)), wrapped(target)).warnings == ()


def test_what_cannot_be_mended_is_warned_of():
    angle, speed, u = motor()
    assert "log it faster" in unwrap(wrapped(60 * angle), speed, u).warnings[-1]
    assert "y2 jumps wherever y1 wraps" in unwrap(wrapped(angle), np.diff(wrapped(angle), prepend=0), u).warnings[1]
    angle = motor(1.2)[0]
    assert "give its period with --wrap" in unwrap((angle + 100) % 317.3, u).warnings[0]


@pytest.mark.parametrize(
    ("option", "said"),
    [("x1=2*pi", "period of 2 pi"), ("x1=0", ""), ("x1=3.14", "whole period"), ("x3=1", "choose from x1 [rad], x2, u")],
)
def test_a_given_period_stands(identify, option, said):
    angle, speed, u = motor()
    err = identify([wrapped(angle), speed, u], "--wrap", option, "--delay", "0")[1]
    assert said in err
    assert ("unwrapped" in err) == (option == "x1=2*pi")


@pytest.mark.parametrize(("level", "rows", "value"), [(2000, slice(5), 0), (0, slice(50, 53), -9999)])
def test_a_sensor_that_holds_one_value_for_a_while_is_not_unwrapped(level, rows, value):
    for seed in range(4):
        u = noise(1, seed)[:120]
        counts = np.round(level + (100 if level else 20) * lag(0.9, u))
        counts[rows] = value
        assert unwrap(counts, u).log.x[:, 0].tolist() == counts.tolist()


def test_an_encoder_that_rests_at_zero_and_then_turns_backwards_is_unwrapped():
    u = np.where(np.arange(ROWS) < 50, 0, held(0) - 2)
    counts = np.round(np.cumsum(3 * lag(0.5, u)))
    assert unwrap(counts % 65536, u).log.x[:, 0].tolist() == counts.tolist()
