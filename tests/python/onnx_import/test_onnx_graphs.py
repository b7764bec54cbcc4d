"""Whole graphs: shape arithmetic, control flow, functions, and what the module says of itself."""

import numpy as np
import onnx
import pytest
from graphs import compare, ints, noise, parse
from onnx import helper
from onnx.reference import ReferenceEvaluator

from tensord import _native
from tensord.onnx import import_model

SHAPES = """
g (float[n, c, w] x) => (float[n, a, b] y, int64[3] sizes) {
    shape = Shape(x)
    zero = Constant<value_int = 0>()
    first = Constant<value_ints = [0]>()
    two = Constant<value_ints = [2]>()
    rest = Constant<value_ints = [-1]>()
    batch = Gather(shape, zero)
    head = Unsqueeze(batch, first)
    last = Gather(shape, two)
    narrow = Cast<to = 6>(last)
    wide = Cast<to = 7>(narrow)
    half = Div(wide, two)
    sizes = Concat<axis = 0>(head, rest, half)
    y = Reshape(x, sizes)
}"""


def test_shape_arithmetic_is_scalar_code_that_fits_every_input(client):
    model = parse(SHAPES)
    compare(client, model, [noise(2, 3, 4)], [noise(1, 5, 10)])
    text = _native.disassemble(import_model(model))
    assert "DivI" in text
    assert not any(name in text for name in ("TensorToList", "TensorItem", "TensorBinop"))


def test_the_module_carries_names_types_and_metadata(client):
    model = parse("g (float[n, 2] x, int32 k) => (float[n, 2] y) { y = Relu(x) }")
    model.graph.input[0].name = model.graph.node[0].input[0] = 'in:0/"é"'
    model.graph.input[1].name = "true"
    helper.set_model_props(model, {"characters": "a\nb\n中"})
    module = import_model(model)
    main = client.load(module)["main"]
    result = main(**{"true": np.array(1, "int32"), 'in:0/"é"': np.array([[-1, 2]], "float32")})
    assert result.tolist() == [[0, 2]]
    text = _native.disassemble(module)
    assert '.meta "characters" "a\\nb\\n' in text
    assert "y: tensor<float32>[n, 2]" in text


def test_branches_may_give_different_ranks(client):
    model = parse("""
    g (float[n, c, w] x, float[3, 2, 1] filters) => (float[n, 3, v] y) {
        one = Constant<value_ints = [1]>()
        two = Constant<value_ints = [2]>()
        width = Shape<start = 2>(x)
        thin = Equal(width, one)
        z = If(thin) <
            then_branch = a () => (float[] p) { p = Squeeze(x, two) },
            else_branch = b () => (float[] q) { q = Identity(x) }>
        positive = Relu(z)
        shape = Shape(positive)
        rank = Size(shape)
        flat = Equal(rank, two)
        image = If(flat) <
            then_branch = c () => (float[] r) { r = Unsqueeze(positive, two) },
            else_branch = d () => (float[] s) { s = Neg(positive) }>
        y = Conv(image, filters)
    }""")
    for branch in (attribute.g for node in model.graph.node for attribute in node.attribute):
        for output in branch.output:
            output.type.tensor_type.ClearField("shape")
    compare(client, model, [noise(2, 2, 1), noise(3, 2, 1)], [noise(1, 2, 4), noise(3, 2, 1)])


def test_a_node_has_code_for_each_rank_that_the_data_may_give(client):
    model = parse("""
    g (float[n] x, int64[k] sizes, int64[j] from, int64[j] to) => (float[] y) {
        shaped = Reshape(x, sizes)
        cut = Slice(shaped, from, to)
        pooled = GlobalAveragePool(cut)
        y = Hardmax<axis = 1>(pooled)
    }""")
    model.graph.output[0].type.tensor_type.ClearField("shape")
    calls = [ints(2, 3, 4), ints(1), ints(2)], [ints(1, 4, 2, 3), ints(0, 1), ints(1, 3)]
    compare(client, model, *([noise(24), *call] for call in calls))


def test_scan_of_opset_8_stops_each_sample_at_its_length(client):
    model = parse(
        """g (int64[b] n, float[b, 2] start, float[b, t, 2] x)
        => (float[b, 2] end, float[b, t, 2] y) {
        end, y = Scan(n, start, x) <num_scan_inputs = 1,
            body = b (float[2] s, float[2] item) => (float[2] next, float[2] out) {
                next = Add(s, item)
                out = Identity(next)
            }>
        }""",
        8,
    )
    compare(client, model, [ints(3, 1), noise(2, 2), noise(2, 3, 2)])


