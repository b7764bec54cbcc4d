"""ONNX's own node tests on the CPU. The lists beside this file hold the cases that do not pass."""

from pathlib import Path

import node_cases

import tensord as td
from tensord.onnx import import_model


def listed(name):
    lines = Path(__file__).with_name(name).read_text().splitlines()
    return {line for line in lines if line and not line.startswith("#")}


def test_each_case_passes_or_is_listed(client):
    inexact, refused, failures = listed("inexact.txt"), set(), {}
    for case in node_cases.cases():
        name = case.name.removeprefix("test_")
        try:
            main = client.load(import_model(case.model))["main"].options(device="cpu")
            node_cases.check(case, main, name in inexact)
        except (td.Error, AssertionError) as error:
            while_running = isinstance(error, td.Trap) and "is not supported" in str(error)
            if isinstance(error, td.Unsupported) or while_running:
                refused.add(name)
            else:
                failures[name] = str(error)
    assert failures == {}
    assert refused == listed("refusals.txt")
