"""Objects as the builder makes them, and as they cross the wire."""

from collections import deque
from dataclasses import dataclass

import numpy as np
import pytest

import tensord as td
from tensord import bytecode
from tensord.bytecode import FLOAT, INT, STR, TENSOR, UNIT, Parameter
from tensord.bytecode.optimize import optimize

TYPES = """
.record Node(value: int, next: optional<Node>)
.variant Shape(Circle(radius: float), Empty)
"""


@dataclass
class Node:
    value: int
    next: "Node | None"


def echo(client, spelled):
    text = f"{TYPES}.func f(x: {spelled}) -> {spelled}\nRet x\n.end"
    return client.load(td.assemble(text))["f"]


@pytest.mark.parametrize(
    ("spelled", "given", "expected"),
    [
        ("map<str, list<int>>", {"b": [1], "a": []}, {"b": [1], "a": []}),
        ("map<tuple<int, str>, float>", {(1, "x"): 2}, {(1, "x"): 2.0}),
        ("set<int>", {3, 1}, {1, 3}),
        ("set<Shape>", [("Empty",), ("Empty",)], {("Empty",)}),
        ("deque<str>", deque("ab"), ["a", "b"]),
        ("list<optional<int>>", [None, 0], [None, 0]),
        ("Node", Node(1, Node(2, None)), (1, (2, None))),
        ("Shape", ("Circle", 1.5), ("Circle", 1.5)),
    ],
)
def test_values_cross_the_wire(client, spelled, given, expected):
    assert repr(echo(client, spelled)(given)) == repr(expected)


def test_a_map_may_hold_tensors(client):
    result = echo(client, "map<str, tensor>")({"w": np.arange(3)})
    np.testing.assert_array_equal(result["w"], np.arange(3))


@pytest.mark.parametrize(
    ("spelled", "given", "message"),
    [
        ("map<int, int>", [1], "expected map<int, int>, got a list"),
        ("set<int>", {"a"}, "item 0: expected int"),
        ("Shape", ("Square", 1), "the name of a case of Shape"),
        ("Node", (1,), "expected Node"),
        ("function<int -> int>", 1, "expected function<int -> int>"),
    ],
)
def test_what_does_not_fit_is_named(client, spelled, given, message):
    with pytest.raises(td.Error, match=message):
        echo(client, spelled)(given)


def test_results_that_cannot_be_sent_are_refused(client):
    text = """
    .func knot(n: Node) -> Node
        .reg link: optional<Node>
        MakeVariant link, some, n
        SetF n, next, link
        Ret n
    .end
    .func span(n: int) -> range
        .reg r: range
        NewRange r, n, n, n
        Ret r
    .end"""
    module = client.load(td.assemble(TYPES + text))
    with pytest.raises(td.LimitExceeded, match="holds itself"):
        module["knot"]((1, None))
    with pytest.raises(td.Unsupported, match="type range"):
        module["span"](1)


def test_the_builder_makes_recursive_types_generators_and_globals(client):
    module = bytecode.Module("m")
    node, definition = module.declare("record", "a node")
    link = bytecode.optional_of(node)
    definition.fields.update(value=INT, next=link)
    module.globals["head"] = link
    numbers = bytecode.generator_of(INT)

    counter = module.function("counter", [Parameter("n", INT)], [Parameter("", numbers)])
    counter.generates = True
    with counter.count(counter.arguments[0]) as (i, _):
        counter.compute("Yield", i, result=UNIT)
    counter.return_()

    f = module.function("f", [], [Parameter("", link)])
    f.emit("SetGlobal", "head", f.compute("LoadNil", result=link))
    with f.each(f.compute("GenCreate", "counter", 2, result=numbers), INT) as (i, _, _):
        made = f.compute("New", i, f.compute("GetGlobal", "head", result=link), result=node)
        f.emit("SetGlobal", "head", f.compute("MakeVariant", 1, made, result=link))
    f.return_(f.compute("GetGlobal", "head", result=link))
    for function in module.functions:
        function.drop_unused()
        optimize(function)
    assert client.load(module.assemble())["f"]() == (1, (0, None))


def test_a_handler_sees_the_writes_before_the_fault(client):
    module = bytecode.Module("m")
    table = Parameter("table", bytecode.map_of(INT, FLOAT))
    f = module.function("f", [table], [Parameter("", INT), Parameter("", STR)])
    stage, text = f.variable(0), f.variable("")
    with f.try_() as catch:
        for number in (1, 2):
            f.assign(stage, number)
            f.compute("MapGet", f.arguments[0], f.compute("AddI", stage, 10), result=FLOAT)
        f.assign(stage, 3)
        f.assign(text, f.compute("ExceptionText", catch()))
    f.return_(stage, text)
    optimize(f)
    run = client.load(module.assemble())["f"]
    assert [run({}), run({11: 0}), run({11: 0, 12: 0})] == [(1, "11"), (2, "12"), (3, "")]


def test_a_shape_error_can_be_caught(client):
    module = bytecode.Module("m")
    f = module.function("f", [Parameter("x", TENSOR)], [Parameter("", TENSOR)])
    result = f.variable(f.arguments[0])
    with f.try_() as catch:
        f.emit("TensorMatmul", result, result, result)
        f.emit("Assert", f.compute("ExceptionIs", catch(), "ValueError"), "another class")
        f.emit("TensorBinop", result, "add", result, 1)
    f.return_(result)
    x = np.ones((2, 3), np.float32)
    np.testing.assert_array_equal(client.load(module.assemble())["f"](x), x + 1)


def test_a_missing_key_is_a_key_error(client):
    text = ".func f(m: map<int, int>, n: int)\nMapGet n, m, n\nRetV\n.end"
    with pytest.raises(KeyError, match="7, in f"):
        client.load(td.assemble(text))["f"]({}, 7)


def test_the_builder_makes_generics_protocols_and_references(client):
    module = bytecode.Module("m")
    any_type = bytecode.type_parameter(0)
    box, definition = module.declare("record", "Box")
    definition.type_parameter_count, definition.fields = 1, {"item": any_type}
    sized, definition = module.declare("protocol", "Sized")
    definition.fields["size"] = bytecode.function_of([], INT)
    count = [Parameter("", INT)]

    size = module.function("size", [Parameter("self", STR)], count, exported=False)
    size.return_(size.compute("Len", size.arguments[0]))
    module.implementations[STR, sized] = [size]

    boxed = Parameter("box", bytecode.instance_of(box, any_type))
    inside = module.function("inside", [boxed], count, exported=False)
    inside.type_parameters = [[sized]]
    field = inside.compute("RefInterior", inside.arguments[0], 0, result=bytecode.ref_of(any_type))
    item = inside.compute("Deref", field, result=any_type)
    inside.return_(inside.compute("CallM", "size", item, result=INT))

    f = module.function("f", [Parameter("box", bytecode.instance_of(box, STR))], count)
    f.return_(f.compute("CallG", "inside", f.arguments[0], result=INT))
    assert client.load(module.assemble())["f"](("four",)) == 4
