"""Finds the syntax tree of a Python function, and shows places in it."""

from __future__ import annotations

import ast
import dis
import functools
import linecache
import sys
import warnings
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from types import CodeType, FunctionType

from tensord.compiler.signals import Refusal

_SCOPES = (ast.Lambda, ast.FunctionDef, ast.AsyncFunctionDef, ast.ClassDef)
_NAMING = (ast.FunctionDef, ast.ClassDef, ast.ExceptHandler, ast.MatchAs, ast.MatchStar)
_TELLING = ("LOAD_CONST", "RETURN_CONST", "LOAD_SMALL_INT", "BINARY_OP", "COMPARE_OP")


@dataclass(frozen=True)
class Definition:
    node: ast.FunctionDef | ast.AsyncFunctionDef | ast.Lambda
    filename: str
    text: str

    def exit(self) -> ast.expr | ast.stmt:
        """Where it first gives a result."""
        exits = (
            n
            for n in walk(body_of(self.node))
            if isinstance(n, ast.Return | ast.Yield | ast.YieldFrom)
        )
        return min(exits, key=lambda node: node.lineno, default=self.node)

    def show(self, node: ast.expr | ast.stmt, message: str) -> str:
        """The message, with the file, the line and the text of the node marked in it."""
        raw = self.text.split("\n")[node.lineno - 1].encode()
        end = node.end_col_offset if node.end_lineno == node.lineno else len(raw)
        before, marked = raw[: node.col_offset].decode(), raw[node.col_offset : end].decode()
        marks = " " * len(before.lstrip()) + "^" * len(marked.rstrip())
        return f"{self.filename}:{node.lineno}: {message}\n    {raw.decode().strip()}\n    {marks}"


def read(function: FunctionType, reread: bool = False) -> str:
    """The text of the file or notebook cell that defines the function, or nothing."""
    filename = function.__code__.co_filename
    if filename == "<string>" and sys.argv[:1] == ["-c"]:
        return sys.orig_argv[-len(sys.argv)]
    if reread:
        linecache.checkcache(filename)
    return "".join(linecache.getlines(filename, function.__globals__))


@functools.lru_cache(maxsize=16)
def _parse(text: str) -> tuple[list[ast.AST], list[CodeType]]:
    """The text's definitions, as trees and as Python's own code."""

    def nested(code: CodeType) -> Iterator[CodeType]:
        yield code
        for constant in code.co_consts:
            if isinstance(constant, CodeType):
                yield from nested(constant)

    try:
        with warnings.catch_warnings(action="ignore"):
            tree = ast.parse(text)
            code = compile(tree, "", "exec", ast.PyCF_ALLOW_TOP_LEVEL_AWAIT, dont_inherit=True)
    except (SyntaxError, ValueError):
        return [], []
    return [node for node in ast.walk(tree) if isinstance(node, _SCOPES)], list(nested(code))


def _gist(code: CodeType) -> list[object]:
    """What an edit would change, but not the way in which the file was compiled."""
    gist: list[object] = [code.co_names, code.co_varnames]
    for instruction in dis.get_instructions(code):
        value = instruction.argval
        if isinstance(value, CodeType):
            gist.append(_gist(value))
        elif instruction.opname in _TELLING:
            gist.append(value if isinstance(value, frozenset) else repr(value))
        elif instruction.opname.startswith(("LOAD_FAST", "LOAD_GLOBAL", "STORE_")):
            gist.append(value)
    return gist


def _encloses(node: ast.expr, code: CodeType) -> bool:
    start, end = (node.lineno, node.col_offset), (node.end_lineno or 0, node.end_col_offset or 0)
    return all(
        start <= (first, left) and (last, right) <= end
        for first, last, left, right in code.co_positions()
        if first is not None and last is not None and left is not None and right
    )


@functools.lru_cache(maxsize=1024)
def _locate(code: CodeType, filename: str, text: str, place: object) -> Definition | None:
    nodes, codes = _parse(text)
    found: list[ast.FunctionDef | ast.AsyncFunctionDef | ast.Lambda] = []
    for node in nodes:
        if isinstance(node, ast.Lambda) and code.co_name == "<lambda>":
            if node.lineno == code.co_firstlineno and _encloses(node.body, code):
                found.append(node)
        elif isinstance(node, ast.FunctionDef | ast.AsyncFunctionDef):
            first = min([node.lineno, *(each.lineno for each in node.decorator_list)])
            if (node.name, first) == (code.co_name, code.co_firstlineno):
                found.append(node)
    if not found:
        return None
    # pytest rewrites assert statements, which leaves nothing to compare with.
    rewritten = any(name.startswith("@py") for name in code.co_names + code.co_varnames)
    twins = (each for each in codes if each.co_firstlineno == code.co_firstlineno)
    if not rewritten and _gist(code) not in map(_gist, twins):
        return None
    return Definition(found[-1], filename, text)


