"""Seeded random programs give the same result, or the same kind of fault, as in CPython."""

import collections

import pytest
import random_objects
import random_programs
from agreement import agree, outcome

import tensord as td


def compare(seeds, folder, write=random_programs.program):
    endings = collections.Counter()
    for seed in seeds:
        text, path, names = write(seed), folder / f"p{seed}.py", {"__name__": "__main__"}
        path.write_text(text)
        exec(compile(text, str(path), "exec"), names)
        compiled, reference = td.function(names["main"]), random_programs.with_64_bit_ints(text)
        for args in random_programs.arguments(seed, 12):
            expected, actual = outcome(reference, args), outcome(compiled, args)
            assert agree(expected, actual), f"{path}, given {args}: {actual!r}, not {expected!r}"
            endings[type(expected)] += 1
    return endings


def test_random_programs(client, tmp_path):
    endings = compare(range(40), tmp_path)
    faults = {ZeroDivisionError, OverflowError, IndexError, ValueError, UnboundLocalError}
    assert endings.keys() >= faults
    assert endings[tuple] > endings.total() / 3


@pytest.mark.slow
def test_many_random_programs(client, tmp_path):
    assert compare(range(40, 640), tmp_path)[tuple] > 2000


def test_random_programs_with_objects(client, tmp_path):
    endings = compare(range(8), tmp_path, random_objects.program)
    assert endings[tuple] > endings.total() / 4


@pytest.mark.slow
def test_many_random_programs_with_objects(client, tmp_path):
    endings = compare(range(8, 120), tmp_path, random_objects.program)
    assert endings[tuple] > endings.total() / 4 and endings[KeyError]
