"""Normalisation and attention that are spelt out become one step, and mean what they meant."""

import linecache

import numpy as np
import pytest

import tensord as td

RNG = np.random.default_rng(0)
X = RNG.standard_normal((3, 5, 5), np.float32) + 3
Q, K, V = RNG.standard_normal((3, 2, 3, 5, 4), np.float32)
MASK = np.where(RNG.random((2, 1, 5, 5)) < 0.3, -np.inf, 0).astype(np.float32)
MASK[1, 0, 2] = -np.inf


def softmax(x, axis):
    weights = np.exp(x - x.max(axis, keepdims=True))
    return weights / weights.sum(axis, keepdims=True)


def compare(client, source, device, *arguments):
    """Runs the expression on arrays of both kinds, and returns the operations of its steps."""
    names = "abcd"[: len(arguments)]
    code = f"def f({', '.join(names)}):\n    " + source.replace("; ", "\n    ")
    ours, theirs = {"xp": td, "softmax": td.nn.softmax}, {"xp": np, "softmax": softmax}
    name = f"<pattern {source}>"
    linecache.cache[name] = (len(code), None, code.splitlines(True), name)
    for scope in (ours, theirs):
        exec(compile(code, name, "exec"), scope)
    report = td.function(ours["f"]).options(device=device, strict=True).explain(*arguments)
    with np.errstate(invalid="ignore"):
        np.testing.assert_allclose(report.result, theirs["f"](*arguments), rtol=1e-4, atol=1e-5)
    return {operation for step in report.steps for operation in step.ops}


def mean(x, axis=-1):
    return f"xp.mean({x}, axis={axis}, keepdims=True)"


@pytest.mark.parametrize(
    ("source", "recognised"),
    [
        (f"c = a - {mean('a')}; return c / xp.sqrt({mean('c * c')} + 1e-2) * 2 + 1", True),
        (f"c = a - {mean('a')}; return c / xp.sqrt(0.5 + {mean('c**2')}) + c", True),
        (f"return a * (1 / xp.sqrt({mean('a * a')} + 1e-2))", True),
        (f"c = a - {mean('a', 1)}; return c / xp.sqrt({mean('c * c')} + 1e-2)", True),
        (f"c = a - {mean('a')}.mT; return c / xp.sqrt({mean('c * c')} + 1e-2)", True),
        (f"return a / xp.sqrt({mean('a * a', 1)} + 1e-2)", False),
        (f"return a / xp.sqrt({mean('a * a')} + 1e-2).mT", False),
        (f"return a.mT / xp.sqrt({mean('a * a')} + 1e-2)", False),
        (f"return a * (2 / xp.sqrt({mean('a * a')} + 1e-2))", False),
        ("return a / xp.sqrt(xp.sum(a * a, axis=-1, keepdims=True) / 4 + 1e-2)", False),
    ],
)
def test_normalization(client, source, recognised):
    assert ("normalize" in compare(client, source, "cpu", X)) == recognised


@pytest.mark.parametrize(
    ("source", "recognised", "device"),
    [
        *(("return softmax(a @ b.mT / 2 + d, -1) @ c", True, on) for on in ("cpu", "vulkan")),
        ("return softmax(d + 0.3 * (a @ b.mT), -1) @ c[:, :1]", True, "cpu"),
        ("return softmax(a @ b[0].mT, -1) @ c", True, "cpu"),
        ("return softmax(a @ b.mT + a @ c.mT, -1) @ c", True, "cpu"),
        ("return softmax(a @ b.mT, -2) @ c", False, "cpu"),
        ("return softmax(a @ b.mT, -1).mT @ c", False, "cpu"),
        ("return softmax((a @ b.mT).mT, -1) @ c", False, "cpu"),
        ("return softmax(a[:1] @ b[:1].mT, -1) @ c", False, "cpu"),
    ],
)
def test_attention(client, source, recognised, device):
    assert ("attention" in compare(client, source, device, Q, K, V, MASK)) == recognised
