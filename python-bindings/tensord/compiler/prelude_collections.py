"""More of the prelude: dicts, sets, deques, heaps, iterators and text.

Nothing here runs in Python. A function with no body is a primitive, which the compiler knows.
"""

import bisect
import functools
import heapq
import itertools
from collections import Counter, deque
from collections.abc import Callable
from typing import Any


def add(items: Any, item: Any) -> None:
    """To a set."""


def as_str(value: Any) -> Any:
    """The value, which must be a str."""


def base_init(instance: Any, *args: Any) -> None:
    """That of object, or of a built-in exception."""


def clear(container: Any) -> None:
    """Empties it."""


def compare_fields(operation: Any, cls: Any, a: Any, b: Any) -> Any:
    """Of two instances of one class."""


def copy(container: Any) -> Any:
    """A shallow one."""


def empty_like(container: Any) -> Any:
    """A new one of its class."""


def last_key(container: Any) -> Any:
    """The newest."""


def look_up(entries: Any, key: Any) -> Any:
    """A dict's value, with no default of any sort."""


def pop_back(queue: Any) -> Any:
    """Takes the last item."""


def pop_front(queue: Any) -> Any:
    """Takes the first item."""


def push_back(queue: Any, item: Any) -> None:
    """Heedless of maxlen."""


def push_front(queue: Any, item: Any) -> None:
    """Heedless of maxlen."""


def remove(container: Any, key: Any) -> Any:
    """Takes it from a set, or its value from a dict."""


def spell_fields(cls: Any, instance: Any) -> Any:
    """The repr() that its class was given."""


def update(container: Any, /, *sources: Any) -> None:
    """Adds their items."""


# Objects. The first two are not inlined, since an object may hold others of its class.


def compare_instances(operation: Any, cls: Any, a: Any, b: Any) -> Any:
    return compare_fields(operation, cls, a, b)


def spell_instance(cls: Any, instance: Any) -> Any:
    return spell_fields(cls, instance)


def member_with(members: Any, value: Any, /) -> Any:
    for member in members:
        if member.value == value:
            return member
    raise ValueError(f"{value!r} is the value of no member")


def stepping(iterator: Any) -> Any:
    while True:
        try:
            item = iterator.__next__()
        except StopIteration:
            return
        yield item


# Dicts


def get(entries: Any, key: Any, default: Any = None, /) -> Any:
    return look_up(entries, key) if key in entries else default


def get_or_make(entries: Any, key: Any, factory: Any) -> Any:
    if key not in entries:
        entries[key] = factory()
    return look_up(entries, key)


def _setdefault(entries: Any, key: Any, default: Any = None, /) -> Any:
    if key not in entries:
        entries[key] = default
    return look_up(entries, key)


def _pop_key(entries: Any, key: Any, /, *default: Any) -> Any:
    return default[0] if default and key not in entries else remove(entries, key)


def _popitem(entries: Any, /) -> Any:
    key = last_key(entries)
    return key, remove(entries, key)


def _fromkeys(keys: Any, value: Any = None, /) -> Any:
    return {key: value for key in keys}


def has_entries_in(a: Any, b: Any) -> Any:
    return all(key in b and value == look_up(b, key) for key, value in a.items())


def _union(first: Any, /, *others: Any) -> Any:
    result = empty_like(first)
    update(result, first, *others)
    return result


def become(container: Any, other: Any) -> None:
    clear(container)
    update(container, other)


def tally(counts: Any, source: Any, sign: Any) -> None:
    if isinstance(source, dict):
        for key, count in source.items():
            counts[key] += sign * count
    else:
        for key in source:
            counts[key] += sign


def _subtract(counts: Any, source: Any, /) -> None:
    tally(counts, source, -1)


def _most_common(counts: Any, n: Any = None) -> Any:
    ranked = sorted(counts.items(), key=lambda entry: entry[1], reverse=True)
    return ranked if n is None else ranked[: max(n, 0)]


def _total(counts: Any, /) -> Any:
    return sum(counts.values())


def _elements(counts: Any, /) -> Any:
    for key, count in counts.items():
        for _ in range(count):
            yield key


