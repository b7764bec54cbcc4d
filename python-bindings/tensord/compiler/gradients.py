"""Gradients and optimisers in compiled code, and the gradient of a @td.function as one call."""

from __future__ import annotations

import functools
import inspect
from collections.abc import Callable, Hashable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from types import MethodType
from typing import Any

from tensord import _gradients, _trees
from tensord._callable import Options, RemoteCallable, Started
from tensord._gradients import Checkpoint, Gradient, Wanted
from tensord.bytecode import TENSOR, Register
from tensord.compiler import calls, containers, entry, iteration, tensors
from tensord.compiler.kinds import UNSET, Kind, Local, TensorKind, holds_tensor
from tensord.compiler.remote import Executable, Specialised, Versions
from tensord.compiler.signals import NotConstant, Refusal
from tensord.compiler.translator import Translator
from tensord.compiler.values import Maybe, Value, is_constant, is_list, kind_of, noun, widen
from tensord.errors import InvalidArgument
from tensord.namespace import gradients
from tensord.nn.optimizers import Optimizer
from tensord.symbolic.values import Tensor, is_float

Handler = Callable[[list[Value], dict[str, Value]], Value]


@dataclass(frozen=True, eq=False)
class Derived(Local):
    """What `grad` or, without `wanted`, `checkpoint` makes of a function in compiled code."""

    function: Value
    wanted: Wanted | None

    noun = "function"


@contextmanager
def _apart(t: Translator, *detail: Hashable) -> Iterator[None]:
    """Makes what is compiled inside a site of its own. An entry function has no scope to enter."""
    saved, t.context = t.context, t.site(*detail)
    try:
        yield
    finally:
        t.context = saved


def _items(t: Translator, tree: Mapping[Any, Any]) -> list[tuple[Any, Value]]:
    keys = t.observe(tree, tuple, functools.partial(tuple, tree))
    return [(key, containers.get_item(t, tree, key)) for key in keys]


def _map(t: Translator, change: Callable[[Value], Value], tree: Value, *site: Hashable) -> Value:
    """The tree with each leaf changed, in order. For a list, `change` is compiled in a loop."""
    if isinstance(tree, tuple):
        changed = [_map(t, change, branch, *site, place) for place, branch in enumerate(tree)]
        return getattr(tree, "_make", tuple)(changed)
    if isinstance(tree, containers.Record | Mapping):
        fields = tree.fields.items() if isinstance(tree, containers.Record) else _items(t, tree)
        return containers.Record({k: _map(t, change, v, *site, k) for k, v in fields})
    if is_list(tree):
        result = containers.new_list(t, t.list_kind(*site), [])
        with _apart(t, *site):
            iteration.each(
                t, tree, [], lambda item: containers.append(t, result, _map(t, change, item))
            )
        return result
    if isinstance(tree, Maybe) and holds_tensor(kind_of(tree)):
        raise Refusal("whether this tensor is None must not depend on the path")
    return None if tree is None else change(tree)


def _map_floats(
    t: Translator, definition: Callable[..., Any], tree: Value, *settings: bool
) -> Value:
    def change(leaf: Value) -> Value:
        floats = isinstance(leaf, Tensor) and is_float(leaf.dtype)
        return tensors.call(t, definition, [leaf, *settings], {}) if floats else leaf

    return _map(t, change, tree, definition, *settings) if _holds_tensors(tree) else tree


def _holds_tensors(tree: Value) -> bool:
    if isinstance(tree, tuple):
        return any(map(_holds_tensors, tree))
    return isinstance(tree, containers.Record | Mapping) or holds_tensor(kind_of(tree))


def _as_input(leaf: Value) -> Tensor:
    x = widen(leaf, TensorKind("float64", 0)) if kind_of(leaf) is float else leaf
    gradients.check_input(x.dtype if isinstance(x, Tensor) else noun(x), "an argument")
    assert isinstance(x, Tensor)
    return x


def _rebuild(t: Translator, like: Value, flat: Register, site: str) -> Value:
    """A tree like this one, of the tensors in a list."""
    rest = t.code.compute("ListSlice", flat, -1, -(2**63), -1, result=flat.type)

    def take(leaf: Value) -> Tensor:
        dtype, shape = (leaf.dtype, leaf.shape) if isinstance(leaf, Tensor) else ("float64", ())
        return Tensor(dtype, shape, t.code.compute("ListPop", rest, result=TENSOR))

    return _map(t, take, like, site)