def find(function: FunctionType, remembered: str = "") -> Definition:
    """`remembered` is the file's text at an earlier time."""
    code = function.__code__
    text = ""
    for attempt in range(3):
        text = read(function, reread=attempt > 1) if attempt else remembered
        if found := _locate(code, code.co_filename, text, tuple(code.co_positions())):
            return found
    place = f"{function.__name__}(), from {code.co_filename}:{code.co_firstlineno},"
    if text and not code.co_filename.startswith("<"):
        raise Refusal(f"the source of {place} has changed since it ran; import or run it again")
    raise Refusal(
        f"the source of {place} cannot be found; define it in a file or a notebook, "
        "not at the plain prompt, on standard input or through exec()"
    )


def walk(nodes: Iterable[ast.AST]) -> Iterator[ast.AST]:
    """The nodes and all inside them, but for other scopes and comprehensions' targets."""
    pending = list(nodes)
    while pending:
        node = pending.pop()
        yield node
        if isinstance(node, ast.comprehension):
            pending += [node.iter, *node.ifs]
        elif not isinstance(node, _SCOPES):
            pending += ast.iter_child_nodes(node)


def assigned_names(nodes: Iterable[ast.AST]) -> list[str]:
    names = set()
    for node in walk(nodes):
        if isinstance(node, ast.Name) and not isinstance(node.ctx, ast.Load):
            names.add(node.id)
        elif isinstance(node, ast.alias):
            names.add(node.asname or node.name.partition(".")[0])
        elif isinstance(node, _NAMING) and node.name:
            names.add(node.name)
        elif isinstance(node, ast.MatchMapping) and node.rest:
            names.add(node.rest)
    return sorted(names)


def body_of(node: ast.FunctionDef | ast.AsyncFunctionDef | ast.Lambda) -> list[ast.AST]:
    return [node.body] if isinstance(node, ast.Lambda) else [*node.body]


def nonlocal_names(nodes: Iterable[ast.AST]) -> set[str]:
    return {name for node in nodes if isinstance(node, ast.Nonlocal) for name in node.names}


@functools.lru_cache(maxsize=1024)
def local_names(node: ast.FunctionDef | ast.AsyncFunctionDef | ast.Lambda) -> frozenset[str]:
    parameters = frozenset(each.arg for each in ast.walk(node.args) if isinstance(each, ast.arg))
    return parameters.union(assigned_names(body_of(node))) - nonlocal_names(walk(body_of(node)))


@functools.lru_cache(maxsize=1024)
def shared_names(node: ast.FunctionDef | ast.AsyncFunctionDef | ast.Lambda) -> frozenset[str]:
    """Its variables that inner functions assign to."""
    return local_names(node) & nonlocal_names(ast.walk(node))


@functools.lru_cache(maxsize=1024)
def global_statement(
    node: ast.FunctionDef | ast.AsyncFunctionDef | ast.Lambda,
) -> ast.Global | None:
    return next((each for each in ast.walk(node) if isinstance(each, ast.Global)), None)


def free_names(node: ast.AST) -> set[str]:
    """Those that it takes from the scopes around it."""

    if isinstance(node, ast.Name):
        return {node.id}
    if isinstance(node, ast.FunctionDef | ast.Lambda):
        return captured_names(node) | free_names(node.args)
    names = set[str]().union(*map(free_names, ast.iter_child_nodes(node)))
    if isinstance(node, ast.ListComp | ast.SetComp | ast.DictComp | ast.GeneratorExp):
        own = assigned_names(clause.target for clause in node.generators)
        return names.difference(own) | free_names(node.generators[0].iter)
    return names


def captured_names(node: ast.FunctionDef | ast.Lambda) -> set[str]:
    return set[str]().union(*map(free_names, body_of(node))) - local_names(node)


def yields(node: ast.FunctionDef | ast.AsyncFunctionDef | ast.Lambda) -> bool:
    return any(isinstance(each, ast.Yield | ast.YieldFrom) for each in walk(body_of(node)))
