"""Finds the stored sentences nearest to a query: WordPiece, the encoder and the search in one call.

python search_sentences.py encoder.onnx vocab.txt sentences.txt "a query"
"""

import argparse
import unicodedata
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

import tensord as td

LONGEST_WORD, LONGEST_INPUT = 100, 512
IDEOGRAPHS = (
    (0x3400, 0x4DBF),
    (0x4E00, 0x9FFF),
    (0xF900, 0xFAFF),
    (0x20000, 0x2A6DF),
    (0x2A700, 0x2CEAF),
    (0x2F800, 0x2FA1F),
)


def stands_alone(character: str) -> bool:
    """Punctuation and Chinese characters are words by themselves."""
    if character.isascii():
        return not character.isalnum()
    ideograph = any(first <= ord(character) <= last for first, last in IDEOGRAPHS)
    return ideograph or unicodedata.category(character).startswith("P")


def words(text: str) -> Iterator[str]:
    """In lower case, and without accents or control characters."""
    word = ""
    for character in unicodedata.normalize("NFD", text):
        category = unicodedata.category(character)
        if character in "\t\n\r" or category.startswith("Z"):
            yield word
            word = ""
        elif category == "Mn" or category.startswith("C") or character == "\ufffd":
            continue
        elif stands_alone(character):
            yield from (word, character)
            word = ""
        else:
            word += character.lower()
    yield word


def pieces(word: str, vocabulary: dict[str, int]) -> list[int]:
    """The longest piece that the word starts with, and so on for the rest."""
    ids, start = [], 0
    while start < len(word) <= LONGEST_WORD:
        for end in range(len(word), start, -1):
            piece = ("##" if start else "") + word[start:end]
            if piece in vocabulary:
                ids.append(vocabulary[piece])
                start = end
                break
        else:
            break
    return ids if start == len(word) else [vocabulary["[UNK]"]]


def tokenize(text: str, vocabulary: dict[str, int]) -> list[int]:
    ids = [piece for word in words(text) for piece in pieces(word, vocabulary)]
    return [vocabulary["[CLS]"], *ids[: LONGEST_INPUT - 2], vocabulary["[SEP]"]]


class Index:
    """Sentences, whose embeddings stay on the server."""

    def __init__(
        self, encoder: td.Function, vocabulary: Sequence[str], sentences: Sequence[str]
    ) -> None:
        self.encoder = encoder
        self.vocabulary = {piece: number for number, piece in enumerate(vocabulary)}
        self.sentences = list(sentences)
        self.embeddings = self.embed_all.options(keep=True)()

    def embed(self, text: str) -> Any:
        ids = td.asarray(tokenize(text, self.vocabulary))[None, :]
        _, embedding = self.encoder(
            input_ids=ids, attention_mask=td.ones_like(ids), token_type_ids=td.zeros_like(ids)
        )
        return embedding[0] / td.sqrt(td.sum(embedding**2))

    @td.function
    def embed_all(self) -> Any:
        return td.stack([self.embed(sentence) for sentence in self.sentences])

    @td.function
    def search(self, query: str, count: int = 3) -> list[tuple[str, float]]:
        scores = self.embeddings @ self.embed(query)
        best = td.argsort(scores, descending=True)[:count]
        return [(self.sentences[place], float(scores[place])) for place in best.tolist()]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("encoder", type=Path, help="a BERT-style sentence encoder, in ONNX")
    parser.add_argument("vocabulary", type=Path, help="its word pieces, one a line")
    parser.add_argument("sentences", type=Path, help="the sentences to search, one a line")
    parser.add_argument("query")
    given = parser.parse_args()
    vocabulary = given.vocabulary.read_text("utf-8").split("\n")
    sentences = given.sentences.read_text("utf-8").splitlines()
    with td.connect() as client:
        index = Index(client.load(given.encoder)["main"], vocabulary, sentences)
        for sentence, score in index.search(given.query):
            print(f"{score:.3f}  {sentence}")


if __name__ == "__main__":
    main()
