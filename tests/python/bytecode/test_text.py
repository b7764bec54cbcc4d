"""The text instructions give what CPython gives, errors included."""

import ast
import itertools
import math
import random
import unicodedata

import pytest

import tensord as td
from tensord import bytecode
from tensord.bytecode import BOOL, FLOAT, INT, STR, Parameter, list_of, tuple_of

STRS = list_of(STR)
LETTERS = "aab B-+0\t\n\r\x1c\x85éßΣ\u03c3ǅİ'\"\\.\u0345\u0301\u2003\u2028一²٣😀_"
RANDOM = random.Random(1)
TEXTS = ["", *("".join(RANDOM.choices(LETTERS, k=n)) for n in [1, 2, 3, 5, 9, 90] * 12)]
TEXTS += ["aaaa", " a  b ", "-12", "ΑΣ", "ΑΣ.Σ a", "Ab Cd", "a\r\nb\n", "x" * 64, "é" * 64]
PARTS = ["", "a", "aa", "é", " ", "Σ", "b "]
BOUNDS = [-(2**63), -7, -1, 0, 1, 4, 32, 64, 2**63 - 1]
TYPES = {str: STR, int: INT, bool: BOOL, float: FLOAT, list: STRS}


def instruction(client, name, example, result):
    """A function that applies one instruction to each of a list of tuples."""
    types = [TYPES[type(value)] for value in example]
    module = bytecode.Module(name)
    cases = Parameter("cases", list_of(tuple_of(*types)))
    code = module.function("main", [cases], [Parameter("", list_of(result))])
    results = code.new_list(result)
    with code.count(code.compute("Len", code.arguments[0])) as (index, _):
        operands = [bytecode.Register(each) for each in types]
        case = code.compute("GetE", code.arguments[0], index, result=tuple_of(*types))
        code.emit("Unpack", *operands, case)
        code.emit("ListPush", results, code.compute(name, *operands, result=result))
    code.return_(results)
    return client.load(module.assemble())["main"]


def agree(client, name, result, reference, cases):
    cases, good, bad = list(cases), [], []
    for case in cases:
        try:
            good.append((case, reference(*case)))
        except (ValueError, IndexError, OverflowError) as error:
            bad.append((case, type(error)))
    run = instruction(client, name, cases[0], result)
    for (case, wanted), found in zip(good, run([case for case, _ in good]), strict=True):
        assert found == wanted or repr(found) == repr(wanted), (name, case)
    for case, error in random.Random(2).sample(bad, min(len(bad), 150)):
        with pytest.raises(error):
            print(name, case, run([case]))


def sampled(*choices):
    chance = random.Random(3)
    return [tuple(chance.choice(each) for each in choices) for _ in range(2000)]


CLASSES = "Alpha Alnum Decimal Digit Numeric Space Lower Upper Title Ascii Printable Identifier"
UNARY = {f"StrIs{name}": (BOOL, getattr(str, f"is{name.lower()}")) for name in CLASSES.split()}
UNARY |= {
    f"Str{name}": (STR, getattr(str, name.lower()))
    for name in ("Lower", "Upper", "CaseFold", "Title", "Capitalize", "SwapCase")
}
UNARY["MetaQuote"] = STR, repr
WINDOW = TEXTS, PARTS, BOUNDS, BOUNDS
LIMITS = [-1, 0, 1, 2]
PADDING = TEXTS, [-1, 0, 4, 5, 12], ["*", "é", "😀"]
METHODS = {
    "Len": (INT, len, TEXTS),
    "StrAt": (STR, lambda s, i: s[i], TEXTS, range(-92, 92)),
    "StrCodeAt": (INT, lambda s, i: ord(s[i]), TEXTS, range(-92, 92)),
    "StrSlice": (STR, lambda s, a, b: s[a:b], TEXTS, BOUNDS, BOUNDS),
    "StrStep": (STR, lambda s, a, b, c: s[a:b:c], TEXTS, BOUNDS, BOUNDS, BOUNDS),
    "StrRepeat": (STR, lambda s, n: s * n, TEXTS, [-1, 0, 1, 3, 7]),
    "StrBytes": (list_of(INT), lambda s: list(s.encode()), TEXTS),
    "StrContains": (BOOL, str.__contains__, TEXTS, PARTS),
    "StrFind": (INT, str.find, *WINDOW),
    "StrRFind": (INT, str.rfind, *WINDOW),
    "StrCount": (INT, str.count, *WINDOW),
    "StrStartsWith": (BOOL, str.startswith, *WINDOW),
    "StrEndsWith": (BOOL, str.endswith, *WINDOW),
    "StrSplit": (STRS, str.split, TEXTS, PARTS, LIMITS),
    "StrRSplit": (STRS, str.rsplit, TEXTS, PARTS, LIMITS),
    "StrWords": (STRS, lambda s, n: s.split(None, n), TEXTS, LIMITS),
    "StrRWords": (STRS, lambda s, n: s.rsplit(None, n), TEXTS, LIMITS),
    "StrLines": (STRS, str.splitlines, TEXTS, [False, True]),
    "StrPartition": (tuple_of(STR, STR, STR), str.partition, TEXTS, PARTS),
    "StrRPartition": (tuple_of(STR, STR, STR), str.rpartition, TEXTS, PARTS),
    "StrJoin": (STR, str.join, PARTS, [[], ["é"], PARTS]),
    "StrReplace": (STR, str.replace, TEXTS, PARTS, PARTS, LIMITS),
    "StrStrip": (STR, str.strip, TEXTS, TEXTS),
    "StrLStrip": (STR, str.lstrip, TEXTS, TEXTS),
    "StrRStrip": (STR, str.rstrip, TEXTS, TEXTS),
    "StrTrim": (STR, str.strip, TEXTS),
    "StrLTrim": (STR, str.lstrip, TEXTS),
    "StrRTrim": (STR, str.rstrip, TEXTS),
    "StrLJust": (STR, str.ljust, *PADDING),
    "StrRJust": (STR, str.rjust, *PADDING),
    "StrCenter": (STR, str.center, *PADDING),
    "StrZFill": (STR, str.zfill, *PADDING[:2]),
    "StrNormalize": (STR, unicodedata.normalize, ["NFC", "NFD", "NFKC", "NFKD"], TEXTS),
    "MetaSplice": (STR, ast.literal_eval, [repr(text) for text in TEXTS]),
    "Gcd": (INT, math.gcd, range(-40, 40), BOUNDS[1:]),
    "Isqrt": (INT, math.isqrt, [*BOUNDS, 3037000499**2, 3037000499**2 - 1]),
    "PowMod": (INT, pow, BOUNDS, BOUNDS, BOUNDS),
    "BitLength": (INT, int.bit_length, BOUNDS),
    "Ldexp": (FLOAT, math.ldexp, [0.0, -1.5, 1e300, math.inf], BOUNDS),
    **{name: (*row, TEXTS) for name, row in UNARY.items()},
}


