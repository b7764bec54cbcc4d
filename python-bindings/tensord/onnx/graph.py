"""Walks graphs and function bodies, and hands each node to its operator."""

from __future__ import annotations

import functools
from collections import ChainMap
from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field, replace
from pathlib import Path

import onnx

from tensord.bytecode import Register
from tensord.errors import CompileError, Unsupported, VerifyError
from tensord.onnx import model, narrow, precision, ranks
from tensord.onnx.foreign import foreign_schema
from tensord.onnx.registry import NEWEST_OPSET, OLDEST_OPSET, OPERATORS, TAKE_CODES, Node, Schema
from tensord.onnx.values import Value
from tensord.symbolic.scalars import code
from tensord.symbolic.values import Tensor

Functions = Mapping[tuple[str, str, str], onnx.FunctionProto]
_MAX_DEPTH = 64
# Operators whose results hold elements of the first input, or are sizes. Codes pass through them.
_MOVERS = {"Reshape", "Flatten", "Squeeze", "Unsqueeze", "Transpose", "Expand", "Tile", "Concat"}
_MOVERS |= {"Split", "Slice", "Gather", "GatherElements", "GatherND"}
_INDIFFERENT = {"Shape", "Size", "Identity", "Loop", "Scan"}


@contextmanager
def blame(place: str) -> Iterator[None]:
    """Turns a failure into an error that names the innermost place."""
    try:
        yield
    except (Unsupported, CompileError, *ranks.DEFECTS) as error:
        if hasattr(error, "place"):
            raise
        named = (
            Unsupported(f"{place}: {error}")
            if isinstance(error, Unsupported)
            else VerifyError(f"{place} is invalid: {error}")
        )
        vars(named)["place"] = place
        raise named from error


def _domain(name: str) -> str:
    return "" if name == "ai.onnx" else name


def _full_name(domain: str, name: str) -> str:
    return f"{domain}.{name}" if domain else name


def opsets_of(owner: onnx.ModelProto | onnx.FunctionProto) -> dict[str, int]:
    return {_domain(entry.domain): entry.version for entry in owner.opset_import}


def _subgraphs(node: onnx.NodeProto) -> Iterator[onnx.GraphProto]:
    for attribute in node.attribute:
        if attribute.HasField("g"):
            yield attribute.g
        yield from attribute.graphs


@functools.cache
def _schema(name: str, domain: str, opset: int) -> Schema | None:
    """The operator's definition in this opset, if it can be imported."""
    try:
        schema: Schema = onnx.defs.get_schema(name, opset, domain)
    except (onnx.defs.SchemaError, TypeError):
        return foreign_schema(name, domain)
    if not domain:
        if opset > onnx.defs.onnx_opset_version() or schema.since_version > NEWEST_OPSET:
            return None
        if opset < OLDEST_OPSET:
            oldest = _schema(name, domain, OLDEST_OPSET)
            if oldest is None or oldest.since_version != schema.since_version:
                return None
    if _full_name(domain, name) in OPERATORS:
        return schema
    return schema if schema.has_function or schema.has_context_dependent_function else None


def missing_operators(
    nodes: Iterable[onnx.NodeProto], opsets: Mapping[str, int], functions: Functions
) -> list[str]:
    missing, seen = set(), set()
    pending = [(nodes, opsets)]
    while pending:
        nodes, opsets = pending.pop()
        for node in nodes:
            pending += [(graph.node, opsets) for graph in _subgraphs(node)]
            domain, key = _domain(node.domain), (node.domain, node.op_type, node.overload)
            opset = opsets.get(domain, 0)
            if key in functions:
                if key not in seen:
                    seen.add(key)
                    pending.append((functions[key].node, {**opsets, **opsets_of(functions[key])}))
            elif _schema(node.op_type, domain, opset) is None:
                if domain:
                    missing.add(f"{domain}.{node.op_type}")
                elif node.op_type in OPERATORS:
                    missing.add(f"{node.op_type} (in opset {opset})")
                else:
                    missing.add(node.op_type)
    return sorted(missing)


