"""ONNX Runtime's OrtValue and IOBinding, over NumPy arrays."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any, Self

import numpy as np
from numpy.typing import DTypeLike, NDArray

from tensord.errors import InvalidArgument, ShapeError, Unsupported

_ELEMENTS = {"float32": "float", "float64": "double"}


class OrtValue:
    """An array in this process, whatever device is asked for. A td.Array stays on the server."""

    def __init__(self, array: NDArray[Any]) -> None:
        self._array = array

    @classmethod
    def ortvalue_from_numpy(
        cls, numpy_obj: NDArray[Any], device_type: str = "cpu", device_id: int = 0
    ) -> Self:
        return cls(np.asarray(numpy_obj))

    @classmethod
    def ortvalue_from_shape_and_type(
        cls,
        shape: Sequence[int],
        element_type: DTypeLike,
        device_type: str = "cpu",
        device_id: int = 0,
    ) -> Self:
        return cls(np.zeros(shape, element_type))

    def numpy(self) -> NDArray[Any]:
        return self._array

    def shape(self) -> list[int]:
        return list(self._array.shape)

    def data_type(self) -> str:
        return f"tensor({_ELEMENTS.get(self._array.dtype.name, self._array.dtype.name)})"

    def device_name(self) -> str:
        return "cpu"

    def is_tensor(self) -> bool:
        return True

    def update_inplace(self, np_arr: NDArray[Any]) -> None:
        if (np_arr.dtype, np_arr.shape) != (self._array.dtype, self._array.shape):
            raise ShapeError(
                f"an OrtValue of {self._array.dtype}{self.shape()} cannot hold "
                f"{np_arr.dtype}{list(np_arr.shape)}"
            )
        self._array[...] = np_arr


def as_ort_value(name: str, result: object) -> OrtValue:
    if result is None or isinstance(result, list):
        raise Unsupported(f"output {name!r} is not a tensor, so only run() can return it")
    return OrtValue(np.asarray(result))


class IOBinding:
    """The feed and the outputs of `run_with_iobinding`. Outputs come in the order of binding."""

    def __init__(self, session: object = None) -> None:
        self._feed: dict[str, object] = {}
        self._targets: dict[str, OrtValue | None] = {}
        self._outputs: list[OrtValue] = []

    def bind_cpu_input(self, name: str, arr_on_cpu: NDArray[Any]) -> None:
        self._feed[name] = arr_on_cpu

    def bind_ortvalue_input(self, name: str, ortvalue: OrtValue) -> None:
        self._feed[name] = ortvalue

    def bind_input(self, name: str, *args: object, **kwargs: object) -> None:
        raise Unsupported(f"input {name!r} cannot be bound to an address: use bind_cpu_input")

    def bind_output(
        self,
        name: str,
        device_type: str = "cpu",
        device_id: int = 0,
        element_type: object = None,
        shape: object = None,
        buffer_ptr: int | None = None,
    ) -> None:
        if buffer_ptr is not None:
            raise Unsupported(
                f"output {name!r} cannot be bound to an address: use bind_ortvalue_output"
            )
        self._targets[name] = None

    def bind_ortvalue_output(self, name: str, ortvalue: OrtValue) -> None:
        self._targets[name] = ortvalue

    def get_outputs(self) -> list[OrtValue]:
        return list(self._outputs)

    def copy_outputs_to_cpu(self) -> list[NDArray[Any]]:
        return [value.numpy().copy() for value in self._outputs]

    def clear_binding_inputs(self) -> None:
        self._feed.clear()

    def clear_binding_outputs(self) -> None:
        self._targets.clear()
        self._outputs = []

    def synchronize_inputs(self) -> None:
        """A run has finished when it returns."""

    synchronize_outputs = synchronize_inputs

    def _wanted(self) -> list[str]:
        if not self._targets:
            raise InvalidArgument("no output is bound")
        return list(self._targets)

    def _deliver(self, values: Sequence[OrtValue]) -> None:
        self._outputs = []
        for target, value in zip(self._targets.values(), values, strict=True):
            if target is not None:
                target.update_inplace(value.numpy())
            self._outputs.append(value if target is None else target)