@pytest.mark.parametrize("name", METHODS)
def test_an_instruction_agrees_with_python(client, name):
    result, reference, *choices = METHODS[name]
    cases = sampled(*choices) if len(choices) > 1 else zip(*choices, strict=True)
    agree(client, name, result, reference, cases)


@pytest.mark.slow
def test_every_character_has_pythons_properties(client):
    """Holds where Python and libunistring have the same version of Unicode, as in Debian."""
    assigned = [c for c in map(chr, range(0x32000)) if unicodedata.category(c) not in ("Cs", "Co")]
    for name, (result, reference) in UNARY.items():
        agree(client, name, result, reference, zip(assigned))
    codes = [(ord(each),) for each in assigned]
    agree(client, "CharCategory", STR, lambda c: unicodedata.category(chr(c)), codes)
    agree(client, "CharCombining", INT, lambda c: unicodedata.combining(chr(c)), codes)


def test_numbers_are_read_as_python_reads_them(client):
    chance = random.Random(4)
    pieces = [*"0019_.-+e xb٣", "inf", "nan", "0x", "\u2003", "\0", "f"]
    texts = ["".join(chance.choices(pieces, k=chance.randrange(6))) for _ in range(6000)]
    agree(client, "ParseFloat", FLOAT, float, zip(texts))
    agree(client, "ParseInt", INT, int, itertools.product(texts, [0, 2, 10, 16, 36]))
    parse = instruction(client, "ParseInt", ("", 0), INT)
    assert parse([(str(-(2**63)), 10)]) == [-(2**63)]
    with pytest.raises(OverflowError):
        parse([(str(2**63), 10)])


@pytest.mark.parametrize(
    "values",
    [
        [0, 7, -1234567, 65, 2**63 - 1, -(2**63)],
        [0.0, -0.0, 1.0, -0.0004, 0.5, 100.0, 1234567.891, 1e16, 1e-5, 99.99, math.inf, math.nan],
        ["", "é", "abcdef"],
        [False, True],
    ],
)
def test_format_agrees_with_python(client, values):
    parts = [
        ["", "", "", "<", ">", "^", "=", "é^", "0=", "*="],
        ["", "", "", "+", "-", " "],
        ["", "", "", "", "z"],
        ["", "", "#"],
        ["", "", "0"],
        ["", "1", "8", "9", "12", "25"],
        ["", "", "", ",", "_"],
        ["", "", "", ".0", ".1", ".3", ".17"],
        ["", "", "", "", *"bcdeEfFgGnosxX%"],
    ]
    cases = [(v, "".join(each)) for each in [[], *sampled(*parts)] for v in values]
    agree(client, "Format", STR, format, cases)


def test_indexing_a_long_str_costs_the_same_everywhere(client):
    @td.function
    def mirrored(text: str) -> int:
        count = 0
        for i in range(len(text)):
            count += text[i : i + 1] == text[len(text) - 1 - i : len(text) - i]
        return count

    report = mirrored.explain("éa" * 50_000 + "é")
    assert report.result == 100_001
    assert report.units < 100 * 100_001


def test_text_stays_within_the_budget_and_the_memory(client):
    repeat = instruction(client, "StrRepeat", ("", 0), STR)
    with pytest.raises(td.LimitExceeded, match="memory"):
        repeat([("abc", 2**62)])
    with pytest.raises(td.LimitExceeded, match="budget"):
        repeat.options(budget=10_000)([("abc", 10**6)])
    find = instruction(client, "StrRFind", ("", "", 0, 0), INT)
    with pytest.raises(td.LimitExceeded, match="budget"):
        find.options(budget=10**6)([("a" * 10**5, "a" * 10**4 + "b", 0, 10**5)])
