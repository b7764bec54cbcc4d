"""The parts of the library that are written in the subset itself, and inlined where they are used.

Nothing here runs in Python. Errors and traps in it are reported at the line that used it.
"""

import math
from collections.abc import Callable
from typing import Any

from tensord import namespace


def elements(tensor: Any) -> Any:
    """All of a tensor's, in one list. This is a single instruction."""


def itself(value: Any) -> Any:
    return value


# Iterables


def _sum(iterable: Any, /, start: Any = 0) -> Any:
    for item in iterable:
        start = start + item
    return start


def _prod(iterable: Any, /, *, start: Any = 1) -> Any:
    for item in iterable:
        start = start * item
    return start


def _any(iterable: Any, /) -> Any:
    for item in iterable:  # noqa: SIM110
        if item:
            return True
    return False


def _all(iterable: Any, /) -> Any:
    for item in iterable:  # noqa: SIM110
        if not item:
            return False
    return True


def _next(iterator: Any, /, *default: Any) -> Any:
    for item in iterator:
        return item
    if default:
        return default[0]
    raise StopIteration


def extreme(items: Any, sign: Any, key: Any, default: Any) -> Any:
    best: Any = None
    for item in items:
        rank = item if key is None else key(item)
        if best is None or (rank > best[0] if sign > 0 else rank < best[0]):
            best = rank, item
    if best is not None:
        return best[1]
    if default:
        return default[0]
    raise ValueError("min() or max() of an empty sequence")


def contains(items: Any, wanted: Any) -> Any:
    return any(item == wanted for item in items)


def _count(items: Any, wanted: Any, /) -> Any:
    return sum(1 for item in items if item == wanted)


def _index(items: Any, wanted: Any, start: Any = 0, stop: Any = 2**63 - 1, /) -> Any:
    start, stop = _clamp(start, len(items), 1), _clamp(stop, len(items), 1)
    for place, item in enumerate(items):
        if start <= place < stop and item == wanted:
            return place
    raise ValueError("the item is not in the sequence")


def field(items: Any, index: Any) -> Any:
    """Of a tuple, by an index that is not known at compile time."""
    assert_inside(-len(items) <= index < len(items))
    if index < 0:
        index += len(items)
    found = items[0]
    for place, item in enumerate(items):
        if place == index:
            found = item
    return found


def assert_inside(condition: Any) -> None:
    """Raises IndexError unless it holds, with no branch, so that a barrier may follow."""


def range_length(start: Any, stop: Any, step: Any) -> Any:
    if step > 0:
        return (stop - 1 - start) // step + 1 if start < stop else 0
    return (start - 1 - stop) // -step + 1 if start > stop else 0


def range_contains(start: Any, stop: Any, step: Any, item: Any) -> Any:
    inside = start <= item < stop if step > 0 else stop < item <= start
    return inside and (item - start) % step == 0


# Lists


def _clamp(bound: Any, size: Any, step: Any) -> Any:
    """A slice's bound, as a place."""
    if bound < 0:
        return max(bound + size, 0 if step > 0 else -1)
    return min(bound, size if step > 0 else size - 1)


def repeated(items: Any, count: Any) -> Any:
    result = items[:0]
    for _ in range(count if items else 0):
        for item in items:
            result.append(item)
    return result


def first_difference(a: Any, b: Any) -> Any:
    place = 0
    while place < len(a) and place < len(b) and a[place] == b[place]:
        place += 1
    return place


def pop_at(items: Any, index: Any) -> Any:
    item = items[index]
    for place in range(index if index >= 0 else index + len(items), len(items) - 1):
        items[place] = items[place + 1]
    items.pop()
    return item


def _insert(items: Any, index: Any, item: Any, /) -> None:
    index = _clamp(index, len(items), 1)
    items.append(item)
    for place in range(len(items) - 1, index, -1):
        items[place] = items[place - 1]
    items[index] = item


def _remove(items: Any, item: Any, /) -> None:
    pop_at(items, _index(items, item))


def _clear(items: Any, /) -> None:
    while items:
        items.pop()


