"""The exception classes."""

import pickle
import re
from pathlib import Path

import numpy as np
import pytest

import tensord as td
from tensord.errors import from_status

NAMES = (Path(__file__).parents[2] / "runtime/base/error.c").read_text()
STATUSES = re.findall(r'\[TD_(?!OK|FAULT)\w+\] = "(\w+)"', NAMES)
FAULTS = {
    "overflow": OverflowError,
    "zero_division": ZeroDivisionError,
    "index": IndexError,
    "value": ValueError,
    "assertion": AssertionError,
    "linalg": np.linalg.LinAlgError,
}


@pytest.mark.parametrize("status", STATUSES)
def test_every_status_of_the_c_library_has_a_class_that_pickles(status):
    error = pickle.loads(pickle.dumps(from_status(status, "none", "the cause")))
    assert type(error) is getattr(td, status)
    assert isinstance(error, td.Error)
    assert str(error) == "the cause"


@pytest.mark.parametrize("fault", FAULTS)
def test_a_trap_is_also_the_built_in_exception(fault):
    error = pickle.loads(pickle.dumps(from_status("Trap", fault, "the cause")))
    assert isinstance(error, td.Trap)
    assert isinstance(error, FAULTS[fault])


def test_a_revert_keeps_its_code():
    assert pickle.loads(pickle.dumps(td.Reverted("refused", 7))).code == 7
