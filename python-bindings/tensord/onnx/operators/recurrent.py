"""RNN, GRU and LSTM: one product for all steps' inputs, then a loop over the steps."""

from __future__ import annotations

import functools
from collections.abc import Callable, Sequence
from dataclasses import dataclass

import onnx

from tensord.errors import Unsupported
from tensord.onnx.operators.control import iterate, stacked
from tensord.onnx.operators.elementwise import ACTIVATIONS
from tensord.onnx.registry import Node, operator
from tensord.onnx.values import Value
from tensord.symbolic import tensors as t
from tensord.symbolic.scalars import Int, Scalar
from tensord.symbolic.values import Tensor

Activation = Callable[[Tensor], Tensor]

_DEFAULTS = {"RNN": ["Tanh"], "GRU": ["Sigmoid", "Tanh"], "LSTM": ["Sigmoid", "Tanh", "Tanh"]}
_FUNCTIONS: dict[str, tuple[Callable[..., Tensor], tuple[str, ...]]] = {
    **ACTIVATIONS,
    **{n: (functools.partial(t.unary, n.lower()), ()) for n in ("Relu", "Tanh", "Sigmoid")},
    "Softplus": (functools.partial(t.unary, "softplus"), ()),
    "Affine": (lambda x, a, b: t.add(t.multiply(x, a), b), ("alpha", "beta")),
    "ScaledTanh": (
        lambda x, a, b: t.multiply(t.unary("tanh", t.multiply(x, b)), a),
        ("alpha", "beta"),
    ),
}


def _activations(node: Node, directions: int) -> list[Activation]:
    given = {name: iter(node.get(f"activation_{name}", [])) for name in ("alpha", "beta")}

    def parameter(function: str, name: str) -> float:
        for value in given[name]:
            return float(value)
        if function not in ACTIVATIONS:
            raise ValueError(f"the activation {function} needs activation_{name}")
        return onnx.defs.get_schema(function).attributes[name].default_value.f

    def activation(name: str) -> Activation:
        spelled = next((known for known in _FUNCTIONS if known.lower() == name.lower()), None)
        if spelled is None or not set(_FUNCTIONS[spelled][1]) <= set(given):
            raise Unsupported(f"the activation {name} is not supported")
        function, names = _FUNCTIONS[spelled]
        parameters = [parameter(spelled, attribute) for attribute in names]
        return lambda x: function(x, *parameters)

    return [
        activation(name) for name in node.get("activations") or _DEFAULTS[node.type] * directions
    ]


@dataclass
class _Cell:
    """One direction's step. `inputs` has the step's input product and the biases in it."""

    node: Node
    size: Int
    weights: Tensor  # (size, gates * size)
    bias: Tensor | None  # the recurrent one, where `inputs` cannot include it
    peepholes: Tensor | None
    functions: list[Activation]

    def part(self, x: Tensor, first: int, count: int = 1) -> Tensor:
        return t.narrow(x, -1, first * self.size, (first + count) * self.size)

    def activate(self, function: int, x: Tensor) -> Tensor:
        limit = self.node.get("clip")
        return self.functions[function](x if limit is None else t.clip(x, -limit, limit))

    def rnn(self, inputs: Tensor, h: Tensor) -> list[Tensor]:
        return [self.activate(0, t.add(t.matmul(h, self.weights), inputs))]

    def gru(self, inputs: Tensor, h: Tensor) -> list[Tensor]:
        gates = t.add(t.matmul(h, self.part(self.weights, 0, 2)), self.part(inputs, 0, 2))
        update, reset = (self.activate(0, self.part(gates, gate)) for gate in (0, 1))
        weights = self.part(self.weights, 2)
        if self.node.get("linear_before_reset"):
            recalled = t.matmul(h, weights)
            recalled = t.multiply(t.add(recalled, self.bias) if self.bias else recalled, reset)
        else:
            recalled = t.matmul(t.multiply(reset, h), weights)
        fresh = self.activate(1, t.add(recalled, self.part(inputs, 2)))
        return [t.add(t.multiply(t.subtract(1, update), fresh), t.multiply(update, h))]

    def lstm(self, inputs: Tensor, h: Tensor, c: Tensor) -> list[Tensor]:
        gates = t.add(t.matmul(h, self.weights), inputs)

        def gate(number: int, memory: Tensor) -> Tensor:
            x = self.part(gates, number)
            if self.peepholes:
                x = t.add(x, t.multiply(self.part(self.peepholes, number), memory))
            return self.activate(0, x)

        admit = gate(0, c)
        keep = t.subtract(1, admit) if self.node.get("input_forget") else gate(2, c)
        c = t.add(t.multiply(keep, c), t.multiply(admit, self.activate(1, self.part(gates, 3))))
        return [t.multiply(gate(1, c), self.functions[2](c)), c]


