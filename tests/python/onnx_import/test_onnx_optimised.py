"""A small BERT, after ONNX Runtime's own optimisers and quantisers have rewritten it."""

import json

import numpy as np
import onnx
import onnxruntime
import pytest
from graphs import reference
from onnxruntime import quantization
from onnxruntime.transformers import fusion_options, optimizer
from safetensors.numpy import save_file

from sample_models import encoder
from tensord.onnx import import_model

WIDTH, HEADS, LAYERS, WORDS = 32, 4, 2, 50


def seeded_weights():
    shapes = {"embeddings.LayerNorm": (WIDTH,)}
    for layer in range(LAYERS):
        parts = {f"attention.self.{name}": (WIDTH, WIDTH) for name in ("query", "key", "value")}
        parts |= {"attention.output.dense": (WIDTH, WIDTH), "attention.output.LayerNorm": (WIDTH,)}
        parts |= {"intermediate.dense": (64, WIDTH), "output.dense": (WIDTH, 64)}
        parts |= {"output.LayerNorm": (WIDTH,)}
        shapes |= {f"encoder.layer.{layer}.{name}": shape for name, shape in parts.items()}
    shapes = {f"{name}.bias": shape[:1] for name, shape in shapes.items()} | {
        f"{name}.weight": shape for name, shape in shapes.items()
    }
    for table, count in (("word", WORDS), ("position", 16), ("token_type", 2)):
        shapes[f"embeddings.{table}_embeddings.weight"] = count, WIDTH
    random = np.random.default_rng(0)
    weights = {
        name: (random.normal(0, 0.2, shape) + ("LayerNorm.weight" in name)).astype("float32")
        for name, shape in shapes.items()
    }
    return weights | {"embeddings.position_ids": np.arange(16)[None]}


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    folder = tmp_path_factory.mktemp("bert")
    config = {"hidden_size": WIDTH, "num_attention_heads": HEADS, "num_hidden_layers": LAYERS}
    (folder / "config").write_text(json.dumps(config | {"layer_norm_eps": 1e-12}))
    save_file(seeded_weights(), folder / "weights")
    onnx.save(encoder.build(folder / "config", folder / "weights"), folder / "plain.onnx")
    return folder


def by_a_session(source, target):
    options = onnxruntime.SessionOptions()
    options.graph_optimization_level = onnxruntime.GraphOptimizationLevel.ORT_ENABLE_EXTENDED
    options.optimized_model_filepath = str(target)
    onnxruntime.InferenceSession(source, options)


def for_transformers(source, target):
    options = fusion_options.FusionOptions("bert")
    options.enable_shape_inference = False  # which would need SymPy
    fused = optimizer.optimize_model(str(source), "bert", HEADS, WIDTH, options, opt_level=0)
    fused.save_model_to_file(str(target))


def to_8_bits(source, target):
    options = {"DefaultTensorType": onnx.TensorProto.FLOAT}
    quantization.quantize_dynamic(source, target, reduce_range=True, extra_options=options)


@pytest.mark.parametrize(
    "device", ["cpu", *(pytest.param(d, marks=pytest.mark.slow) for d in ("opencl", "vulkan"))]
)
@pytest.mark.parametrize(
    ("steps", "operators"),
    [
        ([by_a_session], {"LayerNormalization", "BiasGelu", "FusedMatMul"}),
        ([for_transformers], {"Attention", "EmbedLayerNormalization", "SkipLayerNormalization"}),
        ([for_transformers, to_8_bits, by_a_session], {"QAttention", "DynamicQuantizeMatMul"}),
    ],
    ids=["session", "transformers", "quantised"],
)
def test_agrees_with_onnx_runtime(client, folder, tmp_path, steps, operators, device):
    path = folder / "plain.onnx"
    for step in steps:
        source, path = path, tmp_path / f"{step.__name__}.onnx"
        step(source, path)
    model = onnx.load(path)
    assert operators <= {node.op_type for node in model.graph.node}
    ours = client.load(import_model(model))["main"].options(device=device, strict=True)
    for lengths in ([7], [12, 5, 9]):
        mask = np.arange(max(lengths)) < np.array(lengths)[:, None]
        ids = np.random.default_rng(1).integers(0, WORDS, mask.shape)
        arguments = ids, mask.astype("int64"), ids % 2
        for actual, expected in zip(ours(*arguments), reference(model)(*arguments), strict=True):
            # With 8-bit activations, a last digit can decide which way a code is rounded.
            np.testing.assert_allclose(actual, expected, atol=0.03 if to_8_bits in steps else 2e-5)
