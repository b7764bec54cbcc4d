"""Archives and signatures, from the command line to a server's trusted keys."""

import re
from pathlib import Path

import numpy as np
import pytest

import tensord as td

MANUAL = Path(__file__).parents[3] / "docs" / "archives.md"
ROWS = """
.const $weights float32[2] 2 3
.func weigh(x: tensor) -> tensor
    TensorBinop x, multiply, x, $weights
    Ret x
.end
"""


def succeed(team, *arguments):
    result = team.run(*arguments)
    assert result.returncode == 0, result.stderr
    return result.stdout


@pytest.fixture
def folder(team, monkeypatch):
    """Has the manual's two modules and one more, and an archive of all three."""
    monkeypatch.chdir(team.folder)
    texts = [*re.findall(r"```vasm\n(.*?)```", MANUAL.read_text(), re.DOTALL), ROWS]
    for name, text in zip(["geometry", "app", "rows"], texts, strict=True):
        Path(f"{name}.vasm").write_text(text)
    succeed(team, "asm", "app.vasm", "-o", "app.vbc")
    succeed(team, "pack", "geometry.vasm", "app.vbc", "rows.vasm", "-o", "app.vbca")
    return team.folder


def test_an_archive_goes_wherever_a_module_does(team, folder):
    assert succeed(team, "run", "app.vbca", "main", "3") == "9.0\n"
    assert "ok, 3 functions" in succeed(team, "verify", "app.vbca")
    team.start("state = state")
    client = team.connect("alice")
    module = client.load(folder / "app.vbca")
    assert (module.name, module["main"](3.0), module["geometry.square"](4.0)) == ("app", 9, 16)
    assert client.load(td.assemble(succeed(team, "dis", "app.vbca")))["main"](5.0) == 25
    job = client.submit_job(module["weigh"], np.ones((5, 2), np.float32), batch_size=2)
    assert job.result().tolist() == [[2, 3]] * 5
    with pytest.raises(td.VerifyError, match="tensord pack"):
        client.load("app.vbc")


def test_pack_writes_only_what_links(team, folder):
    assert "needs the module geometry" in team.run("pack", "app.vbc", "-o", "bad.vbca").stderr
    assert team.run("pack", "geometry.vasm", "app.vbc", "-o", "app.vbc").returncode == 2
    identity = succeed(team, "verify", "--identity", "geometry.vasm").split()[-1]
    Path("pinned.vasm").write_text(f'.depends geometry "{identity}"')
    succeed(team, "keygen", "--signing", "builder")
    succeed(team, "sign", "geometry.vasm", "--key", "builder.key", "-o", "signed.vbc")
    succeed(team, "pack", "pinned.vasm", "signed.vbc", "-o", "good.vbca")
    Path("geometry.vasm").write_text(".module geometry")
    refused = team.run("pack", "pinned.vasm", "geometry.vasm", "-o", "bad.vbca")
    assert "another version" in refused.stderr
    assert not (folder / "bad.vbca").exists()


def test_a_server_can_require_trusted_signatures(team, folder):
    for name in ("builder", "stranger"):
        succeed(team, "keygen", "--signing", name)
        succeed(team, "sign", "app.vbca", "--key", f"{name}.key", "-o", f"{name}.vbca")
    succeed(team, "sign", "stranger.vbca", "--key", "builder.key", "-o", "both.vbca")
    succeed(team, "sign", "app.vbc", "--key", "builder.key", "-o", "signed.vbc")
    succeed(team, "pack", "signed.vbc", "geometry.vasm", "-o", "half.vbca")
    assert "--signing" in team.run("sign", "app.vbc", "--key", "alice.key", "-o", "x").stderr
    team.start("trusted_keys = builder.pub", "require_signature = yes")
    client = team.connect("alice")
    for name in ("builder.vbca", "both.vbca"):
        assert client.load(folder / name)["main"](2.0) == 4
    for name in ("app.vbca", "stranger.vbca", "half.vbca", "rows.vasm"):
        with pytest.raises(td.PermissionDenied, match="signed"):
            client.load(name)

    succeed(team, "sign", "rows.vasm", "--key", "builder.key", "-o", "rows.vbc")
    text = succeed(team, "dis", "rows.vbc")
    client.load(td.assemble(text))
    for old, new in [("multiply", "add"), ("2.0 3.0", "2.0 4.0")]:
        with pytest.raises(td.VerifyError, match="signature"):
            client.load(td.assemble(text.replace(old, new)))