def same_counts(a: Any, b: Any) -> Any:
    return all(a[key] == b[key] for key in a) and all(a[key] == b[key] for key in b)


def _merge_counts(a: Any, b: Any, merge: Any) -> Any:
    result = empty_like(a)
    for key in [*a, *b]:
        if (count := merge(a[key], b[key])) > 0:
            result[key] = count
    return result


def _add_counts(a: Any, b: Any) -> Any:
    return _merge_counts(a, b, lambda x, y: x + y)


def _subtract_counts(a: Any, b: Any) -> Any:
    return _merge_counts(a, b, lambda x, y: x - y)


def _larger_counts(a: Any, b: Any) -> Any:
    return _merge_counts(a, b, max)


def _smaller_counts(a: Any, b: Any) -> Any:
    return _merge_counts(a, b, min)


# Sets


def to_set(items: Any) -> Any:
    return set(items)


def _as_set(items: Any) -> Any:
    return items if isinstance(items, (set, frozenset, dict)) else set(items)


def _discard(items: Any, item: Any, /) -> None:
    if item in items:
        remove(items, item)


def _pop_any(items: Any, /) -> Any:
    item = last_key(items)
    remove(items, item)
    return item


def _sift(items: Any, others: Any, wanted: Any) -> Any:
    result = empty_like(items)
    update(result, items)
    for other in others:
        known = _as_set(other)
        for item in items:
            if (item in known) != wanted:
                _discard(result, item)
    return result


def _intersection(items: Any, /, *others: Any) -> Any:
    return _sift(items, others, True)


def _difference(items: Any, /, *others: Any) -> Any:
    return _sift(items, others, False)


def _symmetric_difference(items: Any, other: Any, /) -> Any:
    known = _as_set(other)
    result = _difference(items, known)
    update(result, (item for item in known if item not in items))
    return result


def _intersection_update(items: Any, /, *others: Any) -> None:
    become(items, _intersection(items, *others))


def _difference_update(items: Any, /, *others: Any) -> None:
    become(items, _difference(items, *others))


def _symmetric_difference_update(items: Any, other: Any, /) -> None:
    become(items, _symmetric_difference(items, other))


def issubset(items: Any, other: Any, /) -> Any:
    known = _as_set(other)
    return all(item in known for item in items)


def _issuperset(items: Any, other: Any, /) -> Any:
    return all(item in items for item in other)


def _isdisjoint(items: Any, other: Any, /) -> Any:
    return not any(item in items for item in other)


# Deques


def _append(queue: Any, item: Any, /) -> None:
    push_back(queue, item)
    if queue.maxlen is not None and len(queue) > queue.maxlen:
        pop_front(queue)


def _appendleft(queue: Any, item: Any, /) -> None:
    push_front(queue, item)
    if queue.maxlen is not None and len(queue) > queue.maxlen:
        pop_back(queue)


def extend(queue: Any, items: Any, /) -> None:
    for item in copy(items) if isinstance(items, deque) else items:
        _append(queue, item)


def _extendleft(queue: Any, items: Any, /) -> None:
    for item in copy(items) if isinstance(items, deque) else items:
        _appendleft(queue, item)


def _rotate(queue: Any, steps: Any = 1, /) -> None:
    if len(queue) > 1:
        steps %= len(queue)
        if steps <= len(queue) // 2:
            for _ in range(steps):
                push_front(queue, pop_back(queue))
        else:
            for _ in range(len(queue) - steps):
                push_back(queue, pop_front(queue))


def as_lists(a: Any, b: Any) -> Any:
    return list(a), list(b)


# Heaps and sorted lists. A heap's items end up in the same places as with Python's heapq.


def _raise_item(heap: Any, top: Any, place: Any, item: Any) -> None:
    while place > top and item < (parent := heap[(place - 1) >> 1]):
        heap[place] = parent
        place = (place - 1) >> 1
    heap[place] = item


def _sink_item(heap: Any, top: Any, item: Any) -> None:
    place = top
    while (child := 2 * place + 1) < len(heap):
        if child + 1 < len(heap) and not heap[child] < heap[child + 1]:
            child += 1
        heap[place] = heap[child]
        place = child
    _raise_item(heap, top, place, item)


