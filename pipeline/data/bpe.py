"""Byte-pair encoding of lowercased captions, with BPE dropout (section 2.2).

Tokens are strings of UTF-8 bytes, so any text can be encoded. Encoding is done here and not by a
library because an exact resume needs dropout that draws from the caller's generator alone.
"""

import random
import re
import unicodedata
from collections.abc import Iterable, Iterator, Sequence
from itertools import chain, islice, pairwise
from pathlib import Path

import numpy as np

from pipeline.core import files
from pipeline.core.errors import TesseraError

FILE = "bpe.json"
VERSION = 1
BYTES = 256
CACHED_WORDS = 100_000
# Runs of letters, digits or other signs. Merging is quadratic in a run's length, hence the limit.
WORD = re.compile(r" ?(?:[^\W\d_]{1,32}|\d{1,32}|(?:[^\w ]|_){1,32})")

Merge = tuple[bytes, bytes]


def split_words(caption: str) -> Iterator[bytes]:
    """The pieces that no token crosses. Each keeps the space before it; the first is given one."""
    text = " " + " ".join(unicodedata.normalize("NFC", caption.lower()).split())
    return (match.group().encode(errors="replace") for match in WORD.finditer(text))


class Bpe:
    """Ids 0-255 are the bytes; the merges, in the order they were learned, add the rest."""

    def __init__(self, merges: Sequence[Merge]) -> None:
        self._merges = [[part.decode("latin-1") for part in merge] for merge in merges]
        singles = (bytes([byte]) for byte in range(BYTES))
        self._tokens = list(dict.fromkeys(chain(singles, (left + right for left, right in merges))))
        ids = {token: index for index, token in enumerate(self._tokens)}
        self._rules = {
            (ids[left], ids[right]): (rank, ids[left + right])
            for rank, (left, right) in enumerate(merges)
        }
        self._cache: dict[bytes, list[int]] = {}
        self.vocabulary_size = len(self._tokens)
        self.fingerprint = files.fingerprint(self._merges)

    def save(self, folder: Path) -> None:
        content = {"fingerprint": self.fingerprint, "merges": self._merges}
        files.write_versioned(folder / FILE, "bpe", VERSION, content)

    @classmethod
    def load(cls, folder: Path) -> "Bpe":
        content = files.read_versioned(folder / FILE, "bpe", VERSION)
        merges = content.get("merges")
        if files.fingerprint(merges) != content.get("fingerprint"):
            raise TesseraError(
                f"{folder / FILE} is damaged: its merges do not match its fingerprint. "
                "Restore it or make it again."
            )
        return cls([(a.encode("latin-1"), b.encode("latin-1")) for a, b in content["merges"]])

    def encode(
        self,
        caption: str,
        limit: int | None = None,
        dropout: float = 0.0,
        rng: np.random.Generator | None = None,
    ) -> list[int]:
        """The first `limit` ids. Merges are dropped only if there is an `rng` to draw from."""
        # Python's single draws cost less than numpy's.
        chance = random.Random(int(rng.integers(1 << 63))) if rng and dropout > 0 else None
        return list(islice(self._stream(caption, dropout, chance), limit))

    def decode(self, ids: Iterable[int]) -> str:
        text = b"".join(self._tokens[index] for index in ids)
        return text.decode(errors="replace").removeprefix(" ")

    def _stream(self, caption: str, dropout: float, chance: random.Random | None) -> Iterator[int]:
        for word in split_words(caption):
            if chance is not None:
                yield from self._merge(word, dropout, chance)
                continue
            tokens = self._cache.get(word) or self._merge(word, 0.0, None)
            if len(self._cache) < CACHED_WORDS:
                self._cache[word] = tokens
            yield from tokens

    def _merge(self, word: bytes, dropout: float, chance: random.Random | None) -> list[int]:
        """Provilkov et al.: each round drops possible merges at random and makes the best left."""
        tokens, rules = list(word), self._rules
        while True:
            possible = [
                (rules[pair], at) for at, pair in enumerate(pairwise(tokens)) if pair in rules
            ]
            for (_, merged), at in sorted(possible):
                if chance is None or chance.random() >= dropout:
                    tokens[at : at + 2] = [merged]
                    break
            else:
                return tokens
