"""The operators, by family. Importing a family registers it."""

from tensord.onnx.operators import (  # noqa: F401
    control,
    convolution,
    elementwise,
    indexing,
    linear,
    normalization,
    quantization,
    recurrent,
    reduction,
    resize,
    sequence,
    shape,
    vision,
)
