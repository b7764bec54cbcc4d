"""Finds which registers may hold a tensor or a list that gets written to."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Iterable, Iterator, Mapping, Sequence
from typing import NamedTuple

from tensord.bytecode.function import Function
from tensord.bytecode.instruction import Instruction, Register
from tensord.bytecode.types import Type, quote

_WRITE_TENSOR = {"TensorAssign", "GpuMemcpy", "GpuMemset"}
_STORE_IN_LIST = {"SetE", "ListPush", "MemFill", "MemResize", "MapSet", "Push", "PushFront"}
_WRITE_LIST = {*_STORE_IN_LIST, "ListPop", "MemCopy", "MemSwap", "MemReverse"}
_WRITE_LIST |= {"SimdStoreAligned", "SimdStoreUnaligned", "SimdMaskedStore", "SimdScatter"}
_WRITE_LIST |= {"SetInsert", "SetRemove", "MapRemove", "Pop", "PopFront", "Clear"}
_MUTABLE = ("list", "map", "set", "deque")
_CONTAINERS = (*_MUTABLE, "tensor", "tuple", "iterator")
# What goes into any of these is taken to be able to come out of any other.
_OPAQUE = ("optional", "variant", "generator", "exception", "future", "channel")
_VIEWS = {
    *("TensorReshape", "TensorTranspose", "TensorSlice", "TensorSelect", "TensorBroadcast"),
    *("TensorSqueeze", "TensorUnsqueeze", "TensorWindows", "TensorCast", "TensorBitcast"),
}
_COPY_LIST = {"Clone", "Concat", "ListSlice"}


class Written(NamedTuple):
    """A register counts if it holds such a value itself, or in a list or a tuple."""

    tensors: set[Register]
    lists: set[Register]


def instructions(function: Function) -> Iterator[Instruction]:
    return (item for item in function.code if isinstance(item, Instruction))


def callees(function: Function, functions: Mapping[str, Function]) -> Iterator[Function]:
    """`functions` are by quoted name."""
    for item in instructions(function):
        if (place := item.opcode.operands.find("p")) >= 0:
            yield functions[str(item.operands[place])]


def _sharing(
    item: Instruction, named: Mapping[str, Function]
) -> Iterator[tuple[Register, Register]]:
    """Pairs of which the first may come to hold what the second does, or a part of it."""
    name = item.opcode.name
    if name in ("Call", "Spawn", "GenCreate"):
        callee = named[str(item.operands[1])]
        yield from zip(callee.arguments, item.reads, strict=True)
        for each in instructions(callee):
            if each.opcode.name == "Ret":
                yield item.writes[0], each.reads[0]
    elif name in ("MemCopy", "MemSwap"):
        yield item.reads[0], item.reads[2]
    elif name in _STORE_IN_LIST or name in ("SetVariantData", "GenSend", "ChannelSend"):
        yield item.reads[0], item.reads[-1]
    elif name in _VIEWS or not item.opcode.hosted:
        for written in item.writes:
            if name not in _COPY_LIST or any(map(_is_shared, written.type.items)):
                yield from ((written, read) for read in item.reads)


def _is_shared(held: object) -> bool:
    return getattr(held, "kind", None) in (*_CONTAINERS, *_OPAQUE)


def _may_hold(held: object, kinds: Sequence[str]) -> bool:
    if not isinstance(held, Type):
        return False
    return held.kind in (*kinds, *_OPAQUE) or any(_may_hold(item, kinds) for item in held.items)


def written(functions: Sequence[Function], launched: Iterable[Register]) -> Written:
    """`launched` are the tensors that kernels write."""
    named = {quote(function.name): function for function in functions}
    sources: defaultdict[Register, set[Register]] = defaultdict(set)
    tensors, lists, anywhere = list(launched), list[Register](), Register(Type("variant"))
    for item in (item for function in functions for item in instructions(function)):
        first = item.operands[0] if item.operands else None
        if isinstance(first, Register) and item.opcode.name in _WRITE_TENSOR:
            tensors.append(first)
        elif item.opcode.name in ("FfiCall", "MemSwap"):
            lists += (read for read in item.reads if read.type.kind == "list")
        elif item.opcode.name in _WRITE_LIST:
            lists.append(item.reads[0])
        for register in (*item.reads, *item.writes):
            if register.type.kind in _OPAQUE or item.opcode.name == "Yield":
                sources[register].add(anywhere)
                sources[anywhere].add(register)
        for holder, source in _sharing(item, named):
            if _is_shared(holder.type) and _is_shared(source.type):
                sources[holder].add(source)
                if holder.type == source.type and any(map(_is_shared, holder.type.items)):
                    sources[source].add(holder)  # What is stored through one shows in the other.

    def closure(pending: list[Register], kinds: Sequence[str]) -> set[Register]:
        found: set[Register] = set()
        while pending:
            if (register := pending.pop()) not in found and _may_hold(register.type, kinds):
                found.add(register)
                pending += sources[register]
        return found

    return Written(closure(tensors, ["tensor"]), closure(lists, _MUTABLE))
