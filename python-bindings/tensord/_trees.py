"""Values nested in tuples, lists and dicts. None is a branch without leaves."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Iterator, Mapping
from typing import Any, TypeAlias

Path: TypeAlias = tuple[Any, ...]


def items(tree: object, path: Path = ()) -> Iterator[tuple[Path, Any]]:
    """Each leaf, after the keys that lead to it."""
    if isinstance(tree, Mapping | tuple | list):
        for key, branch in tree.items() if isinstance(tree, Mapping) else enumerate(tree):
            yield from items(branch, (*path, key))
    elif tree is not None:
        yield path, tree


def leaves(tree: object) -> list[Any]:
    return [leaf for _, leaf in items(tree)]


def map_leaves(change: Callable[[Any], object], tree: Any) -> Any:
    if isinstance(tree, Mapping):
        return {key: map_leaves(change, branch) for key, branch in tree.items()}
    if isinstance(tree, tuple | list):
        changed = [map_leaves(change, branch) for branch in tree]
        return changed if isinstance(tree, list) else getattr(tree, "_make", tuple)(changed)
    return None if tree is None else change(tree)


def with_leaves(tree: object, new: Iterable[object]) -> Any:
    remaining = iter(new)
    return map_leaves(lambda _: next(remaining), tree)


def spell(path: Path) -> str:
    return "".join(f"[{key!r}]" for key in path)
