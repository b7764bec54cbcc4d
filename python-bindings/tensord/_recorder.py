"""Records a client's operations on arrays, and sends them as one call when a value is needed."""

from __future__ import annotations

import sys
import threading
from collections import OrderedDict
from collections.abc import Callable, Hashable, Mapping, Sequence
from typing import TYPE_CHECKING, Any, NamedTuple, NoReturn

import numpy as np

from tensord import _dtypes, _native
from tensord._arguments import _Handle, lower_tensor
from tensord._array import Array, Held
from tensord._callable import Options
from tensord.bytecode import TENSOR, Register
from tensord.errors import InternalError
from tensord.namespace.dispatch import substitute
from tensord.symbolic import scalars
from tensord.symbolic.tape import Outline, Tape
from tensord.symbolic.values import Tensor

if TYPE_CHECKING:
    from tensord._client import Client

# A long loop is sent when it is back where the tape began, so that its stretches share a module.
_SEND_IN_LOOP, _SEND_ANYWHERE = 256, 2048
# The most memory that a tape keeps alive for its own sake.
_KEPT_BYTES = 64 << 20
_MODULES = 128


class _Loaded(NamedTuple):
    module: _native.RemoteModule
    literals: list[str]
    variable: list[int]  # the literals that have been seen to change, and so are arguments


def _call_site() -> Hashable:
    frame = sys._getframe()
    while frame.f_back and frame.f_globals.get("__name__", "").startswith("tensord."):
        frame = frame.f_back
    return frame.f_code, frame.f_lasti