def _run(
    cell: _Cell, inputs: Tensor, initial: list[Tensor], lengths: Tensor | None, backwards: bool
) -> list[Tensor]:
    """Every step's output, then the final state."""
    steps, advance = inputs.dim(0), getattr(cell, cell.node.type.lower())

    def body(number: Scalar, state: list[Value], _: object) -> Sequence[Value]:
        time = steps - 1 - number if backwards else number
        following: list[Tensor] = advance(t.select(inputs, time), *state)
        output = following[0]
        if lengths:
            active = t.unsqueeze(t.greater(lengths, time), [1])
            output = t.where(active, output, 0)
            following = list(map(functools.partial(t.where, active), following, state))
        return [*following, output]

    state, (outputs,) = iterate(steps, initial, body, 1)
    y = stacked(outputs, 0)
    finals = [value for value in state if isinstance(value, Tensor)]
    return [t.flip(y, 0) if backwards else y, *finals]


@operator("RNN", "GRU", "LSTM")
def recurrent(node: Node, x: Tensor, w: Tensor, r: Tensor, *more: Tensor | None) -> list[Tensor]:
    bias, lengths, h, c, peepholes = (*more, *[None] * 5)[:5]
    direction = node.choice("direction", "forward", "reverse", "bidirectional")
    directions, batch_first = 1 + (direction == "bidirectional"), node.choice("layout", 0, 1)
    order = [1, 0, 2] if batch_first else [0, 1, 2]
    x, w, r = t.transpose(x, order), w.with_rank(3), r.with_rank(3)
    size, functions = node.get("hidden_size") or r.dim(2), _activations(node, directions)
    each = len(_DEFAULTS[node.type])
    results = []
    for d in range(directions):
        weights = t.transpose(t.select(r, d), [1, 0])
        peeps = peepholes and t.select(peepholes, d)
        cell = _Cell(node, size, weights, None, peeps, functions[d * each :])
        inputs = t.matmul(x, t.transpose(t.select(w, d), [1, 0]))
        if bias:
            halves = t.reshape(t.select(bias, d), [2, weights.dim(1)])
            recurrent_bias = t.select(halves, 1)
            if node.get("linear_before_reset"):
                cell.bias = cell.part(recurrent_bias, 2)
                recurrent_bias = t.pad(cell.part(recurrent_bias, 0, 2), [0, size])
            inputs = t.add(inputs, t.add(t.select(halves, 0), recurrent_bias))
        initial = [
            t.select(t.transpose(given, order), d)
            if given
            else t.full(x.dtype, [x.dim(1), size], 0)
            for given in ((h, c) if node.type == "LSTM" else (h,))
        ]
        results.append(_run(cell, inputs, initial, lengths, direction == "reverse" or d == 1))
    outputs, *finals = zip(*results, strict=True)
    y = t.stack(outputs, 1)
    y = t.transpose(y, [2, 0, 1, 3]) if batch_first else y
    return [y, *(t.transpose(t.stack(final), order) for final in finals)]
