"""Servers that are shared, as an operator would start them."""

import contextlib
import subprocess
import tempfile

import pytest

import tensord as td
from serving import FUNCTIONS, serve


class Team:
    """Keys and settings in a folder, and one server at a time that uses them."""

    def __init__(self, program, folder, stack):
        self.program, self.folder, self.stack = program, folder, stack
        for name in ("server", "alice", "bob", "eve"):
            assert self.run("keygen", folder / name).returncode == 0
        self.allow(alice="", bob="")

    def run(self, *arguments):
        command = [self.program, *arguments]
        return subprocess.run(command, capture_output=True, text=True, timeout=60, check=False)

    def allow(self, **terms):
        keys = {name: (self.folder / f"{name}.pub").read_text().strip() for name in terms}
        (self.folder / "allowed").write_text("".join(f"{keys[n]} {terms[n]}\n" for n in terms))

    def configure(self, *lines):
        usual = ["listen = tcp://127.0.0.1:*", "key = server.key", "allowed_keys = allowed"]
        (self.folder / "tensord.conf").write_text("\n".join([*usual, *lines]))
        return self.folder / "tensord.conf"

    def start(self, *lines):
        self.socket = "ipc://" + self.stack.enter_context(tempfile.TemporaryDirectory()) + "/s"
        config = self.configure(f"listen = {self.socket}", *lines)
        log = self.stack.enter_context((self.folder / "log").open("w"))
        running = serve(self.program, "--config", config, stderr=log)
        self.process, self.endpoint = self.stack.enter_context(running)
        self.process.stdout.readline()

    def log(self):
        return (self.folder / "log").read_text()

    def connect(self, name):
        keys = {"key": self.folder / f"{name}.key", "server_key": self.folder / "server.pub"}
        client = td.connect(self.socket) if name == "owner" else td.connect(self.endpoint, **keys)
        return self.stack.enter_context(client)

    def functions(self, name):
        client = self.connect(name)
        return client, client.load(FUNCTIONS)


@pytest.fixture
def team(tensord_program, tmp_path):
    with contextlib.ExitStack() as stack:
        yield Team(tensord_program, tmp_path, stack)
