"""Writes a BERT sentence encoder's weights as an ONNX graph, in the form of a PyTorch export.

That is opset 14: layer normalisation, GELU and attention are spelled out in elementary operators,
and every reshape computes its sizes from Shape.
"""

import json
import math
from pathlib import Path
from typing import Any

import numpy as np
import onnx
from numpy.typing import NDArray
from onnx import TensorProto, helper, numpy_helper
from safetensors.numpy import load_file

INPUTS = ("input_ids", "attention_mask", "token_type_ids")


class _Bert:
    """Each method adds nodes, and returns the name of their result."""

    def __init__(self, config: dict[str, Any], weights: dict[str, NDArray[Any]]) -> None:
        self.config = config
        self.weights = weights
        self.nodes: list[onnx.NodeProto] = []
        self.initializers: list[TensorProto] = []

    def node(self, operator: str, *inputs: str | float | list[int], **attributes: Any) -> str:
        names = [x if isinstance(x, str) else self.constant(x) for x in inputs]
        name = f"/{operator}_{len(self.nodes)}"
        self.nodes.append(helper.make_node(operator, names, [f"{name}_output"], name, **attributes))
        return f"{name}_output"

    def constant(self, value: float | list[int]) -> str:
        array = np.array(value, np.float32 if isinstance(value, float) else np.int64)
        return self.node("Constant", value=numpy_helper.from_array(array))

    def weight(self, name: str, transposed: bool = False) -> str:
        array = self.weights[name]
        self.initializers.append(numpy_helper.from_array(array.T if transposed else array, name))
        return name

    def size(self, x: str, axis: int) -> str:
        return self.node("Unsqueeze", self.node("Gather", self.node("Shape", x), axis, axis=0), [0])

    def reshape_tokens(self, x: str, *sizes: int) -> str:
        rest = ([size] for size in sizes)
        shape = self.node("Concat", self.size(x, 0), self.size(x, 1), *rest, axis=0)
        return self.node("Reshape", x, shape)

    def linear(self, x: str, name: str) -> str:
        product = self.node("MatMul", x, self.weight(f"{name}.weight", transposed=True))
        return self.node("Add", self.weight(f"{name}.bias"), product)

    def layer_norm(self, x: str, name: str) -> str:
        centred = self.node("Sub", x, self.node("ReduceMean", x, axes=[-1]))
        variance = self.node("ReduceMean", self.node("Pow", centred, 2.0), axes=[-1])
        deviation = self.node("Sqrt", self.node("Add", variance, self.config["layer_norm_eps"]))
        x = self.node("Div", centred, deviation)
        x = self.node("Mul", x, self.weight(f"{name}.LayerNorm.weight"))
        return self.node("Add", x, self.weight(f"{name}.LayerNorm.bias"))

    def gelu(self, x: str) -> str:
        gate = self.node("Add", self.node("Erf", self.node("Div", x, math.sqrt(2))), 1.0)
        return self.node("Mul", self.node("Mul", x, gate), 0.5)

    def attention(self, x: str, bias: str, name: str) -> str:
        width, heads = self.config["hidden_size"], self.config["num_attention_heads"]

        def project(part: str, *order: int) -> str:
            split = self.reshape_tokens(self.linear(x, f"{name}.{part}"), heads, width // heads)
            return self.node("Transpose", split, perm=order)

        scores = self.node("MatMul", project("query", 0, 2, 1, 3), project("key", 0, 2, 3, 1))
        scores = self.node("Add", self.node("Div", scores, math.sqrt(width // heads)), bias)
        shares = self.node("Softmax", scores, axis=-1)
        mixed = self.node("MatMul", shares, project("value", 0, 2, 1, 3))
        return self.reshape_tokens(self.node("Transpose", mixed, perm=(0, 2, 1, 3)), width)

    def add_to(self, residual: str, x: str, name: str) -> str:
        return self.layer_norm(self.node("Add", self.linear(x, f"{name}.dense"), residual), name)

    def encode(self, ids: str, mask: str, types: str) -> str:
        def look_up(table: str, indices: str) -> str:
            return self.node("Gather", self.weight(f"embeddings.{table}.weight"), indices)

        bias = self.node("Unsqueeze", self.node("Unsqueeze", mask, [1]), [2])
        bias = self.node("Sub", 1.0, self.node("Cast", bias, to=TensorProto.FLOAT))
        bias = self.node("Mul", bias, float(np.finfo(np.float32).min))
        places = self.weight("embeddings.position_ids")
        places = self.node("Slice", places, [0], self.size(ids, 1), [1], [1])
        x = look_up("word_embeddings", ids)
        x = self.node("Add", x, look_up("token_type_embeddings", types))
        x = self.node("Add", x, look_up("position_embeddings", places))
        x = self.layer_norm(x, "embeddings")
        for number in range(self.config["num_hidden_layers"]):
            name = f"encoder.layer.{number}"
            attended = self.attention(x, bias, f"{name}.attention.self")
            x = self.add_to(x, attended, f"{name}.attention.output")
            widened = self.gelu(self.linear(x, f"{name}.intermediate.dense"))
            x = self.add_to(x, widened, f"{name}.output")
        return x

    def pool(self, x: str, mask: str) -> str:
        """The mean of the tokens that are not padding, scaled to length 1."""
        mask = self.node("Expand", self.node("Unsqueeze", mask, [-1]), self.node("Shape", x))
        mask = self.node("Cast", mask, to=TensorProto.FLOAT)
        total = self.node("ReduceSum", self.node("Mul", x, mask), [1], keepdims=0)
        count = self.node("Clip", self.node("ReduceSum", mask, [1], keepdims=0), 1e-9)
        mean = self.node("Div", total, count)
        length = self.node("Clip", self.node("ReduceL2", mean, axes=[1]), 1e-12)
        return self.node("Div", mean, self.node("Expand", length, self.node("Shape", mean)))


def build(config: Path, weights: Path) -> onnx.ModelProto:
    bert = _Bert(json.loads(config.read_text()), load_file(weights))
    width = bert.config["hidden_size"]
    tokens = bert.encode(*INPUTS)
    results = {
        "last_hidden_state": (tokens, ["batch", "sequence", width]),
        "sentence_embedding": (bert.pool(tokens, "attention_mask"), ["batch", width]),
    }
    describe = helper.make_tensor_value_info
    graph = helper.make_graph(
        bert.nodes + [helper.make_node("Identity", [x], [y]) for y, (x, _) in results.items()],
        "encoder",
        [describe(name, TensorProto.INT64, ["batch", "sequence"]) for name in INPUTS],
        [describe(name, TensorProto.FLOAT, shape) for name, (_, shape) in results.items()],
        bert.initializers,
    )
    return helper.make_model(graph, opset_imports=[helper.make_opsetid("", 14)], ir_version=7)
