"""Seeded random numbers, which are the same on every device."""

from tensord.namespace.random import *  # noqa: F403
from tensord.namespace.random import __all__ as __all__
