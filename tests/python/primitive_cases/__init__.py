"""The one table of cases that every device must pass. NumPy gives the right answers."""

from primitive_cases import elementwise, indexing, networks, pitfalls, reductions
from primitive_cases.program import CASES

__all__ = ["CASES", "elementwise", "indexing", "networks", "pitfalls", "reductions"]
