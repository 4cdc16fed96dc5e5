import pytest

from tests.servers import serving


@pytest.fixture(scope="session")
def observed(tmp_path_factory):
    """One server with all that can be observed: metrics, a journal, JSON logs and a spare UDP lane."""
    state = tmp_path_factory.mktemp("state")
    with serving("--metrics", 0, "--state-dir", state, "--log-format", "json", "--udp", "0,loop=profile") as server:
        yield server
