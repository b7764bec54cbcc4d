"""The optimisers of ai.onnx.preview.training."""

from __future__ import annotations

from collections.abc import Callable

from tensord.onnx.registry import Node, operator
from tensord.symbolic import scalars
from tensord.symbolic import tensors as t
from tensord.symbolic.scalars import Int, Number
from tensord.symbolic.values import Tensor


def _mix(a: Tensor, a_weight: Number, b: Tensor, b_weight: Number) -> Tensor:
    return t.add(t.multiply(a, a_weight), t.multiply(b, b_weight))


def _adagrad(node: Node, rate: Number, step: Int, x: Tensor, g: Tensor, h: Tensor) -> list[Tensor]:
    h = t.add(h, t.unary("square", g))
    change = t.divide(g, t.add(t.unary("sqrt", h), node.get("epsilon")))
    return [_mix(x, 1, change, -rate / (1 + step * node.get("decay_factor"))), h]


def _momentum(node: Node, rate: Number, step: Int, x: Tensor, g: Tensor, v: Tensor) -> list[Tensor]:
    alpha = node.get("alpha")
    v = _mix(v, alpha, g, scalars.choose(scalars.less(0, step), node.get("beta"), 1.0))
    ahead = node.choice("mode", "standard", "nesterov") == "nesterov"
    return [_mix(x, 1, _mix(g, 1, v, alpha) if ahead else v, -rate), v]


def _adam(
    node: Node, rate: Number, step: Int, x: Tensor, g: Tensor, v: Tensor, h: Tensor
) -> list[Tensor]:
    def power(base: Number, exponent: Number) -> Number:
        operands = (scalars.operand(scalars.real(number)) for number in (base, exponent))
        return scalars.Scalar(scalars.code().compute("PowF", *operands))

    alpha, beta, warm = node.get("alpha"), node.get("beta"), scalars.maximum(step, 1)
    v, h = _mix(v, alpha, g, 1 - alpha), _mix(h, beta, t.unary("square", g), 1 - beta)
    correction = power(1 - power(beta, warm), 0.5) / (1 - power(alpha, warm))
    rate = rate * scalars.choose(scalars.less(0, step), correction, 1.0)
    x = _mix(x, 1, t.divide(v, t.add(t.unary("sqrt", h), node.get("epsilon"))), -rate)
    return [t.multiply(x, 1 - node.get("norm_coefficient_post")), v, h]


# Each with the number of tensors that it takes for one parameter.
_RULES: dict[str, tuple[Callable[..., list[Tensor]], int]] = {
    "Adagrad": (_adagrad, 3),
    "Momentum": (_momentum, 3),
    "Adam": (_adam, 4),
}


@operator(*(f"ai.onnx.preview.training.{name}" for name in _RULES))
def optimize(node: Node, rate: Tensor, step: Tensor, *tensors: Tensor) -> list[Tensor]:
    rule, width = _RULES[node.type]
    count, spare = divmod(len(tensors), width)
    if spare:
        raise ValueError(f"it needs {width} tensors for each parameter")
    settings, results = (rate.floats(1)[0], step.index()), []
    for place in range(count):
        x, gradient, *state = tensors[place::count]
        gradient = _mix(x, node.get("norm_coefficient"), gradient, 1)
        results.append(rule(node, *settings, x, gradient, *state))
    return [y for kind in zip(*results, strict=True) for y in kind]
