"""Neural-network operations, named and called much as in `torch.nn.functional`.

Each is defined once, as those of `tensord.namespace` are, so it works on Arrays and in compiled
functions. A file holds one family and lists it in `__all__`.
"""

# ruff: noqa: F403

from tensord.namespace.products import einsum
from tensord.nn import (
    activations,
    convolution,
    layers,
    losses,
    normalization,
    optimizers,
    pooling,
    transformer,
)
from tensord.nn.activations import *
from tensord.nn.convolution import *
from tensord.nn.layers import *
from tensord.nn.losses import *
from tensord.nn.normalization import *
from tensord.nn.optimizers import *
from tensord.nn.pooling import *
from tensord.nn.transformer import *

__all__ = ["einsum"]
__all__ += activations.__all__
__all__ += convolution.__all__
__all__ += layers.__all__
__all__ += losses.__all__
__all__ += normalization.__all__
__all__ += optimizers.__all__
__all__ += pooling.__all__
__all__ += transformer.__all__
