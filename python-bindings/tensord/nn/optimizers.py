"""Optimisers, which update Arrays in place from their gradients."""

from __future__ import annotations

import functools
import math
import operator
from collections.abc import Callable, Sequence
from typing import Any, ClassVar, TypeAlias

from tensord import _trees
from tensord.errors import InvalidArgument, ShapeError
from tensord.namespace import creation
from tensord.namespace import elementwise as e
from tensord.namespace.dispatch import ArrayLike, operation, package
from tensord.namespace.operands import rank, spell, tensor
from tensord.namespace.promotion import name_of
from tensord.nn._operands import real, require_equal
from tensord.symbolic import tensors as t
from tensord.symbolic.scalars import code
from tensord.symbolic.values import Tensor, is_float

__all__ = ["SGD", "Adam", "AdamW", "Optimizer"]


Row: TypeAlias = tuple[Any, ...]


def _wide(dtype: str) -> str:
    return "float64" if dtype == "float64" else "float32"


def _store(target: Tensor, value: Tensor) -> Tensor:
    code().emit("TensorAssign", target.operand(), value.operand())
    return value


def _slopes(rows: Sequence[Row], given: Sequence[ArrayLike]) -> list[Tensor]:
    """All are checked before anything is written."""
    parameters = [row[0] for row in rows]
    slopes = [tensor(g, _wide(p.dtype)) for p, g in zip(parameters, given, strict=True)]
    for p, g in zip(parameters, slopes, strict=True):
        message = f"step: a gradient of shape {spell(g.shape)} for a parameter of {spell(p.shape)}"
        require_equal(rank(g), rank(p), message)
        for axis in range(p.rank):
            require_equal(g.dim(axis), p.dim(axis), message)
    return slopes


def _check(name: str, value: float, below: float = math.inf) -> float:
    if not 0 <= value < below:
        limit = "" if below == math.inf else f" and less than {below}"
        raise ShapeError(f"{name} must be at least 0{limit}, not {value}")
    return float(value)


class Optimizer:
    """`params` are float Arrays, which may be nested in tuples, lists and dicts.

    The attributes named in SETTINGS may be changed between steps.
    """

    SETTINGS: ClassVar[tuple[str, ...]]
    # Takes a row for each parameter (it and its moments), the gradients, `_count` and the settings.
    _update: ClassVar[Callable[..., None]]

    def __init__(self, params: Any, lr: float, moments: int) -> None:
        found = list(_trees.items(params))
        for path, leaf in found:
            if not isinstance(leaf, package.Array) or not is_float(name_of(leaf.dtype)):
                raise InvalidArgument(
                    f"params{_trees.spell(path)} is updated in place, so it must be a td.Array "
                    "of floats; make one with td.asarray"
                )
        if not found:
            raise InvalidArgument("there are no parameters to optimise")
        self.params = params
        self.lr = _check("lr", lr)
        self._paths = tuple(path for path, _ in found)
        self._count: Any = None
        self._rows = [
            (p, *(creation.zeros_like(p, dtype=_wide(name_of(p.dtype))) for _ in range(moments)))
            for _, p in found
        ]
        # Compiled code takes the rows of one type as one list, since its parameters are limited.
        self._lists: dict[tuple[str, int], list[Row]] = {}
        self._places = []
        for row in self._rows:
            alike = self._lists.setdefault(key := (name_of(row[0].dtype), row[0].ndim), [])
            self._places.append((key, len(alike)))
            alike.append(row)

    def step(self, gradients: Any, lr: float | None = None) -> None:
        """`gradients` are nested as the parameters are. `lr` is for this step alone."""
        found = []
        for path in self._paths:
            try:
                found.append(functools.reduce(operator.getitem, path, gradients))
            except (LookupError, TypeError):
                raise InvalidArgument(f"step: there is no gradient{_trees.spell(path)}") from None
        settings = {name: getattr(self, name) for name in self.SETTINGS}
        settings["lr"] = self.lr if lr is None else lr
        type(self)._update(self._rows, found, self._count, **settings)