def _heappush(heap: Any, item: Any, /) -> None:
    heap.append(item)
    _raise_item(heap, 0, len(heap) - 1, heap[-1])


def _heapreplace(heap: Any, item: Any, /) -> Any:
    least = heap[0]
    _sink_item(heap, 0, item)
    return least


def _heappop(heap: Any, /) -> Any:
    last = heap.pop()
    return _heapreplace(heap, last) if heap else last


def _heappushpop(heap: Any, item: Any, /) -> Any:
    return _heapreplace(heap, item) if heap and heap[0] < item else item


def _heapify(heap: Any, /) -> None:
    for top in range(len(heap) // 2 - 1, -1, -1):
        _sink_item(heap, top, heap[top])


def _nsmallest(n: Any, iterable: Any, key: Any = None) -> Any:
    return sorted(iterable, key=key)[: max(n, 0)]


def _nlargest(n: Any, iterable: Any, key: Any = None) -> Any:
    return sorted(iterable, key=key, reverse=True)[: max(n, 0)]


def _bisect(items: Any, wanted: Any, low: Any, high: Any, key: Any, *right: Any) -> Any:
    if low < 0:
        raise ValueError("lo must be non-negative")
    high = len(items) if high is None else high
    while low < high:
        middle = (low + high) // 2
        item = items[middle] if key is None else key(items[middle])
        if not wanted < item if right else item < wanted:
            low = middle + 1
        else:
            high = middle
    return low


def _bisect_left(a: Any, x: Any, lo: Any = 0, hi: Any = None, *, key: Any = None) -> Any:
    return _bisect(a, x, lo, hi, key)


def _bisect_right(a: Any, x: Any, lo: Any = 0, hi: Any = None, *, key: Any = None) -> Any:
    return _bisect(a, x, lo, hi, key, True)


def _insort_left(a: Any, x: Any, lo: Any = 0, hi: Any = None, *, key: Any = None) -> None:
    a.insert(_bisect(a, x if key is None else key(x), lo, hi, key), x)


def _insort_right(a: Any, x: Any, lo: Any = 0, hi: Any = None, *, key: Any = None) -> None:
    a.insert(_bisect(a, x if key is None else key(x), lo, hi, key, True), x)


# Iterators


def iterating(items: Any) -> Any:
    yield from items


def ranging(start: Any, stop: Any, step: Any) -> Any:
    yield from range(start, stop, step)


def zipping(*sources: Any) -> Any:
    yield from zip(*sources)  # noqa: B905


def enumerating(source: Any, start: Any) -> Any:
    yield from enumerate(source, start)


def mapping(function: Any, rows: Any) -> Any:
    for row in rows:
        yield function(*row)


def _filtering(function: Any, items: Any) -> Any:
    for item in items:
        if item if function is None else function(item):
            yield item


def _filter(function: Any, iterable: Any, /) -> Any:
    return _filtering(function, iter(iterable))


def _count(start: Any = 0, step: Any = 1) -> Any:
    while True:
        yield start
        start += step


def _chain(*sources: Any) -> Any:
    for source in sources:
        yield from source


def _slicing(items: Any, start: Any, stop: Any, step: Any) -> Any:
    for place, item in zip(range(max(start, stop)), items):  # noqa: B905
        if place >= start and (place - start) % step == 0:
            yield item


def _islice(iterable: Any, /, *bounds: Any) -> Any:
    start, stop, step = (None, bounds[0], None) if len(bounds) == 1 else (*bounds, None)[:3]
    start, step = 0 if start is None else start, 1 if step is None else step
    if start < 0 or step < 1 or (stop is not None and stop < 0):
        raise ValueError("the bounds of islice() must not be negative")
    return _slicing(iter(iterable), start, 2**63 - 1 if stop is None else stop, step)


def _pairwise(iterable: Any, /) -> Any:
    items = iter(iterable)
    for before in items:
        for item in items:
            yield before, item
            before = item


def _accumulate(iterable: Any, func: Any = None) -> Any:
    items = iter(iterable)
    for total in items:
        yield total
        for item in items:
            total = total + item if func is None else func(total, item)
            yield total


def _reduce(function: Any, iterable: Any, /, *initial: Any) -> Any:
    items = iterable if initial else list(iterable)
    if not initial and not items:
        raise TypeError("reduce() of empty iterable with no initial value")
    total = initial[0] if initial else items[0]
    for item in items if initial else items[1:]:
        total = function(total, item)
    return total


# Text


def only_strs(items: Any) -> Any:
    return [as_str(item) for item in items]


def _removeprefix(text: Any, prefix: Any, /) -> Any:
    return text[len(prefix) :] if text.startswith(prefix) else text


def _removesuffix(text: Any, suffix: Any, /) -> Any:
    return text[: len(text) - len(suffix)] if text.endswith(suffix) else text


def spell_list(items: Any) -> Any:
    return "[" + ", ".join([repr(item) for item in items]) + "]"


def spell_collection(container: Any, cls: Any) -> Any:
    if cls is deque:
        limit = "" if container.maxlen is None else f", maxlen={container.maxlen}"
        return f"deque({spell_list(container)}{limit})"
    if not container:
        return "{}" if cls is dict else f"{cls.__name__}()"
    if isinstance(container, dict):
        entries = _most_common(container) if cls is Counter else container.items()
        listed = "{" + ", ".join([f"{key!r}: {value!r}" for key, value in entries]) + "}"
    else:
        listed = "{" + ", ".join([repr(item) for item in container]) + "}"
    return listed if cls is dict or cls is set else f"{cls.__name__}({listed})"


_COMMON = {"clear": clear, "copy": copy, "update": update}
# By the machine's name for the container.
METHODS: dict[str, dict[str, Any]] = {
    "map": {
        **_COMMON,
        "elements": _elements,
        "most_common": _most_common,
        "pop": _pop_key,
        "popitem": _popitem,
        "setdefault": _setdefault,
        "subtract": _subtract,
        "total": _total,
    },
    "set": {
        **_COMMON,
        "add": add,
        "difference": _difference,
        "difference_update": _difference_update,
        "discard": _discard,
        "intersection": _intersection,
        "intersection_update": _intersection_update,
        "isdisjoint": _isdisjoint,
        "issubset": issubset,
        "issuperset": _issuperset,
        "pop": _pop_any,
        "remove": remove,
        "symmetric_difference": _symmetric_difference,
        "symmetric_difference_update": _symmetric_difference_update,
        "union": _union,
    },
    "deque": {
        **_COMMON,
        "append": _append,
        "appendleft": _appendleft,
        "count": list.count,
        "extend": extend,
        "extendleft": _extendleft,
        "index": list.index,
        "pop": pop_back,
        "popleft": pop_front,
        "remove": list.remove,
        "reverse": list.reverse,
        "rotate": _rotate,
    },
}
OPERATORS: dict[tuple[str, str], Callable[..., Any]] = {
    ("counter", "add"): _add_counts,
    ("counter", "and"): _smaller_counts,
    ("counter", "or"): _larger_counts,
    ("counter", "sub"): _subtract_counts,
    ("deque", "add"): _union,
    ("map", "or"): _union,
    ("set", "and"): _intersection,
    ("set", "or"): _union,
    ("set", "sub"): _difference,
    ("set", "xor"): _symmetric_difference,
}
FUNCTIONS: dict[object, Callable[..., Any]] = {
    bisect.bisect_left: _bisect_left,
    bisect.bisect_right: _bisect_right,
    bisect.insort_left: _insort_left,
    bisect.insort_right: _insort_right,
    dict.fromkeys: _fromkeys,
    filter: _filter,
    functools.reduce: _reduce,
    heapq.heapify: _heapify,
    heapq.heappop: _heappop,
    heapq.heappush: _heappush,
    heapq.heappushpop: _heappushpop,
    heapq.heapreplace: _heapreplace,
    heapq.nlargest: _nlargest,
    heapq.nsmallest: _nsmallest,
    itertools.accumulate: _accumulate,
    itertools.chain: _chain,
    itertools.count: _count,
    itertools.islice: _islice,
    itertools.pairwise: _pairwise,
    str.removeprefix: _removeprefix,
    str.removesuffix: _removesuffix,
}
