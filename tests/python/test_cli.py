"""The tensord program, run as a user would."""

import json
import os
import re
import signal
import socket
import stat
import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np
import onnx
import pytest

from serving import FUNCTIONS, serve

COMMANDS = ["serve", "run", "devices", "asm", "dis", "verify", "import"]
X = np.arange(6, dtype=np.float32).reshape(2, 3)


@pytest.fixture
def tensord(tensord_program, tmp_path, monkeypatch):
    """Runs in a scratch folder with x.npy. Gives the output, or the errors if it is to fail."""
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("TENSORD_PYTHON", sys.executable)
    np.save("x.npy", X)

    def run(*arguments, status=0, **environment):
        done = subprocess.run(
            [tensord_program, *arguments],
            capture_output=True,
            text=True,
            timeout=120,
            env=os.environ | environment,
        )
        assert done.returncode == status, done.stderr
        return done.stderr if status else done.stdout

    return run


@pytest.fixture
def sockets():
    """A folder whose path is short enough for sockets."""
    with tempfile.TemporaryDirectory(dir="/tmp") as folder:
        yield Path(folder)


def test_help_has_an_example_of_each_command(tensord):
    assert re.fullmatch(r"tensord \d+\.\d+\.\d+\n", tensord("--version"))
    for command in COMMANDS:
        assert f"  tensord {command} " in tensord("--help")
        assert f"Example:\n  tensord {command} " in tensord(command, "--help")


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        ("", "Usage"),
        ("dance", '"dance"'),
        ("run", "missing"),
        ("run m.vbc --device", "--device takes"),
        ("run m.vbc --input x.npy", "NAME=FILE"),
        ("run m.vbc --timeout soon", '"soon"'),
        ("devices --explain", "no option --explain"),
        ("serve --threads -1", '"-1"'),
        ("asm m.vasm", "-o is missing"),
        ("asm x.npy -o ./x.npy", "overwrite"),
        ("verify a b", '"b"'),
    ],
)
def test_wrong_usage_exits_with_2(tensord, arguments, words):
    assert words in tensord(*arguments.split(), status=2)


def test_assembly_round_trips(tensord):
    tensord("asm", FUNCTIONS, "-o", "a.vbc")
    assert "ok" in tensord("verify", "a.vbc")
    Path("b.vasm").write_text(tensord("dis", "a.vbc"))
    tensord("asm", "b.vasm", "-o", "b.vbc")
    assert Path("a.vbc").read_bytes() == Path("b.vbc").read_bytes()
    assert tensord("run", "b.vbc", "divide", "-7", "2") == "-4\n"


@pytest.mark.parametrize(("line", "words"), [("Dance", "m.vasm:2"), ("Ret x", "VerifyError")])
def test_bad_assembly_keeps_the_old_output(tensord, line, words):
    Path("m.vasm").write_text(f".func f(x: int) -> float\n{line}\n.end\n")
    Path("m.vbc").write_text("old")
    assert words in tensord("asm", "m.vasm", "-o", "m.vbc", status=1)
    assert Path("m.vbc").read_text() == "old"


