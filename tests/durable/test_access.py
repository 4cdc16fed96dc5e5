import socket
import stat
from contextlib import closing
from unittest.mock import Mock

import pytest
import zmq
import zmq.auth

from controller_client import Client
from controller_service.cli.main import main
from controller_service.errors import InputError
from controller_service.service.transports.access import Access
from controller_service.service.transports.keys import read_public_key, read_secret_key, write_key_pair
from tests.servers import PATIENCE_MS, PLANT, serving

HANDSHAKE = (
    zmq.EVENT_HANDSHAKE_SUCCEEDED
    | zmq.EVENT_HANDSHAKE_FAILED_AUTH
    | zmq.EVENT_HANDSHAKE_FAILED_PROTOCOL
    | zmq.EVENT_HANDSHAKE_FAILED_NO_DETAIL
)


@pytest.fixture
def keys(tmp_path):
    for stem in ("server", "clients/rig", "stranger"):
        write_key_pair(tmp_path / stem)
    return tmp_path


@pytest.fixture
def new_router():
    context, sockets = zmq.Context(), []
    yield lambda: sockets.append(context.socket(zmq.ROUTER)) or sockets[-1]
    context.destroy(linger=0)


def is_admitted(endpoint, server_key=None, client_key=None):
    """Waits for the handshake's own verdict, so a slow machine cannot pass for a refusal."""
    with zmq.Context() as context, context.socket(zmq.DEALER) as client:
        client.linger = 0
        if server_key:
            client.curve_serverkey = zmq.auth.load_certificate(server_key)[0]
            client.curve_publickey, client.curve_secretkey = zmq.auth.load_certificate(client_key)
        with client.get_monitor_socket(HANDSHAKE) as monitor:
            client.connect(endpoint)
            assert monitor.poll(PATIENCE_MS)
            event = int.from_bytes(monitor.recv_multipart()[0][:2], "little")
            client.disable_monitor()
    return event == zmq.EVENT_HANDSHAKE_SUCCEEDED


def test_the_allow_list_decides_and_may_change_while_serving(keys, new_router, caplog):
    router, server_key = new_router(), keys / "server.key"
    with closing(Access(keys / "server.key_secret", [keys / "clients"])) as access:
        access.protect(router)
        endpoint = access.bind(router, "tcp://127.0.0.1:*")
        assert is_admitted(endpoint, server_key, keys / "clients/rig.key_secret")
        assert not is_admitted(endpoint, server_key, keys / "stranger.key_secret")
        assert "not on the allow-list" in caplog.text
        assert not is_admitted(endpoint)
        assert not is_admitted(endpoint, keys / "stranger.key", keys / "clients/rig.key_secret")

        (keys / "clients/rig.key").unlink()
        assert not is_admitted(endpoint, server_key, keys / "clients/rig.key_secret")
        (keys / "clients/broken.key").write_text("half a file")
        (keys / "stranger.key").rename(keys / "clients/new.KEY")
        assert is_admitted(endpoint, server_key, keys / "stranger.key_secret")


def test_a_real_server_answers_only_its_own_clients(keys):
    with serving("--key", keys / "server.key_secret", "--allow", keys / "clients/rig.key") as server:
        pair = {"server_key": keys / "server.key", "client_key": keys / "clients/rig.key_secret"}
        with Client(server.endpoint, "rig", PLANT, timeout=120, **pair) as client:
            assert client.step([1, 0]) == pytest.approx(-client.K @ [1, 0])
        assert not is_admitted(server.endpoint, keys / "server.key", keys / "stranger.key_secret")
        assert not is_admitted(server.endpoint)
        assert server.stop() == 0


@pytest.mark.parametrize("host", ["*", "0.0.0.0", "0", "[::]", "192.0.2.7", "eth0", "127.0.0.1.example", "lo;0.0.0.0"])
def test_beyond_loopback_needs_keys_or_the_flag(keys, host):
    router, endpoint = Mock(), f"tcp://{host}:5555"  # a mock, so that nothing is ever exposed
    with pytest.raises(InputError, match="--insecure"):
        Access().bind(router, endpoint)
    router.bind.assert_not_called()
    Access(insecure=True).bind(router, endpoint)
    Access(keys / "server.key_secret", [keys / "clients"]).bind(router, endpoint)
    assert router.bind.call_count == 2


