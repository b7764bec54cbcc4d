"""Carries what the wire has no form for, with code at the two ends of the entry function.

A dict, set or deque travels as a tuple of lists. An object that is returned travels as a number,
and its fields in a table beside the result, so that sharing and cycles survive.
"""

from __future__ import annotations

import dataclasses
from collections.abc import Callable, Sequence
from typing import Any

from tensord.bytecode import BOOL, INT, Function, Register, Type, list_of, tuple_of
from tensord.compiler import arguments
from tensord.compiler.kinds import (
    UNSET,
    Family,
    Kind,
    Layout,
    ListKind,
    MaybeKind,
    Shared,
    TupleKind,
    is_nullable,
    machine_type,
    parts,
    slot_type,
    spell,
)
from tensord.compiler.signals import Refusal, Restart

_NUMBER = "its number"  # the field that is 0 until the object has been met


def _item(kind: ListKind) -> Kind:
    return kind.item or int


def _is_plain(kind: Kind) -> bool:
    return not isinstance(kind, Shared | Family) and all(map(_is_plain, parts(kind)))


def _wire_type(kind: Kind) -> Type:
    if _is_plain(kind):
        return machine_type(kind)
    if isinstance(kind, Family):
        return INT
    if isinstance(kind, ListKind):
        return list_of(_wire_type(kind.item))
    return tuple_of(*[BOOL] * isinstance(kind, MaybeKind), *map(_wire_type, parts(kind)))


def _fields(layout: Layout) -> dict[str, Kind]:
    return {
        name: slot.item for name, slot in layout.fields.items() if name != _NUMBER and slot.item
    }


def _layouts(kind: Kind, found: list[Layout]) -> list[Layout]:
    """All that a value of this kind can reach."""
    if isinstance(kind, Shared) and kind.form in ("generator", "exception", "future", "channel"):
        raise Refusal(f"a {spell(kind)} cannot be returned to the client")
    for layout in kind.layouts if isinstance(kind, Family) else ():
        if not layout.constant and not isinstance(layout.origin, type):
            raise Refusal("a function cannot be returned to the client")
        if layout not in found:
            found.append(layout)
            for field in _fields(layout).values():
                _layouts(field, found)
    for part in parts(kind):
        _layouts(part, found)
    return found


def prepare(result: Kind) -> None:
    """Gives the objects that may be returned a field for their numbers."""
    unnumbered = [
        each for each in _layouts(result, []) if not each.constant and _NUMBER not in each.fields
    ]
    for layout in unnumbered:
        layout.add(_NUMBER).admit(int)
    if unnumbered:
        raise Restart


def _element(code: Function, items: Register, place: Register) -> Register:
    return code.compute("GetE", items, place, result=items.type.items[0])


def _field(code: Function, whole: Register, place: int) -> Register:
    return code.compute("GetF", whole, place, result=whole.type.items[place])


def _convert(
    code: Function,
    value: Register,
    kind: Kind,
    wanted: Type,
    convert: Callable[[Register, Kind], Register],
) -> Register:
    """A list, a tuple or a boxed Maybe, with its parts converted."""
    if isinstance(kind, ListKind):
        result = code.compute("NewList", result=wanted)
        with code.count(code.compute("Len", value)) as (place, _):
            code.emit("ListPush", result, convert(_element(code, value, place), kind.item))
        return result
    kinds = kind.items if isinstance(kind, TupleKind) else (bool, kind.item)
    fields = [convert(_field(code, value, place), each) for place, each in enumerate(kinds)]
    return code.compute("Pack", *fields, result=wanted)


def gather(
    code: Function,
    columns: Sequence[Register],
    kind: Shared,
    convert: Callable[[Register, Kind], Register],
) -> Register:
    """The dict, set or deque with these lists' items."""
    result = code.compute(f"New{kind.form.capitalize()}", result=machine_type(kind))
    if all(slot.item for slot in kind.slots):
        with code.count(code.compute("Len", columns[0])) as (place, _):
            pairs = zip(columns, kind.slots, strict=True)
            entry = [convert(_element(code, column, place), slot.item) for column, slot in pairs]
            code.emit(
                {"map": "MapSet", "set": "SetInsert", "deque": "Push"}[kind.form], result, *entry
            )
    return result


def receive_arguments(code: Function, kinds: Sequence[Kind]) -> None:
    """Gives the parameters the wire's types, and opens the function by converting them."""

    def receive(value: Register, kind: Kind) -> Register:
        if _is_plain(kind):
            return value
        if isinstance(kind, Shared):
            return gather(
                code, [_field(code, value, n) for n in range(len(kind.slots))], kind, receive
            )
        return _convert(code, value, kind, machine_type(kind), receive)

    body, code.code = code.code, []
    parameters, registers = list(code.parameters), list(code.arguments)
    for place, kind in enumerate(kinds):
        if not _is_plain(kind):
            parameters[place] = dataclasses.replace(parameters[place], type=_wire_type(kind))
            registers[place] = Register(_wire_type(kind))
            code.assign(code.arguments[place], receive(registers[place], kind))
    code.parameters, code.arguments = tuple(parameters), tuple(registers)
    code.code += body


