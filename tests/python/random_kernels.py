"""Writes seeded random kernels in assembly, whose results do not depend on the order of the items.

An item writes only its own row, shares through barriers and commutative atomics, and computes only
with floats that every device must round alike. Just one item does anything that can trap.
"""

import contextlib
import random

import numpy as np

GROUP, ITEMS, COLUMNS = 12, 36, 5
INTS = [f"i{n}" for n in range(4)]
FLOATS = ["f0", "f1"]
EDGES = [0, 1, -1, 2, 63, 64, 2**31 - 1, 2**31, -(2**31), 2**32, 2**62, 2**63 - 1, -(2**63)]
RISKY = ["AddI", "SubI", "MulI", "DivI", "ModI", "UDivI", "UModI", "PowI", "Shl", "Shr", "Ushr"]
COMPARISONS = ["Eq", "Ne", "Lt", "Le", "Gt", "Ge"]
PARAMETERS = {
    "n": "int",
    "table": "array<int16, 2>",
    "rows": "array<int32, 2>",
    "reals": "array<float32, 1>",
    "counts": "array<int32, 1>",
    "sums": "array<float32, 1>",
}


def module(kernel, *, helpers=""):
    """Adds `main(items, group, ...)`, which launches the kernel `k` and returns its arrays."""
    header = kernel[kernel.index("(") + 1 : kernel.index(")")].replace(">, ", ">; ")
    for number in ("bool", "int", "float"):
        header = header.replace(f": {number}, ", f": {number}; ")
    kinds = dict(part.split(": ") for part in header.split("; "))
    kinds = {name: "tensor" if "array" in kind else kind for name, kind in kinds.items()}
    arrays = [name for name, kind in kinds.items() if kind == "tensor"]
    return f"""{kernel}
{helpers}
.func main(items: list<int>, group: list<int>, {", ".join(map(": ".join, kinds.items()))}) \
-> list<tensor>
.reg arguments: tuple<{", ".join(kinds.values())}>
.reg results: list<tensor>
Pack arguments, {", ".join(kinds)}
GpuLaunch k, items, group, arguments, 0
NewList results, {", ".join(arrays)}
Ret results
.end
"""


