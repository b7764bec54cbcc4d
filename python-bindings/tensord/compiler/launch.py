"""`kernel[items](...)` and `kernel[items, group](...)`, from a client and in compiled functions."""

from __future__ import annotations

import copy
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any, NoReturn, Self, Unpack

from tensord import gpu
from tensord._callable import OptionChanges, Options, changed_options
from tensord.bytecode import INT, TENSOR, Function, Operand, Register, tuple_of
from tensord.compiler import entry, operators
from tensord.compiler.kinds import NUMBERS, Kind, Local
from tensord.compiler.remote import Executable, Specialised, Versions
from tensord.compiler.signals import Refusal
from tensord.compiler.translator import Translator
from tensord.compiler.values import Value, is_list, kind_of, noun, operand
from tensord.errors import InvalidArgument
from tensord.symbolic.values import Tensor


@dataclass(frozen=True)
class Prepared:
    """A kernel that is ready for some arguments."""

    fields: Sequence[Operand]
    written: Sequence[Operand]
    reads_second_axis: bool
    name: str = ""  # of its function in the module, if it has one


class Launchable:
    """A kernel. One that is not bytecode sets `__name__` and defines `_emit_launch`."""

    __name__: str
    _options = Options()
    _reads_second_axis = False

    def __new__(cls, *args: object, **kwargs: object) -> Self:
        kernel = super().__new__(cls)
        kernel._versions = Versions()
        return kernel

    _versions: Versions

    def options(self, **changes: Unpack[OptionChanges]) -> Self:
        """The same kernel with other options, which are those of any call."""
        changed = copy.copy(self)
        changed._options = changed_options(self._options, changes)
        return changed

    def __getitem__(self, grid: Any) -> Launch:
        """`[items]` or `[items, group]`, where each is a size or a tuple of up to three."""
        return Launch(self, grid)

    def __call__(self, *args: object, **kwargs: object) -> NoReturn:
        raise InvalidArgument(how_to_launch(self))

    __iter__ = None  # Or Python would take it for an endless sequence.

    def _emit_launch(
        self, code: Function, items: Operand, group: Operand, arguments: Register, stream: Operand
    ) -> None:
        """`arguments` is a tuple, or unit if there are none."""
        raise NotImplementedError

    def _bind(self, args: Sequence[object], kwargs: Mapping[str, object]) -> Sequence[object]:
        if kwargs:
            raise InvalidArgument(f"{self.__name__}() takes its arguments by position")
        return self._adapt(args)

    def _adapt(self, args: Sequence[object]) -> Sequence[object]:
        """The arguments as arrays and numbers, whether they are the client's or symbolic."""
        return args

    def _parameters(self, count: int) -> Sequence[tuple[str, Kind | None]]:
        return [(f"argument {place + 1} of {self.__name__}()", None) for place in range(count)]

    def _prepare(
        self, t: Translator, args: list[Value], kwargs: dict[str, Value], bound: bool
    ) -> Prepared:
        """`bound` says that the arguments are as `_bind` gives them."""
        if kwargs:
            raise Refusal(f"{self.__name__}() takes its arguments by position")
        args = args if bound else list(self._adapt(args))
        for value in args:
            if not isinstance(value, Tensor) and kind_of(value) not in NUMBERS:
                raise Refusal(f"{self.__name__}() takes arrays and numbers, not a {noun(value)}")
        fields = [t.code.load(operand(value)) for value in args]
        return Prepared(fields, [f for f in fields if f.type == TENSOR], self._reads_second_axis)


def how_to_launch(kernel: Launchable) -> str:
    name = kernel.__name__
    return f"a kernel needs its work-items: {name}[items](...) or {name}[items, group](...)"


@dataclass(frozen=True, eq=False)
class PendingLaunch(Local):
    """`kernel[grid]` in compiled code."""

    kernel: Launchable
    grid: Value
    bound: bool = False

    noun = "launch"


def _sizes(t: Translator, value: Value) -> Operand:
    if is_list(value) and value.kind.item is int:
        return operand(value)
    sizes = value if isinstance(value, tuple) else () if value is None else (value,)
    if len(sizes) > 3:
        raise Refusal(f"a grid has at most 3 axes, not {len(sizes)}")
    known = [operand(operators.integer(t, size)) for size in sizes]
    return t.code.new_list(INT, known) if any(isinstance(k, Register) for k in known) else known  # type: ignore[return-value]


def _read_grid(t: Translator, grid: Value, two_axes: bool) -> tuple[Operand, Operand, Operand]:
    """The items, the group and the stream."""
    parts = list(grid) if type(grid) is tuple else [grid]
    stream = operand(parts.pop()) if parts and kind_of(parts[-1]) is gpu.Stream else 0
    # Python passes kernel[h, w] and kernel[(h, w)] alike, so the kernel has to decide.
    flat = not any(isinstance(part, tuple) or is_list(part) or part is None for part in parts)
    if flat and (len(parts) > 2 or two_axes):
        parts = [tuple(parts)]
    if not 1 <= len(parts) <= 2 or parts[0] is None or parts[0] == ():
        raise Refusal("a launch takes [items] or [items, group], each of 1 to 3 sizes")
    return _sizes(t, parts[0]), _sizes(t, parts[1] if len(parts) > 1 else None), stream


def emit(t: Translator, launch: PendingLaunch, args: list[Value], kwargs: dict[str, Value]) -> None:
    t.refuse_in_kernel("launches")
    prepared = launch.kernel._prepare(t, args, kwargs, launch.bound)
    items, group, stream = _read_grid(t, launch.grid, prepared.reads_second_axis)
    fields = [t.code.load(field) for field in prepared.fields]
    t.program.launched.update(each for each in prepared.written if isinstance(each, Register))
    if fields:
        packed = t.code.compute("Pack", *fields, result=tuple_of(*(f.type for f in fields)))
    else:
        packed = t.code.compute("LoadUnit")
    if prepared.name:
        t.code.emit("GpuLaunch", prepared.name, items, group, packed, stream)
    else:
        launch.kernel._emit_launch(t.code, items, group, packed, stream)


class Launch(Specialised):
    """A kernel with its grid. NumPy arrays that it writes are copied back."""

    def __init__(self, kernel: Launchable, grid: object) -> None:
        self._kernel, self._grid = kernel, grid
        self._options, self._versions = kernel._options, kernel._versions

    def _pending(self) -> PendingLaunch:
        return PendingLaunch(self._kernel, self._grid)

    def _bind(self, args: Sequence[object], kwargs: Mapping[str, object]) -> Sequence[object]:
        return self._grid, *self._kernel._bind(args, kwargs)

    def _parameters(self, count: int) -> Sequence[tuple[str, Kind | None]]:
        grid = f"the grid of {self._kernel.__name__}()", None
        return grid, *self._kernel._parameters(count - 1)

    def _compile(self, names: Sequence[str], kinds: Sequence[Kind]) -> Executable:
        def body(t: Translator, values: list[Value]) -> None:
            try:
                emit(t, PendingLaunch(self._kernel, values[0], bound=True), values[1:], {})
            except Refusal as refusal:  # It has no place in the source, so it is the caller's.
                raise InvalidArgument(f"launching {self._kernel.__name__}(): {refusal}") from None

        return entry.compile_entry(self._kernel.__name__, names, kinds, body)

    def __repr__(self) -> str:
        return f"<tensord launch {self._kernel.__name__}[{self._grid}]>"
