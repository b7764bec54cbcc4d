"""Dicts, sets, deques, heaps and text in compiled code, against CPython."""

import bisect
import heapq
import itertools
import logging
import unicodedata
from collections import Counter, defaultdict, deque

import numpy as np
import pytest
from agreement import check

import tensord as td

pytestmark = pytest.mark.usefixtures("client")


def test_dicts():
    def basics(words, key):
        d = {"a": 1, **{w: len(w) for w in words}}
        d["b"] = d.get("b", 0) + d.setdefault("c", 7)
        d.update([("z", 1)], y=2)
        del d["a"]
        popped = d.pop("q", None), d.popitem(), key in d, d.get(key)
        return d, popped, list(d.items()), sorted(d.values()), d | {"k": 0}, str(d), d[key]

    def nested(n):
        table = {}
        for i in range(n):
            table.setdefault((i % 2, i % 3), []).append(i / 2)
        return table, table == dict(table), max(table, key=lambda k: len(table[k]), default=None)

    def changed_while_read(d):
        for key in d:
            d[key + 10] = 0.5
        return dict.fromkeys(d, 1), list(reversed(d))

    check(basics, (["xx", "b"], "b"), ([], "none"))
    check(nested, 0, 9)
    check(changed_while_read, {1: 0.5}, {})


def test_counters_and_default_dicts():
    def count(text):
        counts, groups = Counter(text), defaultdict(list)
        pairs = defaultdict(lambda: defaultdict(int))
        for a, b in itertools.pairwise(text):
            groups[a].append(b)
            pairs[a][b] += 1
        counts.update("ab")
        counts.subtract({"c": 1})
        plain = {key: dict(inner) for key, inner in pairs.items()}
        return (
            counts.most_common(3),
            counts["?"],
            counts - Counter("aa"),
            groups,
            plain,
            str(counts),
        )

    check(count, "abracadabra", "")


def test_sets():
    def algebra(xs, ys):
        a, b = set(xs), {y % 5 for y in ys}
        c = a.copy()
        c ^= b
        c.discard(1)
        c |= {7, *ys}
        tests = a <= b, a > b, a == b, a.isdisjoint(ys), 2 in a, None in a
        a.remove(2)
        return a & b, a | b, a - b, c, a.union(ys, [9]), frozenset(b), tests, {1: 2}.keys() & a

    check(algebra, ([1, 2, 3], [2, 8]), ([2], [2]), ([1], [4]))


def test_deques_and_heaps():
    def queues(xs, n):
        q, window = deque(xs), deque(xs, maxlen=2)
        q.appendleft(q.pop())
        q.rotate(n)
        q.extendleft([8, 9])
        q[1] += q.popleft()
        q.remove(q[-1])
        window.append(n)
        return q, window, sum(window), str(window), n in q, list(reversed(q))

    def heaps(xs):
        heap, ordered = [(x, str(x)) for x in xs], []
        heapq.heapify(heap)
        heapq.heappush(heap, (2, "two"))
        for x in xs:
            bisect.insort(ordered, x)
        taken = heapq.heappop(heap), heapq.heappushpop(heap, (4, "")), heapq.nlargest(2, xs)
        return heap, taken, ordered, bisect.bisect_left(ordered, 3), bisect.bisect(ordered, 3)

    check(queues, ([1, 2, 3, 4], 3), ([5, 6], -1), ([], 0))
    check(heaps, [5, 3, 9, 1, 3, 7], [1])


def test_the_clients_dicts():
    vocabulary, seen = {"a": 0, "b": 1}, set()

    @td.function
    def encode(words):
        seen.update(words)
        return [vocabulary.get(word, vocabulary["a"] - 1) for word in words]

    assert encode(["b", "c"]) == [1, -1]
    vocabulary["c"] = 2
    assert encode(["c", "d"]) == [2, -1]
    assert seen == {"b", "c", "d"}

    def weigh(weights: dict[str, float]):
        return {vocabulary[word]: weight for word, weight in weights.items()}

    assert td.current_client().load(td.compile(weigh))["weigh"]({"c": 0.5}) == {2: 0.5}

    def tally(counts, rows):
        for row in rows:
            counts[row["name"]] = counts.get(row["name"], 0) + 1

    def with_settings(weights, settings):
        return [td.sum(w, axis=settings["axis"]) for w in weights.values()]

    check(tally, ({"x": 1}, [{"name": "x"}, {"name": "y"}]), ({}, [{"name": "x"}]))
    (summed,) = td.function(with_settings)({"w": np.ones((2, 3))}, {"axis": 1})
    assert list(summed) == [3, 3]


def test_text():
    def methods(s):
        cases = s.lower(), s.upper(), s.title(), s.swapcase(), s.casefold(), s.capitalize()
        tests = s.isalpha(), s.isdigit(), s.isspace(), s.startswith(("H", " "), 1), "l" in s
        cuts = s.split(), s.rsplit("l", 1), s.splitlines(), s.partition(","), s.strip(" H")
        pads = s.center(20, "*"), s.zfill(9), s.removeprefix("H"), s.replace("l", "LL", 1)
        return cases, tests, cuts, pads, s[::-2], s * 2, repr(s), s.rfind("l"), s[3], s.index("o")

    def accents(s):
        parts = unicodedata.normalize("NFD", s)
        return "".join(c for c in parts if unicodedata.category(c) != "Mn"), [ord(c) for c in s]

    def parse(s):
        return float(s), int(s), int(s, 16)

    def layouts(n, x, s):
        percent = "%5d|%-4s|%06.2f|%x%%" % (n, s, x, n)  # noqa: UP031
        braces = "{1:>{w}} {0!r}".format(s, n, w=6)
        return f"{n:+05d} {x:.3e} {s!r:^9} {n:,} {x:{n % 9}.1%} {[s]}", percent, braces, hex(n)

    check(methods, "Hello, wörld\nß", " ", "12o4")
    check(accents, "Crème brûlée")
    check(parse, " 12 ", "1.5", "x")
    check(layouts, (1234, 0.256, "it's"), (-3, -12.5, ""))


def test_print_and_logging(capsys, caplog):
    logger = logging.getLogger(__name__)

    @td.function
    def talk(n):
        print("n is", n, {n: [1.5]}, sep="|")
        logger.warning("%d left", n)

    talk(3)
    assert capsys.readouterr().out == "n is|3|{3: [1.5]}\n"
    assert [(r.levelname, r.getMessage()) for r in caplog.records] == [("WARNING", "3 left")]


def test_what_containers_refuse():
    def mixed(n):
        return {1: n, 2: "two"}

    def unhashable(n):
        return {[n]}

    for function, message in ((mixed, "values must have one type"), (unhashable, "key cannot")):
        with pytest.raises(td.CompileError, match=f"(?s){message}.*return"):
            td.function(function)(1)
