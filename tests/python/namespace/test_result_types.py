"""The types that the client predicts are those that the server computes, over all pairs."""

import itertools

import array_api_strict as strict
import numpy as np
import pytest

import tensord as td
from tensord import _dtypes
from tensord.bytecode import INT, TENSOR, Module, Parameter
from tensord.namespace import promotion

TYPES = [_dtypes.from_name(name) for name in _dtypes.NAMES]
UNARY = """abs negative sign square sqrt reciprocal erf floor ceil trunc round exp expm1 log log1p
log2 log10 sin cos tan asin acos atan sinh cosh tanh asinh acosh atanh isnan isinf isfinite signbit
real imag conj invert"""
BINARY = """add subtract multiply divide floor_divide remainder fmod pow maximum minimum atan2 hypot
copysign equal not_equal less less_equal greater greater_equal bitwise_and bitwise_or bitwise_xor
left_shift right_shift"""


def type_on_server(client, name, count):
    """A function from element types to the one that the instruction gives, or None."""
    module = Module("types")
    main = module.function(
        "main", [Parameter(n, TENSOR) for n in "xy"[:count]], [Parameter("", INT)]
    )
    result = main.compute(["TensorUnop", "TensorBinop"][count - 1], name, *main.arguments)
    main.return_(main.compute("TensorDtype", result))
    function = client.load(module.assemble())["main"]

    def ask(*dtypes):
        try:
            return _dtypes.NAMES[function(*(np.zeros(0, dtype) for dtype in dtypes))]
        except td.ShapeError:
            return None

    return ask


def predicted(name, *dtypes):
    try:
        return promotion.elementwise_types(name, td.result_type(*dtypes).name)[1]
    except td.InvalidArgument:
        return None


@pytest.mark.parametrize(("names", "count"), [(UNARY, 1), (BINARY, 2)], ids=["unary", "binary"])
def test_elementwise_types_are_the_servers(client, names, count):
    for name in names.split():
        ask = type_on_server(client, name, count)
        for dtypes in itertools.product(TYPES, repeat=count):
            assert predicted(name, *dtypes) == ask(*dtypes), (name, dtypes)


def test_numbers_take_the_type_of_the_array():
    # Sending a result checks its predicted type against the server's.
    for dtype, number in itertools.product(TYPES, [True, 2, 2.5, 1j]):
        x = td.ones(1, dtype)
        results = [x * number, number * x, td.where(x, x, number)]
        assert {np.asarray(one).dtype for one in results} == {td.result_type(x, number)}
        if dtype.name != "bfloat16":
            assert results[0].dtype == np.result_type(dtype, number)


def test_promotion_is_numpys():
    types = [dtype for dtype in TYPES if dtype.name != "bfloat16"]
    for dtypes in itertools.product(types, repeat=3):
        assert td.result_type(*dtypes) == np.result_type(*dtypes), dtypes
    for pair in itertools.product(types, repeat=2):
        assert td.can_cast(*pair) == np.can_cast(*pair), pair


def test_limits_and_kinds():
    kinds = ["bool", "signed integer", "unsigned integer", "integral", "real floating", "numeric"]
    for name, dtype in td.__array_namespace_info__().dtypes().items():
        theirs = getattr(strict, name)
        for kind in [*kinds, ("bool", "complex floating")]:
            assert td.isdtype(dtype, kind) == strict.isdtype(theirs, kind)
        if name != "bool":
            function = "iinfo" if "int" in name else "finfo"
            ours, expected = getattr(td, function)(dtype), getattr(strict, function)(theirs)
            assert ours[:-1] == tuple(getattr(expected, field) for field in ours._fields[:-1])
    assert td.finfo(td.ones(1, td.bfloat16)).eps == 2**-7
    with pytest.raises(td.InvalidArgument, match="iinfo is not defined for float32"):
        td.iinfo(td.float32)
    with pytest.raises(td.InvalidArgument, match="not an element type"):
        td.zeros(1, "float33")
