"""Ordinary Python gives the same results and exceptions on the server as in CPython."""

# ruff: noqa: RUF005

import math
import operator
from collections import namedtuple

import numpy as np
import pytest
from agreement import check

import tensord as td

pytestmark = pytest.mark.usefixtures("client")

CASES = []
INTS = [0, 1, -1, 2, 7, -13, 100]
FLOATS = [0.0, -0.0, 0.5, -2.5, 3.0, 1e300, math.inf, math.nan]
LISTS = [[], [5], [3, 1, 2, 1], [9, -4, 7, 7, 0, 12, -4]]
Point = namedtuple("Point", "x y")
ORIGIN = Point(1, 2.5)
PRIMES = (2, 3, 5, 7, 11, 13, 17, 19, 23, 29, 31, 37, 41, 43, 47, 53, 59, 61)


def pairs(first, second):
    return [(a, b) for a in first for b in second]


def case(*calls):
    def add(function):
        CASES.append(pytest.param(function, calls, id=function.__name__))
        return function

    return add


@case(*pairs([*INTS, True, False, 0.5, -2.5], [0, 3, -2, True, 0.0, 1.5]))
def mixed_arithmetic(a, b):
    return a + b, a - b, a * b, -a, +a, abs(a), a**2, a // b, a % b, a / b, divmod(a, b)


@case(*pairs([*INTS, True], [0, 3, -2, False]))
def bits(a, b):
    return a & b, a | b, a ^ b, a << b, a >> b, int(a).bit_length(), int(a).bit_count()


@case(*pairs([2**53 + 1, -3, 2**63 - 1], [2.0**53, -3.0, math.nan, 2.0**63, -math.inf]))
def exact_comparisons(n, x):
    return n < x, n <= x, n > x, n >= x, n == x, n != x, x < n, x >= n, n > 2.0**53, x < 2**53 + 1


