"""Writes random Python functions that are in the compiler's subset and always end."""

import ast
import random
import re

VARIABLES = {"int": "ijk", "float": "xyz", "bool": "pq", "list": ("us", "vs")}
LITERALS = {
    "int": ["0", "1", "2", "3", "5", "(-1)", "(-7)", "10", "63", "1000003"],
    "float": ["0.0", "0.5", "(-1.5)", "2.0", "3.25", "1e10"],
    "bool": ["True", "False"],
    "list": ["[1, 2, 3]", "[i, j]", "[0] * 4", "[]"],
}
# In a template, each of these letters stands for an expression. N is any number.
HOLES = {"I": "int", "F": "float", "B": "bool", "L": "list"}
EXPRESSIONS = {
    "int": """I + I; I - I; I * I; I + B; I // I; I % I; I // 4; I % 8; I % (-3); -I; ~I; abs(I);
        I & I; I | I; I ^ I; I << (I % 9); I >> I; I ** (I % 4); min(I, I); max(I, I, I); int(F);
        round(F); math.floor(F); len(L); sum(L); L[I]; L[I % 2 - 1]; max(L, default=I); I or I;
        I and I; I if B else I; divmod(I, I)[1]; L.count(I); (I, I, I)[I % 3]; math.gcd(I, I);
        sum(w * I for w in L if B); helper(I, F)[0]""",
    "float": """F + N; N - F; F * N; N / N; F // N; F % N; -F; abs(F); abs(F) ** (F % 3); float(I);
        min(F, F); max(F, F); math.sqrt(abs(F)); math.sin(F); math.log(F); math.exp(F % 9);
        F if B else F; F or F; round(F, 2); math.copysign(F, N); helper(I, F)[1]""",
    "bool": """N < N; N <= N; N == N; N != N; N > N; N >= N; N < N <= N; not N; B and B; B or B;
        B ^ B; I in L; L == L; L < L; bool(L); any(w > I for w in L); (I, F) < (I, F)""",
    "list": """L[I:I]; L[::-1]; L[I::2]; (L + L)[:9]; sorted(L); [w + I for w in L if B];
        list(range(I % 5)); L if B else L; L or L; list(reversed(L));
        [a - b for a, b in zip(L, L)]""",
}
STATEMENTS = """i, j = j, I; x, y, z = y, z, F; i, x = helper(I, F); k += I; j -= B; x *= N; y += N;
    us.append(I); vs[I % 2] = I; us[-1] += I; k = vs.pop(); vs.insert(I, I); us.sort(); us = vs;
    us, vs = vs, us; late = I; late = I; k = late; maybe = I; maybe = None; total += F; total += 1;
    j = I if maybe is None else maybe; assert B or B or B"""
RESULT = "i, j, k, x, y, z, p, q, us, vs, maybe, total"


