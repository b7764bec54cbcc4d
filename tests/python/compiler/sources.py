"""Source text for the compiler's tests."""

import linecache
import re
import textwrap

import numpy as np

import tensord as td


def line_of(function, offset):
    code = function.__wrapped__.__code__
    return re.escape(f"{code.co_filename}:{code.co_firstlineno + offset}")


def run_cell(text, name):
    """As IPython does, with the source in linecache alone."""
    text, names = textwrap.dedent(text), {"td": td, "np": np}
    linecache.cache[name] = len(text), None, text.splitlines(keepends=True), name
    exec(compile(text, name, "exec"), names)
    return names
