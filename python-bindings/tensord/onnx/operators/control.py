"""If, Loop and Scan, as jumps."""

from __future__ import annotations

from collections.abc import Callable, Sequence

import onnx

from tensord.bytecode import TENSOR, Label, Register
from tensord.errors import Unsupported
from tensord.onnx import model, narrow, values
from tensord.onnx.registry import Node, operator
from tensord.onnx.values import Maybe, TensorSequence, Value
from tensord.symbolic import scalars
from tensord.symbolic import tensors as t
from tensord.symbolic.scalars import Int, Scalar, code
from tensord.symbolic.values import Tensor, constant, emit

# Given the iteration's number, the state, and the label that ends the loop; gives the next state
# followed by the tensors to collect.
Body = Callable[[Scalar, list[Value], Label], Sequence[Value]]


def _like(value: Value, old: Value) -> Value:
    """A loop may take an optional and give back its content."""
    if isinstance(old, Maybe) and not isinstance(value, Maybe):
        return values.some(value)
    return value


def iterate(
    count: Int, initial: Sequence[Value], body: Body, collected: int
) -> tuple[list[Value], list[TensorSequence]]:
    """Emits a loop, and gives its final state and what it collected.

    What is known of the state must hold in every iteration, so the body is emitted again, with less
    assumed, until it does.
    """
    registers = [code().variable(value.operand()) for value in initial]
    lists = [code().new_list(TENSOR) for _ in range(collected)]
    state, mark = list(map(values.held_in, initial, registers)), code().mark()
    while True:
        with scalars.uncertain(), code().count(scalars.operand(count)) as (counter, done):
            outputs = body(Scalar(counter), state, done)
            if len(outputs) != len(state) + collected:
                raise ValueError(f"its body must have {len(state) + collected} outputs")
            following, items = list(map(_like, outputs, state)), outputs[len(state) :]
            wider = list(map(values.either, state, following, registers))
            for target, item in zip(lists, items, strict=True):
                code().emit("ListPush", target, item.operand())
            # Through copies, since the body may swap two parts of its state.
            copies = [code().variable(value.operand()) for value in following]
            for register, copy in zip(registers, copies, strict=True):
                code().assign(register, copy)
        if list(map(values.description, wider)) == list(map(values.description, state)):
            return state, list(map(_sequence, items, lists))
        state = wider
        code().rewind(mark)


def _sequence(item: Value, source: Register) -> TensorSequence:
    if not isinstance(item, Tensor):
        raise ValueError("only tensors can be collected")
    if isinstance(item, narrow.Codes):
        raise Unsupported(f"collecting tensors of {item.meaning} is not supported")
    return TensorSequence(item.dtype, item.shape, source)


def stacked(items: TensorSequence, axis: int, declared: onnx.TypeProto | None = None) -> Tensor:
    """The items along a new axis. With none, sizes that nothing tells are 0."""
    count = Scalar(code().compute("Len", items.source))
    shape = items.shape

    def some() -> Tensor:
        parts = code().new_list(TENSOR)
        with code().count(count.register) as (place, _):
            part = t.unsqueeze(items.item(Scalar(place)), [axis])
            code().emit("ListPush", parts, part.operand())
        joined = part.shape and tuple(
            None if other == axis % part.rank else size for other, size in enumerate(part.shape)
        )
        return emit("TensorConcat", items.dtype, joined, parts, axis)

    def none() -> Tensor:
        told = shape if shape is not None or not declared else model.declared_shape(declared)
        sizes = [size if isinstance(size, int) else 0 for size in told or ()]
        sizes.insert(axis % (len(sizes) + 1), 0)
        return t.full(items.dtype, sizes, 0)

    return t.branch(count, some, none)


@operator("If")
def if_(node: Node, condition: Tensor) -> Sequence[Value]:
    first, second = node.get("then_branch"), node.get("else_branch")
    return values.alternatives(
        condition.index(), lambda: node.scope.run(first, []), lambda: node.scope.run(second, [])
    )


@operator("Loop")
def loop(
    node: Node, limit: Tensor | None = None, condition: Tensor | None = None, *initial: Value
) -> list[Value]:
    graph = node.get("body")

    def body(number: Scalar, state: list[Value], done: Label) -> Sequence[Value]:
        going = state[0]
        assert isinstance(going, Tensor)
        code().emit("JmpNot", scalars.truth(going.index()), done)
        counter = t.as_tensor(number, "int64")
        if model.declared_shape(graph.input[0].type) == (1,):
            counter = t.reshape(counter, [1])
        return node.scope.run(graph, [counter, *state])

    count = limit.index() if limit else t.END
    collected = len(graph.output) - 1 - len(initial)
    state, lists = iterate(count, [condition or constant(True), *initial], body, collected)
    declared = graph.output[len(state) :]
    finals = list(map(_as_declared, state[1:], graph.output[1:]))
    return finals + [stacked(x, 0, info.type) for x, info in zip(lists, declared, strict=True)]


def _as_declared(value: Value, info: onnx.ValueInfoProto) -> Value:
    plain = info.type.WhichOneof("value") not in (None, "optional_type")
    return value.content() if plain and isinstance(value, Maybe) else value


def _scan(node: Node, inputs: Sequence[Tensor]) -> list[Value]:
    graph, count = node.get("body"), node.get("num_scan_inputs")
    initial, scanned = inputs[:-count], inputs[-count:]
    collected = len(graph.output) - len(initial)
    axes = node.get("scan_input_axes") or [0] * count
    backwards = node.get("scan_input_directions") or node.get("directions") or [0] * count
    length = scanned[0].dim(axes[0])
    for x, axis in zip(scanned, axes, strict=True):
        scalars.require(scalars.equal(x.dim(axis), length), "the scanned inputs differ in length")

    def body(number: Scalar, state: list[Value], _: Label) -> Sequence[Value]:
        items = [
            t.select(x, -1 - number if back else number, axis)
            for x, axis, back in zip(scanned, axes, backwards, strict=True)
        ]
        return node.scope.run(graph, [*state, *items])

    results, lists = iterate(length, initial, body, collected)
    for items, info, axis, back in zip(
        lists,
        graph.output[len(initial) :],
        node.get("scan_output_axes") or [0] * collected,
        node.get("scan_output_directions") or [0] * collected,
        strict=True,
    ):
        y = stacked(items, axis, info.type)
        results.append(t.flip(y, axis) if back else y)
    return results


@operator("Scan")
def scan(node: Node, *inputs: Tensor) -> Sequence[Value]:
    if node.version >= 9:
        return _scan(node, inputs)
    # In opset 8 every input has a batch axis first.
    lengths, states = inputs[0], len(inputs) - 1 - node.get("num_scan_inputs")

    def sample(number: Scalar, *_: object) -> Sequence[Value]:
        items = [t.select(x, number) for x in inputs[1:]]
        if not lengths:
            return _scan(node, items)
        length = t.select(lengths, number).index()
        results = _scan(node, items[:states] + [t.narrow(x, 0, 0, length) for x in items[states:]])
        for place, y in enumerate(results[states:], states):
            assert isinstance(y, Tensor)
            afters = [items[-1].dim(0) - length] + [0] * (y.rank - 1)
            results[place] = t.pad(y, [0] * y.rank + afters)
        return results

    _, lists = iterate(inputs[1].dim(0), [], sample, len(node.get("body").output))
    return [stacked(items, 0) for items in lists]
