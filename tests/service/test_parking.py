import pytest

from controller_service.protocol import limits
from controller_service.protocol.refusals import Refusal
from controller_service.service.scheduler import Scheduler


def test_requests_resume_in_order_and_stop_when_one_takes_the_loop_again():
    scheduler, served = Scheduler(None), []
    scheduler.hold("a")
    scheduler.park("a", lambda: served.append(1), 10)
    scheduler.park("a", lambda: (served.append(2), scheduler.hold("a")), 10)
    scheduler.park("a", lambda: served.append(3), 10)
    scheduler.release("a")
    assert served == [1, 2]
    scheduler.release("a")
    assert (served, scheduler.held) == ([1, 2, 3], {})


def test_one_loops_flood_is_refused_and_leaves_room_for_others():
    scheduler, served = Scheduler(None), []
    for key in "ab":
        scheduler.hold(key)
    for _ in range(2):
        scheduler.park("a", lambda: served.append("a"), limits.MESSAGE_BYTES)
    with pytest.raises(Refusal, match="too many requests"):
        scheduler.park("a", lambda: served.append("refused"), 1)
    scheduler.park("b", lambda: served.append("b"), 1)
    for key in "ba":
        scheduler.release(key)
    assert served == ["b", "a", "a"]
