"""The builder's functions, run on a server, do what the same Python does."""

import random

import numpy as np
import pytest

import tensord as td
from tensord.bytecode import (
    FLOAT,
    INT,
    STR,
    TENSOR,
    Constant,
    Label,
    Module,
    Parameter,
    Register,
    list_of,
)


def function_of(*results):
    module = Module("test")
    return module, module.function(
        "main", [Parameter("n", INT)], [Parameter("", r) for r in results]
    )


def test_loops_branches_and_calls(client):
    module, main = function_of(INT)
    step = module.function("next step", main.parameters, main.results, exported=False)
    (n,) = step.arguments
    with step.if_(step.compute("EqI", step.compute("ModI", n, 2), 0)) as otherwise:
        step.emit("DivI", n, n, 2)
        otherwise()
        step.emit("Inc", n, step.compute("MulI", n, 3))
    step.return_(n)
    (n,), steps = main.arguments, main.variable(0)
    with main.loop() as (_, done):
        main.emit("JmpEq", n, 1, done)
        main.emit("Call", n, step.name, n)
        main.emit("Inc", steps, steps)
    main.return_(steps)
    assert client.load(module.assemble())["main"](27) == 111


def test_literals_and_constants_arrive_whole(client):
    module, main = function_of(INT, FLOAT, STR, list_of(INT), list_of(FLOAT), TENSOR)
    array = np.arange(6, dtype=">i2").reshape(2, 3).T
    doubled = main.compute("TensorBinop", "add", Constant(array), Constant(array.copy()))
    values = -(2**63), -np.inf, 'a"\\;\n中', [], [0.1, 1e-300]
    main.return_(*values, doubled)
    *results, tensor = client.load(module.assemble())["main"](0)
    assert results == list(values)
    np.testing.assert_array_equal(tensor, array * 2)
    assert len(module.assembly()[1]) == 1


def test_a_value_written_late_in_a_loop_survives_the_jump_back(client):
    module, main = function_of(INT)
    (n,), body, test, done = main.arguments, Label(), Label(), Label()
    total = main.variable(0)
    main.emit("Jmp", test)
    main.place(body)
    other = main.compute("AddI", total, 100)
    late = Register(INT)
    main.emit("AddI", total, other, late)
    main.place(test)
    main.emit("MulI", late, n, 2)
    main.emit("Dec", n, n)
    main.emit("JmpLt", n, 0, done)
    main.emit("Jmp", body)
    main.place(done)
    main.return_(total)
    assert client.load(module.assemble())["main"](3) == 106 + 104 + 102


@pytest.mark.parametrize("seed", range(20))
def test_sharing_registers_does_not_change_a_random_program(client, seed):
    generator, source = random.Random(seed), ["v0 = n"]
    module, main = function_of(INT)

    def block(visible, depth):
        indent = "    " * depth
        for _ in range(generator.randint(2, 6)):
            (a, x), (b, y) = generator.choices(visible, k=2)
            kind = generator.choice(["new", "new", "set", "if", "for"][: 5 if depth < 3 else 3])
            if kind == "if":
                source.append(f"{indent}if {a} < {b}:")
                with main.if_(main.compute("LtI", x, y)):
                    block(list(visible), depth + 1)
            elif kind == "for":
                source.append(f"{indent}for _ in range(3):")
                with main.count(3):
                    block(list(visible), depth + 1)
            else:
                value = main.compute(
                    "ModI", main.compute("AddI", main.compute("MulI", x, 7), y), 997
                )
                name = a if kind == "set" else f"v{len(source)}"
                source.append(f"{indent}{name} = ({a} * 7 + {b}) % 997")
                main.assign(x, value) if kind == "set" else visible.append((name, value))
        source.append(f"{indent}v0 = (v0 + {visible[-1][0]}) % 997")
        main.emit("ModI", visible[0][1], main.compute("AddI", visible[0][1], visible[-1][1]), 997)

    block([("v0", main.arguments[0])], 0)
    main.return_(main.arguments[0])
    main.drop_unused()
    names = {"n": 5 + seed}
    exec("\n".join(source), names)
    assert client.load(module.assemble())["main"](5 + seed) == names["v0"]


def test_a_trap_shows_the_source_line(client):
    module, main = function_of(INT)
    main.line = 12, "model.py"
    main.return_(main.compute("DivI", 1, main.arguments[0]))
    with pytest.raises(ZeroDivisionError, match=r"model\.py:12"):
        client.load(module.assemble())["main"](0)


def test_too_many_live_values_are_refused():
    module, main = function_of(list_of(INT))
    main.return_(main.new_list(INT, [main.variable(i) for i in range(17_000)]))
    with pytest.raises(td.LimitExceeded, match="16383"):
        module.assemble()


def test_operands_are_checked_against_the_table():
    _, main = function_of(INT)
    with pytest.raises(TypeError, match="AddI wants int, not float"):
        main.compute("AddI", 1, 2.0)
    with pytest.raises(TypeError, match="takes 3 operands, not 2"):
        main.compute("AddI", 1)
