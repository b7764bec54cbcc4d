"""The operators, by family. Importing a family registers it."""

from tensord.onnx.operators import (  # noqa: F401
    control,
    convolution,
    determinant,
    elementwise,
    features,
    indexing,
    linear,
    normalization,
    packed,
    quantization,
    random,
    recurrent,
    reduction,
    resize,
    sequence,
    shape,
    signal,
    training,
    trees,
    vision,
)
