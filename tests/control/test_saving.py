import json

import numpy as np
import pytest

from controller_service import Controller, InputError
from controller_service.formats import state as snapshots
from tests.control.worlds import CART, NONE, PAPER, drive, gusts, over_k_alone, waves, with_plant

pytestmark = pytest.mark.parametrize("config", [CART, CART | PAPER], ids=["auto", "paper"])


def taught(config, steps=3000):
    controller = Controller(config)
    drive(config, waves(steps), controller.step)
    return controller


def test_a_saved_policy_pays_from_the_first_step_and_stays_while_frozen(config):
    policy, fresh = json.loads(json.dumps(taught(config).save_policy())), Controller(config)
    fresh.load_policy(policy)
    fresh.freeze()
    assert over_k_alone(config, waves(150), step=fresh.step) < 0.95 * over_k_alone(config, waves(150))
    assert fresh.save_policy() == policy
    fresh.freeze(False)
    drive(config, gusts(1500), fresh.step)
    assert fresh.save_policy() != policy


def test_a_reset_policy_is_k_alone(config):
    controller = taught(config, 500)
    controller.reset_policy()
    np.testing.assert_allclose(controller.step([1.0, 2.0]), Controller(config | NONE).step([1.0, 2.0]))


def test_a_policy_for_another_gain_is_refused(config):
    with pytest.raises(InputError, match=r"policy\.K"):
        Controller(config | {"cost": {"R": 9}}).load_policy(taught(config, 50).save_policy())


@pytest.mark.parametrize("steps", [0, 1, 15, 16, 17, 333])
def test_a_restored_state_gives_the_same_bits(config, steps):
    config = with_plant(config, input_delay=1, du_max=0.5)
    original, other = Controller(config), taught(config, 77)
    drive(config, waves(400)[:steps], original.step)
    other.restore_state(original.save_state())
    assert (drive(config, gusts(300), original.step).u == drive(config, gusts(300), other.step).u).all()
    assert original.stats() == other.stats()


def test_a_damaged_or_foreign_state_changes_nothing(config):
    controller = taught(config, 40)
    state = controller.save_state()
    foreign = Controller(config | {"cost": {"R": 2}}).save_state()
    for bad in (b"", state[:-1], state[:100] + b"?" + state[101:], foreign):
        with pytest.raises(InputError, match="state: "):
            controller.restore_state(bad)
    assert controller.save_state() == state


def test_no_count_in_a_state_can_send_a_kernel_astray(config):
    state = taught(config, 40).save_state()
    counts = [name for name, values in snapshots.unpack(state).items() if values.dtype == np.int64]
    refused = 0
    for name in counts:
        controller = Controller(config)
        for value in (-(2**40), -1, 16, 17, 2**40):
            snapshot = snapshots.unpack(state)
            snapshot[name][...] = value
            try:
                controller.restore_state(snapshots.pack(snapshot))
            except InputError:
                refused += 1
            assert np.isfinite(drive(config, waves(40), controller.step).u).all(), name
    assert refused > 2 * len(counts)