@operation
def _descend(
    rows: Sequence[Row],
    gradients: Sequence[ArrayLike],
    count: None,
    *,
    lr: float,
    momentum: float,
    weight_decay: float,
    nesterov: bool,
) -> None:
    if momentum and len(rows[0]) == 1:
        raise InvalidArgument("an SGD that is made without momentum cannot be given it later")
    for (p, *moments), g in zip(rows, _slopes(rows, gradients), strict=True):
        if weight_decay:
            g = e.add(g, e.multiply(p, weight_decay))
        if moments:
            v = _store(moments[0], e.add(e.multiply(moments[0], momentum), g))
            g = e.add(g, e.multiply(v, momentum)) if nesterov else v
        _store(p, e.subtract(p, e.multiply(g, real(lr))))


class SGD(Optimizer):
    """Gradient descent, as `torch.optim.SGD`."""

    SETTINGS = ("lr", "momentum", "weight_decay", "nesterov")
    _update = _descend

    def __init__(
        self,
        params: Any,
        lr: float = 1e-3,
        momentum: float = 0.0,
        *,
        weight_decay: float = 0.0,
        nesterov: bool = False,
    ) -> None:
        super().__init__(params, lr, 1 if momentum else 0)
        self.momentum = _check("momentum", momentum)
        self.weight_decay = _check("weight_decay", weight_decay)
        self.nesterov = bool(nesterov)


def _warmth(steps: Tensor, decay: float, dtype: str) -> ArrayLike:
    """1 - decay ** steps: how much of a moving average that began at zero has built up."""
    rate = math.log(decay) if decay else -math.inf
    return e.negative(e.expm1(e.multiply(t.cast(steps, dtype), rate)))


def _moved(average: Tensor, decay: float, toward: Tensor) -> Tensor:
    return _store(average, e.add(e.multiply(average, decay), e.multiply(toward, 1 - decay)))


@operation
def _adapt(
    rows: Sequence[Row],
    gradients: Sequence[ArrayLike],
    count: Tensor,
    *,
    lr: float,
    betas: tuple[float, float],
    eps: float,
    weight_decay: float,
    decoupled_weight_decay: bool,
) -> None:
    slopes, rate = _slopes(rows, gradients), real(lr)
    steps = _store(count, e.add(count, 1))
    factors = {
        dtype: (
            e.divide(rate, _warmth(steps, betas[0], dtype)),
            e.divide(1, _warmth(steps, betas[1], dtype)),
        )
        for dtype in sorted({g.dtype for g in slopes})
    }
    for (p, mean, square), g in zip(rows, slopes, strict=True):
        start = t.cast(p, g.dtype)
        if weight_decay and decoupled_weight_decay:
            start = e.multiply(start, 1 - rate * weight_decay)
        elif weight_decay:
            g = e.add(g, e.multiply(start, weight_decay))
        length, correction = factors[g.dtype]
        direction = e.multiply(_moved(mean, betas[0], g), length)
        spread = e.sqrt(e.multiply(_moved(square, betas[1], e.square(g)), correction))
        _store(p, e.subtract(start, e.divide(direction, e.add(spread, eps))))


class Adam(Optimizer):
    """As `torch.optim.Adam`."""

    SETTINGS = ("lr", "betas", "eps", "weight_decay", "decoupled_weight_decay")
    _update = _adapt

    def __init__(
        self,
        params: Any,
        lr: float = 1e-3,
        betas: tuple[float, float] = (0.9, 0.999),
        eps: float = 1e-8,
        weight_decay: float = 0.0,
        *,
        decoupled_weight_decay: bool = False,
    ) -> None:
        super().__init__(params, lr, 2)
        self.betas = _check("betas[0]", betas[0], 1), _check("betas[1]", betas[1], 1)
        self.eps = _check("eps", eps)
        self.weight_decay = _check("weight_decay", weight_decay)
        self.decoupled_weight_decay = bool(decoupled_weight_decay)
        first = self._rows[0][0]
        self._count = first.client.asarray(0, dtype="int32", device=first.device)


class AdamW(Adam):
    """Adam whose weight decay shrinks the parameters directly."""

    def __init__(
        self,
        params: Any,
        lr: float = 1e-3,
        betas: tuple[float, float] = (0.9, 0.999),
        eps: float = 1e-8,
        weight_decay: float = 1e-2,
    ) -> None:
        super().__init__(params, lr, betas, eps, weight_decay, decoupled_weight_decay=True)