def _reads(node: onnx.NodeProto) -> Iterator[str]:
    yield from node.input
    for graph in _subgraphs(node):
        own = {value.name for value in (*graph.input, *graph.initializer)}
        own.update(name for inner in graph.node for name in inner.output)
        names = [name for inner in graph.node for name in _reads(inner)]
        yield from {*names, *(value.name for value in graph.output)} - own


def _in_order(nodes: Sequence[onnx.NodeProto]) -> Iterator[onnx.NodeProto]:
    """Each node after those it reads. ONNX asks for that order, but not every tool keeps it."""
    producers = {name: place for place, node in enumerate(nodes) for name in node.output if name}
    entered: set[int] = set()
    stack = [(place, False) for place in reversed(range(len(nodes)))]
    while stack:
        place, ready = stack.pop()
        if ready:
            yield nodes[place]
        elif place not in entered:
            entered.add(place)
            stack.append((place, True))
            earlier = {producers[name] for name in _reads(nodes[place]) if name in producers}
            stack += [(other, False) for other in sorted(earlier - entered, reverse=True)]


def _bind(nodes: Iterable[onnx.NodeProto], given: Mapping[str, onnx.AttributeProto]) -> None:
    """Replaces references to a function's attributes with their values."""
    for node in nodes:
        for graph in _subgraphs(node):
            _bind(graph.node, given)
        for place, attribute in reversed(list(enumerate(node.attribute))):
            if attribute.ref_attr_name in given:
                name = attribute.name
                attribute.CopyFrom(given[attribute.ref_attr_name])
                attribute.name = name
            elif attribute.ref_attr_name:
                del node.attribute[place]


def _lower(name: str, node: Node) -> Sequence[Value | None]:
    function = OPERATORS.get(name)
    meaning = next((x.meaning for x in node.inputs if isinstance(x, narrow.Codes)), None)
    if meaning and function and function not in TAKE_CODES and name not in _MOVERS | _INDIFFERENT:
        raise Unsupported(f"the element type {meaning} is not supported here")

    def lower(inputs: ranks.Inputs) -> Sequence[Value | None]:
        node.inputs = inputs
        result = function(node, *inputs) if function else node.expand()
        return result if isinstance(result, Sequence) else [result]

    given = node.inputs
    outputs = ranks.for_any(lower, given)
    node.inputs = given
    if meaning and name in _MOVERS:
        return [narrow.Codes(meaning, y.shape, y.source) for y in outputs if isinstance(y, Tensor)]
    return outputs


