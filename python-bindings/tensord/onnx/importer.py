"""Turns a whole model into a module."""

from __future__ import annotations

import contextvars
from pathlib import Path

import onnx

import tensord.onnx.operators  # noqa: F401 - fills the registry
from tensord.bytecode import Module, Parameter
from tensord.errors import Unsupported
from tensord.onnx import graph, narrow, values
from tensord.onnx.model import declared_value, parameter
from tensord.onnx.registry import NEWEST_OPSET
from tensord.symbolic import scalars


def translate(model: onnx.ModelProto, folder: Path | None) -> tuple[bytes, list[values.Value]]:
    """The model's module, and what is known of its outputs."""
    with graph.blame("the model"):
        module, outputs = contextvars.copy_context().run(_translate, model, folder)
        return module.assemble(), outputs


def _translate(model: onnx.ModelProto, folder: Path | None) -> tuple[Module, list[values.Value]]:
    opsets = graph.opsets_of(model)
    functions = {(f.domain, f.name, f.overload): f for f in model.functions}
    if opsets.get("", 0) > onnx.defs.onnx_opset_version():
        newest = min(NEWEST_OPSET, onnx.defs.onnx_opset_version())
        raise Unsupported(f"it uses opset {opsets['']}; the newest supported is {newest}")
    if missing := graph.missing_operators(model.graph.node, opsets, functions):
        raise Unsupported(f"it needs unsupported operators: {', '.join(missing)}")

    module = Module(model.graph.name or "model")
    module.metadata = {entry.key: entry.value for entry in model.metadata_props}
    declared = []
    parameters: list[Parameter] = []
    for info in graph.free_inputs(model.graph):
        with graph.blame(f"input {info.name}"):
            if not info.name or any(info.name == other.name for other in parameters):
                raise ValueError("it needs a name of its own")
            declared.append(declared_value(info.type))
            parameters.append(parameter(info, declared[-1]))
    main = module.function("main", parameters)
    scalars.target.set(main)
    arguments = list(map(values.held_in, declared, main.arguments))
    outputs = graph.Scope(opsets, functions, folder, main.variable(0)).run(model.graph, arguments)
    for side, infos, held in (
        ("input", graph.free_inputs(model.graph), arguments),
        ("output", model.graph.output, outputs),
    ):
        for info, value in zip(infos, held, strict=True):
            if isinstance(value, narrow.Codes):
                module.metadata[f"onnx.{side}.{info.name}"] = value.meaning
    main.results = list(map(parameter, model.graph.output, outputs))
    main.return_(*(output.operand() for output in outputs))
    main.drop_unused()
    return module, outputs
