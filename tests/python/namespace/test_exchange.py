"""Arrays to and from files and other libraries."""

import json

import array_api_strict as strict
import ml_dtypes
import numpy as np
import pytest
import safetensors.numpy
from expressions import DTYPES, assert_same, sample

import tensord as td

ARRAYS = {name: sample((2, 3), name) for name in DTYPES if name != "complex128"}
ARRAYS |= {"one/number": np.array(2.5), "nothing": np.zeros((0, 3), "int8")}
WRITERS = {
    "plain.npz": lambda path: np.savez(path, **ARRAYS),
    "compressed.npz": lambda path: np.savez_compressed(path, **ARRAYS),
    "a.safetensors": lambda path: safetensors.numpy.save_file(ARRAYS, path, {"note": "text"}),
}


def assert_holds_the_arrays(loaded):
    assert sorted(loaded) == sorted(ARRAYS)
    assert_same([loaded[name] for name in ARRAYS], list(ARRAYS.values()))


def test_npy_in_any_order_of_bytes_and_axes(tmp_path):
    x, path = sample((2, 3, 4), "complex128"), tmp_path / "x.npy"
    for stored in (x, np.asfortranarray(x), x.astype(">c16")):
        np.save(path, stored)
        assert isinstance(td.load(path), td.Array)
        assert_same(td.load(str(path)), x)
    td.save(path, td.asarray(x).mT)
    assert_same(np.load(path), x.mT)
    assert td.load(path, device="vulkan").device == "vulkan:0"


@pytest.mark.parametrize("name", WRITERS)
def test_archives_pass_both_ways(tmp_path, name):
    WRITERS[name](path := tmp_path / name)
    assert_holds_the_arrays(loaded := td.load(path))
    td.save(path, loaded)
    assert_holds_the_arrays((np.load if "npz" in name else safetensors.numpy.load_file)(path))


def test_bfloat16_needs_safetensors(tmp_path):
    x = {"w": np.array([1.5, -3], ml_dtypes.bfloat16)}
    td.save(path := tmp_path / "w.safetensors", x)
    loaded = td.load(path)["w"]
    assert (loaded.dtype, loaded.tolist()) == (td.bfloat16, [1.5, -3])
    with pytest.raises(td.InvalidArgument, match="cannot hold bfloat16"):
        td.save(tmp_path / "w.npz", x)


@pytest.mark.filterwarnings("ignore")  # NumPy warns of some damaged headers.
@pytest.mark.parametrize("name", ["x.npy", "x.npz", "x.safetensors"])
def test_damage_is_a_clear_error(tmp_path, name):
    x, path = np.arange(4.0), tmp_path / name
    td.save(path, x if name == "x.npy" else {"x": x})
    whole = path.read_bytes()
    for end in range(len(whole)):
        path.write_bytes(whole[:end])
        with pytest.raises((td.InvalidArgument, td.IoError), match=name):
            td.load(path)
    for place in range(len(whole)):
        for change in (1, 140):
            path.write_bytes(whole[:place] + bytes([whole[place] ^ change]) + whole[place + 1 :])
            try:
                td.load(path)
            except (td.InvalidArgument, td.IoError) as error:
                assert name in str(error)


@pytest.mark.parametrize(
    ("entry", "words"),
    [
        ({"dtype": "F8_E4M3"}, "type F8_E4M3"),
        ({"shape": [2**60]}, "ends after"),
        ({"shape": [-1]}, "not a shape"),
        ({"shape": [1]}, "has 8 bytes, but needs 4"),
        ({"shape": [1] * 8 + [2]}, "at most 8 axes"),
        ({"data_offsets": [0, 9]}, "outside the file"),
        ({"data_offsets": None}, "needs a dtype"),
    ],
)
def test_a_header_that_lies(tmp_path, entry, words):
    header = json.dumps({"x": {"dtype": "F32", "shape": [2], "data_offsets": [0, 8], **entry}})
    path = tmp_path / "x"
    path.write_bytes(len(header).to_bytes(8, "little") + header.encode() + bytes(8))
    with pytest.raises(td.InvalidArgument, match=words):
        td.load(path)


def test_pickles_and_missing_files_are_refused(tmp_path):
    np.save(tmp_path / "x.npy", np.array([{}]))
    with pytest.raises(td.InvalidArgument, match="cannot hold object"):
        td.load(tmp_path / "x.npy")
    with pytest.raises(td.IoError, match="No such file"):
        td.load(tmp_path / "y.npy")


def test_a_failed_save_loses_nothing(tmp_path):
    td.save(path := tmp_path / "x.npz", {"x": [1]})
    for bad in ({"x": [2], "y": "text"}, np.ones(2), {1: [2]}):
        with pytest.raises(td.InvalidArgument):
            td.save(path, bad)
    with pytest.raises(td.InvalidArgument, match="must end in"):
        td.save(tmp_path / "x.txt", [1])
    with pytest.raises(td.IoError, match="cannot write"):
        td.save(tmp_path / "absent" / "x.npy", [1])
    assert (list(tmp_path.iterdir()), td.load(path)["x"].tolist()) == ([path], [1])


@pytest.mark.parametrize("dtype", DTYPES)
def test_dlpack_both_ways(dtype):
    x = sample((3, 4), dtype)[::2].T
    assert_same(np.from_dlpack(td.from_dlpack(x), device="cpu", copy=True), x)


def test_dlpack_always_copies():
    x = td.from_dlpack(strict.arange(3))
    assert strict.from_dlpack(x).shape == (3,)
    with pytest.raises(BufferError):
        np.from_dlpack(x, copy=False)
    with pytest.raises(ValueError, match="copy=False"):
        td.from_dlpack(np.ones(2), copy=False)
    with pytest.raises(AttributeError):
        td.from_dlpack([1])