class Writer:
    """One function. The registers in INTS stay small, so that safe operations cannot overflow."""

    def __init__(self, rng, helpers, faults=False):
        self.rng, self.helpers, self.faults = rng, helpers, faults
        self.lines = []
        self.registers = dict.fromkeys(INTS, "int") | dict.fromkeys(FLOATS, "float")
        self.labels = 0
        self.loops = []  # the labels to continue and to break, and whether it has barriers
        self.counters = []
        self.uniform = []
        self.may_return = True

    def emit(self, opcode, *operands):
        self.lines.append(f'.line {len(self.lines) + 1} "random.py"')
        self.lines.append(f"{opcode} {', '.join(map(str, operands))}")

    def new(self, kind, opcode, *operands):
        name = f"t{len(self.registers)}"
        self.registers[name] = kind
        self.emit(opcode, name, *operands)
        return name

    def int(self, opcode, *operands):
        return self.new("int", opcode, *operands)

    def constant(self, value):
        return self.int("LoadI", value)

    def label(self):
        self.labels += 1
        return f"l{self.labels}"

    def place(self, label):
        self.lines.append(f"{label}:")

    def atom(self, uniform=False):
        if self.rng.random() < 0.25:
            return self.constant(self.rng.randint(-9, 20))
        return self.rng.choice(self.uniform if uniform else INTS + self.counters + ["id"])

    def index(self, size):
        """Within -size..size - 1."""
        return self.int("ModI", self.atom(), self.constant(self.rng.choice([size, -size])))

    def expression(self, depth=2):
        rng = self.rng
        if not depth:
            return self.atom()
        x = self.expression(depth - 1)
        match rng.randrange(8):
            case 0 | 1:
                opcode = rng.choice(["AddI", "SubI", "MinI", "MaxI", "Band", "Bor", "Bxor"])
                return self.int(opcode, x, self.expression(depth - 1))
            case 2:
                return self.int("MulI", x, rng.choice([x, self.atom()]))
            case 3:
                divisor = self.int("Bor", self.atom(), self.constant(1))
                if rng.random() < 0.5:
                    divisor = self.constant(rng.choice([-5, 2, 3]))
                return self.int(rng.choice(["DivI", "ModI"]), x, divisor)
            case 4:
                return self.int(rng.choice(["NegI", "AbsI", "Bnot", "Inc", "Dec"]), x)
            case 5:
                count = self.int("Band", self.atom(), self.constant(3))
                return self.int(rng.choice(["Shl", "Shr"]), x, count)
            case 6:
                return self.int("ArrayLoad", "table", self.index(7), self.index(COLUMNS))
        return self.int("CvtBI", self.condition())

    def condition(self, depth=1, uniform=False):
        rng = self.rng
        choice = rng.randrange(6) if depth else 0
        if choice == 3 and not uniform:
            return self.new("bool", f"{rng.choice(COMPARISONS)}F", *FLOATS)
        if choice < 4:
            opcode = f"{rng.choice(COMPARISONS)}I"
            return self.new("bool", opcode, self.atom(uniform), self.atom(uniform))
        first = self.condition(depth - 1, uniform)
        if choice == 4:
            return self.new(
                "bool", rng.choice(["And", "Or", "Xor"]), first, self.condition(0, uniform)
            )
        end = self.label()
        self.emit(rng.choice(["JmpIf", "JmpNot"]), first, end)
        self.emit("Mov", first, self.condition(depth - 1, uniform))
        self.place(end)
        return first

    @contextlib.contextmanager
    def when(self, condition):
        end = self.label()
        self.emit("JmpNot", condition, end)
        yield
        self.place(end)

    def assign(self, value=None):
        value = value or self.expression()
        self.emit("ModI", self.rng.choice(INTS), value, self.constant(self.rng.choice([97, -61])))

    def assign_float(self):
        rng = self.rng
        x, y = rng.choice(FLOATS), self.new("float", "CvtIF", self.atom())
        value = self.new("float", rng.choice(["AddF", "SubF", "MulF", "MinF", "MaxF"]), x, y)
        value = self.new("float", "MulF", value, self.new("float", "LoadF", 0.37))
        value = self.new("float", "AddF", value, self.new("float", "LoadF", 0.3))
        value = self.new("float", "MinF", value, self.new("float", "LoadF", 999.0))
        self.emit("MaxF", rng.choice(FLOATS), value, self.new("float", "LoadF", -999.0))

    def swap(self):
        x, y = self.rng.sample(INTS, 2)
        old = self.int("Mov", x)
        self.emit("Mov", x, y)
        self.emit("Mov", y, old)

    def store(self):
        self.emit("ArrayStore", "rows", self.expression(1), "id", self.index(COLUMNS))

    def guarded_load(self):
        """Safe only by the conditions round it."""
        x = self.expression(1)
        with self.when(self.new("bool", "LeI", self.constant(-8), x)):  # noqa: SIM117
            with self.when(self.new("bool", "LtI", self.int("Inc", x), self.constant(7))):
                self.assign(self.int("ArrayLoad", "table", self.int("Inc", x), self.constant(-1)))

    def atomic(self):
        slot = self.rng.randrange(4)
        if slot == 3:
            value = self.new("float", "CvtIF", self.index(4))
            self.new("float", "ArrayAtomicAdd", "sums", value, self.index(2))
        else:
            opcode = f"ArrayAtomic{['Add', 'Max', 'Xor'][slot]}"
            self.int(opcode, "counts", self.atom(), self.constant(slot))

    def call(self):
        if self.helpers:
            name = self.rng.choice(self.helpers)
            self.assign(self.int("Call", name, "id", self.atom(), *list(PARAMETERS)[1:]))

    def risk(self):
        if not self.faults:
            return
        rng = self.rng
        with self.when(self.new("bool", "EqI", "id", self.constant(17))):
            x, y = (self.int("Bxor", self.constant(rng.choice(EDGES)), self.index(2)) for _ in "xy")
            match rng.randrange(6):
                case 0:
                    self.assign(self.int("ArrayLoad", "table", self.atom(), self.index(6)))
                case 1:
                    self.emit("Assert", self.condition(), self.new("str", "LoadK", '"too bad"'))
                case 2:
                    self.assign(self.int("CvtFI", self.new("float", "CvtIF", x)))
                case _:
                    self.assign(self.int(rng.choice(RISKY), x, y))

    def leave(self, uniform):
        """Continues or breaks any enclosing loop, or returns, unless that would skip a barrier."""
        targets = []
        for again, end, synchronized in reversed(self.loops):
            if synchronized and not uniform:
                break
            targets += [again, end]
        else:
            targets += ["done"] * (self.may_return or uniform)
        if targets:
            self.emit("JmpIf", self.condition(uniform=uniform), self.rng.choice(targets))

    def branch(self, depth, uniform):
        otherwise, end = self.label(), self.label()
        self.emit("JmpNot", self.condition(uniform=uniform), otherwise)
        self.block(depth - 1, uniform)
        self.emit("Jmp", end)
        self.place(otherwise)
        self.block(self.rng.randrange(depth), uniform)
        self.place(end)

    def loop(self, depth, uniform):
        rng = self.rng
        top, again, end = self.label(), self.label(), self.label()
        limit = self.int("ModI", self.atom(uniform), self.constant(7))
        counter = self.constant(rng.randint(-2, 1))
        tests_first = rng.random() < 0.6
        self.place(top)
        if tests_first:
            self.emit("JmpGe", counter, limit, end)
        self.loops.append((again, end, uniform))
        self.counters.append(counter)
        self.uniform += [counter] * uniform
        self.block(depth - 1, uniform)
        self.uniform = [name for name in self.uniform if name != counter]
        self.counters.pop()
        self.loops.pop()
        self.place(again)
        self.emit("AddI", counter, counter, self.constant(rng.randint(1, 2)))
        self.emit(*(("Jmp", top) if tests_first else ("JmpLt", counter, limit, top)))
        self.place(end)

    def exchange(self):
        self.emit("ArrayStore", "board", self.rng.choice(INTS), "member")
        self.emit("Barrier")
        self.assign(self.int("ArrayLoad", "board", self.index(GROUP)))
        self.emit("Barrier")

    def block(self, depth, uniform=False):
        """If `uniform`, all of a group's items get here together."""
        rng = self.rng
        simple = [self.assign, self.assign_float, self.swap, self.store, self.guarded_load]
        simple += [self.atomic, self.call, self.risk] + [self.exchange] * 4 * uniform
        for _ in range(rng.randint(2, 3)):
            together = uniform and rng.random() < 0.6
            if depth and rng.random() < 0.6:
                rng.choice([self.branch, self.loop, self.loop])(depth, together)
            else:
                rng.choice(simple)()
            if rng.random() < 0.25:
                self.leave(together)

    def begin(self, seed):
        for name in INTS:
            self.emit(
                "ArrayLoad",
                name,
                "table",
                self.int("ModI", seed, self.constant(7)),
                self.constant(INTS.index(name)),
            )
            self.emit("ModI", name, name, self.constant(97))
        for name in FLOATS:
            self.emit("CvtIF", name, self.atom())

    def text(self, header):
        declarations = [f".reg {name}: {kind}" for name, kind in self.registers.items()]
        return "\n".join([header, *declarations, *self.lines, ".end"])