@pytest.mark.parametrize("command", ["run", "verify", "dis"])
def test_damaged_modules_are_refused(tensord, command):
    tensord("asm", FUNCTIONS, "-o", "m.vbc")
    sound = Path("m.vbc").read_bytes()
    altered = bytearray(sound)
    altered[len(sound) // 2] ^= 1
    for content, words in [(b"", "0 bytes"), (sound[:-9], "truncated"), (altered, "hash")]:
        Path("m.vbc").write_bytes(content)
        assert re.search(f"VerifyError: m.vbc.*{words}", tensord(command, "m.vbc", status=1), re.S)
    assert "absent.vbc" in tensord(command, "absent.vbc", status=1)


@pytest.mark.parametrize(
    ("arguments", "printed"),
    [
        (["nothing"], ""),
        (["halve", "-0.2"], "-0.1\n"),
        (["halve", "200"], "100.0\n"),
        (["halve", "-inf"], "-inf\n"),
        (["divide", "--input", "b=010", "--input=a=0x20"], "3\n"),
        (["numbers", "[1, -2]"], "[1, -2]\n"),
        (["numbers", "1,2"], "[1, 2]\n"),
        (["numbers", "[]"], "[]\n"),
        (["echo", "(True, 'a, b', [1, 2.5], [3])"], '(true, "a, b", [1.0, 2.5], [int64 () 3])\n'),
        (["bytes", "[[1, 2], [3, 255]]"], "uint8 (2, 2)\n[[1, 2],\n [3, 255]]\n"),
        (["identity", "[[], []]"], "float64 (2, 0) []\n"),
        (["identity", str(list(range(300)))], "int64 (300,) [0, 1, 2, ..., 297, 298, 299]\n"),
        (["scale", "[[1, 2, 3]]", "0.1"], "y: float32 (1, 3)\n[[0.1, 0.2, 0.3]]\nrows: 1\n"),
    ],
)
def test_arguments_are_read_by_type_and_results_printed(tensord, arguments, printed):
    assert tensord("run", FUNCTIONS, *arguments) == printed


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        ("", '"main".*divide'),
        ("scale x.npy", 'missing argument "by"'),
        ("scale x.npy 2 --input z=x.npy", 'no parameter "z"'),
        ("scale absent.npy 2", '"x".*absent.npy'),
        ("scale [[1,2]] 2", r"ShapeError.*\(1, 2\)"),
        ("matmul x.npy x.npy", r"ShapeError.*\(2, 3\)"),
        ("divide 1 1.5", '"b": expected an int'),
        ("divide 1 99999999999999999999", "64 bits"),
        ("divide 1 2 3", "too many"),
        ("divide 1 0", "Trap.*sums.py:7"),
        ("numbers [1,2", "closing bracket"),
        ("identity [[1],[2,3]]", "differ in length"),
        ("identity [[1],2]", "a row"),
        ("bytes [256]", "does not fit"),
        ("nothing --device abacus", "abacus"),
        ("spin --timeout 0.05", "DeadlineExceeded"),
        ("spin --budget 1000", "LimitExceeded"),
        ("identity 1 --output x.npy/results", "x.npy"),
    ],
)
def test_a_failed_call_names_the_cause(tensord, arguments, words):
    assert re.search(words, tensord("run", FUNCTIONS, *arguments.split(), status=1))


@pytest.mark.parametrize(
    ("dtype", "shape", "order", "version"),
    [
        ("<f4", (2, 3, 4), "F", (1, 0)),
        (">f8", (3, 1, 2), "F", (2, 0)),
        (">c8", (5,), "C", (3, 0)),
        ("<c16", (2, 2), "F", (1, 0)),
        (">f2", (), "C", (1, 0)),
        (">u8", (2,) * 8, "F", (1, 0)),
        ("i1", (3, 0), "F", (1, 0)),
        ("?", (2, 3), "C", (1, 0)),
    ],
)
def test_every_form_of_npy_is_read(tensord, dtype, shape, order, version):
    array = np.asarray(np.random.default_rng(0).integers(0, 100, shape), dtype, order=order)
    with open("in.npy", "wb") as file:
        np.lib.format.write_array(file, array, version)
    tensord("run", FUNCTIONS, "identity", "in.npy", "--output", "a/b")
    native = array.astype(array.dtype.newbyteorder("="))
    np.testing.assert_array_equal(np.load("a/b/result.npy"), native, strict=True)


@pytest.mark.parametrize(
    ("save", "array", "words"),
    [
        (np.save, np.array([None]), "Python objects"),
        (np.save, np.array(["a"]), "strings"),
        (np.save, np.zeros(1, "M8[s]"), "dates"),
        (np.save, np.zeros(1, "f4,i4"), "structured"),
        (np.savez, X, "npz"),
        (np.savetxt, X, "not a .npy"),
    ],
)
def test_other_numpy_files_are_explained(tensord, save, array, words):
    with open("in.npy", "wb") as file:
        save(file, array)
    assert words in tensord("run", FUNCTIONS, "identity", "in.npy", status=1)


def test_results_are_saved_under_safe_names(tensord):
    tensord("run", FUNCTIONS, "awkward_names", "x.npy", "--output", "out")
    assert sorted(os.listdir("out")) == ["_._up.npy", "a_b-2.npy", "a_b.npy"]
    tensord("run", FUNCTIONS, "scale", "--input", "x=x.npy", "--input", "by=2", "--output", "out")
    np.testing.assert_array_equal(np.load("out/y.npy"), X * 2, strict=True)
    assert np.load("out/rows.npy") == 2


