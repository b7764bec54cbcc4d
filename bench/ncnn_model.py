"""Writes a convolutional ONNX model in ncnn's format, with the fusions of ncnn's own optimiser:
batch normalisation and ReLU become part of the convolution before them."""

import collections
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np
import onnx
from numpy.typing import NDArray
from onnx import numpy_helper

MAGIC = 7767517
FLOAT32_TAG = bytes(4)
ACTIVATION, RELU = 9, 1


@dataclass
class Layer:
    kind: str
    inputs: list[str]
    outputs: list[str]
    settings: dict[int, int] = field(default_factory=dict)  # by ncnn's numbers
    weights: NDArray[Any] | None = None
    bias: NDArray[Any] | None = None

    def line(self, number: int) -> str:
        counts = f"{self.kind} layer{number} {len(self.inputs)} {len(self.outputs)}"
        settings = [f"{key}={value}" for key, value in self.settings.items()]
        return " ".join([counts, *self.inputs, *self.outputs, *settings])


def _square(attributes: dict[str, Any], name: str, default: int) -> int:
    (size,) = set(attributes.get(name, [default]))
    return int(size)


def _translate(node: onnx.NodeProto, stored: dict[str, NDArray[Any]]) -> Layer:
    attributes = {a.name: onnx.helper.get_attribute_value(a) for a in node.attribute}
    layer = Layer("", [name for name in node.input if name not in stored], list(node.output))
    size, stride = _square(attributes, "kernel_shape", 1), _square(attributes, "strides", 1)
    pad = _square(attributes, "pads", 0)
    match node.op_type:
        case "Conv" | "Gemm":
            w = layer.weights = stored[node.input[1]]
            layer.bias = stored[node.input[2]] if node.input[2:] else np.zeros(len(w), np.float32)
            layer.kind, layer.settings = (
                ("Convolution", {0: len(w), 1: size, 3: stride, 4: pad, 5: 1, 6: w.size})
                if node.op_type == "Conv"
                else ("InnerProduct", {0: len(w), 1: 1, 2: w.size})
            )
        case "MaxPool" | "AveragePool":
            mean = int(node.op_type == "AveragePool")
            layer.kind, layer.settings = "Pooling", {0: mean, 1: size, 2: stride, 3: pad, 5: 1}
        case "Sum":
            layer.kind, layer.settings = "Eltwise", {0: 1}
        case "Softmax":
            layer.kind, layer.settings = "Softmax", {0: 0, 1: 1}
        case other:
            layer.kind = {"Relu": "ReLU", "Reshape": "Flatten"}[other]
    return layer


def _fuse(node: onnx.NodeProto, layer: Layer, stored: dict[str, NDArray[Any]]) -> bool:
    if layer.kind != "Convolution" or ACTIVATION in layer.settings:
        return False
    if node.op_type == "Relu":
        layer.settings[ACTIVATION] = RELU
    elif node.op_type == "BatchNormalization":
        scale, shift, mean, variance = (stored[name] for name in node.input[1:])
        factor = scale / np.sqrt(variance + onnx.helper.get_node_attr_value(node, "epsilon"))
        layer.weights = layer.weights * factor[:, None, None, None]
        layer.bias = (layer.bias - mean) * factor + shift
    else:
        return False
    layer.outputs = list(node.output)
    return True


def write(model: Path, folder: Path) -> tuple[Path, Path]:
    """Returns the files of the layers and of the weights."""
    graph = onnx.load(model).graph
    stored = {tensor.name: numpy_helper.to_array(tensor) for tensor in graph.initializer}
    readers = collections.Counter(name for node in graph.node for name in node.input)
    layers = [Layer("Input", [], [graph.input[0].name])]
    copies: dict[str, list[str]] = {}
    for node in graph.node:
        if layers[-1].outputs != node.input[:1] or not _fuse(node, layers[-1], stored):
            layer = _translate(node, stored)
            layer.inputs = [copies[name].pop() if name in copies else name for name in layer.inputs]
            layers.append(layer)
        # In ncnn, each value has one reader.
        if readers[name := node.output[0]] > 1:
            copies[name] = [f"{name}_{i}" for i in range(readers[name])]
            layers.append(Layer("Split", [name], list(copies[name])))

    text, data = folder / "model.param", folder / "model.bin"
    head = [str(MAGIC), f"{len(layers)} {sum(len(layer.outputs) for layer in layers)}"]
    text.write_text("\n".join([*head, *(layer.line(i) for i, layer in enumerate(layers)), ""]))
    with data.open("wb") as file:
        for layer in layers:
            if layer.weights is not None and layer.bias is not None:
                file.writelines([FLOAT32_TAG, layer.weights.tobytes(), layer.bias.tobytes()])
    return text, data
