"""Gives seeded weights, and a batch of any size, to the onnx package's image classifiers."""

import math
from pathlib import Path
from typing import Any

import numpy as np
import onnx
from numpy.typing import NDArray
from onnx import numpy_helper


def _draw(
    rng: np.random.Generator, shape: tuple[int, ...], use: tuple[str, int], summed: bool
) -> NDArray[np.floating[Any]]:
    """Weights that keep the signal's size level, so that the scores neither vanish nor saturate."""
    noise = rng.random(shape, np.float32) * 2 - 1
    if use == ("Conv", 1):
        return noise * math.sqrt(6 / math.prod(shape[1:]))
    if use == ("Gemm", 1):
        return noise * math.sqrt(3 / shape[-1])
    if use in (("BatchNormalization", 1), ("BatchNormalization", 4), ("Mul", 1)):
        return (1 + noise / 4) * (0.3 if summed and use[1] == 1 else 1.0)
    return noise / 10


def build(path: Path) -> onnx.ModelProto:
    """In the file, most weights are ConstantOfShape nodes."""
    model = onnx.load(path)
    graph = model.graph
    stored = {tensor.name: numpy_helper.to_array(tensor) for tensor in graph.initializer}
    shapes = {name: x.shape for name, x in stored.items() if x.dtype == np.float32}
    nodes = []
    for node in graph.node:
        if node.op_type == "ConstantOfShape":
            shapes[node.output[0]] = tuple(stored[node.input[0]].tolist())
        else:
            nodes.append(node)
    readers = {name: (node, place) for node in nodes for place, name in enumerate(node.input)}

    rng = np.random.default_rng(0)
    weights = {}
    for name, shape in shapes.items():
        if name in readers:
            node, place = readers[name]
            while node.op_type in ("Reshape", "Unsqueeze"):
                node, place = readers[node.output[0]]
            summed = any(n.op_type == "Sum" and node.output[0] in n.input for n in nodes)
            weights[name] = _draw(rng, shape, (node.op_type, place), summed)
    for node in nodes:
        if node.op_type == "Reshape":
            sizes = weights[node.input[1]] = stored[node.input[1]].copy()
            if node.input[0] not in shapes:
                sizes[0] = 0  # The input's own batch size.

    inputs = [value for value in graph.input if value.name not in stored]
    for value in (*inputs, *graph.output):
        value.type.tensor_type.shape.dim[0].dim_param = "batch"
    initializers = [numpy_helper.from_array(x, name) for name, x in weights.items()]
    return onnx.helper.make_model(
        onnx.helper.make_graph(nodes, graph.name, inputs, graph.output, initializers),
        opset_imports=model.opset_import,
        ir_version=4,
    )