class Recorder:
    """One tape serves all of a client's threads, which keeps reads and writes in order.

    It does not refer to its client, which has to close as soon as it is dropped.
    """

    def __init__(self, connection: _native.Connection) -> None:
        self._connection = connection
        self._lock = threading.Lock()
        self._modules: OrderedDict[Hashable, _Loaded] = OrderedDict()
        self._devices = {"cpu": "cpu"}
        self._device = "cpu"
        self._site: Hashable = None
        self._others_read = self._others_write = False
        self._reset()

    def _reset(self) -> None:
        self._tape = Tape()
        self._tensors: dict[Held, Tensor] = {}
        self._wanted: dict[Held, None] = {}  # the results whose Arrays still exist, in order
        self._dropped_bytes = 0

    def resolve(self, device: str) -> str:
        """A device's full id. Raises NotFound if the server has no such device."""
        if device not in self._devices:
            request = _native.upload(self._connection, lower_tensor(np.empty(0)), device)
            self._devices[device] = _native.finish(request, self)[0].device
        return self._devices[device]

    def run(
        self,
        client: Client,
        device: str,
        definition: Callable[..., Any],
        args: Sequence[object],
        kwargs: Mapping[str, object],
    ) -> Any:
        """Records an operation, and gives its result with Arrays for tensors."""
        site = _call_site()
        with self._lock:
            limit = _SEND_IN_LOOP if site == self._site else _SEND_ANYWHERE
            kept = self._dropped_bytes + self._tape.constant_bytes
            if device != self._device or self._tape.mark() >= limit or kept > _KEPT_BYTES:
                self._send()
            start = self._tape.mark()
            if not start:
                self._device, self._site = device, site
            result = self._emit(definition, args, kwargs)
            if self._tape.may_fault and start:
                # It runs alone, so that a fault is raised here and costs no other result.
                self._tape.rewind(start)
                self._send()
                result = self._emit(definition, args, kwargs)
            arrays = substitute(result, Tensor, lambda tensor: self._array(client, tensor))
            if (
                self._tape.may_fault
                or self._others_write
                or (self._others_read and self._tape.writes)
            ):
                self._send()
            return arrays

    def _emit(
        self, definition: Callable[..., Any], args: Sequence[object], kwargs: Mapping[str, object]
    ) -> Any:
        tape = self._tape
        start, writes = tape.mark(), tape.writes
        try:
            with scalars.emitting(tape):
                named = {key: substitute(item, Array, self._tensor) for key, item in kwargs.items()}
                return definition(*substitute(args, Array, self._tensor), **named)
        except BaseException:
            tape.rewind(start)
            tape.may_fault, tape.writes = False, writes
            raise

    def _tensor(self, array: Array) -> Tensor:
        held = array._held
        held.check()
        if held not in self._tensors:
            register = Register(TENSOR)
            self._tape.inputs[register] = held
            if held.stretched:
                self._tape.stretched.add(register)
            self._tensors[held] = Tensor(held.dtype, held.shape, register)
        return self._tensors[held]

    def _array(self, client: Client, tensor: Tensor) -> Array:
        shape = tuple(size or 0 for size in tensor.shape or ())
        self._tape.may_fault |= shape != tensor.shape  # only the server can tell the shape
        held = Held(self._connection, 0, tensor.dtype, shape, self._device)
        held.stretched = tensor.source in self._tape.stretched
        self._tensors[held] = tensor
        self._wanted[held] = None
        return Array(client, held)

    def flush(self) -> None:
        """Returns once everything recorded so far has run."""
        with self._lock:
            self._send()

    def expose(self, others_write: bool) -> None:
        """Notes that other clients can reach some array, so what they could notice is prompt."""
        with self._lock:
            self._others_read = True
            self._others_write |= others_write
            self._send()

    def release(self, held: Held) -> None:
        """Frees an array now, after the recorded operations that read it."""
        with self._lock:
            self._wanted.pop(held, None)
            try:
                if held.handle and held in self._tensors:
                    self._send()
            finally:
                held.free()

    def forget(self, held: Held) -> None:
        """Notes that an Array is gone. A finalizer calls this, at any moment and in any thread."""
        if held not in self._tensors:
            return
        self._wanted.pop(held, None)
        if held.handle:
            self._dropped_bytes += held.nbytes
        if not self._wanted and self._lock.acquire(blocking=False):
            try:
                if not self._wanted and not self._tape.writes:
                    self._reset()
            finally:
                self._lock.release()

    def _send(self) -> None:
        tape, tensors, wanted = self._tape, self._tensors, list(self._wanted.copy())
        if not tape.entries and not tensors:
            return
        self._reset()
        if not wanted and not tape.writes:
            return
        try:
            tape.return_(tape.new_list(TENSOR, [tensors[held].operand() for held in wanted]))
            results = self._call(tape)
        except BaseException as error:
            for held in wanted:
                held.stale = f"the array was never computed: {error or type(error).__name__}"
            raise
        for held, result in zip(wanted, results, strict=True):
            expected = tensors[held]
            shaped = expected.static_size() is None or expected.shape == result.shape
            if expected.dtype != result.dtype or not shaped:
                raise InternalError(
                    f"expected {expected.dtype} {expected.shape}, "
                    f"but the server made {result.dtype} {result.shape}"
                )
            held.shape, held.handle, result.handle = result.shape, result.handle, 0

    def _call(self, tape: Tape) -> list[Held]:
        outline = tape.outline()
        loaded = self._load(tape, outline)
        outline.tensors = [
            _Handle(item.handle) if isinstance(item, Held) else lower_tensor(item)
            for item in outline.tensors
        ]
        lists = outline.arguments(loaded.variable).values()
        options = Options(device=self._device, keep=True)
        request = _native.submit(loaded.module, tape.name, [(None, one) for one in lists], options)
        results: list[Held] = _native.finish(request, self)[0]
        return results

    def _load(self, tape: Tape, outline: Outline) -> _Loaded:
        """Literals start as part of the module, where the server makes the most of them."""
        literals = list(map(repr, outline.literals))  # which tells -0.0 from 0.0, but no NaN apart
        loaded = self._modules.pop(outline.structure, None)
        variable: list[int] = []
        if loaded:
            changed = [i for i, text in enumerate(literals) if text != loaded.literals[i]]
            variable = sorted({*changed, *loaded.variable})
        if not loaded or variable != loaded.variable:
            module, _ = _native.load(self._connection, tape.module(outline, variable).assemble())
            loaded = _Loaded(module, literals, variable)
        self._modules[outline.structure] = loaded
        if len(self._modules) > _MODULES:
            self._modules.popitem(last=False)
        return loaded

    def make_array(self, dtype: int, shape: tuple[int, ...], device: str, handle: int) -> Held:
        return Held(self._connection, handle, _dtypes.NAMES[dtype], shape, device)

    def make_tensor(self, *description: object) -> NoReturn:
        raise InternalError("a recorded result did not stay on the server")