@case(*pairs(INTS, INTS))
def short_circuits(a, b):
    return a and b, a or b, not a, (a and 10 // a) or b, 0 <= a < b <= 7, b if a else -b


@case(*INTS)
def widening(n):
    total, flag = 0, False
    for i in range(n):
        total += i / 2
        flag = flag or i
    x = n
    x = [x, x]
    x = len(x) * 0.5
    return total, flag, x


@case(*INTS)
def swaps(n):
    a, b, c = 0, 1, 2
    for _ in range(n % 20):
        before = a
        a, b, c = b, a + b, before
    (p, q), r = (a, b), c
    return p, q, r


@case(*LISTS)
def unpacking(xs):
    first, *middle, last = xs
    a, b = middle[:2]
    return first, middle, last, a, b, [*xs, a, *range(2)]


@case(*[(a, b, s) for a, b in pairs([0, 7, -3], [7, -9]) for s in (1, 2, -1, -4, 0)])
def ranges(start, stop, step):
    r = range(start, stop, step)
    return list(r), len(r), list(reversed(r)), 3 in r, bool(r), [i for i in range(start, stop, -2)]


@case((2**63 - 5, 2**63 - 1, 3), (-(2**63) + 4, -(2**63), -3))
def a_range_may_end_at_the_largest_int(start, stop, step):
    return [i for i in range(start, stop, step)]


@case(*INTS)
def loops_with_else(n):
    for divisor in range(2, n):
        if n % divisor == 0:
            break
    else:
        divisor = -1
    k = n
    while k > 0:
        k -= 3
        if k % 2:
            continue
        if k == 4:
            break
    else:
        k = 99
    return divisor, k


@case(*INTS)
def the_loop_variable_is_the_bodys_own(n):
    seen = []
    for i in range(n):
        seen.append(i)
        i *= 2
        n -= 1
    return seen, i


@case(*INTS)
def unbound(n):
    if n > 1:
        x = n
    if n == 7:
        del x
    return x


@case(*LISTS)
def none_until_found(xs):
    best = previous = None
    gaps = []
    for i, x in enumerate(xs):
        if best is None or x > best:
            best = x
        if i > 0:
            gaps.append(x - previous)
        previous = x
    return best, gaps, best == 5, best or -1


def position(xs, wanted):
    for i, x in enumerate(xs):
        if x == wanted:
            return i


@case(*pairs(LISTS, [1, 7]))
def none_from_a_call(xs, wanted):
    return position(xs, wanted), position(xs, 7) + 1


@case(3)
def lists_of_optionals(n):
    slots = [None] * n
    slots[1] = (n, "x")
    return slots, [s is None for s in slots], (), None


@case(*LISTS)
def list_methods(xs):
    ys = xs.copy()
    ys.extend(ys)
    ys.insert(1, 40)
    ys.insert(-100, 41)
    ys.reverse()
    ys += (1, 2)
    ys.remove(1)
    del ys[0]
    popped = ys.pop(), ys.pop(0)
    ys.sort(reverse=True)
    xs.clear()
    return ys, popped, ys.count(7), ys.index(41), ys * 2, ys + [0.5], 7 in ys, 8 not in ys


@case(*[(LISTS[3], a, b, s) for a, b in pairs([0, -2, 9], [3, -9, 20]) for s in (1, 2, -1, 0)])
def slices(xs, a, b, step):
    found = xs[a:b:step], xs[a:], xs[:b], xs[::step], xs[::-1]
    ys, zs = xs[:], xs[:]
    del ys[a:b:step]
    zs[a:b] = [1, 2]
    xs[a:b:step] = [0] * len(found[0])
    return found, ys, zs


@case(*LISTS)
def a_list_may_change_while_it_is_looped_over(xs):
    for x in xs:
        if x > 6:
            xs.append(x - 3)
    alias = xs
    alias *= 2
    return xs[-1]


@case(0, 3)
def nested_lists(n):
    grid = [[0] * n for _ in range(n)]
    shared = [[]] * 2
    for i in range(n):
        grid[i][i] += 0.5
        shared[0].append(i)
    return grid, shared, [x for row in grid if row[0] == 0 for x in row], grid == [[1]]


@case(([[1, 0], [0]], [[0.5], [1.5]]))
def one_name_for_unrelated_lists(indices, values):
    total = 0.0
    for row in values:
        total += row[0]
    for row in indices:
        total += values[row[0]][0]
    return total


@case(*LISTS)
def iterators(xs):
    return (
        [(i, a, b) for i, (a, b) in enumerate(zip(xs, reversed(xs), strict=True), 1)],
        sum(x * x for x in xs if x > 0),
        any(10 // x > 2 for x in xs),
        all(x for x in xs),
        list(map(abs, xs)),
        list(map(operator.add, xs, range(3))),
        list(filter(lambda x: x % 2, xs)),
        next((x for x in xs if x > 5), None),
        sorted(xs, key=lambda x: -abs(x)),
        sorted([(x % 3, x) for x in xs], reverse=True),
        max(xs, default=-1),
        min(xs, key=abs),
        max(len(xs), 2.5, 1),
    )


@case(*INTS)
def tuples(n):
    mixed = (n, 2.5, "a")
    total = 0
    for each in (n, 2.5, True):
        total += each
    fixed = tuple(i * n for i in range(3))
    looked_up = PRIMES[n], fixed[n % 3], n in PRIMES, n in {1, 2}
    return mixed[::-1] + (1,), total, looked_up, (n, 1) < (2, 0), ORIGIN.y, fixed.index(0)


@case("", "hello, wörld", "  a b  ", "-1_2")
def strs(s):
    return (
        (len(s), s + "!", s * 2, s[1:4], s[::-1], s < "i", "l" in s, [c for c in s]),
        (s.split(), s.split("l"), "-".join(s), s.strip(), s.replace("l", "L"), s.count("l")),
        (s.startswith("he"), s.endswith(("x", "d")), s.find("w"), f"{s}:{len(s)}/{len(s) / 4}"),
        (s[-1], chr(ord(s[0]) + 1), str([len(s), 2]), str((1.5, len(s) > 0))),
    )


@case("12", " -1_2 ", "", "1_", "x")
def ints_from_strs(s):
    return int(s)


@case(*FLOATS[:5], *FLOATS[6:], 2.675, 1.5, 25, -35)
def conversions(x):
    return (
        bool(x),
        float(x),
        round(x, 2),
        round(x, -1),
        round(x),
        int(x),
        math.floor(x),
        math.ceil(x),
    )


@case(*FLOATS, 4)
def maths(x):
    first = math.isnan(x), math.atan2(x, 2), math.copysign(1, x), math.degrees(x), math.tanh(x)
    second = math.modf(x), math.frexp(x), math.isclose(x, 3), math.ldexp(x, -1070), math.fabs(x)
    return first, second, math.sqrt(x), math.log(x, 3), math.pow(x, -1), math.exp(x), math.pi


@case(*pairs([0, 1, 12, 20, -3], [0, 5, 18]))
def integer_maths(n, k):
    first = math.gcd(n, k), math.lcm(n, k), pow(n, 10**6, 2**61 - 1), pow(n, k, -7)
    return first, math.isqrt(n * 10**17), math.comb(n, k), math.perm(n, k), math.factorial(n)


@case([0.1] * 10, [1e100, 1.0, -1e100, 1e-100], [1.0, 2.0**-53, 2.0**-106], [math.inf, 1.0], [])
def exact_sums(xs):
    return math.fsum(xs), math.prod(xs)


@case(*INTS)
def exceptions(n):
    assert n != 1
    assert n != 2, f"ValueError: n is {n}"
    if n == 0:
        raise NotImplementedError
    if n == 7:
        raise KeyError(n)
    if n < 0:
        raise RuntimeError(f"{n:.2f} is negative")


def scaled(x, factor=2, *rest, offset: "float" = 0):
    return x * factor + sum(rest) + offset


@case(3, 1.5)
def arguments(x):
    import math as m

    return scaled(x), scaled(x, offset=1), scaled(factor=x, x=3), scaled(*(x, 1, 2, 3)), m.e


@case(0, 1, 15)
def fibonacci(n):
    return n if n < 2 else fibonacci(n - 1) + fibonacci(n - 2)


def is_odd(n):
    return n != 0 and is_even(n - 1)


@case(0, 7, 10)
def is_even(n):
    return n == 0 or is_odd(n - 1)


@case(0, 4)
def a_result_that_widens_by_recursion(n):
    if n > 0:
        return a_result_that_widens_by_recursion(n - 1) / 2
    return 1


@case(*LISTS)
def merge_sort(xs):
    if len(xs) < 2:
        return xs
    left, right = merge_sort(xs[: len(xs) // 2]), merge_sort(xs[len(xs) // 2 :])
    merged = []
    while left and right:
        merged.append(left.pop(0) if left[0] <= right[0] else right.pop(0))
    return merged + left + right


@case([], [1, 2, 3])
def permutations(xs):
    if not xs:
        return [[]]
    return [[x, *rest] for i, x in enumerate(xs) for rest in permutations(xs[:i] + xs[i + 1 :])]


def place_queens(n, columns):
    if len(columns) == n:
        return 1
    count = 0
    for column in range(n):
        if all(c != column and abs(c - column) != len(columns) - r for r, c in enumerate(columns)):
            columns.append(column)
            count += place_queens(n, columns)
            columns.pop()
    return count


@case(1, 6)
def queens(n):
    return place_queens(n, [])


def twice(f, x):
    return f(f(x))


@case(3)
def functions_as_values(n):
    total = 0
    while (n := n - 1) > 0:
        total += twice(lambda x: x + n, 1) + twice(scaled, n)
    return total, isinstance(total, (int, float))


VECTOR = np.array([3.0, -1.0, 2.0, 5.0])
MATRIX = np.arange(6, dtype=np.float32).reshape(2, 3)


@case(VECTOR, VECTOR.astype(np.int32))
def elements_of_tensors(x):
    total = 0
    for i in range(len(x)):
        for j in range(x.size - 1 - i):
            if x[j] > x[j + 1]:
                x[j], x[j + 1] = x[j + 1], x[j]
        total += x[i] * 2
    first = x[0]
    first += 1
    return total, first, float(max(x)), math.sqrt(x[-1]), x.tolist(), 5 in x, x[9 - len(x) * 2]


@case(MATRIX)
def rows_of_tensors(m):
    total, kept = 0, []
    for row in m:
        total += row
        kept.append(row[::-1] * 2)
    alias = m
    alias[:, 1] += total[:2]
    alias *= 2
    top, bottom = m
    return total, kept, top @ bottom, m.T.shape, m.sum(axis=0), m[[1, 0]], m.tolist()


@case((VECTOR, 9))
def an_index_outside_a_tensor(x, i):
    return x[i]


@pytest.mark.parametrize(("function", "calls"), CASES)
def test_agrees_with_cpython(function, calls):
    check(function, *calls)


@pytest.mark.parametrize(
    "function",
    [
        lambda n: n * 4,
        lambda n: n + n,
        lambda n: -n - n - 1,
        lambda n: n**2,
        lambda n: n << 1,
        lambda n: int(n * 2.0),
        lambda n: 2**63,
        lambda n: math.factorial(n),
    ],
)
def test_ints_trap_beyond_64_bits(function):
    with pytest.raises(OverflowError):
        td.function(function)(2**62)


def test_masks_and_moduli_may_be_wider_than_an_int():
    check(lambda n: (n & 0xFFFFFFFFFFFFFFF0, 2**64 - 1 & n, n % 2**64, n % 2**63), 0, 2**63 - 1)
    with pytest.raises(OverflowError):
        td.function(lambda n: n % 2**64)(-1)


def test_messages_show_their_values():
    @td.function
    def complain(n):
        assert n != 1, "%d is 100%% %s" % (n, "odd")  # noqa: UP031
        assert n != 2, "{} is {{{kind}}}".format(n, kind="even")
        raise ValueError(f"{n!r} of {10:x}")

    for n, message in enumerate(["0 of a", "1 is 100% odd", "2 is {even}"]):
        with pytest.raises(td.Trap) as caught:
            complain(n)
        assert str(caught.value).startswith(f"{message}, in complain()")


def test_results_keep_their_types():
    result = td.function(lambda n, x: (n // 2, n / 1, n > 0, x // 2, round(x), n + True))(4, 5.0)
    assert list(map(type, result)) == [int, float, bool, float, int, int]


def test_lists_of_tensors_can_be_joined():
    @td.function
    def powers(x, n):
        found = [x**k for k in range(n)]
        rows = [[i * j for j in range(n)] for i in range(2)]
        return td.stack(found, axis=1), td.concat(found), td.asarray(rows), td.concat([x, x])

    stacked, joined, table, doubled = powers(VECTOR, 3)
    np.testing.assert_allclose(stacked, np.vander(VECTOR, 3, increasing=True))
    np.testing.assert_allclose(joined, stacked.T.ravel())
    np.testing.assert_array_equal(table, [[0, 0, 0], [0, 1, 2]])
    np.testing.assert_array_equal(doubled, np.tile(VECTOR, 2))
