"""The einsum instruction against NumPy's function."""

import numpy as np
import pytest

import tensord as td

SOURCE = """
.func einsum(equation: str, operands: list<tensor>) -> tensor
    .reg y: tensor
    TensorEinsum y, equation, operands
    Ret y
.end
"""


@pytest.fixture(scope="module")
def instruction(client):
    return client.load(td.assemble(SOURCE))["einsum"]


def random_case(random):
    sizes = dict(zip("abcAZ", random.choice(5, 5, p=[0.02, 0.18, 0.3, 0.3, 0.2]), strict=True))
    dtype = random.choice(["float32", "float64", "int8", "int64", "bool", "complex64"])
    terms, arrays = [], []
    for _ in range(random.integers(1, 5)):
        labels = list(random.choice(list(sizes), random.integers(0, 4)))
        own = {label: 1 if random.random() < 0.1 else size for label, size in sizes.items()}
        shape = [own[label] for label in labels]
        if random.random() < 0.3:
            place = random.integers(len(labels) + 1)
            labels.insert(place, "...")
            shape[place:place] = [random.choice([1, 2]), 3][random.integers(3) :]
        terms.append("".join(labels))
        arrays.append(np.asarray(random.integers(-2, 3, shape)).astype(dtype))
    equation = ",".join(terms)
    if random.random() < 0.7:
        kept = [label for label in sizes if label in equation and random.random() < 0.5]
        equation += " -> " + "".join(random.permutation([*kept, "..."]))
    return equation, arrays


def test_random_equations(client, instruction):
    random = np.random.default_rng(0)
    for _ in range(400):
        equation, arrays = random_case(random)
        expected = np.einsum(equation, *arrays)
        recorded = td.einsum(equation, *map(client.asarray, arrays))
        for actual in (instruction(equation, arrays), np.asarray(recorded)):
            np.testing.assert_array_equal(actual, expected, equation, strict=True)


def test_the_order_avoids_large_intermediates(instruction):
    matrix, vector = np.ones((300, 300), "float32"), np.ones(300, "float32")
    chain = instruction.explain("ij,kl,jk,l->i", [matrix, matrix, matrix, vector])
    assert chain.units < instruction.explain("ij,jk", [matrix, matrix]).units / 20
    assert any("matmul" in step.ops for step in chain.steps)


def test_the_result_is_a_copy(client):
    x = client.asarray(np.zeros((2, 2)))
    td.einsum("ij", x)[0] = 1
    assert not np.asarray(x).any()


@pytest.mark.parametrize(
    ("equation", "shapes", "message"),
    [
        ("", [], "1 to 64 operands"),
        ("," * 64, [()] * 65, "1 to 64 operands"),
        ("i,j", [(2,)], "not an equation for 1"),
        ("i", [(2,), (2,)], "not an equation for 2"),
        ("i->i->i", [(2,)], "not an equation"),
        ("...i...", [(2,)], "not an equation"),
        ("i\0", [(2,)], "not an equation"),
        ("i", [(2, 2)], "1 subscripts for the shape"),
        ("i" * 30, [(2,)], "at most 8 axes"),
        ("ii", [(1, 2)], "diagonal"),
        ("i,i", [(2,), (3,)], "named i have the sizes 2 and 3"),
        ("i->ii", [(2,)], "distinct axes"),
        ("i->j", [(2,)], "distinct axes"),
        ("abcde,fghij", [(2,) * 5] * 2, "at most 8 axes"),
        ("...,abcde", [(2,) * 5] * 2, "at most 8 axes"),
    ],
)
def test_a_wrong_equation_is_explained(instruction, equation, shapes, message):
    with pytest.raises(td.ShapeError, match=message):
        instruction(equation, [np.ones(shape) for shape in shapes])