def _reverse(items: Any, /) -> None:
    last = len(items) - 1
    for place in range(len(items) // 2):
        items[place], items[last - place] = items[last - place], items[place]


def set_slice(items: Any, start: Any, stop: Any, step: Any, new: Any) -> None:
    size = len(items)
    places = range(_clamp(start, size, step), _clamp(stop, size, step), step)
    if len(places) == len(new):
        for place, item in zip(places, new):  # noqa: B905
            items[place] = item
    elif step != 1:
        raise ValueError("a sequence of another size cannot be assigned to an extended slice")
    else:
        rest = items[max(places.start, places.stop) :]
        while len(items) > places.start:
            items.pop()
        items.extend(new)
        items.extend(rest)


def delete_slice(items: Any, start: Any, stop: Any, step: Any) -> None:
    size, kept = len(items), 0
    places = range(_clamp(start, size, step), _clamp(stop, size, step), step)
    for place in range(size):
        if place not in places:
            items[kept] = items[place]
            kept += 1
    while len(items) > kept:
        items.pop()


def _order(keys: Any, reverse: Any) -> Any:
    """The places of the keys in sorted order, by a stable merge sort."""
    size, width = len(keys), 1
    order, merged = list(range(size)), [0] * size
    while width < size:
        for left in range(0, size, 2 * width):
            middle, end = min(left + width, size), min(left + 2 * width, size)
            i, j = left, middle
            for place in range(left, end):
                if i < middle and j < end:
                    a, b = keys[order[i]], keys[order[j]]
                    second = bool(a < b if reverse else b < a)
                else:
                    second = i == middle
                if second:
                    merged[place] = order[j]
                    j += 1
                else:
                    merged[place] = order[i]
                    i += 1
        order, merged = merged, order
        width *= 2
    return order


def _sort(items: Any, /, *, key: Any = None, reverse: Any = False) -> None:
    before = items[:]
    keys = before if key is None else [key(item) for item in before]
    for place, source in enumerate(_order(keys, reverse)):
        items[place] = before[source]


def _sorted(iterable: Any, /, *, key: Any = None, reverse: Any = False) -> Any:
    items = list(iterable)
    _sort(items, key=key, reverse=reverse)
    return items


# Tensors


def stack(tensors: Any, axis: Any) -> Any:
    return namespace.concat([namespace.expand_dims(each, axis=axis) for each in tensors], axis=axis)


def stack_rows(rows: Any) -> Any:
    return stack([namespace.asarray(row) for row in rows], 0)


def to_nested_list(tensor: Any) -> Any:
    if tensor.ndim == 0:
        return tensor.item()
    return elements(tensor) if tensor.ndim == 1 else [to_nested_list(row) for row in tensor]


# Numbers


def _gcd(*integers: Any) -> Any:
    a = 0
    for b in integers:
        while b:
            a, b = b, a % b
    return abs(a)


def _lcm(*integers: Any) -> Any:
    a = 1
    for b in integers:
        a = abs(a // _gcd(a, b) * b) if a and b else 0
    return a


def _isqrt(n: Any, /) -> Any:
    if n < 0:
        raise ValueError("isqrt() argument must be nonnegative")
    root = n // 2 + 1 if n > 2 else n
    while root and n // root < root:
        root = (root + n // root) // 2
    return root


def _factorial(n: Any, /) -> Any:
    return _perm(n, n)


def _perm(n: Any, k: Any = None, /) -> Any:
    k = n if k is None else k
    if n < 0 or k < 0:
        raise ValueError("the arguments must not be negative")
    return 0 if k > n else _prod(n - place for place in range(k))


def _comb(n: Any, k: Any, /) -> Any:
    if n < 0 or k < 0:
        raise ValueError("the arguments must not be negative")
    result = int(k <= n)
    for place in range(1, min(k, n - k) + 1):
        shared = _gcd(result, place)  # so that only a result that is too large overflows
        result = result // shared * ((n - place + 1) // (place // shared))
    return result


def _multiply_modulo(a: Any, b: Any, modulus: Any) -> Any:
    if modulus <= 2**31:
        return a * b % modulus
    result = 0
    while b:
        if b & 1:
            result = (result - (modulus - a)) % modulus
        a, b = (a - (modulus - a)) % modulus, b >> 1
    return result


def modular_power(base: Any, exponent: Any, modulus: Any) -> Any:
    if modulus == 0:
        raise ValueError("pow() 3rd argument cannot be 0")
    size = abs(modulus)
    base, result = base % size, 1 % size
    if exponent < 0:
        a, b, x, y = size, base, 0, 1
        while b:
            a, b, x, y = b, a % b, y, x - a // b * y
        if a != 1:
            raise ValueError("base is not invertible for the given modulus")
        base, exponent = x % size, -exponent
    while exponent:
        if exponent & 1:
            result = _multiply_modulo(result, base, size)
        base, exponent = _multiply_modulo(base, base, size), exponent >> 1
    return result % modulus


def round_int(number: Any, digits: Any) -> Any:
    if digits >= 0:
        return number
    unit = 10**-digits
    whole, rest = divmod(number, unit)
    return (whole + (rest > unit - rest or (rest == unit - rest and whole % 2 == 1))) * unit


def _bit_length(number: Any, /) -> Any:
    number, length = abs(number), 0
    while number:
        number, length = number >> 1, length + 1
    return length


def _bit_count(number: Any, /) -> Any:
    number, count = abs(number), 0
    while number:
        number, count = number & (number - 1), count + 1
    return count


def _is_integer(number: Any, /) -> Any:
    return math.isfinite(number) and number % 1.0 == 0.0


def real_power(x: Any, y: Any) -> Any:
    if x == 0.0 and -math.inf < y < 0.0:
        raise ValueError("math domain error")
    return x**y


def _degrees(x: Any, /) -> Any:
    return float(x) * (180.0 / math.pi)


def _radians(x: Any, /) -> Any:
    return float(x) * (math.pi / 180.0)


def _isclose(a: Any, b: Any, *, rel_tol: Any = 1e-09, abs_tol: Any = 0.0) -> Any:
    if rel_tol < 0.0 or abs_tol < 0.0:
        raise ValueError("tolerances must be non-negative")
    a, b = float(a), float(b)
    if a == b or math.isinf(a) or math.isinf(b):
        return a == b
    return abs(a - b) <= max(rel_tol * max(abs(a), abs(b)), abs_tol)


def _dist(p: Any, q: Any, /) -> Any:
    distance = 0.0
    for a, b in zip(p, q, strict=True):
        distance = math.hypot(distance, a - b)
    return distance


def _modf(x: Any, /) -> Any:
    x = float(x)
    fraction = 0.0 if math.isinf(x) else math.fmod(x, 1.0)
    return math.copysign(fraction, x), math.copysign(x - fraction, x)


def _ldexp(x: Any, exponent: Any, /) -> Any:
    result, exponent = float(x), max(-2200, min(exponent, 2200))
    while abs(exponent) > 960:  # The last step alone may round.
        step = 960 if exponent > 0 else max(-960, exponent + 960)
        result, exponent = result * 2.0**step, exponent - step
    result *= 2.0**exponent
    if math.isinf(result) and math.isfinite(x):
        raise OverflowError("math range error")
    return result


def _frexp(x: Any, /) -> Any:
    x, exponent = float(x), 0
    while math.isfinite(x) and abs(x) >= 1.0:
        x, exponent = x / 2.0, exponent + 1
    while 0.0 < abs(x) < 0.5:
        x, exponent = x * 2.0, exponent - 1
    return x, exponent


def _fsum(iterable: Any, /) -> Any:
    """Shewchuk's method: the sum so far is held exactly, as floats that do not overlap."""
    parts: list[float] = []
    special = 0.0
    for item in iterable:
        high, kept = float(item), 0
        if not math.isfinite(high):
            if math.isinf(high) and special == -high:
                raise ValueError("-inf + inf in fsum")
            special += high
            continue
        for part in parts:
            large, small = (part, high) if abs(high) < abs(part) else (high, part)
            high = large + small
            if low := small - (high - large):
                parts[kept] = low
                kept += 1
        if math.isinf(high):
            raise OverflowError("intermediate overflow in fsum")
        while len(parts) > kept:
            parts.pop()
        parts.append(high)
    total = low = 0.0
    while parts and not low:
        part = parts.pop()
        low = part - ((total + part) - total)
        total += part
    # A tie is broken by what lies below it.
    if parts and (low < 0.0) == (parts[-1] < 0.0) and (total + 2.0 * low) - total == 2.0 * low:
        total += 2.0 * low
    return special or total


FUNCTIONS: dict[object, Callable[..., Any]] = {
    all: _all,
    any: _any,
    next: _next,
    sorted: _sorted,
    sum: _sum,
    float.is_integer: _is_integer,
    list.clear: _clear,
    list.count: _count,
    list.index: _index,
    list.insert: _insert,
    list.remove: _remove,
    list.reverse: _reverse,
    list.sort: _sort,
    math.degrees: _degrees,
    math.dist: _dist,
    math.frexp: _frexp,
    math.fsum: _fsum,
    math.isclose: _isclose,
    math.ldexp: _ldexp,
    math.modf: _modf,
    math.prod: _prod,
    math.radians: _radians,
    tuple.count: _count,
    tuple.index: _index,
}
# These take only ints.
INT_FUNCTIONS: dict[object, Callable[..., Any]] = {
    int.bit_count: _bit_count,
    int.bit_length: _bit_length,
    math.comb: _comb,
    math.factorial: _factorial,
    math.gcd: _gcd,
    math.isqrt: _isqrt,
    math.lcm: _lcm,
    math.perm: _perm,
}
