"""Finds where registers are live, to share real registers and to drop unused work."""

from __future__ import annotations

from collections import Counter, defaultdict
from collections.abc import Sequence
from dataclasses import dataclass, field

from tensord.bytecode.instruction import Code, Instruction, Label, Register
from tensord.bytecode.types import Type

# These write a register and do something else too.
_EFFECTS = {
    *("Call", "CallClosure", "CallR", "ListPop", "MapRemove", "Pop", "PopFront"),
    *("CallG", "CallM", "CallV", "CallC"),
    *("IterHasNext", "IterNext", "GenHasNext", "GenNext", "Yield", "FfiCall"),
}
# A reference into their second operand lasts only while that register keeps its object.
_BORROWS = {
    *("Ref", "RefMut", "RefChecked", "RefUnsafe", "RefObj", "RefLocal", "RefInterior"),
    *("RefArrayElement", "RefSlice", "GetVariantDataRef"),
}


@dataclass(eq=False)
class Block:
    start: int
    end: int = 0
    live: set[Register] = field(default_factory=set)  # on entry
    written: set[Register] = field(default_factory=set)
    successors: list[Label] = field(default_factory=list)
    handler: Label | None = None  # where its exceptions go; also among the successors


def blocks_of(code: Code) -> dict[Label, Block]:
    block = Block(0)
    blocks = {Label(): block}
    for position, item in enumerate(code):
        block.end = position
        if isinstance(item, Label):
            follower, falls_through = item, True
        else:
            block.live.update(r for r in item.reads if r not in block.written)
            block.written.update(item.writes)
            targets = [operand for operand in item.operands if isinstance(operand, Label)]
            if not targets and not item.opcode.ends_block and item.opcode.name != "TryEnd":
                continue
            block.successors += targets
            follower, falls_through = Label(), not item.opcode.ends_block
        if falls_through:
            block.successors.append(follower)
        block = blocks[follower] = Block(position + 1, position + 1)
    _find_handlers(code, blocks)
    return blocks


def _find_handlers(code: Code, blocks: dict[Label, Block]) -> None:
    reached: set[Label] = set()
    pending: list[tuple[Label, Label | None]] = [(next(iter(blocks)), None)]
    while pending:
        label, handler = pending.pop()
        if label in reached:
            continue
        reached.add(label)
        block = blocks[label]
        last = code[block.end] if block.end < len(code) else None
        name = last.opcode.name if isinstance(last, Instruction) else ""
        if name == "TryBegin":
            target, body = block.successors
            pending += [(body, target), (target, handler)]
        else:
            onward = blocks[handler].handler if name == "TryEnd" and handler else handler
            pending += [(successor, onward) for successor in block.successors]
        if handler:
            block.handler = handler
            block.successors.append(handler)


def _spans(code: Code, parameters: Sequence[Register]) -> dict[Register, tuple[int, int]]:
    """When each register first and last matters. Instruction i reads at 2i, writes at 2i+1."""
    spans = dict.fromkeys(parameters, (-1, 2 * len(code)))

    def cover(registers: Sequence[Register] | set[Register], moment: int) -> None:
        for register in registers:
            first, last = spans.get(register, (moment, moment))
            spans[register] = min(first, moment), max(last, moment)

    for position, item in enumerate(code):
        if isinstance(item, Instruction):
            cover(item.reads, 2 * position)
            cover(item.writes, 2 * position + 1)
            if item.opcode.name in _BORROWS and isinstance(owner := item.operands[1], Register):
                cover([owner], 0)
                cover([owner], 2 * len(code))

    blocks = blocks_of(code)
    changed = True
    while changed:
        changed = False
        for block in reversed(blocks.values()):
            before = len(block.live)
            for label in block.successors:
                hidden = () if label is block.handler else block.written
                block.live |= blocks[label].live.difference(hidden)
            changed |= len(block.live) != before
    for block in blocks.values():
        cover(block.live, 2 * block.start)
        for label in block.successors:
            cover(blocks[label].live, 2 * block.end + 1)
    return spans


def allocate(code: Code, parameters: Sequence[Register]) -> tuple[dict[Register, int], list[Type]]:
    """Gives each register a number, the parameters first, and each number its type."""
    events = []
    for register, (first, last) in _spans(code, parameters).items():
        events += [(first, False, register), (last, True, register)]
    events.sort(key=lambda event: event[:2])
    numbers: dict[Register, int] = {}
    types: list[Type] = []
    free: defaultdict[Type, list[int]] = defaultdict(list)
    for _, ends, register in events:
        pool = free[register.type]
        if ends:
            if register.type.kind != "array":  # which names one array throughout
                pool.append(numbers[register])
        elif pool:
            numbers[register] = pool.pop()
        else:
            numbers[register] = len(types)
            types.append(register.type)
    return numbers, types


def without_unused(code: Code) -> Code:
    """The code without the instructions whose results nothing reads."""
    readers = Counter(r for item in code if isinstance(item, Instruction) for r in item.reads)
    kept: Code = []
    for item in reversed(code):
        if (
            isinstance(item, Instruction)
            and item.writes
            and item.opcode.name not in _EFFECTS
            and not any(readers[register] for register in item.writes)
        ):
            readers.subtract(item.reads)
        else:
            kept.append(item)
    return kept[::-1]
