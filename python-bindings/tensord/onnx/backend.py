"""A back end for ONNX's own test runner: `onnx.backend.test.BackendTest(tensord.onnx.backend)`."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import onnx
from onnx import helper
from onnx.backend import base

from tensord._client import Client
from tensord.errors import InvalidArgument
from tensord.onnx.session import InferenceSession


class _Session(InferenceSession):
    _cached = False  # Thousands of test cases would push the models that matter out of the cache.


class Prepared(base.BackendRep):
    def __init__(self, session: InferenceSession) -> None:
        self.session = session

    def run(self, inputs: Any, **kwargs: Any) -> tuple[Any, ...]:
        """Takes a dict, a list in the graph's order, or a lone array. Outputs go by name too."""
        if not isinstance(inputs, Mapping):
            values = inputs if isinstance(inputs, list | tuple) else [inputs]
            names = [value.name for value in self.session.get_inputs()]
            if len(values) > len(names):
                raise InvalidArgument(f"the model takes {len(names)} inputs, not {len(values)}")
            inputs = dict(zip(names, values, strict=False))
        outputs = base.namedtupledict("Outputs", [y.name for y in self.session.get_outputs()])
        return outputs(*self.session.run(None, inputs))


class Backend:
    """ONNX's runner knows only "CPU" and "CUDA", so its CPU cases run on the device given here."""

    def __init__(
        self, device: str = "cpu", strict: bool = False, client: Client | None = None
    ) -> None:
        self._device, self._strict, self._client = device, strict, client

    def supports_device(self, device: str) -> bool:
        return device.partition(":")[0] in ("CPU", "auto", "cpu", "opencl", "vulkan")

    def is_compatible(self, model: onnx.ModelProto, device: str = "CPU", **kwargs: Any) -> bool:
        """Whatever the model, so that a refusal counts as a failure and not as a skip."""
        return self.supports_device(device)

    def prepare(self, model: onnx.ModelProto, device: str = "CPU", **kwargs: Any) -> Prepared:
        """`device` may also be one of tensord's, and `strict` may be given."""
        chosen = self._device if device.partition(":")[0] == "CPU" else device
        return Prepared(_Session(model, chosen, kwargs.get("strict", self._strict), self._client))

    def run_model(
        self, model: onnx.ModelProto, inputs: Any, device: str = "CPU", **kwargs: Any
    ) -> tuple[Any, ...]:
        return self.prepare(model, device, **kwargs).run(inputs)

    def run_node(
        self,
        node: onnx.NodeProto,
        inputs: Sequence[Any],
        device: str = "CPU",
        outputs_info: object = None,
        **kwargs: Any,
    ) -> tuple[Any, ...]:
        """Runs one node on arrays, in `opset_version` or else the newest."""
        names = [name for name in node.input if name]
        if len(inputs) != len(names):
            raise InvalidArgument(f"the node takes {len(names)} inputs, not {len(inputs)}")
        feed = dict(zip(names, map(np.asarray, inputs), strict=True))
        declared = [
            helper.make_tensor_value_info(name, helper.np_dtype_to_tensor_dtype(x.dtype), x.shape)
            for name, x in feed.items()
        ]
        outputs = [helper.make_empty_tensor_value_info(name) for name in node.output if name]
        newest = 1 if node.domain else onnx.defs.onnx_opset_version()
        model = helper.make_model(
            helper.make_graph([node], node.op_type, declared, outputs),
            opset_imports=[helper.make_opsetid(node.domain, kwargs.get("opset_version", newest))],
        )
        return self.run_model(model, feed, device, **kwargs)


_default = Backend()
supports_device = _default.supports_device
is_compatible = _default.is_compatible
prepare = _default.prepare
run_model = _default.run_model
run_node = _default.run_node
