"""What the com.microsoft operators share."""

from __future__ import annotations

import functools

from tensord.errors import Unsupported
from tensord.onnx.foreign import foreign
from tensord.symbolic import tensors as t
from tensord.symbolic.values import Tensor

microsoft = functools.partial(foreign, "com.microsoft")


def refuse_inputs(**inputs: Tensor | None) -> None:
    for name, given in inputs.items():
        if given:
            raise Unsupported(f"the input {name} is not supported")


def plus(x: Tensor, term: Tensor | None) -> Tensor:
    return t.add(x, t.cast(term, x.dtype)) if term else x
