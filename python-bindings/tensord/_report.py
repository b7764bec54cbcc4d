"""What a call did, where, and why."""

from collections.abc import Iterable
from dataclasses import dataclass, field
from typing import Any, Self


@dataclass(frozen=True)
class Step:
    """Operations that ran as one on a device. `seconds` is the sum over all its `runs`."""

    device: str
    ops: tuple[str, ...]
    reason: str
    runs: int
    seconds: float


@dataclass(frozen=True)
class Report:
    """A call's result and costs. Printing it gives a table of the steps."""

    result: Any = field(repr=False, compare=False)
    units: int
    seconds: float
    planned: int
    compiled: int
    steps: tuple[Step, ...]

    @classmethod
    def _from_native(
        cls,
        result: Any,
        units: int,
        seconds: float,
        planned: int,
        compiled: int,
        rows: Iterable[tuple[str, str, str, int, float]],
    ) -> Self:
        steps = tuple(Step(row[0], tuple(row[1].split()), *row[2:]) for row in rows)
        return cls(result, units, seconds, planned, compiled, steps)

    def __str__(self) -> str:
        lines = [
            f"{self.seconds * 1e3:.3f} ms, {self.units} units, "
            f"{self.planned} plans made, {self.compiled} kernels compiled"
        ]
        if self.steps:
            lines.append(f"{'device':<10}{'ms':>9}{'runs':>6}  operations (reason)")
        lines += (
            f"{step.device:<10}{step.seconds * 1e3:9.3f}{step.runs:6}  "
            f"{' '.join(step.ops)} ({step.reason})"
            for step in self.steps
        )
        return "\n".join(lines)
