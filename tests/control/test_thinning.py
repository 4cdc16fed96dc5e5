"""Learning that cannot keep up, on a simulated clock: the learner gets its turn only every so many steps."""

import pytest

from controller_client.plain import plain_config
from controller_service.control.config import parse_config
from controller_service.control.design import design
from controller_service.control.loop import Loop
from tests.control.worlds import CART, gusts, over_k_alone

STEPS = 12_000


def run_behind(steps_a_turn):
    loop = Loop(design(parse_config(plain_config(CART | {"budget_us": 100}))))

    def step(x):
        loop.x[:] = x
        loop.respond(loop.t, wait=False)
        loop.advance()
        if loop.t % steps_a_turn == 0:
            loop.hand_over(1)
            loop.learn()
            loop.adopt()
        return loop.u.copy()

    return 1 - over_k_alone(CART, gusts(STEPS), start=STEPS // 2, step=step), loop.statistics()


@pytest.mark.parametrize("steps_a_turn", [5, 16, 64, 600])
def test_most_of_the_saving_is_kept_wherever_the_turns_fall_in_a_block(steps_a_turn):
    in_time = 1 - over_k_alone(CART, gusts(STEPS), start=STEPS // 2)
    assert in_time > 0.1
    assert run_behind(steps_a_turn)[0] > 0.8 * in_time


def test_a_turn_learns_from_a_bounded_number_of_samples_however_many_wait():
    _, statistics = run_behind(2000)
    assert statistics["learned_steps"] == 129 * STEPS // 2000
    assert statistics["learned_steps"] + statistics["skipped_steps"] == STEPS
