"""Tasks and channels in compiled functions, and the overlap of their devices."""

import asyncio
import re
from pathlib import Path

import numpy as np
import pytest

import tensord as td

pytestmark = pytest.mark.usefixtures("client")


def square(n):
    td.pause()
    return n * n


def half(n):
    return n / 2


def produce(channel, n):
    for i in range(n):
        channel.send((i, str(i)))
    channel.close()


def consume(channel):
    return [text * 2 for _, text in channel]


def take(channel):
    return channel.receive()


def fail(n):
    raise KeyError(f"no {n}")


def fibonacci(n):
    if n < 2:
        return n
    a, b = td.gather(td.spawn(fibonacci, n - 1), td.spawn(fibonacci, n - 2))
    return a + b


def test_the_manual_s_example(tmp_path):
    page = (Path(__file__).parents[2] / "docs/tasks.md").read_text()
    script = tmp_path / "example.py"
    script.write_text(re.search(r"```python\n(.*?)```", page, re.S)[1])
    exec(compile(script.read_text(), script, "exec"), {"__name__": "example"})


def test_results_come_alone_in_tuples_and_in_lists():
    @td.function
    def f(n):
        first = td.spawn(square, n)
        early = first.done()
        many = td.gather([td.spawn(square, i) for i in range(n)])
        mixed = td.gather([td.spawn(square, n), td.spawn(half, n)])
        for i in range(n):
            last = td.spawn(square, i)
        return early, first.result(), many, mixed, td.gather(first, last), fibonacci(n + 7)

    assert f(3) == (False, 9, [0, 1, 4], [9.0, 1.5], (9, 4), 55)


def test_a_channel_takes_its_type_from_a_sender_compiled_later():
    @td.function
    def f(n):
        channel = td.Channel(2)
        consumer = td.spawn(consume, channel)
        td.spawn(produce, channel, n)
        return consumer.result()

    assert f(3) == ["00", "11", "22"]


def test_waiting_for_any_and_cancelling():
    @td.function
    def f(n):
        channel = td.Channel()
        stuck = td.spawn(take, channel)
        index = td.wait_any(stuck, channel, td.spawn(square, n))
        stuck.cancel()
        td.pause()
        return index, stuck.done()

    assert f(3) == (2, True)


def test_failures_and_deadlocks_reach_the_caller():
    @td.function
    def failing(n):
        td.spawn(fail, n)

    @td.function
    def stuck():
        return td.spawn(take, td.Channel()).result()

    with pytest.raises(KeyError, match="no 3"):
        failing(3)
    with pytest.raises(RuntimeError, match=r"task 1 waits to receive from channel 1, in take\(\)"):
        stuck()


def test_inner_functions_are_cancelled_and_their_errors_caught():
    @td.function
    def f(n):
        log = [""]

        def linger():
            try:
                td.Channel().receive()
            except asyncio.CancelledError:
                log.append("cancelled")
                raise
            finally:
                log.append("tidied")
            return 0

        def divide(by):
            return n // by

        try:
            td.gather(td.spawn(linger), td.spawn(divide, 0))
        except ZeroDivisionError:
            log.append("caught")
        return log[1:], td.spawn(lambda: n + 1).result()

    assert f(3) == (["cancelled", "tidied", "caught"], 4)


def test_misuse_is_named():
    @td.function
    def mixed():
        channel = td.Channel(2)
        channel.send(1)
        channel.send("a")

    @td.function
    def escaping():
        return td.spawn(square, 2)

    @td.function
    def nowhere():
        td.spawn(square, 2, device="abacus")

    with pytest.raises(td.CompileError, match="items must have one type, not int and str"):
        mixed()
    with pytest.raises(td.CompileError, match="future"):
        escaping()
    with pytest.raises(td.NotFound, match="abacus"):
        nowhere()
    with pytest.raises(td.Unsupported, match="can be used only in"):
        td.spawn(square, 2)


def relax(x, rounds):
    for _ in range(rounds):
        x = td.tanh(x @ x)
        if td.max(x) > 2:
            break
    return x


@pytest.mark.parametrize("device", ["vulkan", "opencl"])
def test_tasks_on_different_devices_overlap(device):
    @td.function
    def f(x, y, device):
        return td.gather(td.spawn(relax, x, 8, device=device), td.spawn(relax, y, 8, device="cpu"))

    x = np.eye(192, dtype=np.float32)
    y = np.eye(768, dtype=np.float32)
    report = f.explain(x, y, device)
    level = 1.0
    for _ in range(8):
        level = np.tanh(level * level)
    np.testing.assert_allclose(report.result[0], level * x, rtol=1e-2)
    np.testing.assert_allclose(report.result[1], level * y, rtol=1e-3)
    spans = {f"{device}:0": [], "cpu": []}
    for event in report.events:
        if event.step is not None:
            spans[report.steps[event.step].device].append(
                (event.start, event.start + event.seconds)
            )
    there, here = spans.values()
    assert any(max(a, c) < min(b, d) for a, b in there for c, d in here)


def add_into(total, parts):
    for part in parts:
        total += part


def multiples(x, parts):
    for i in range(4):
        x += 1
        parts.send(x * i)
    parts.close()


def pick(x, where):
    return td.take(x, where)


def test_devices_see_each_other_s_results_and_writes_in_order():
    @td.function
    def f(x, total):
        parts = td.Channel(1)
        td.gather(
            td.spawn(multiples, x, parts, device="vulkan"),
            td.spawn(add_into, total, parts, device="opencl"),
        )
        return total - x

    x, total = np.arange(100, dtype=np.float32), np.zeros(100, np.float32)
    expected = sum((x + i + 1) * i for i in range(4))
    np.testing.assert_array_equal(f(x, total), expected - np.arange(4, 104))
    np.testing.assert_array_equal(total, expected)
    np.testing.assert_array_equal(x, np.arange(4, 104))


def test_a_fault_on_one_device_ends_the_call_and_names_its_place():
    @td.function
    def f(x, where):
        return td.gather(td.spawn(relax, x, 1, device="vulkan"), td.spawn(pick, x[0], where))

    with pytest.raises(IndexError, match=r"in pick\(\)"):
        f(np.eye(32, dtype=np.float32), np.full(40, 99))
