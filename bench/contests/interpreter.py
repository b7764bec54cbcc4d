"""Scalar programs, metered and called from the Python client, against other interpreters."""

import math
import subprocess
from functools import partial
from pathlib import Path

import programs
from harness import THREADS, Contest, Entry, League

SIZES = {
    "fib": 27,
    "n_body": 5000,
    "spectral_norm": 100,
    "fannkuch": 8,
    "mandelbrot": 150,
    "sieve": 30_000,
    "binary_trees": 8,
}
IN_ASSEMBLY = {"binary_trees": Path(programs.__file__).with_name("objects.vasm")}


def tensord(name: str, size: int) -> Entry:
    import tensord as td

    code = IN_ASSEMBLY.get(name) or td.compile(td.function(getattr(programs, name)))
    module = td.connect(threads=THREADS).load(code)
    return Entry(partial(module[name], size))


def lua(command: list[str], name: str, size: int) -> Entry:
    script = Path(programs.__file__).with_name("programs.lua")
    process = subprocess.Popen(
        [*command, script], stdin=subprocess.PIPE, stdout=subprocess.PIPE, text=True
    )

    def run() -> float:
        assert process.stdout
        print(name, size, file=process.stdin, flush=True)
        return float(process.stdout.readline())

    return Entry(run)


def cpython(name: str, size: int) -> Entry:
    return Entry(partial(getattr(programs, name), size))


def check(ours: float, theirs: float) -> None:
    assert math.isclose(ours, theirs, rel_tol=1e-12), f"{ours} is not {theirs}"


CONTESTS = [
    Contest(
        f"{name} {size}",
        partial(tensord, name, size),
        {
            "luajit -joff": partial(lua, ["luajit", "-joff"], name, size),
            "Lua 5.4": partial(lua, ["lua5.4"], name, size),
            "CPython": partial(cpython, name, size),
        },
        check,
        least_ratio=0,
        unranked=("Lua 5.4", "CPython"),
        league=League("interpreter", 1.0),
    )
    for name, size in SIZES.items()
]
