from contextlib import closing

import pytest

from controller_service.service.journal import Store


@pytest.fixture
def state(tmp_path):
    return tmp_path / "state"


@pytest.fixture
def store(state):
    with closing(Store(state)) as opened:
        yield opened