def _differentiate(
    t: Translator, function: Value, wanted: Wanted, args: list[Value], kwargs: dict[str, Value]
) -> Value:
    flat = t.code.new_list(TENSOR)

    def note(leaf: Value) -> Value:
        t.code.emit("ListPush", flat, _as_input(leaf).operand())
        return leaf

    places = wanted.places(len(args))
    # This is also a copy of the lists, which the function may change.
    inputs = _map(t, note, tuple(args[place] for place in places), "inputs")
    watched = t.code.compute("GradBegin", flat)
    changed = dict(zip(places, _rebuild(t, inputs, watched, "watched"), strict=True))
    with _apart(t, Derived):
        result = calls.call(t, function, [changed.get(*pair) for pair in enumerate(args)], kwargs)
    value, aux = wanted.split(result)
    y = tensors.call(t, gradients.output, [value], {})
    slopes = t.code.compute("GradEnd", watched, y.operand())
    return wanted.arrange(y, aux, _rebuild(t, inputs, slopes, "gradients"))


def _recompute(
    t: Translator, function: Value, args: list[Value], kwargs: dict[str, Value]
) -> Value:
    entered = []
    for place, value in enumerate([*args, *kwargs.values()]):
        with _apart(t, place):
            entered.append(_map_floats(t, gradients.cross_checkpoint, value, True))
    named = dict(zip(kwargs, entered[len(args) :], strict=True))
    with _apart(t, Derived):
        result = calls.call(t, function, entered[: len(args)], named)
    return _map_floats(t, gradients.cross_checkpoint, result, False)


def _derive(maker: Callable[..., Any], given: Mapping[str, Value]) -> Derived:
    if maker is _gradients.checkpoint:
        return Derived(given["function"], None)
    if not is_constant((given["argnums"], given["has_aux"])):
        raise NotConstant("argnums and has_aux must be constants, and argnums an int or a tuple")
    with_value = maker is _gradients.value_and_grad
    return Derived(given["function"], Wanted.read(given["argnums"], with_value, given["has_aux"]))


def _step(t: Translator, optimizer: Optimizer, slopes: Value, lr: Value) -> None:
    def read(name: str) -> Value:
        return t.observe(optimizer, name, functools.partial(getattr, optimizer, name, UNSET))

    settings = {name: read(name) for name in optimizer.SETTINGS if name != "lr" or lr is None}
    get, lists = functools.partial(containers.get_item, t), read("_lists")
    rows, found = [], []
    for path, place in zip(optimizer._paths, optimizer._places, strict=True):
        with _apart(t, path):
            rows.append(functools.reduce(get, place, lists))
            found.append(functools.reduce(get, path, slopes))
    args = [tuple(rows), tuple(found), read("_count")]
    tensors.call(t, type(optimizer)._update, args, {"lr": lr, **settings})


def _bind(callee: Any, args: list[Value], kwargs: dict[str, Value]) -> Mapping[str, Value]:
    try:
        bound = inspect.signature(callee).bind(*args, **kwargs)
    except TypeError as error:
        raise Refusal(f"{callee.__name__}(): {error}") from None
    bound.apply_defaults()
    return bound.arguments


def _is_step(callee: Value) -> bool:
    return isinstance(callee, MethodType) and callee.__func__ is Optimizer.step


def is_ours(callee: Value) -> bool:
    makers = _gradients.grad, _gradients.value_and_grad, _gradients.checkpoint
    named = any(callee is each for each in (*makers, _gradients.stop_gradient))
    return named or isinstance(callee, Derived | Gradient | Checkpoint) or _is_step(callee)


def call(t: Translator, callee: Value, args: list[Value], kwargs: dict[str, Value]) -> Value:
    t.refuse_in_kernel("gradients")
    try:
        if isinstance(callee, Derived | Gradient | Checkpoint):
            if isinstance(callee, Gradient | Checkpoint):
                callee = Derived(callee._function, getattr(callee, "_wanted", None))
            if callee.wanted is None:
                return _recompute(t, callee.function, args, kwargs)
            return _differentiate(t, callee.function, callee.wanted, args, kwargs)
        given = _bind(callee, args, kwargs)
        if _is_step(callee):
            _step(t, callee.__self__, given["gradients"], given["lr"])
            return None
        if callee is _gradients.stop_gradient:
            return _map_floats(t, gradients.stop, given["x"])
        return _derive(callee, given)
    except InvalidArgument as error:
        raise Refusal(str(error)) from None


