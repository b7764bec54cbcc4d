"""Classes, match, closures, generators and exceptions in compiled code, against CPython."""

import dataclasses
import enum
import functools
import itertools
import operator
import pickle
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np
import pytest
from agreement import check

import tensord as td

pytestmark = pytest.mark.usefixtures("client")


@dataclass
class Tree:
    key: int
    left: "Tree | None" = None
    right: "Tree | None" = None

    def insert(self, key):
        if key < self.key:
            self.left = self.left.insert(key) if self.left else Tree(key)
        else:
            self.right = self.right.insert(key) if self.right else Tree(key)
        return self

    def __iter__(self):
        if self.left is not None:
            yield from self.left
        yield self.key
        if self.right is not None:
            yield from self.right


@dataclass(frozen=True, order=True)
class Point:
    x: int
    y: int = 0

    def __add__(self, other):
        return Point(self.x + other.x, self.y + other.y)

    @property
    def norm(self):
        return abs(self.x) + abs(self.y)


class Span(NamedTuple):
    start: int
    stop: int = 9

    def size(self):
        return self.stop - self.start


class Link(NamedTuple):
    head: int
    tail: "Link | None"


@dataclass
class Trie:
    children: dict = field(default_factory=dict)
    count: int = 0


class Shape:
    sides = 0

    def __init__(self, size):
        self.size = size

    def describe(self):
        return f"{self.sides}:{self.area()}"


class Square(Shape):
    sides = 4

    def area(self):
        return self.size**2


class Ring(Shape):
    def __init__(self, size):
        super().__init__(2 * size)
        self.next = self

    def area(self):
        return 3 * self.size


class Sign(enum.Enum):
    PLUS = "+"
    TIMES = "*"


@dataclass
class Number:
    value: int


@dataclass
class Name:
    value: str


@dataclass
class Apply:
    sign: Sign
    left: object
    right: object


class TooLarge(ValueError):
    def __init__(self, size):
        super().__init__(f"{size} is too large")
        self.size = size


def test_dataclasses():
    def trees(keys):
        root, twin = Tree(5), Tree(5)
        for key in keys:
            root.insert(key)
        return list(root), root == twin, repr(root), root

    def points(n):
        seen = {Point(i % 3) + Point(0, i % 2): i for i in range(n)}
        return seen, sorted(seen), max(p.norm for p in seen), dataclasses.replace(Point(n), y=2)

    def tries(words):
        root = Trie()
        for word in words:
            node = root
            for letter in word:
                node = node.children.setdefault(letter, Trie())
            node.count += 1
        return root

    def frozen(n):
        Point(n).x = 1

    check(trees, [3, 8, 4, 4], [5])
    check(points, 7, 0)
    check(tries, ["to", "tea", "to"])
    check(frozen, 1)


def test_named_tuples():
    def spans(span, n):
        made = [Span(i)._replace(stop=n) for i in range(n)]
        chain = None
        for each in made:
            chain = Link(each.size(), chain)
        head, _ = chain
        return made, span.size(), str(span), head, chain

    check(spans, (Span(1, 4), 3), (Span(2), 0))


def test_classes_and_cycles():
    def shapes(n):
        both = [Square(n), Ring(n)]
        return [shape.describe() for shape in both], both[n].next.size

    @td.function
    def ring(n):
        first = last = Ring(0)
        for size in range(1, n):
            last.next = Ring(size)
            last = last.next
        last.next = first
        return first, [s.describe() for s in [Square(n), last]], first.next is last

    check(shapes, 1, 0)
    first, described, short = ring(3)
    assert (first.next.size, described, short) == (2, ["4:9", "0:12"], False)
    assert first.next.next.next is first


def test_match():
    def evaluate(node, names):
        match node:
            case Number(value):
                return value
            case Name(value=name) if name in names:
                return names[name]
            case Apply(Sign.PLUS, left, right):
                return evaluate(left, names) + evaluate(right, names)
            case Apply(_, Number(0), _) | Apply(_, _, Number(0)):
                return 0
            case Apply():
                return evaluate(node.left, names) * evaluate(node.right, names)
        raise NameError(node.value)

    def calculate(words):
        stack = []
        for word in words.split():
            if word in "+*":
                stack.append(Apply(Sign(word), stack.pop(), stack.pop()))
            else:
                stack.append(Number(int(word)) if word.isdigit() else Name(word))
        return evaluate(stack[0], {"x": 7})

    def shapes(items, d):
        match items, d:
            case [], {"k": 1 | 2 as k, **rest}:
                return k + len(rest)
            case [first, *middle, 3], _:
                return first + len(middle)
            case [int(only)], _:
                return -only

    check(calculate, "2 x + 3 *", "y 0 *", "y 1 +")
    check(shapes, ([], {"k": 2, "j": 0}), ([4, 5, 3], {"k": 2}), ([6], {"k": 0}), ([], {"k": 0}))