def test_without_drivers_the_cpu_works_and_devices_says_what_to_install(tensord):
    os.mkdir("empty")
    np.save("big.npy", np.ones((200, 200), np.float32))
    bare = dict.fromkeys(["OCL_ICD_VENDORS", "VK_ICD_FILENAMES"], os.path.abspath("empty"))
    assert [device["id"] for device in json.loads(tensord("devices", "--json", **bare))] == ["cpu"]
    table = tensord("devices", **bare)
    assert "pocl-opencl-icd" in table
    assert "mesa-vulkan-drivers" in table
    printed = tensord("run", FUNCTIONS, "matmul", "big.npy", "big.npy", "--explain", **bare)
    assert "[[200.0, " in printed
    assert re.search(r"^cpu .* matmul", printed, re.M)


def test_devices_lists_the_drivers(tensord):
    ids = [device["id"] for device in json.loads(tensord("devices", "--json"))]
    assert {"cpu", "opencl:0", "vulkan:0"} <= set(ids)


def save_model(operator, domain=""):
    make = onnx.helper
    x, y = (make.make_tensor_value_info(name, onnx.TensorProto.FLOAT, ["n", 3]) for name in "xy")
    graph = make.make_graph([make.make_node(operator, ["x"], ["y"], domain=domain)], "g", [x], [y])
    opsets = [make.make_opsetid("", 17), make.make_opsetid("example", 1)]
    onnx.save(make.make_model(graph, opset_imports=opsets), "model.onnx")


def test_onnx_models_are_imported_and_run(tensord, sockets):
    save_model("Neg")
    tensord("import", "model.onnx", "-o", "model.vbc")
    for name in ["model.vbc", "model.onnx"]:
        tensord("run", name, "--input", "x=x.npy", "--output", name + ".out", TMPDIR=str(sockets))
        np.testing.assert_array_equal(np.load(name + ".out/y.npy"), -X)
    assert not os.listdir(sockets)
    save_model("Levitate", "example")
    assert "Levitate" in tensord("run", "model.onnx", status=1)


@pytest.mark.parametrize("python", ["false", "./absent"])
def test_a_missing_importer_is_explained(tensord, python):
    save_model("Neg")
    errors = tensord("import", "model.onnx", "-o", "m.vbc", status=1, TENSORD_PYTHON=python)
    assert 'pip install "tensord[onnx]"' in errors


@pytest.mark.parametrize("ending", [signal.SIGTERM, signal.SIGINT])
def test_the_default_socket_is_the_owners_alone(tensord, tensord_program, sockets, ending):
    environment = os.environ | {"XDG_RUNTIME_DIR": str(sockets)}
    with serve(tensord_program, env=environment, umask=0) as (process, endpoint):
        assert endpoint == f"ipc://{sockets}/tensord.sock"
        assert stat.S_IMODE((sockets / "tensord.sock").stat().st_mode) == 0o600
        assert "already listening" in tensord("serve", "--listen", endpoint, status=1)
        assert tensord("run", FUNCTIONS, "count", "3", "--server", endpoint) == "3\n"
        process.send_signal(ending)
        assert process.wait(20) == 0
    assert not os.listdir(sockets)


def test_a_stale_socket_is_replaced_and_a_file_is_not(tensord, tensord_program, sockets):
    with socket.socket(socket.AF_UNIX) as stale:
        stale.bind(f"{sockets}/s")
    both = ["--listen", f"ipc://{sockets}/s", "--listen", "tcp://localhost:*", "--insecure"]
    with serve(tensord_program, *both) as (process, first):
        second = re.fullmatch(r"listening on (tcp://127.0.0.1:\d+)\n", process.stdout.readline())[1]
        for endpoint in [first, second]:
            assert tensord("run", FUNCTIONS, "count", "3", TENSORD_SERVER=endpoint) == "3\n"
    assert "no socket" in tensord("serve", "--listen", "ipc://x.npy", status=1)
    np.testing.assert_array_equal(np.load("x.npy"), X)


def test_endpoints_are_checked(tensord, sockets):
    assert "--insecure" in tensord("serve", "--listen", "tcp://127.0.0.1:*", status=1)
    assert "65535" in tensord("serve", "--insecure", "--listen", "tcp://127.0.0.1:x", status=1)
    assert "107 bytes" in tensord("serve", "--listen", "ipc://" + "x" * 200, status=1)
    assert "ConnectionLost" in tensord("devices", status=1, TENSORD_SERVER=f"ipc://{sockets}/none")