@dataclass
class Scope:
    """The names that a graph or function body can see."""

    opsets: Mapping[str, int]
    functions: Functions
    folder: Path | None
    drawn: Register  # how many random numbers the call has used
    values: ChainMap[str, Value | None] = field(default_factory=ChainMap)
    place: str = ""  # inside one of ONNX's own function bodies, the node it stands for
    depth: int = 0
    makers: dict[str, Node] = field(default_factory=dict)

    def run(self, graph: onnx.GraphProto, arguments: Sequence[Value]) -> list[Value]:
        """Emits a graph, which sees this scope's names too, and returns its outputs."""
        scope = replace(self, values=self.values.new_child(), makers={})
        stored: list[tuple[str, onnx.TensorProto | onnx.SparseTensorProto]]
        stored = [(tensor.name, tensor) for tensor in graph.initializer]
        stored += [(tensor.values.name, tensor) for tensor in graph.sparse_initializer]
        for name, tensor in stored:
            with blame(f"initializer {name}"):
                scope.values[name] = narrow.stored(model.elements(tensor, self.folder))
        names = [value.name for value in free_inputs(graph)]
        if len(names) != len(arguments):
            raise ValueError(f"its graph takes {len(names)} inputs, not {len(arguments)}")
        scope.values.update(zip(names, arguments, strict=True))
        declared = {
            value.name: len(value.type.tensor_type.shape.dim)
            for value in (*graph.input, *graph.value_info, *graph.output)
            if value.type.tensor_type.HasField("shape")
        }
        scope._emit(graph.node, declared)
        return [scope._output(value.name) for value in graph.output]

    def _output(self, name: str) -> Value:
        value = self.values.get(name)
        if value is None:
            raise ValueError(f"nothing produces the output {name!r}")
        return value

    def _emit(self, nodes: Sequence[onnx.NodeProto], declared: Mapping[str, int]) -> None:
        outer = code().line
        for node in _in_order(nodes):
            name = node.name or next(iter(node.output), "")
            place = self.place or f"node {name} ({node.op_type})"
            code().line = 0, place
            with blame(place):
                outputs = self._node(node)
                for index, output in enumerate(node.output):
                    if output and index >= len(outputs):
                        raise Unsupported(f"its output {output!r} is not supported")
            for output, value in zip(node.output, outputs, strict=False):
                if isinstance(value, Tensor) and output in declared:
                    value.declared_rank = declared[output]
                self.values[output] = value
        code().line = outer

    def _node(self, proto: onnx.NodeProto) -> Sequence[Value | None]:
        for name in proto.input:
            if name and name not in self.values:
                raise ValueError(f"nothing produces its input {name!r}")
        inputs = [self.values[name] if name else None for name in proto.input]
        if function := self.functions.get((proto.domain, proto.op_type, proto.overload)):
            return self._call(function, function.attribute_proto, proto, inputs, self.place)
        domain = _domain(proto.domain)
        schema = _schema(proto.op_type, domain, self.opsets.get(domain, 0))
        if schema is None:
            raise Unsupported(f"it needs the operator {proto.op_type}, which is not supported")
        name = _full_name(domain, proto.op_type)
        half = precision.half_type(name, inputs)
        node = Node(proto, schema, list(map(precision.unrounded, inputs)) if half else inputs, self)
        outputs = _lower(name, node)
        if node.unread:
            raise Unsupported(f"the attribute {', '.join(sorted(node.unread))} is not supported")
        self.makers.update(dict.fromkeys(proto.output, node))
        if half:
            return [precision.Rounded(y, half) for y in outputs if isinstance(y, Tensor)]
        return outputs

    def expand(self, node: Node) -> Sequence[Value | None]:
        schema, opset = node.schema, self.opsets[node.schema.domain]

        def fitting(versions: Sequence[int]) -> int:
            return max((version for version in versions if version <= opset), default=min(versions))

        if schema.has_context_dependent_function:
            body = schema.get_context_dependent_function_with_opset_version(
                fitting(schema.context_dependent_function_opset_versions),
                node.proto.SerializeToString(),
                [model.type_of(value).SerializeToString() for value in node.inputs],
            )
        else:
            body = schema.get_function_with_opset_version(fitting(schema.function_opset_versions))
        function = onnx.FunctionProto.FromString(body)
        if not function.node:
            raise Unsupported("ONNX does not define it for these inputs and attributes")
        defaults = [a.default_value for a in schema.attributes.values() if a.default_value.type]
        return self._call(function, defaults, node.proto, node.inputs, (code().line or (0, ""))[1])

    def _call(
        self,
        function: onnx.FunctionProto,
        defaults: Iterable[onnx.AttributeProto],
        caller: onnx.NodeProto,
        inputs: Sequence[Value | None],
        place: str,
    ) -> list[Value | None]:
        if self.depth == _MAX_DEPTH:
            raise ValueError(f"functions call each other more than {_MAX_DEPTH} deep")
        if len(inputs) > len(function.input):
            raise ValueError(f"it cannot take {len(inputs)} inputs")
        body = onnx.FunctionProto()
        body.CopyFrom(function)
        _bind(body.node, {a.name: a for a in (*defaults, *caller.attribute)})
        values: dict[str, Value | None] = dict.fromkeys(body.input)
        values.update(zip(body.input, inputs, strict=False))
        opsets = {**self.opsets, **opsets_of(body)}
        scope = replace(self, opsets=opsets, values=ChainMap(values), place=place, makers={})
        scope.depth += 1
        scope._emit(body.node, {})
        for name, wanted in zip(body.output, caller.output, strict=False):
            if wanted:
                scope._output(name)
        return [scope.values.get(name) for name in body.output]


def free_inputs(graph: onnx.GraphProto) -> list[onnx.ValueInfoProto]:
    """The inputs that no initializer gives a value."""
    stored = {tensor.name for tensor in graph.initializer}
    stored.update(tensor.values.name for tensor in graph.sparse_initializer)
    return [value for value in graph.input if value.name not in stored]
