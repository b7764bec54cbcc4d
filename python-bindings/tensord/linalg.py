"""The linear algebra extension of the array API standard."""

from tensord.namespace.linalg import *  # noqa: F403
from tensord.namespace.linalg import __all__ as __all__
