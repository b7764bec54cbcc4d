"""A server on loopback with keys, as a team would run it."""

import contextlib
import subprocess
import tempfile
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path

import tensord as td
from harness import THREADS


@dataclass(frozen=True)
class Server:
    pid: int
    endpoint: str
    folder: Path

    def connect(self) -> td.Client:
        key, server_key = self.folder / "user.key", self.folder / "server.pub"
        return td.connect(self.endpoint, key=key, server_key=server_key, timeout=60)


@contextlib.contextmanager
def shared_server(*settings: str) -> Iterator[Server]:
    program = Path(td.__file__).parent / "bin" / "tensord"
    usual = ["listen = tcp://127.0.0.1:*", "key = server.key", "allowed_keys = user.pub"]
    usual += [f"threads = {THREADS}", "log_level = error", "drain = 0"]
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        for key in ("server", "user"):
            subprocess.run([program, "keygen", folder / key], check=True, capture_output=True)
        config = folder / "tensord.conf"
        config.write_text("\n".join([*usual, *settings]))
        with subprocess.Popen(
            [program, "serve", "--config", config], stdout=subprocess.PIPE
        ) as run:
            assert run.stdout is not None
            try:
                yield Server(run.pid, run.stdout.readline().decode().split()[-1], folder)
            finally:
                run.terminate()
        if run.returncode != 0:
            raise RuntimeError(f"the server ended with status {run.returncode}")
