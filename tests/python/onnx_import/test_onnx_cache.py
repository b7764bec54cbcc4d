"""Imports are cached on disk by content."""

import os
import subprocess
import sys

import numpy as np
import onnx
import pytest
from graphs import parse
from onnx import numpy_helper

import tensord as td
from tensord.onnx import InferenceSession, cache, importer


@pytest.fixture(autouse=True)
def entries(tmp_path, monkeypatch, client):
    monkeypatch.setenv("TENSORD_CACHE", str(tmp_path / "cache"))
    return tmp_path / "cache" / "imports"


@pytest.fixture
def translations(monkeypatch):
    """Grows by one item whenever the importer runs."""
    calls, translate = [], importer.translate
    monkeypatch.setattr(importer, "translate", lambda *a: calls.append(1) or translate(*a))
    return calls


def save(path, value, external=False):
    """A model that returns the value, which is the attribute of a node in a subgraph."""
    model = parse("""g (bool c) => (float[1] y) { y = If(c) <
        then_branch = a () => (float[1] t) { t = Constant<value = float[1] {0}>() },
        else_branch = b () => (float[1] e) { e = Constant<value = float[1] {0}>() }> }""")
    tensor = model.graph.node[0].attribute[0].g.node[0].attribute[0].t
    tensor.CopyFrom(numpy_helper.from_array(np.float32([value])))
    path.parent.mkdir(exist_ok=True)
    if external:
        path.with_name("weights").write_bytes(tensor.raw_data)
        tensor.ClearField("raw_data")
        tensor.data_location = onnx.TensorProto.EXTERNAL
        tensor.external_data.add(key="location", value="weights")
    path.write_bytes(model.SerializeToString())
    return path


def value_of(client, source):
    return client.load(source)["main"](True).item()


def test_the_same_content_is_translated_once(client, tmp_path, translations):
    first, second = save(tmp_path / "a.onnx", 1), save(tmp_path / "b.onnx", 1)
    for source in (first, second, first.read_bytes(), onnx.load(first)):
        assert value_of(client, source) == 1
        assert InferenceSession(source, client=client).run(None, {"c": True}) == [1]
    assert len(translations) == 1


@pytest.mark.parametrize("external", [False, True])
def test_a_change_is_seen_though_size_and_time_stay(client, tmp_path, translations, external):
    for value in (1, 2, 1, 2):
        path = save(tmp_path / "model" / "model.onnx", value, external)
        for file in path.parent.iterdir():
            os.utime(file, (0, 0))
        assert value_of(client, path) == value
    assert len(translations) == 2


def test_a_cached_model_is_still_confined_to_its_folder(client, tmp_path):
    path = save(tmp_path / "model" / "model.onnx", 1, external=True)
    assert value_of(client, path) == 1
    with pytest.raises(td.VerifyError, match="by its path"):
        client.load(path.read_bytes())
    weights = path.with_name("weights")
    weights.rename(tmp_path / "outside")
    with pytest.raises(td.VerifyError, match="is missing"):
        client.load(path)
    for target, message in ((tmp_path / "outside", "outside the model's"), (weights, "'weights'")):
        weights.unlink(missing_ok=True)
        weights.symlink_to(target)
        with pytest.raises(td.VerifyError, match=message):
            client.load(path)


def test_another_importer_translates_again(client, tmp_path, translations, monkeypatch):
    value_of(client, save(tmp_path / "model.onnx", 1))
    monkeypatch.setattr(cache, "_importer_version", lambda: "next")
    value_of(client, tmp_path / "model.onnx")
    assert len(translations) == 2


def test_a_damaged_entry_is_rebuilt(client, tmp_path, entries, translations):
    path = save(tmp_path / "model.onnx", 1)
    value_of(client, path)
    (entry,) = entries.iterdir()
    value_of(client, save(tmp_path / "other.onnx", 2))
    (other,) = set(entries.iterdir()) - {entry}
    good = entry.read_bytes()
    flipped = [good[:n] + bytes([good[n] ^ 1]) + good[n + 1 :] for n in range(0, len(good), 40)]
    for damaged in (b"", good[:-1], good + b"\0", other.read_bytes(), *flipped):
        entry.write_bytes(damaged)
        assert value_of(client, path) == 1
        assert entry.read_bytes() == good


def test_the_least_recently_used_go(client, tmp_path, entries, translations, monkeypatch):
    monkeypatch.setenv("TENSORD_IMPORT_CACHE_MIB", "1")
    for value in range(1, 10):
        for wanted in (0, value):
            for entry in entries.glob("*"):  # File times are coarser than these loads.
                os.utime(entry, (0, entry.stat().st_mtime - 1))
            assert value_of(client, save(tmp_path / "model.onnx", wanted)) == wanted
    assert len(translations) == 10
    assert len(list(entries.iterdir())) == 4


def test_loading_needs_no_cache(client, tmp_path, entries, monkeypatch):
    path = save(tmp_path / "model.onnx", 1)
    monkeypatch.setenv("TENSORD_IMPORT_CACHE_MIB", "lots")
    with pytest.raises(td.InvalidArgument, match="TENSORD_IMPORT_CACHE_MIB"):
        client.load(path)
    monkeypatch.setenv("TENSORD_IMPORT_CACHE_MIB", "0")
    assert value_of(client, path) == 1
    assert not entries.exists()
    monkeypatch.delenv("TENSORD_IMPORT_CACHE_MIB")
    monkeypatch.setenv("TENSORD_CACHE", str(path))
    assert value_of(client, path) == 1


def test_a_warm_load_does_not_import_onnx(client, tmp_path):
    path = save(tmp_path / "model.onnx", 5, external=True)
    client.load(path)
    code = """
import sys, tensord as td
assert td.onnx.InferenceSession(sys.argv[1]).run(None, {"c": True}) == [5]
assert td.current_client().load(sys.argv[1])["main"](True) == 5
assert not {"onnx", "google.protobuf", "tensord.onnx.importer"} & set(sys.modules)
"""
    subprocess.run([sys.executable, "-c", code, path], check=True, timeout=60)
