"""Who may connect, and with what rights."""

import signal
import stat

import msgpack
import numpy as np
import pytest
import zmq

import tensord as td
from serving import eventually, serve

NATIVE = """
.const $code uint8[{size}] {code}
.func main(x: tensor) -> tensor
    .reg arguments: tuple<tensor>
    Pack arguments, x
    GpuLaunchNative "opencl", "fill", $code, [1], [], arguments, 0
    Ret x
.end
"""


def run_native(client):
    code = b"kernel void fill(global int *x) { x[0] = 7; }"
    module = client.load(td.assemble(NATIVE.format(size=len(code), code=" ".join(map(str, code)))))
    return module["main"](np.zeros(1, np.int32))[0]


def test_keygen_keeps_the_secret_private_and_replaces_nothing(team):
    secret = team.folder / "alice.key"
    before = secret.read_text()
    assert stat.S_IMODE(secret.stat().st_mode) == 0o600
    again = team.run("keygen", team.folder / "alice")
    assert (again.returncode, secret.read_text()) == (1, before)
    assert "exists" in again.stderr
    assert "letters" in team.run("keygen", team.folder / "a b").stderr


def test_a_key_is_given_as_a_path_a_line_a_word_or_in_the_environment(team, monkeypatch):
    team.start()
    paths = team.folder / "alice.key", team.folder / "server.pub"
    lines = [path.read_text() for path in paths]
    words = [line.split()[1] for line in lines]
    for key, server_key in (paths, lines, words, [word[-40:].encode() for word in words]):
        with td.connect(team.endpoint, key=key, server_key=server_key) as client:
            assert "alice" in client.status()["user_clients"]
    monkeypatch.setenv("TENSORD_KEY", str(paths[0]))
    monkeypatch.setenv("TENSORD_SERVER_KEY", str(paths[1]))
    assert team.run("status", "--server", team.endpoint).returncode == 0


@pytest.mark.parametrize(
    ("key", "server_key", "error", "words"),
    [
        ("eve.key", "server.pub", td.PermissionDenied, "does not allow this key"),
        ("alice.key", "bob.pub", td.PermissionDenied, "server_key is not its public key"),
        (None, None, td.PermissionDenied, "needs a key"),
        ("alice.key", None, td.InvalidArgument, "both"),
        ("alice.pub", "server.pub", td.InvalidArgument, "this is a public key"),
        ("alice.key", "server.key", td.InvalidArgument, "this is a secret key"),
        ("absent.key", "server.pub", td.InvalidArgument, "does not exist"),
    ],
)
def test_a_wrong_key_is_explained_without_waiting(team, key, server_key, error, words):
    team.start()
    key, server_key = (name and team.folder / name for name in (key, server_key))
    with pytest.raises(error, match=words):
        td.connect(team.endpoint, key=key, server_key=server_key, timeout=3600)


def test_a_key_is_no_use_with_an_insecure_server(team):
    with serve(team.program, "--listen", "tcp://127.0.0.1:*", "--insecure") as (_, team.endpoint):
        with pytest.raises(td.PermissionDenied, match="takes no keys"):
            team.connect("alice")
        with (
            td.connect(team.endpoint) as client,
            pytest.raises(td.PermissionDenied, match="native"),
        ):
            run_native(client)


def test_native_kernels_are_for_the_owner_and_keys_with_the_right(team):
    team.allow(alice="native", bob="")
    team.start()
    assert run_native(team.connect("owner")) == run_native(team.connect("alice")) == 7
    with pytest.raises(td.PermissionDenied, match="native"):
        run_native(team.connect("bob"))


def test_a_client_cannot_name_its_own_identity(team):
    team.start()
    secret, public = ((team.folder / n).read_bytes()[-41:-1] for n in ("bob.key", "server.pub"))
    with zmq.Context() as context, context.socket(zmq.DEALER) as socket:
        socket.curve_secretkey, socket.curve_serverkey = secret, public
        socket.curve_publickey = zmq.curve_public(secret)
        socket.routing_id, socket.rcvtimeo = b"owner", 60_000
        socket.connect(team.endpoint)
        socket.send(msgpack.packb({"version": 1, "id": 1, "op": "hello", "user": "owner"}))
        assert msgpack.unpackb(socket.recv())["user"] == "bob"


def test_sighup_adds_removes_and_changes_keys(team):
    team.start()
    (_, alices), (_, bobs) = team.functions("alice"), team.functions("bob")
    endless = bobs["spin"].submit()
    team.allow(alice="budget=100", eve="")
    team.process.send_signal(signal.SIGHUP)
    eventually(lambda: "read the allowed keys again" in team.log())
    assert team.functions("eve")[1]["divide"](6, 3) == 2
    with pytest.raises(td.LimitExceeded):
        alices["count"](1000)
    with pytest.raises((td.ConnectionLost, td.PermissionDenied)):
        bobs["nothing"]()
    assert isinstance(endless.exception(), td.ConnectionLost)
    with pytest.raises(td.PermissionDenied):
        team.connect("bob")


def test_a_mistake_in_the_allowed_keys_changes_nothing(team):
    team.start()
    team.allow(eve="", bob="memory=lots")
    team.process.send_signal(signal.SIGHUP)
    eventually(lambda: "allowed:2: memory takes a size" in team.log())
    assert team.functions("alice")[1]["divide"](6, 3) == 2
    with pytest.raises(td.PermissionDenied):
        team.connect("eve")
