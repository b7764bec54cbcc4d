"""Tidies a function's code: fewer jumps, copies and loads, with the same results and faults."""

from __future__ import annotations

import itertools
from collections import Counter, defaultdict
from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace

from tensord.bytecode.function import Function
from tensord.bytecode.instruction import Code, Instruction, Label, Register, opcodes
from tensord.bytecode.liveness import Block, blocks_of

_OPPOSITE = {"JmpIf": "JmpNot", "JmpEq": "JmpNe", "JmpLt": "JmpGe", "JmpLe": "JmpGt"}
_OPPOSITE |= {"JmpNil": "JmpSome"}
_OPPOSITE |= {second: first for first, second in _OPPOSITE.items()}
_INT_COMPARISONS = {"EqI", "NeI", "LtI", "LeI", "GtI", "GeI"}
_NUMBER_LOADS = {"LoadI", "LoadF", "LoadTrue", "LoadFalse"}
# These neither trap nor do anything but write their result.
_HARMLESS = {
    *_NUMBER_LOADS,
    *_INT_COMPARISONS,
    *("Mov", "LoadK", "LoadUnit", "NewList", "Pack", "GetF", "CvtIF", "CvtBI", "Len", "Not"),
    *("TensorDim", "TensorFull", "TensorCast", "ArrayDim"),
    *("LoadNil", "IsVar", "MakeVariant", "NewMap", "NewSet", "NewDeque"),
}
# The interpreter makes one step of these and the load before them, of either operand or the last.
_TAKE_EITHER = {"AddI", "MulI", "Band", "AddF", "MulF", "DivF"}
_TAKE_LAST = {"SubI", "SubF", "DivI", "ModI", "Shr", *_INT_COMPARISONS}
_STAY = {"TryBegin", "TryEnd", "Switch", "MatchGuard"}  # A loop's test is not copied past these.
_LONGEST_TEST = 12


def optimize(function: Function) -> None:
    """Loops must be entered by falling into their label, and end with their only jump back."""
    code, kernel = function.code, function.precision is not None
    code = _without_dead(_reachable(code))
    code = _coalesce(_hoist_loads(code), function.arguments)
    code = _straighten(code, kernel)
    # A kernel's loops keep one header and one jump back, as the devices' compilers like them.
    function.code = code if kernel else _straighten(_rotate(code), kernel)


def _target(item: Instruction | Label) -> Label | None:
    last = item.operands[-1] if isinstance(item, Instruction) and item.operands else None
    return last if isinstance(last, Label) else None


def _is(item: Instruction | Label, name: str) -> bool:
    return isinstance(item, Instruction) and item.opcode.name == name


def _aimed(jump: Instruction, target: Label, invert: bool = False) -> Instruction:
    opcode = opcodes()[_OPPOSITE[jump.opcode.name]] if invert else jump.opcode
    return replace(jump, opcode=opcode, operands=[*jump.operands[:-1], target])


def _places(code: Code) -> dict[Label, int]:
    return {item: place for place, item in enumerate(code) if isinstance(item, Label)}


def _loops(code: Code) -> list[tuple[int, int]]:
    """Where each starts and ends."""
    places = _places(code)
    jumps = ((places[label], end) for end, item in enumerate(code) if (label := _target(item)))
    return sorted((start, end) for start, end in jumps if start < end)


def _loop_depths(code: Code) -> list[int]:
    changes = [0] * len(code)
    for start, end in _loops(code):
        changes[start] += 1
        changes[end] -= 1
    return list(itertools.accumulate(changes))


def _reachable(code: Code) -> Code:
    """Without the instructions that no path reaches, and the labels that nothing jumps to."""
    places, reached, wanted = _places(code), set[int](), set[Label]()
    pending = [0]
    while pending:
        place = pending.pop()
        while place < len(code) and place not in reached:
            reached.add(place)
            item = code[place]
            if label := _target(item):
                wanted.add(label)
                pending.append(places[label])
            if isinstance(item, Instruction) and item.opcode.ends_block:
                break
            place += 1
    return [
        item
        for place, item in enumerate(code)
        if (item in wanted if isinstance(item, Label) else place in reached)
    ]


def _straighten(code: Code, keep_back_jumps: bool) -> Code:
    while True:
        before = len(code)
        code = _drop_short_jumps(_reachable(_thread(code, keep_back_jumps)))
        if len(code) == before:
            return code


def _thread(code: Code, keep_back_jumps: bool) -> Code:
    """A jump to a jump goes straight to where that one leads."""
    places = _places(code)

    def final(label: Label) -> Label:
        seen = set()
        while label not in seen:
            seen.add(label)
            place = places[label]
            while place + 1 < len(code) and isinstance(code[place], Label):
                place += 1
            onward = _target(code[place]) if _is(code[place], "Jmp") else None
            if onward and not (keep_back_jumps and places[onward] < place):
                label = onward
        return label

    return [
        _aimed(item, final(label))
        if isinstance(item, Instruction) and (label := _target(item))
        else item
        for item in code
    ]


def _drop_short_jumps(code: Code) -> Code:
    """Drops jumps to the next instruction, and turns one over a Jmp into its opposite."""
    kept: Code = []  # backwards

    def leads_to(label: Label, skipped: int) -> bool:
        for place in range(len(kept) - 1 - skipped, -1, -1):
            if kept[place] is label or not isinstance(kept[place], Label):
                return kept[place] is label
        return False

    for item in reversed(code):
        if isinstance(item, Instruction) and (label := _target(item)):
            if leads_to(label, 0) and item.opcode.name not in ("TryBegin", "Case"):
                continue
            onward = _target(kept[-1]) if kept and _is(kept[-1], "Jmp") else None
            if onward and item.opcode.name in _OPPOSITE and leads_to(label, 1):
                kept.pop()
                item = _aimed(item, onward, invert=True)
        kept.append(item)
    return kept[::-1]


