import pytest

from controller_service.protocol import limits
from controller_service.protocol.refusals import Refusal
from controller_service.service.backlog import Backlog


def test_requests_resume_in_order_and_stop_when_one_takes_the_loop_again():
    backlog, served = Backlog(), []
    backlog.hold("a")
    backlog.park("a", lambda: served.append(1), 10)
    backlog.park("a", lambda: (served.append(2), backlog.hold("a")), 10)
    backlog.park("a", lambda: served.append(3), 10)
    backlog.release("a")
    assert served == [1, 2]
    backlog.release("a")
    assert (served, backlog.held) == ([1, 2, 3], {})


def test_one_loops_flood_is_refused_and_leaves_room_for_others():
    backlog, served = Backlog(), []
    for key in "ab":
        backlog.hold(key)
    for _ in range(2):
        backlog.park("a", lambda: served.append("a"), limits.MESSAGE_BYTES)
    with pytest.raises(Refusal, match="too many requests"):
        backlog.park("a", lambda: served.append("refused"), 1)
    backlog.park("b", lambda: served.append("b"), 1)
    for key in "ba":
        backlog.release(key)
    assert served == ["b", "a", "a"]
