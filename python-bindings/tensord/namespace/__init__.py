"""The functions of the Python array API standard, and some more of NumPy's.

Each is defined once, over symbolic values. docs/arrays.md says how they reach a server.
"""

# ruff: noqa: F403

from math import e, inf, nan, pi

from tensord.namespace import (
    creation,
    datatypes,
    elementwise,
    indexing,
    manipulation,
    products,
    searching,
    statistics,
)
from tensord.namespace.creation import *
from tensord.namespace.datatypes import *
from tensord.namespace.elementwise import *
from tensord.namespace.indexing import *
from tensord.namespace.manipulation import *
from tensord.namespace.members import member as member
from tensord.namespace.products import *
from tensord.namespace.searching import *
from tensord.namespace.statistics import *

__array_api_version__ = "2024.12"
newaxis = None

__all__ = ["__array_api_version__", "e", "inf", "nan", "newaxis", "pi"]
__all__ += creation.__all__
__all__ += datatypes.__all__
__all__ += elementwise.__all__
__all__ += indexing.__all__
__all__ += manipulation.__all__
__all__ += products.__all__
__all__ += searching.__all__
__all__ += statistics.__all__