def _rotate(code: Code) -> Code:
    """A jump back to a loop's test becomes a copy of the test, which saves a step each round."""
    changes: dict[int, Code] = {}
    after: defaultdict[int, Label] = defaultdict(Label)
    places = _places(code)
    for start, end in _loops(code):
        back, test = code[end], list[Instruction]()
        if not isinstance(back, Instruction) or not _is(back, "Jmp"):
            continue
        for place in range(start + 1, min(end, start + _LONGEST_TEST)):
            item = code[place]
            if isinstance(item, Label):
                if test:
                    break
            elif item.opcode.ends_block or item.opcode.name in _STAY:
                break
            elif (label := _target(item)) is None:
                test.append(item)
            else:
                if start < places[label] < end:
                    changes[end] = [*test, item, _aimed(back, after[place])]
                else:
                    changes[end] = [*test, _aimed(item, after[place], True), _aimed(back, label)]
                break
    rotated: Code = []
    for place, item in enumerate(code):
        rotated += changes.get(place, [item])
        if place in after:
            rotated.append(after[place])
    return rotated


def _hoist_loads(code: Code) -> Code:
    """Loads each constant of a loop before it, unless that is free where it stands."""
    writes = Counter(r for item in code if isinstance(item, Instruction) for r in item.writes)
    moved: dict[int, list[int]] = {}
    done = -1
    for start, end in _loops(code):
        if start > done:
            done = end
            moved[start] = [
                place
                for place in range(start, end)
                if isinstance(load := code[place], Instruction)
                and load.opcode.name in _NUMBER_LOADS
                and writes[load.writes[0]] == 1
                and not _absorbs(code[place + 1], load.writes[0])
            ]
    gone = {place for group in moved.values() for place in group}
    order = (
        each
        for place in range(len(code))
        if place not in gone
        for each in (*moved.get(place, ()), place)
    )
    return [code[place] for place in order]


def _absorbs(reader: Instruction | Label, constant: Register) -> bool:
    if isinstance(reader, Label) or constant not in reader.reads:
        return False
    name = reader.opcode.name
    return name in _TAKE_EITHER or (name in _TAKE_LAST and reader.reads[-1] is constant)


def _walk_back(
    code: Code, block: Block, live: set[Register], kept: set[Register]
) -> Iterator[tuple[int, Instruction]]:
    """Yields the instructions that matter. `live` holds what is needed after each, in turn.

    The block's handler needs `kept`, and may take over at any of them.
    """
    for place in range(min(block.end, len(code) - 1), block.start - 1, -1):
        item = code[place]
        if isinstance(item, Label) or (
            item.opcode.name in _HARMLESS and live.isdisjoint(item.writes)
        ):
            continue
        yield place, item
        live.difference_update(item.writes)
        live.update(item.reads, kept)


def _visit_live(code: Code, visit: Callable[[int, Instruction, set[Register]], None]) -> None:
    """Visits each instruction that matters, with the registers that are needed after it."""
    blocks = blocks_of(code)
    needed: dict[Label, set[Register]] = {label: set() for label in blocks}

    def at_end(block: Block) -> set[Register]:
        return set[Register]().union(*(needed[label] for label in block.successors))

    def kept(block: Block) -> set[Register]:
        return needed[block.handler] if block.handler else set()

    changed = True
    while changed:
        changed = False
        for label, block in reversed(blocks.items()):
            live = at_end(block)
            for _ in _walk_back(code, block, live, kept(block)):
                pass
            changed |= len(live) != len(needed[label])
            needed[label] = live
    for block in blocks.values():
        live = at_end(block)
        for place, item in _walk_back(code, block, live, kept(block)):
            visit(place, item, live)


def _without_dead(code: Code) -> Code:
    kept: set[int] = set()
    _visit_live(code, lambda place, item, live: kept.add(place))
    return [item for place, item in enumerate(code) if isinstance(item, Label) or place in kept]


def _coalesce(code: Code, parameters: Sequence[Register]) -> Code:
    """Makes one register of the two in a Mov, where they never hold different values."""
    moves = {
        place: (item.writes[0], item.reads[0])
        for place, item in enumerate(code)
        if isinstance(item, Instruction) and _is(item, "Mov")
    }
    copied = {register for pair in moves.values() for register in pair}
    clashes: dict[Register, set[Register]] = {register: set() for register in copied}

    def note(place: int, item: Instruction, live: set[Register]) -> None:
        for written in copied.intersection(item.writes):
            for other in (live & copied).union(copied.intersection(item.writes)):
                if other is not written and (place not in moves or other is not item.reads[0]):
                    clashes[written].add(other)
                    clashes[other].add(written)

    _visit_live(code, note)
    names: dict[Register, Register] = {}

    def name(register: Register) -> Register:
        while register in names:
            register = names[register]
        return register

    depth = _loop_depths(code)
    for place in sorted(moves, key=lambda place: -depth[place]):
        gone, kept = map(name, moves[place])
        if gone in parameters:
            gone, kept = kept, gone
        if gone is kept or gone in parameters or kept in clashes[gone]:
            continue
        names[gone] = kept
        for other in clashes.pop(gone):
            clashes[other].discard(gone)
            clashes[other].add(kept)
            clashes[kept].add(other)
    for item in code:
        if isinstance(item, Instruction):
            item.operands = [name(o) if isinstance(o, Register) else o for o in item.operands]
            item.reads, item.writes = list(map(name, item.reads)), list(map(name, item.writes))
    needless = {place for place, (to, source) in moves.items() if name(to) is name(source)}
    return [item for place, item in enumerate(code) if place not in needless]