class Sender:
    """Emits the conversion of results. An object's number is its row and its layout's place."""

    def __init__(self, code: Function) -> None:
        self._code = code
        self._met: dict[Layout, Register] = {}  # the objects of each layout, in the order of rows

    def send(self, value: Register, kind: Kind) -> Register:
        code = self._code
        if _is_plain(kind):
            return value
        if isinstance(kind, Family):
            return self._number(value, kind)
        if is_nullable(kind):
            parts_sent = code.compute("IsVar", value, 1), self._number(value, kind.item)
            return code.compute("Pack", *parts_sent, result=_wire_type(kind))
        if not isinstance(kind, Shared):
            return _convert(code, value, kind, _wire_type(kind), self.send)
        columns = []
        for name, slot in zip(("IterNew", "IterValues"), kind.slots, strict=False):
            columns.append(code.compute("NewList", result=_wire_type(slot)))
            if slot.item:
                items = code.compute(name, value, result=Type("iterator", (slot_type(slot),)))
                with code.count(code.compute("Len", value)):
                    item = code.compute("IterNext", items, result=slot_type(slot))
                    code.emit("ListPush", columns[-1], self.send(item, slot.item))
        return code.compute("Pack", *columns, result=_wire_type(kind))

    def _number(self, value: Register, family: Family) -> Register:
        code = self._code
        number = code.variable(0)
        with code.if_(code.compute("IsVar", value, 1)):
            held = code.compute("GetVariantData", value, 1, 0, result=family.variant)
            for layout in family.layouts:
                met, offset = self._met[layout], list(self._met).index(layout)
                with code.if_(code.compute("IsVar", held, layout.tag)):
                    if layout.constant:
                        code.assign(number, len(self._met) + offset)
                        continue
                    where = layout.tag, layout.place(_NUMBER)
                    code.emit("GetVariantData", number, held, *where)
                    with code.if_(code.compute("EqI", number, 0)):
                        code.emit("ListPush", met, held)
                        row = code.compute("MulI", code.compute("Len", met), len(self._met))
                        code.emit("AddI", number, row, offset)
                        code.emit("SetVariantData", held, *where, number)
        return number

    def send_result(self, value: Register, kind: Kind) -> Register:
        """With a table for each layout, if it holds objects."""
        code, layouts = self._code, _layouts(kind, [])
        self._met = {each: code.new_list(each.family.variant) for each in layouts}
        sent = self.send(value, kind)
        if not layouts:
            return sent
        rows = [tuple_of(BOOL, *map(_wire_type, _fields(each).values())) for each in layouts]
        tables = [code.new_list(row) for row in rows]
        with code.loop() as (_, done):
            busy = code.variable(False)
            for layout, row, table in zip(layouts, rows, tables, strict=True):
                place = code.compute("Len", table)
                with code.if_(code.compute("LtI", place, code.compute("Len", self._met[layout]))):
                    held = _element(code, self._met[layout], place)
                    fields = [
                        self.send(
                            code.compute(
                                "GetVariantData",
                                held,
                                layout.tag,
                                layout.place(name),
                                result=machine_type(item),
                            ),
                            item,
                        )
                        for name, item in _fields(layout).items()
                    ]
                    code.assign(busy, True)
                    code.emit("ListPush", table, code.compute("Pack", busy, *fields, result=row))
            code.emit("JmpNot", busy, done)
        everything = [sent, *tables]
        return code.compute(
            "Pack", *everything, result=tuple_of(*(each.type for each in everything))
        )


class _Objects:
    """Rebuilds those of one result."""

    def __init__(self, layouts: Sequence[Layout], tables: Sequence[Sequence[Any]]) -> None:
        self._layouts, self._tables = layouts, tables
        self._made: dict[int, Any] = {}
        self._empty: list[int] = []
        self._decoders = [
            {name: arguments.decoder(kind, self.find) for name, kind in _fields(layout).items()}
            for layout in layouts
        ]

    def _fields(self, number: int) -> dict[str, Any]:
        row, place = divmod(number, len(self._layouts))
        pairs = zip(self._decoders[place].items(), self._tables[place][row - 1][1:], strict=True)
        return {name: decode(value) if decode else value for (name, decode), value in pairs}

    def _fill(self, number: int) -> None:
        for name, value in self._fields(number).items():
            if value is not UNSET:
                object.__setattr__(self._made[number], name, value)

    def find(self, number: int) -> Any:
        layout = self._layouts[number % len(self._layouts)]
        if layout.constant:
            return layout.origin
        if number not in self._made:
            if issubclass(cls := layout.origin, tuple):
                self._made[number] = cls._make(self._fields(number).values())
            else:
                self._made[number] = object.__new__(cls)
                if cls.__hash__ in (None, object.__hash__):
                    self._empty.append(number)
                else:  # It may be about to be a key.
                    self._fill(number)
        return self._made[number]

    def decode(self, result: Any, kind: Kind) -> Any:
        # From the last row up, so that a long chain of immutable objects needs no recursion.
        for row in range(max(map(len, self._tables)), 0, -1):
            for place, table in enumerate(self._tables):
                if row <= len(table):
                    self.find(row * len(self._tables) + place)
        while self._empty:
            self._fill(self._empty.pop())
        decode = arguments.decoder(kind, self.find)
        return decode(result) if decode else result


def result_decoder(kind: Kind) -> Callable[[Any], Any] | None:
    if layouts := _layouts(kind, []):
        return lambda sent: _Objects(layouts, sent[1:]).decode(sent[0], kind)
    return arguments.decoder(kind)