class Writer:
    variables, literals, holes = VARIABLES, LITERALS, HOLES
    expressions, statements = EXPRESSIONS, STATEMENTS

    def __init__(self, seed):
        self.random = random.Random(seed)
        self.calls_helper = False
        self.loops = 0

    def fill(self, templates, depth):
        choices = [
            t.strip() for t in templates.split(";") if self.calls_helper or "helper" not in t
        ]

        def hole(match):
            letter = self.random.choice("IIFFB") if match[0] == "N" else match[0]
            return self.expression(self.holes[letter], depth)

        return re.sub(rf"\b[N{''.join(self.holes)}]\b", hole, self.random.choice(choices))

    def expression(self, kind, depth):
        if depth > 0 and self.random.random() < 0.6:
            return f"({self.fill(self.expressions[kind], depth - 1)})"
        if self.random.random() < 0.7:
            return self.random.choice(self.variables[kind])
        return f"({self.random.choice(self.literals[kind])})"

    def block(self, depth, in_loop, result, length=None):
        lines = []
        for _ in range(length or self.random.randint(1, 3)):
            lines += self.statement(depth, in_loop, result)
        return [f"    {line}" for line in lines]

    def statement(self, depth, in_loop, result):
        roll = self.random.random()
        if depth == 0 or roll < 0.55:
            if roll < 0.3:
                return [self.fill(self.statements, 1)]
            kind = self.random.choice(list(self.variables))
            return [f"{self.random.choice(self.variables[kind])} = {self.expression(kind, 2)}"]
        if roll < 0.65:
            leave = self.random.choice([f"return {result}", *["break", "continue"] * 2 * in_loop])
            return [f"if {self.fill('B and B; I > I + 2', 1)}:", f"    {leave}"]
        if roll < 0.8:
            lines = [f"if {self.fill('B; B; N; L', 2)}:", *self.block(depth - 1, in_loop, result)]
        elif roll < 0.93:
            heads = """k in range(I % 5); i in range(I % 7, -3, -2); j in L[:4]; j in (I, I);
                i, k in enumerate(L[:3]); i in range(I % 4, I % 9, I % 5 - 2 or 1)"""
            lines = [f"for {self.fill(heads, 1)}:", *self.block(depth - 1, True, result)]
        else:
            self.loops += 1
            count = f"n{self.loops}"
            lines = [f"{count} = 0", f"while {count} < 4 and {self.fill('B; not B', 1)}:"]
            lines += [f"    {count} += 1", *self.block(depth - 1, True, result)]
        if self.random.random() < 0.4:
            lines += ["else:", *self.block(depth - 1, in_loop, result)]
        return lines

    def function(self, head, setup, depth, result, length=None):
        start = [*setup, "maybe, total = None, 0", "if p: late = 4"]
        body = self.block(depth, False, result, length)
        return [f"def {head}:", *(f"    {line}" for line in start), *body, f"    return {result}"]


def program(seed):
    """The text of a module whose `main` takes `arguments`."""
    writer = Writer(seed)
    setup = ["j, k, y, z, p, q, us, vs = 2, -i, 1.5, -x, i != 1, False, [i, 4], [3, 1, i]"]
    lines = ["import math", *writer.function("helper(i, x)", setup, 1, "j, y")]
    writer.calls_helper = True
    setup = ["k, z, q, vs = 3, 0.25, not p, [2, 7, 1]"]
    return "\n".join([*lines, *writer.function("main(i, j, x, y, p, us)", setup, 3, RESULT, 6), ""])


def arguments(seed, count):
    pick = random.Random(seed).choice
    ints = [0, 1, 1, 2, 2, 3, -1, -2, 5, 17, -40, 2**31, 2**62, -(2**63)]
    floats = [0.0, 1.0, -0.75, 2.5, 2.5, 7.125, 100.0, 1e-3, 1e200, float("inf"), float("nan")]
    lists = [[4], [1, -2], [5, 0, 3, 3], [9, 8, 7, 6, 5]]
    return [
        (pick(ints), pick(ints), pick(floats), pick(floats), pick([True, True, False]), pick(lists))
        for _ in range(count)
    ]


def _fit(value):
    if isinstance(value, tuple):
        return tuple(map(_fit, value))
    if isinstance(value, int) and not -(2**63) <= value < 2**63:
        raise OverflowError
    return value


def _sum(items):
    total = 0
    for item in items:
        total = _fit(total + item)
    return total


def _checked_update(node):
    """It evaluates a subscript once, and stores nothing that does not fit."""
    lines, target = [], ast.unparse(node.target)
    if isinstance(node.target, ast.Subscript):
        lines = [f"_key = {ast.unparse(node.target.slice)}"]
        target = f"{ast.unparse(node.target.value)}[_key]"
    value = ast.unparse(ast.BinOp(ast.Name(target), node.op, node.value))
    return ast.parse("\n".join([*lines, f"{target} = _fit({value})"])).body


class _Narrow(ast.NodeTransformer):
    def visit(self, node):
        self.generic_visit(node)
        if isinstance(node, ast.BinOp | ast.UnaryOp | ast.Call):
            return ast.Call(ast.Name("_fit", ast.Load()), [node], [])
        if isinstance(node, ast.AugAssign) and not isinstance(node.op, ast.BitOr):
            return _checked_update(node)
        return node


def with_64_bit_ints(text):
    """The program's `main` for CPython, raising OverflowError where an int outgrows 64 bits."""
    names = {"_fit": _fit, "sum": _sum, "abs": lambda x: _fit(abs(x)), "__name__": "__main__"}
    exec(ast.unparse(_Narrow().visit(ast.parse(text))), names)
    return names["main"]
