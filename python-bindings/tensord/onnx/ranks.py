"""Nodes that need a rank, or a count of axes, that only the data decides: code for each value."""

from __future__ import annotations

from collections.abc import Callable, Sequence

from onnx.shape_inference import InferenceError

from tensord.errors import Unsupported, VerifyError
from tensord.onnx import narrow, values
from tensord.onnx.values import Value
from tensord.symbolic import scalars
from tensord.symbolic.scalars import code
from tensord.symbolic.values import MAX_RANK, Tensor

Inputs = list[Value | None]
Lowering = Callable[[Inputs], Sequence[Value | None]]

# What an operator raises when a node's inputs or attributes make no sense.
DEFECTS = (ValueError, TypeError, LookupError, ArithmeticError, AttributeError, InferenceError)
# Each such input multiplies the node's code by the number of ranks.
_MOST_INPUTS = 2


def for_any(lower: Lowering, inputs: Inputs, spare: int = _MOST_INPUTS) -> Sequence[Value | None]:
    """lower(inputs); if that is refused, then once for each case of an input."""
    mark = code().mark()
    try:
        return lower(inputs)
    except Unsupported as error:
        if not spare or hasattr(error, "place"):  # A node inside this one has had its own chance.
            raise
        code().rewind(mark)
        tensors = [x for x in inputs if isinstance(x, Tensor)]
        unranked = [x for x in tensors if x.shape is None]
        lists = [x for x in tensors if x.shape and x.shape[-1] is None and "int" in x.dtype]
        for x in unranked[:1] or reversed(lists):
            if outputs := _by_cases(lower, inputs, x, spare - 1):
                return outputs
        raise


def _by_cases(lower: Lowering, inputs: Inputs, x: Tensor, spare: int) -> Sequence[Value]:
    """Branches on x's rank, or if that is known on its last size. Nothing if all are refused."""

    def case(number: int) -> Sequence[Value]:
        shape = (None,) * number if x.shape is None else (*x.shape[:-1], number)
        known = narrow.tensor(narrow.type_of(x), shape, code().load(x.operand()))
        outputs = for_any(lower, [known if y is x else y for y in inputs], spare)
        if None in outputs:
            raise Unsupported("an output is left out")
        return [y for y in outputs if y is not None]

    def accepts(number: int) -> bool:
        mark = code().mark()
        try:
            case(number)
        except (Unsupported, VerifyError, *DEFECTS):
            return False
        finally:
            code().rewind(mark)
        return True

    accepted = list(filter(accepts, range(MAX_RANK + 1)))
    if not accepted:
        return []
    what, actual = ("rank", x.ndim()) if x.shape is None else ("a last size of", x.dim(-1))

    def among(first: int, *rest: int) -> Sequence[Value]:
        found = scalars.equal(actual, first)
        if rest:
            return values.alternatives(found, lambda: case(first), lambda: among(*rest))
        scalars.require(found, f"an input must have {what} {' or '.join(map(str, accepted))}")
        return case(first)

    return among(*accepted)