def signature(parameters):
    return ", ".join(map(": ".join, parameters.items()))


def write_helper(rng, name, helpers):
    writer = Writer(rng, helpers)
    writer.begin("x")
    writer.block(1)
    writer.emit("Ret", "i0")
    writer.place("done")
    writer.emit("Ret", "i1")
    arrays = signature(dict(list(PARAMETERS.items())[1:]))
    return writer.text(f".device float32 {name}(id: int, x: int, {arrays}) -> int")


def write(seed):
    """A module's text and the arguments of its `main`."""
    rng = random.Random(seed)
    helpers = [write_helper(rng, "inner", []), write_helper(rng, "outer", ["inner"])]
    barriers = seed % 2 == 1
    writer = Writer(rng, ["inner", "outer"], faults=seed % 3 == 2)
    writer.registers["id"] = "int"
    writer.emit("GlobalId", "id", 0)
    writer.begin("id")
    if barriers:
        writer.registers |= {"board": "array<int32, 1>", "member": "int"}
        writer.emit("SharedArray", "board", f"[{GROUP}]")
        writer.emit("LocalId", "member", 0)
        writer.uniform = ["n", writer.int("GroupId", 0)]
        writer.may_return = False
        writer.loop(3, True)
        writer.may_return = True
    writer.risk()
    writer.block(2 if barriers else 3)
    writer.risk()
    for column, name in enumerate(INTS[:3]):
        writer.emit("ArrayStore", "rows", name, "id", writer.constant(column))
    writer.place("done")
    total = writer.new("float", "AddF", *FLOATS)
    for name in INTS:
        total = writer.new("float", "AddF", total, writer.new("float", "CvtIF", name))
    writer.emit("ArrayStore", "reals", total, "id")
    writer.emit("RetV")
    kernel = writer.text(f".kernel float32 k({signature(PARAMETERS)})")
    table = np.random.default_rng(seed).integers(-50, 50, (7, COLUMNS), np.int16)
    arguments = [[ITEMS], [GROUP] * barriers, rng.randint(3, 6), table]
    arguments += [np.zeros((ITEMS, COLUMNS), np.int32), np.zeros(ITEMS, np.float32)]
    arguments += [np.zeros(3, np.int32), np.zeros(2, np.float32)]
    return module(kernel, helpers="\n".join(helpers)), arguments
