"""Random programs with dicts, sets, strs, dataclasses, closures, generators, match and try."""

import random_programs
from random_programs import Writer

PREAMBLE = """
import math
from dataclasses import dataclass

@dataclass
class Node:
    value: int
    next: "Node | None" = None

    def total(self):
        return self.value + (self.next.total() if self.next else 0)

@dataclass
class Leaf:
    value: int

    def total(self):
        return -self.value

class Odd(ValueError):
    def __init__(self, number):
        super().__init__(f"odd {number}")
        self.number = number

def halve(n):
    if n % 2:
        raise Odd(n)
    return n // 2

def multiples(items, by):
    for item in items:
        try:
            yield by // item
        except ZeroDivisionError:
            yield from range(by % 3)

def scale(by):
    return lambda v: v * by
"""
MORE = {
    "int": """len(S); len(D); len(T); D[S]; D.get(S, I); d.pop(S, I); d.setdefault(S, I); S.find(S);
        S.count(S); int(S); ord(S[I % 3]); sum(D.values()); min(T, default=I); O.value; O.total();
        C(I); C(I); halve(I); next(G, I); next(G, I); sum(G); bump(I)""",
    "bool": """S in S; S in D; I in T; T <= T; T == T; D == D; S < S; S.isdigit(); S.startswith(S);
        O == O; o is O; isinstance(O, Leaf); bool(D)""",
    "list": """sorted(T); list(G)[:9]; list(D.values()); [len(w) for w in S.split()];
        [C(w) for w in L]; list(map(C, L))""",
}


class ObjectWriter(Writer):
    variables = random_programs.VARIABLES | {
        "str": "st",
        "dict": "de",
        "set": "ab",
        "object": "om",
        "closure": "fh",
        "generator": "g",
    }
    literals = random_programs.LITERALS | {
        "str": ["''", "'a'", "'b'", "'12'", "'é b'"],
        "dict": ["{}", "{'a': 1, 'b': j}"],
        "set": ["set()", "{1, i}"],
        "object": ["Node(1)", "Leaf(j)"],
        "closure": ["abs", "halve", "bump"],
        "generator": ["iter([1, 2])"],
    }
    holes = random_programs.HOLES | {
        "S": "str",
        "D": "dict",
        "T": "set",
        "O": "object",
        "C": "closure",
        "G": "generator",
    }
    expressions = random_programs.EXPRESSIONS | {
        "str": """(S + S)[:20]; S[I:I]; S[::-1]; S.upper(); S.strip(S); S.replace(S, S)[:20];
            str(I); '-'.join(D)[:20]; f'{i:3d}{s!r:.5}{x:.2g}'; S if B else S;
            S or S; S.zfill(I % 5); repr(O)""",
        "dict": """{S: I, S: I}; D | D; dict(D); {w: I for w in S}; D if B else D;
            {w: v + I for w, v in D.items() if B}""",
        "set": "T | T; T & T; T - T; T ^ T; set(L); {I, I}; {w % 3 for w in L}",
        "object": "Node(I); Leaf(I); Node(I, Node(I)); Node(I, Leaf(I)); O if B else O",
        "closure": "scale(I); lambda v: v + k; lambda v, n=I: v - n; C if B else C",
        "generator": """multiples(L[:4], I); (w + j for w in L[:4] if w != k); iter(L[:4]);
            iter(range(I % 4))""",
    }
    expressions |= {
        kind: f"{random_programs.EXPRESSIONS[kind]}; {more}; {more}" for kind, more in MORE.items()
    }
    statements = f"""{random_programs.STATEMENTS}; d[S] = I; e[S] += I; del d[S]; d.update(D);
        a.add(I); b.discard(I); a.remove(I); a |= T; o.value = I; m.value += I;
        s += S[:3]; k = C(I)"""

    def statement(self, depth, in_loop, result):
        roll = self.random.random()
        if depth == 0 or roll < 0.6:
            return super().statement(depth, in_loop, result)

        def part(head, *first):
            lines = [f"    {line}" for line in first] + self.block(depth - 1, in_loop, result)
            return [f"{head}:", *lines]

        if roll < 0.85:
            lines = part("try")
            handlers = [
                ("except Odd as error", "k, s = error.number, str(error)"),
                ("except (KeyError, ZeroDivisionError)",),
                ("except LookupError", "if q: raise"),
                ("except Exception",),
            ]
            chosen = [each for each in handlers if self.random.random() < 0.35]
            lines += [line for each in chosen for line in part(*each)]
            lines += part("else") if chosen and self.random.random() < 0.3 else []
            return lines + (part("finally") if not chosen or self.random.random() < 0.3 else [])
        if roll < 0.9:
            return part(f"for {self.fill('k in G; s in S; t, j in list(D.items())[:3]', 1)}")
        subject, patterns = self.random.choice(
            [
                ("O", ["Node(0 | 1)", "Node(k, None)", "Node(_, Leaf(j))", "Leaf(value=i) if q"]),
                ("L", ["[]", "[k]", "[1, *vs]", "[*_, i, j] if i < j"]),
                ("S, I", ["'a', k", "s, 0", "('' | 'b') as t, _"]),
                ("D", ["{'a': 1}", "{'b': k, **e}"]),
            ]
        )
        cases = [line for each in self.random.sample(patterns, 2) for line in part(f"case {each}")]
        return [f"match {self.fill(subject, 1)}:", *(f"    {line}" for line in cases)]


def program(seed):
    """As random_programs.program. Sets are only ever read in ways that do not show their order."""
    setup = [
        "k, z, q, vs, s, t = 3, 0.25, not p, [2, 7, 1], 'a', 'b a'",
        "d, e, a, b, o, m = {'a': i, 'b': 2}, {'a': 0}, {1, 2}, {j}, Node(4, Node(2)), Leaf(1)",
        "calls = 0",
        "def bump(by):",
        "    nonlocal calls",
        "    calls += 1",
        "    return calls + by",
        "f, h, g = scale(2), bump, multiples(us[:], 12)",
    ]
    result = f"{random_programs.RESULT}, s, t, d, e, a, b, repr(o), repr(m), calls"
    lines = ObjectWriter(seed).function("main(i, j, x, y, p, us)", setup, 2, result, length=4)
    return "\n".join([PREAMBLE, *lines, ""])
