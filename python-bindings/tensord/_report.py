"""What a call did, where, and why."""

import json
import os
from collections.abc import Iterable
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, NamedTuple, Self


@dataclass(frozen=True)
class Step:
    """Operations that ran as one on a device. `seconds` is the sum over all its `runs`.

    `bytes` is what one run writes. From `explain`, `source` is the code generated for a GPU.
    """

    device: str
    ops: tuple[str, ...]
    reason: str
    runs: int
    seconds: float
    bytes: int
    source: str | None = field(repr=False)


class Event(NamedTuple):
    """A run of the step with this index, or else a transfer of so many bytes."""

    step: int | None
    start: float
    seconds: float
    bytes: int


@dataclass(frozen=True)
class Report:
    """A call's result and costs. Printing it gives a table of the steps."""

    result: Any = field(repr=False, compare=False)
    units: int
    seconds: float
    planned: int
    compiled: int
    steps: tuple[Step, ...]
    memory: int
    transferred: int
    events: tuple[Event, ...] = field(repr=False)

    @classmethod
    def _from_native(
        cls,
        result: Any,
        units: int,
        seconds: float,
        planned: int,
        compiled: int,
        rows: Iterable[tuple[str, str, str, int, float, int, str | None]],
        memory: int,
        transferred: int,
        runs: Iterable[tuple[int, float, float, int]],
    ) -> Self:
        steps = tuple(Step(row[0], tuple(row[1].split()), *row[2:]) for row in rows)
        events = tuple(Event(None if run[0] < 0 else run[0], *run[1:]) for run in runs)
        return cls(result, units, seconds, planned, compiled, steps, memory, transferred, events)

    def save_trace(self, path: str | os.PathLike[str]) -> None:
        """Writes the events that `explain` recorded, for Chrome's tracing page or Perfetto."""

        def spell(event: Event) -> dict[str, object]:
            name, device, facts = "transfer", "transfer", dict[str, object](bytes=event.bytes)
            if event.step is not None:
                step = self.steps[event.step]
                name, device = " ".join(step.ops), step.device
                facts = {"bytes": step.bytes, "step": event.step, "reason": step.reason}
            times = {"ts": event.start * 1e6, "dur": event.seconds * 1e6}
            return {
                "ph": "X",
                "pid": 1,
                "tid": 1,
                **times,
                "name": name,
                "cat": device,
                "args": facts,
            }

        sources = [step.source or "" for step in self.steps]
        trace = {"traceEvents": list(map(spell, self.events)), "sources": sources}
        Path(path).write_text(json.dumps(trace))

    def __str__(self) -> str:
        lines = [
            f"{self.seconds * 1e3:.3f} ms, {self.units} units, "
            f"{self.memory / 2**20:.2f} MiB of tensors, "
            f"{self.transferred / 2**20:.2f} MiB transferred, "
            f"{self.planned} plans made, {self.compiled} kernels compiled"
        ]
        if self.steps:
            lines.append(f"{'device':<10}{'ms':>9}{'runs':>6}{'MiB':>9}  operations (reason)")
        lines += (
            f"{step.device:<10}{step.seconds * 1e3:9.3f}{step.runs:6}{step.bytes / 2**20:9.2f}  "
            f"{' '.join(step.ops)} ({step.reason})"
            for step in self.steps
        )
        return "\n".join(lines)
