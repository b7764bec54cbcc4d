"""Builds small models, and compares them with ONNX Runtime."""

import numpy as np
import onnx
import onnxruntime
from node_cases import assert_agree
from onnx import helper, numpy_helper

from tensord.onnx import import_model


def noise(*shape, dtype="float32"):
    return np.random.default_rng([len(shape), *shape]).standard_normal(shape).astype(dtype)


def ints(*values, dtype="int64"):
    return np.array(values, dtype)


def parse(text, opset=18):
    """A model from ONNX's text format."""
    head = f'<ir_version: 8, opset_import: ["" : {opset}, "local" : 1]>'
    return onnx.parser.parse_model(head + text)


def one_node(operator, opset, inputs, attributes, known):
    """A model of one node, and its arguments.

    `known` is how much the importer is told: "all" makes every input a constant, "weights" all
    but the first, of which it gives only the rank, and "shapes" none.
    """
    attributes = dict(attributes)
    outputs = [f"y{place}" for place in range(attributes.pop("outputs", 1))]
    names = ["" if x is None else f"x{place}" for place, x in enumerate(inputs)]
    given = {name: np.asarray(x) for name, x in zip(names, inputs, strict=True) if name}
    fed = list(given)[: {"all": 0, "weights": 1, "shapes": None}[known]]
    graph = helper.make_graph(
        [helper.make_node(operator, names, outputs, **attributes)],
        "test",
        [
            helper.make_tensor_value_info(
                name,
                helper.np_dtype_to_tensor_dtype(given[name].dtype),
                given[name].shape if known == "shapes" else [None] * given[name].ndim,
            )
            for name in fed
        ],
        [helper.make_empty_tensor_value_info(name) for name in outputs],
        [numpy_helper.from_array(x, name) for name, x in given.items() if name not in fed],
    )
    model = helper.make_model(graph, opset_imports=[helper.make_opsetid("", opset)], ir_version=8)
    return model, [given[name] for name in fed]


def reference(model):
    """The model under ONNX Runtime, as a function that returns a list."""
    options = onnxruntime.SessionOptions()
    options.log_severity_level = 4
    options.intra_op_num_threads = 1
    source = model.SerializeToString() if isinstance(model, onnx.ModelProto) else model
    session = onnxruntime.InferenceSession(source, options)
    names = [value.name for value in session.get_inputs()]
    return lambda *arguments: session.run(None, dict(zip(names, arguments, strict=True)))


def compare(client, model, *calls):
    ours, theirs = client.load(import_model(model))["main"].options(device="cpu"), reference(model)
    for arguments in calls:
        results, expected = ours(*arguments), theirs(*arguments)
        assert_agree(results if len(expected) > 1 else [results], expected, 1e-4, 1e-5)