@dataclass(frozen=True)
class _Form:
    """The first item of a tuple that stands for a dict with these keys, or for a named tuple."""

    keys: tuple[Hashable, ...] | None
    named: Any = None


_form: Callable[..., _Form] = functools.lru_cache(maxsize=1024)(_Form)


def _encode(tree: Any) -> Any:
    """Without dicts and named tuples, which the compiler's arguments do not have."""
    if isinstance(tree, dict):
        return _form(tuple(tree)), *map(_encode, tree.values())
    if hasattr(tree, "_make"):
        return _form(None, type(tree)), *map(_encode, tree)
    if not isinstance(tree, tuple | list):
        return tree
    items = [_encode(item) for item in tree]
    return tree if all(a is b for a, b in zip(items, tree, strict=True)) else tuple(items)


def _decode(tree: Any, record: Callable[[dict[Any, Any]], Any]) -> Any:
    if not isinstance(tree, tuple):
        return tree
    items = tuple(_decode(item, record) for item in tree)
    if not items or not isinstance(form := items[0], _Form):
        return items
    if form.keys is None:
        return form.named._make(items[1:])
    return record(dict(zip(form.keys, items[1:], strict=True)))


def _returnable(value: Value) -> Value:
    if isinstance(value, containers.Record):
        return _form(tuple(value.fields)), *map(_returnable, value.fields.values())
    return tuple(map(_returnable, value)) if isinstance(value, tuple) else value


class CompiledGradient(Gradient, Specialised):
    """The gradient of a @td.function, which is compiled with it."""

    _function: Specialised
    options = RemoteCallable.options
    __call__ = RemoteCallable.__call__

    def __init__(self, function: Specialised, wanted: Wanted) -> None:
        super().__init__(function, wanted)
        self._options = function._options
        self._versions = Versions()
        self._receivers: int = len(getattr(function, "_receiver", ()))

    def _gradient(self, wanted: Wanted) -> Gradient:
        return CompiledGradient(self, wanted)

    def _bind(self, args: Sequence[object], kwargs: Mapping[str, object]) -> Sequence[object]:
        return self._function._bind(args, kwargs)[self._receivers :]

    def _parameters(self, count: int) -> Sequence[tuple[str, Kind | None]]:
        return self._function._parameters(count + self._receivers)[self._receivers :]

    def _start(
        self, args: Sequence[object], kwargs: Mapping[str, object], options: Options
    ) -> Started:
        wanted, given = self._wanted, self._bind(args, kwargs)
        places = wanted.places(len(given))
        _gradients.check_inputs(given, places)
        values = [_encode(value) for value in given]
        client, request, convert = self._executable(values).start(values, options)

        def finish(result: Any) -> Any:
            value, aux, slopes = _decode(convert(result) if convert else result, dict)
            inputs = [given[place] for place in places]
            return wanted.arrange(value, aux, _trees.with_leaves(inputs, _trees.leaves(slopes)))

        return client, request, finish

    def _compile(self, names: Sequence[str], kinds: Sequence[Kind]) -> Executable:
        wanted = Wanted(tuple(self._wanted.places(len(kinds))), True, self._wanted.has_aux)

        def body(t: Translator, values: list[Value]) -> Value:
            args = list(_decode(tuple(values), containers.Record))
            result, slopes = call(t, Derived(self._function, wanted), *self._spread(args))
            return _returnable((*wanted.split(result), slopes))

        return entry.compile_entry(self.__name__, names, kinds, body)

    def _spread(self, values: list[Value]) -> tuple[list[Value], dict[str, Value]]:
        """Bound arguments, as a call gives them."""
        function: Any = self._function
        if isinstance(function, CompiledGradient):
            return function._spread(values)
        parameters = list(function._signature.parameters.items())[self._receivers :]
        args: list[Value] = []
        kwargs = {}
        for (name, parameter), value in zip(parameters, values, strict=True):
            kind = parameter.kind
            if kind is inspect.Parameter.KEYWORD_ONLY:
                kwargs[name] = value
            else:
                args += value if kind is inspect.Parameter.VAR_POSITIONAL else [value]
        return args, kwargs