def test_a_loop_may_grow_and_swap_its_state_and_stop_by_the_data(client):
    model = parse("""
    g (float[2] x, int64 most, float limit) => (float[n] grown, float[m] other, float[k] totals) {
        yes = Constant<value = bool {1}>()
        grown, other, totals = Loop(most, yes, x, x) <
            body = b (int64 i, bool go, float[n] a, float[m] c)
                  => (bool more, float[p] longer, float[q] old, float total) {
                old = Identity(a)
                longer = Concat<axis = 0>(c, a)
                total = ReduceL1<keepdims = 0>(longer)
                more = Less(total, limit)
            }>
    }""")
    calls = [(0, 9), (3, 1e9), (100, 20)]
    compare(client, model, *([noise(2), np.array(n), np.array(x, "float32")] for n, x in calls))


def test_scan_follows_its_axes_and_directions(client):
    model = parse("""
    g (float[n] start, float[n, t] x) => (float[n] end, float[n, t] sums) {
        end, sums = Scan(start, x) <
            num_scan_inputs = 1, scan_input_axes = [1], scan_input_directions = [1],
            scan_output_axes = [-1], scan_output_directions = [1],
            body = b (float[n] s, float[n] item) => (float[n] next, float[n] out) {
                next = Add(s, item)
                out = Identity(next)
            }>
    }""")
    compare(client, model, [noise(2), noise(2, 5)], [noise(3), noise(3, 1)])


def test_sequences_are_never_changed_in_place(client):
    model = parse("""
    g (float[n, 2] x, int64 place) => (float[a, 2] y, float[b, 2] z, int64 count) {
        parts = SplitToSequence(x)
        more = SequenceInsert(parts, x, place)
        fewer = SequenceErase(parts, place)
        y = ConcatFromSequence<axis = 0>(more)
        z = ConcatFromSequence<axis = 0>(fewer)
        count = SequenceLength(parts)
    }""")
    compare(client, model, [noise(3, 2), np.array(-1)], [noise(4, 2), np.array(1)])


def test_functions_of_the_model_are_expanded_with_their_attributes(client):
    model = parse("""
    g (float[n] x) => (float[n] y) {
        a = local.Twice<slope = 0.5>(x)
        y = local.Leak(a)
    }
    <domain: "local", opset_import: ["" : 18, "local" : 1]>
    Twice <slope> (x) => (y) {
        a = local.Leak<alpha: float = @slope>(x)
        y = Add(a, a)
    }
    <domain: "local", opset_import: ["" : 18]>
    Leak <alpha> (x) => (y) { y = LeakyRelu<alpha: float = @alpha>(x) }""")
    compare(client, model, [noise(9)])


def test_nodes_may_come_in_any_order(client):
    model = parse("g (float[n] x) => (float[n] y) { y = Add(a, b)  b = Exp(a)  a = Neg(x) }")
    compare(client, model, [noise(3)])


def test_external_data_is_read_from_the_models_folder(client, tmp_path):
    model = parse("g (int64[2] x) => (int64[2] y) { y = Add(x, w) }")
    model.graph.initializer.append(onnx.numpy_helper.from_array(ints(5, 7), "w"))
    path = tmp_path / "model.onnx"
    onnx.save(model, path, save_as_external_data=True, location="weights", size_threshold=0)
    assert client.load(import_model(path))["main"](ints(1, 2)).tolist() == [6, 9]


@pytest.mark.parametrize("count", [17_000, pytest.param(100_000, marks=pytest.mark.slow)])
def test_a_graph_may_have_more_values_than_a_function_has_registers(client, count):
    model = parse(f"g (int64[2] x0) => (int64[2] x{count}) <int64 one = {{1}}> {{ }}")
    model.graph.node.extend(
        helper.make_node("Add", [f"x{i}", "one"], [f"x{i + 1}"]) for i in range(count)
    )
    main = client.load(import_model(model))["main"].options(device="cpu")
    assert main(ints(0, 5)).tolist() == [count, count + 5]


def test_a_layer_keeps_its_epilogue_before_a_channel_shuffle(client):
    model = parse(
        """g (float[1, 6, 4, 4] x, float[6, 3, 1, 1] w) => (float[1, 6, 4, 4] y)
            <int64[5] split = {1, 2, 3, 4, 4}, int64[4] whole = {1, 6, 4, 4}> {
            sums = Conv<group = 2>(x, w)
            active = Relu(sums)
            groups = Reshape(active, split)
            mixed = Transpose<perm = [0, 2, 1, 3, 4]>(groups)
            shuffled = Reshape(mixed, whole)
            y = Conv<group = 2>(shuffled, w)
        }""",
        21,
    )
    x, w = noise(1, 6, 4, 4), noise(6, 3, 1, 1)
    report = client.load(model)["main"].options(device="cpu").explain(x, w)
    assert [list(step.ops) for step in report.steps] == [["conv", "maximum"], ["copy"], ["conv"]]
    (expected,) = ReferenceEvaluator(model).run(None, {"x": x, "w": w})
    np.testing.assert_allclose(report.result, expected, atol=1e-5)
