"""What a call prints and logs, and the C functions that an operator lets it use."""

import logging
import math
import os
import signal
import subprocess

import numpy as np
import pytest

import tensord as td

TALK = """
.func talk(times: int, divisor: int) -> int
    .reg text: str
    .reg zero: int
    LoadI zero, 0
    LoadK text, "é%s"
    LogWarning text
again:
    JmpLe times, zero, done
    DebugPrint times
    Dec times, times
    Jmp again
done:
    Print text
    DivI times, divisor, divisor
    Ret times
.end

.func forever()
    .reg text: str
    LoadK text, "started"
    DebugPrint text
again:
    Jmp again
.end

.func rows(x: tensor) -> tensor
    .reg size: int
    TensorSize size, x
    DebugPrint size
    Ret x
.end
"""


def test_output_arrives_in_order_even_if_the_call_fails(client, capsys, caplog):
    talk = client.load(td.assemble(TALK))["talk"]
    assert talk(2, 1) == 1
    assert capsys.readouterr().out == "2\n1\né%s"
    assert caplog.record_tuples == [("tensord.call", logging.WARNING, "é%s")]
    with pytest.raises(ZeroDivisionError):
        talk.submit(50_000, 0).result()
    assert capsys.readouterr().out == "".join(f"{n}\n" for n in range(50_000, 0, -1)) + "é%s"


def test_output_is_bounded_and_metered(team, capsys, caplog):
    team.start("output = 1KiB")
    talk = team.connect("alice").load(td.assemble(TALK))["talk"]
    assert talk(10_000, 1) == 1
    assert 500 < len(capsys.readouterr().out) <= 1024
    assert "over its limit" in caplog.messages[-1]
    with pytest.raises(td.LimitExceeded):
        talk.options(budget=100_000)(10_000, 1)


def test_calls_that_print_are_not_merged(client, capsys):
    rows = client.load(td.assemble(TALK))["rows"].options(batch=4, batch_delay=1)
    for future in [rows.submit(np.ones(1)) for _ in range(4)]:
        future.result()
    assert capsys.readouterr().out == "1\n" * 4


def test_run_shows_output_while_the_call_goes_on(tensord_program, tmp_path):
    (tmp_path / "talk.vasm").write_text(TALK)
    command = [tensord_program, "run", tmp_path / "talk.vasm"]
    with subprocess.Popen([*command, "forever"], stdout=subprocess.PIPE, text=True) as process:
        try:
            assert process.stdout.readline() == "started\n"
        finally:
            os.kill(process.pid, signal.SIGINT)
    done = subprocess.run([*command, "talk", "1", "1"], capture_output=True, text=True, check=True)
    assert (done.stdout, done.stderr) == ("1\né%s1\n", "warning: é%s\n")


LIBRARY = """
#include <stddef.h>
void scale(float by, double *items, size_t count) { while (count--) items[count] *= by; }
"""


@td.function
def bessel(order: int, x: float) -> float:
    return td.foreign("bessel", order, x, returns=float)


@td.function
def tour(text: str):
    items = [1.0, 2.0]
    td.foreign("scale", 1.5, items)
    return items, td.foreign("atoi", text, returns=int), td.foreign("tail", text, 55, returns=str)


@td.function
def mistyped(x: float) -> float:
    return td.foreign("bessel", x, returns=float)


def test_a_key_calls_just_the_functions_that_it_was_granted(team):
    library = team.folder / "scale.so"
    compiler = ["cc", "-shared", "-fPIC", "-xc", "-", "-o", library]
    subprocess.run(compiler, input=LIBRARY, text=True, check=True)
    team.allow(alice="foreign:bessel", bob="")
    team.start(
        "foreign = bessel libm.so.6 jn(int32, float64) -> float64",
        f"foreign = scale {library} scale(float32, float64[])",
        "foreign = atoi libc.so.6 atoi( str )->int32",
        "foreign = tail libc.so.6 strchr(str, int32) -> str",
    )
    with team.connect("owner"):
        assert tour("-172") == ([1.5, 3.0], -172, "72")
        with pytest.raises(ValueError, match="no UTF-8"):
            tour("1")
    with team.connect("alice"):
        assert math.isclose(bessel(1, 2.0), 0.5767248077568734)
        with pytest.raises(OverflowError):
            bessel(2**31, 1.0)
        with pytest.raises(td.InvalidArgument, match=r"bessel\(int32, float64\) -> float64"):
            mistyped(1.0)
        with pytest.raises(td.PermissionDenied, match="scale"):
            tour("7")
    with team.connect("bob"), pytest.raises(td.PermissionDenied):
        bessel(1, 2.0)


@pytest.mark.parametrize(
    ("declaration", "complaint"),
    [
        ("cos libm.so.6 cos", "the form is"),
        ("cos libm.so.6 cos(double)", "float64"),
        ("cos libm.so.6 cos(float64) -> float64[]", "a result cannot be"),
        ("cos libm.so.6 cosine(float64)", "cosine"),
        ("cos /nowhere.so cos(float64)", "nowhere.so"),
    ],
)
def test_a_bad_declaration_stops_the_server(team, declaration, complaint):
    result = team.run("serve", "--config", team.configure(f"foreign = {declaration}"))
    assert result.returncode == 1
    assert complaint in result.stderr
