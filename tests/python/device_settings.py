"""Private servers whose devices run with other settings, or under a checking tool."""

import os
import subprocess
import tempfile
from typing import NamedTuple
from unittest import mock

import tensord as td


class Setting(NamedTuple):
    """`make test` runs one in `thinning` of the quick cases, and each primitive's first."""

    device: str
    environment: tuple[str, ...] = ()
    thinning: int = 1
    simulated: bool = False
    optimised: bool = True


class Server:
    """A private server in a setting. Validation layers and Oclgrind report on its stderr."""

    def __init__(self, setting):
        self.setting = setting
        entries = list(setting.environment)
        if setting.simulated:
            command = ["oclgrind", "--data-races", "--check-api"]
            command += [] if setting.optimised else ["--build-options", "-cl-opt-disable"]
            command += ["env", "-0"]
            entries += subprocess.check_output(command, text=True).split("\0")[:-1]
        self.log = tempfile.TemporaryFile()  # noqa: SIM115
        self.read = 0
        saved = os.dup(2)
        os.dup2(self.log.fileno(), 2)
        try:
            with mock.patch.dict(os.environ, [entry.split("=", 1) for entry in entries]):
                self.client = td.connect()
        finally:
            os.dup2(saved, 2)
            os.close(saved)

    def news(self):
        text = os.pread(self.log.fileno(), 1 << 30, self.read)
        self.read += len(text)
        return text[:4000].decode(errors="replace")

    def close(self):
        self.client.close()
        self.log.close()


def one_at_a_time(settings):
    """The body of a fixture that gives the server for a setting's name."""
    running = {}

    def get(name):
        if name not in running:
            while running:
                running.popitem()[1].close()
            running[name] = Server(settings[name])
        return running[name]

    yield get
    for server in running.values():
        server.close()
