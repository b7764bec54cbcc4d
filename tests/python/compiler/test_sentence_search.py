"""The example search_sentences.py, against the tokenizers package and ONNX Runtime."""

import runpy
from pathlib import Path

import numpy as np
import onnxruntime
import pytest

import sample_models
import tensord as td

EXAMPLE = Path(__file__).parents[3] / "python-bindings/examples/search_sentences.py"
SENTENCES = [
    "A cat sleeps on the warm windowsill.",
    "The central bank raised interest rates.",
    "She baked sourdough bread this morning.",
    "The goalkeeper saved a penalty.",
]


@pytest.fixture(scope="module")
def example(client):
    return runpy.run_path(str(EXAMPLE))


def test_word_pieces(example):
    vocabulary = {piece: number for number, piece in enumerate(sample_models.vocabulary())}
    texts = ["Crème brûlée, unaffable!", " 北京\tisn't\u00a0$3.50—ΟΔΟΣ \0🦀 ", "", "x" * 101]
    expected = sample_models.tokenize(texts)
    tokenize = td.function(example["tokenize"])
    for text, ids, mask in zip(
        texts, expected["input_ids"], expected["attention_mask"], strict=True
    ):
        assert tokenize(text, vocabulary) == list(ids[mask == 1])


@pytest.mark.slow
def test_the_search_takes_one_call(example, client):
    path, query = sample_models.path("encoder"), "Kittens napping in the sunshine"
    index = example["Index"](client.load(path)["main"], sample_models.vocabulary(), SENTENCES)
    feed = sample_models.tokenize([query, *SENTENCES])
    (rows,) = onnxruntime.InferenceSession(path).run(["sentence_embedding"], feed)
    rows /= np.linalg.norm(rows, axis=1, keepdims=True)
    scores = rows[1:] @ rows[0]
    found = index.search.submit(query, 2).result()
    best = np.argsort(-scores)[:2]
    assert [sentence for sentence, _ in found] == [SENTENCES[place] for place in best]
    assert found[0][0] == SENTENCES[0]
    np.testing.assert_allclose([score for _, score in found], scores[best], atol=1e-4)