@pytest.mark.parametrize("host", ["127.0.0.1", "localhost"])
def test_loopback_needs_nothing_and_a_port_has_one_owner(new_router, host):
    endpoint = Access().bind(new_router(), f"tcp://{host}:*")
    assert endpoint.startswith("tcp://127.0.0.1:")
    with pytest.raises(InputError, match="another program is listening"):
        Access().bind(new_router(), endpoint)


@pytest.mark.parametrize(
    "endpoint",
    [
        "5555",
        "tcp://127.0.0.1",
        "tcp://127.0.0.1:70000",
        "tcp://:1",
        "ws://127.0.0.1:1",
        "ipc://",
        "ipc://" + "a" * 200,
    ],
)
def test_a_malformed_endpoint_is_refused(endpoint):
    router = Mock()
    with pytest.raises(InputError):
        Access(insecure=True).bind(router, endpoint)
    router.bind.assert_not_called()


def test_an_ipc_path_is_never_taken_over(tmp_path_factory, new_router):
    folder = tmp_path_factory.mktemp("i")
    with closing(Access()) as first, closing(Access()) as second:
        endpoint = first.bind(new_router(), f"ipc://{folder}/ours")
        new_router().bind(f"ipc://{folder}/theirs")
        (folder / "notes").write_text("mine")
        for name, cause in (
            ("ours", "another server"),
            ("theirs", "another server"),
            ("notes", "not a socket"),
            ("no/such", "folder"),
        ):
            with pytest.raises(InputError, match=cause):
                second.bind(new_router(), f"ipc://{folder}/{name}")
        assert is_admitted(endpoint)
        assert (folder / "notes").read_text() == "mine"
        with socket.socket(socket.AF_UNIX) as dead:
            dead.bind(f"{folder}/stale")
        assert is_admitted(second.bind(new_router(), f"ipc://{folder}/stale"))
    assert not list(folder.glob("*.lock"))


def test_keygen_writes_a_private_standard_pair_and_overwrites_nothing(tmp_path, capsys):
    assert main(["keygen", str(tmp_path / "new/rig")]) == 0
    secret = tmp_path / "new/rig.key_secret"
    public_key, secret_key = zmq.auth.load_certificate(secret)
    assert zmq.curve_public(secret_key) == public_key
    assert zmq.auth.load_certificate(tmp_path / "new/rig.key") == (public_key, None)
    assert stat.S_IMODE(secret.stat().st_mode) == 0o600
    assert secret_key.decode() not in capsys.readouterr().out

    (tmp_path / "new/rig.key").unlink()
    assert main(["keygen", str(tmp_path / "new/rig")]) == 1
    assert "exists" in capsys.readouterr().err
    assert list((tmp_path / "new").iterdir()) == [secret]
    assert read_secret_key(secret) == secret_key


@pytest.mark.parametrize(("encoding", "newline"), [("utf-8", "\n"), ("utf-8-sig", "\r\n"), ("utf-16", "\r\n")])
def test_pyzmqs_keys_are_read_however_an_editor_saved_them(tmp_path, encoding, newline):
    zmq.auth.create_certificates(tmp_path, "rig")
    path = tmp_path / "rig.key"
    expected = zmq.auth.load_certificate(path)[0]
    path.write_text(path.read_text(), encoding, newline=newline)
    assert read_public_key(path) == expected


@pytest.mark.parametrize(
    ("key", "allow", "cause"),
    [
        ("server.key_secret", [], "needs --allow"),
        (None, ["clients"], "needs --key"),
        ("server.key", ["clients"], "holds no secret key"),
        ("missing", ["clients"], "cannot read"),
        ("server.key_secret", ["missing"], "cannot read"),
        ("server.key_secret", ["empty"], "names no key"),
        ("server.key_secret", ["short.key"], "damaged"),
        ("server.key_secret", ["two.key"], "a file of its own"),
    ],
)
def test_a_mistake_with_keys_is_named(keys, key, allow, cause):
    (keys / "empty").mkdir()
    (keys / "short.key").write_text('curve\n    public-key = "abc"\n')
    (keys / "two.key").write_text((keys / "server.key").read_text() * 2)
    with pytest.raises(InputError, match=cause):
        Access(key and keys / key, [keys / name for name in allow])
