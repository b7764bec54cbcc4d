"""ONNX's own test suite, on each device and beside ONNX Runtime."""

import functools
import os
from collections import defaultdict
from pathlib import Path

import node_cases
import onnx
import pytest
from node_cases import cases, name_of, outcomes, passes_on_onnx_runtime, refusals

DEVICES = "cpu", "opencl", "vulkan"
PAGE = Path(__file__).parents[3] / "docs" / "onnx-operators.md"
HEAD = """\
# ONNX operators by device

This page is made from a run of ONNX's node tests. To make it again, run
`TENSORD_UPDATE_DOCS=1 pytest -m slow tests/python/onnx_import/test_onnx_nodes.py`.

A row counts the tests that consist of that one operator. Those that pass do so on every device.
The last two columns count those that also pass with `strict=True`, so that no step falls back to
the cpu; they were run on PoCL and lavapipe. [ONNX models](onnx.md#coverage) says what is refused.

| Operator | Tests | Pass | Strictly on opencl | Strictly on vulkan |
|---|---|---|---|---|
"""

pytestmark = pytest.mark.xdist_group("onnx_nodes")


@pytest.fixture(scope="module")
def results(client):
    return functools.cache(lambda device: outcomes(client, cases(), device))


def is_float32(case):
    """Whether the case takes or gives float32, and no other float."""
    values = (*case.model.graph.input, *case.model.graph.output)
    names = {onnx.TensorProto.DataType.Name(v.type.tensor_type.elem_type) for v in values}
    return {name for name in names if "FLOAT" in name or name == "DOUBLE"} == {"FLOAT"}


def test_each_case_passes_or_is_a_listed_refusal(results):
    found = results("cpu")
    assert found.wrong == {}
    assert set(found.refused) == refusals()
    assert len(found.strict) >= 0.9 * len(cases())


def test_the_simple_models_pass_but_for_strings_and_gradients(client):
    found = outcomes(client, node_cases.simple_cases(), "cpu")
    assert found.wrong == {}
    assert found.strict
    assert all(name.startswith(("strnorm", "gradient")) for name in found.refused), found.refused


@pytest.mark.slow
@pytest.mark.parametrize("device", DEVICES[1:])
def test_the_same_cases_pass_on_a_gpu_and_most_of_them_strictly(results, device):
    found = results(device)
    assert found.wrong == {}
    assert set(found.refused) == refusals()
    chosen = {name_of(case) for case in cases() if is_float32(case)}
    print(f"{device}: {len(chosen & found.strict)} of {len(chosen)} float32 cases pass strictly")
    assert len(chosen & found.strict) >= 0.85 * len(chosen)


@pytest.mark.slow
def test_no_fewer_cases_pass_than_on_onnx_runtime(results):
    ours, theirs = len(results("cpu").strict), sum(map(passes_on_onnx_runtime, cases()))
    print(f"of {len(cases())} cases, tensord passes {ours} and ONNX Runtime {theirs}")
    assert ours >= theirs > len(cases()) / 2


def page(results):
    by_operator = defaultdict(set)
    for case in cases():
        if len(nodes := case.model.graph.node) == 1 and "_expanded" not in case.name:
            by_operator[f"{nodes[0].domain}.{nodes[0].op_type}".lstrip(".")].add(name_of(case))
    rows = (
        [operator, len(names), *(len(names & results(device).strict) for device in DEVICES)]
        for operator, names in sorted(by_operator.items())
    )
    return HEAD + "".join(f"| {' | '.join(map(str, row))} |\n" for row in rows)


@pytest.mark.slow
def test_the_page_of_operators_is_current(results):
    if os.environ.get("TENSORD_UPDATE_DOCS"):
        PAGE.write_text(page(results))
    assert PAGE.read_text() == page(results)
