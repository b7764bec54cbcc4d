"""td.grad and its kin. The server differentiates; docs/training.md is the manual."""

from __future__ import annotations

import copy
import functools
import operator
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple, Self, Unpack

import numpy as np

from tensord import _trees
from tensord._array import Array
from tensord._callable import OptionChanges, Options, RemoteCallable, changed_options
from tensord._client import Client, current_client
from tensord.errors import InvalidArgument
from tensord.namespace import gradients
from tensord.namespace.promotion import name_of
from tensord.symbolic.values import is_float


class Wanted(NamedTuple):
    """Which gradients are asked for, and what comes with them."""

    argnums: int | tuple[int, ...]
    with_value: bool
    has_aux: bool

    @classmethod
    def read(cls, argnums: Any, with_value: bool, has_aux: object) -> Wanted:
        try:
            several = isinstance(argnums, tuple | list | range)
            numbers = tuple(map(operator.index, argnums)) if several else operator.index(argnums)
        except TypeError:
            raise InvalidArgument("argnums must be a constant int, or a tuple of them") from None
        return cls(numbers, with_value, bool(has_aux))

    def places(self, count: int) -> list[int]:
        numbers = self.argnums if isinstance(self.argnums, tuple) else (self.argnums,)
        for number in numbers:
            if not -count <= number < count:
                raise InvalidArgument(
                    f"argnums names argument {number}, but {count} are given by position"
                )
        places = [number % count for number in numbers]
        if len(set(places)) < len(places):
            raise InvalidArgument(f"argnums names an argument twice: {self.argnums}")
        return places

    def split(self, result: Any) -> tuple[Any, Any]:
        """A function's result as its value and the rest."""
        if not self.has_aux:
            return result, None
        if not isinstance(result, tuple | list) or len(result) != 2:
            raise InvalidArgument("with has_aux, the function must give a pair: (value, anything)")
        return result[0], result[1]

    def arrange(self, value: Any, aux: Any, slopes: Sequence[Any]) -> Any:
        found = tuple(slopes) if isinstance(self.argnums, tuple) else slopes[0]
        if self.with_value:
            return ((value, aux) if self.has_aux else value), found
        return (found, aux) if self.has_aux else found


def check_inputs(args: Sequence[object], places: Sequence[int]) -> None:
    for place in places:
        for path, leaf in _trees.items(args[place]):
            if not isinstance(leaf, float):
                typed = isinstance(leaf, Array | np.ndarray | np.generic)
                dtype = name_of(leaf.dtype) if typed else f"a Python {type(leaf).__name__}"
                gradients.check_input(dtype, f"argument {place}{_trees.spell(path)}")


class Gradient:
    """Runs a function on the client, while the server follows what is done to its arguments."""

    _options = Options()

    def __init__(self, function: Callable[..., Any], wanted: Wanted) -> None:
        if not callable(function):
            raise InvalidArgument(f"grad takes a function, not a {type(function).__name__}")
        self._function = function
        self._wanted = wanted
        self.__name__: str = getattr(function, "__name__", getattr(function, "name", "function"))

    def options(self, **changes: Unpack[OptionChanges]) -> Self:
        """`device` and `keep` apply to all of the work, and the others to a module's function."""
        changed = copy.copy(self)
        changed._options = changed_options(self._options, changes)
        if isinstance(self._function, RemoteCallable | Gradient):
            changed._function = self._function.options(**changes)
        elif others := sorted(changes.keys() - {"device", "keep"}):
            raise InvalidArgument(f"the option {others[0]} needs a @td.function")
        return changed

    def _client(self, arrays: Sequence[Array]) -> Client:
        owner: Client | None = getattr(self._function, "_client", None)
        return (
            arrays[0].client if arrays else owner if isinstance(owner, Client) else current_client()
        )

    def __call__(self, /, *args: Any, **kwargs: Any) -> Any:
        places = self._wanted.places(len(args))
        check_inputs(args, places)
        arrays = [x for x in _trees.leaves((args, kwargs)) if isinstance(x, Array)]
        client, inputs = self._client(arrays), [args[place] for place in places]
        own = getattr(self._function, "_options", self._options)
        device = self._options.device or getattr(own, "device", None)
        sent = [
            x if isinstance(x, Array) else client.asarray(x, device=device)
            for x in _trees.leaves(inputs)
        ]
        watched = gradients.begin(sent, device=device) if sent else []
        changed = dict(zip(places, _trees.with_leaves(inputs, watched), strict=True))
        token = gradients.differentiating.set(True)
        try:
            result = self._function(*(changed.get(*pair) for pair in enumerate(args)), **kwargs)
            value, aux = self._wanted.split(result)
            value, slopes = gradients.end(watched, value)
        except BaseException:
            for x in watched:  # A traceback would keep them, and with them the tape running.
                x.free()
            raise
        finally:
            gradients.differentiating.reset(token)
        result = self._wanted.arrange(value, aux, _trees.with_leaves(inputs, slopes))
        del watched, changed, value, aux  # What has no Array need not be stored.
        if arrays or self._options.keep or gradients.differentiating.get():
            return result
        return _trees.map_leaves(lambda x: np.asarray(x) if isinstance(x, Array) else x, result)

    def __repr__(self) -> str:
        return f"<tensord gradient of {self.__name__}>"


def _differentiate(function: Callable[..., Any], wanted: Wanted) -> Gradient:
    compiled = getattr(function, "_gradient", None)
    made: Gradient = compiled(wanted) if compiled else Gradient(function, wanted)
    return made


def grad(
    function: Callable[..., Any], argnums: int | Sequence[int] = 0, has_aux: bool = False
) -> Gradient:
    """A function that gives the gradient of one float by the arguments at `argnums`.

    Each may be an array or a float, or those nested in tuples, lists and dicts, and its gradient
    is nested alike. With `has_aux`, `function` gives (value, aux), and this (gradient, aux).
    """
    return _differentiate(function, Wanted.read(argnums, False, has_aux))


def value_and_grad(
    function: Callable[..., Any], argnums: int | Sequence[int] = 0, has_aux: bool = False
) -> Gradient:
    """As `grad`, but gives (what `function` gives, gradient)."""
    return _differentiate(function, Wanted.read(argnums, True, has_aux))


def stop_gradient(x: Any, /) -> Any:
    """A copy that every gradient treats as a constant. Arrays may be nested."""
    return _trees.map_leaves(lambda leaf: gradients.stop(leaf) if _is_array(leaf) else leaf, x)


def _is_array(value: object) -> bool:
    return isinstance(value, Array) and is_float(name_of(value.dtype))


def _cross(tree: Any, enters: bool) -> Any:
    if not any(map(_is_array, _trees.leaves(tree))):
        return tree
    return _trees.map_leaves(
        lambda leaf: gradients.cross_checkpoint(leaf, enters) if _is_array(leaf) else leaf, tree
    )


class Checkpoint:
    """A function whose intermediate results a gradient computes again instead of keeping."""

    def __init__(self, function: Callable[..., Any]) -> None:
        if not callable(function):
            raise InvalidArgument(f"checkpoint takes a function, not a {type(function).__name__}")
        self._function = function
        functools.update_wrapper(self, function, updated=())

    def __call__(self, /, *args: Any, **kwargs: Any) -> Any:
        if not gradients.differentiating.get():
            return self._function(*args, **kwargs)
        return _cross(self._function(*_cross(args, True), **_cross(kwargs, True)), False)


def checkpoint(function: Callable[..., Any], /) -> Checkpoint:
    """The same function, of which a gradient keeps the arguments and recomputes the rest."""
    return Checkpoint(function)