def test_closures():
    def counters(n):
        def make(step):
            total = 0

            def advance(times=1):
                nonlocal total
                total += step * times
                return total

            return advance

        a, b = make(1), make(n)
        late = [lambda: i for i in range(3)]  # noqa: B023
        early = [lambda i=i: i for i in range(3)]
        return a(), b(), a(times=2), b(), [f() for f in late + early]

    def memoised(n):
        known = {}

        def fibonacci(k):
            if k not in known:
                known[k] = k if k < 2 else fibonacci(k - 1) + fibonacci(k - 2)
            return known[k]

        return fibonacci(n)

    def composed(names):
        table = {"add": operator.add, "max": max, "odd": lambda a, b: 2 * a + b}

        def then(before, name):
            return lambda x: table[name](before(x), 3)

        f = abs
        for name in names:
            f = then(f, name)
        return f(-2), functools.reduce(table["odd"], range(4))

    check(counters, 5)
    check(memoised, 60)
    check(composed, ["add", "odd", "max"], ["none"])


def test_generators():
    def primes():
        found = []
        for n in itertools.count(2):
            if all(n % p for p in found):
                found.append(n)
                yield n

    def in_twos(n):
        items = iter(range(n))
        first = next(items)
        return first, list(zip(items, items)), next(items, -1)  # noqa: B905

    def lazily(n):
        numbered = enumerate(itertools.accumulate(range(n)), 1)
        squares = (p * p for p in primes() if p > n)
        pairs = zip(squares, "abc")  # noqa: B905
        odd = filter(lambda p: p % 4 == 1, map(abs, primes()))
        first = list(itertools.islice(odd, 1, 3)), list(itertools.chain([n], range(2)))
        return next(pairs), list(pairs), next(squares), first, list(itertools.pairwise(numbered))

    def conversation(n):
        log = []

        def adder():
            total = 0
            try:
                while (given := (yield total)) is not None:
                    total += given
            finally:
                log.append(total)
            return total

        def outer():
            log.append((yield from adder()))
            yield -1

        g, h = outer(), adder()
        answers = next(g), g.send(n), g.send(2), next(g), next(h)
        h.close()
        return answers, log

    check(in_twos, 6, 0)
    check(lazily, 5)
    check(conversation, 4)


def test_try():
    def paths(items):
        log, last = [], None
        for item in items:
            try:
                try:
                    last = item
                    last = 12 // item
                    if item == 1:
                        continue
                    if item == 2:
                        break
                    if item == 3:
                        return log, last
                    if item > 5:
                        raise TooLarge(item)
                    log.append(str([1][item]))
                finally:
                    log.append("inner")
            except TooLarge as error:
                log.append(f"{type(error).__name__} {error} {error.size}")
            except (ZeroDivisionError, KeyError):
                log.append(f"zero {last}")
            else:
                log.append("fine")
        return log, last

    def again(key):
        try:
            return {"a": 1}[key]
        except LookupError as error:
            if key == "b":
                raise
            raise TooLarge(len(str(error))) from error

    def shapes(a, b):
        try:
            return td.sum(a @ b)
        except ValueError:
            return -td.sum(a)

    check(paths, [0, -1, 1, 7, 2, 3], [3], [4])
    check(again, "a", "b", "c")
    with pytest.raises(TooLarge, match=r"^3 is too large, in again") as caught:
        td.function(again)("c")
    assert isinstance(pickle.loads(pickle.dumps(caught.value)), TooLarge)
    assert td.function(shapes)(np.ones(2), np.ones(3)) == -2


def test_the_functions_of_a_module(client):
    def scale(x: td.Tensor[td.float32, 1], by: float):
        return x * by, len(x)

    module = client.load(td.compile(scale))

    @td.function
    def twice(x):
        y, size = module["scale"](x, by=2)
        return y + size

    assert list(twice(np.ones(2, np.float32))) == [4, 4]
    with pytest.raises(td.ShapeError, match="'x' must hold float32"):
        twice(np.ones(2))


def test_writes_through_objects_closures_and_generators_reach_the_arguments():
    @dataclass
    class Box:
        held: object

    @td.function
    def through_object(items, x):
        Box(items).held.append(1)

    @td.function
    def tensor_through_object(items, x):
        items.append(1)
        Box(x).held[0] = 5

    @td.function
    def through_closure(items, x):
        def change():
            items.append(1)
            x[0] = 5

        for action in [change]:
            action()

    @td.function
    def through_generator(items, x):
        def both():
            yield items, x

        for first, second in both():
            first.append(1)
            second[0] = 5

    for function in (through_object, tensor_through_object, through_closure, through_generator):
        items, x = [0], np.zeros(1)
        function(items, x)
        assert (items, x[0]) == ([0, 1], 0 if function is through_object else 5), function
