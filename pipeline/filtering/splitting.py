"""Which side of the split an image lands on. It follows from the image's content alone."""

from collections.abc import Iterable
from dataclasses import dataclass


def comparable(caption: str) -> str:
    return " ".join(caption.casefold().split())


@dataclass(frozen=True)
class Splitter:
    val_share: float
    test_share: float
    held_out: frozenset[str] = frozenset()
    """The digests, in hexadecimal, of images that go to the test split whatever their hash."""

    def __call__(self, digest: bytes) -> str:
        # Test and val grow from opposite ends, so changing one share leaves the other split alone.
        position = int.from_bytes(digest[:6], "big") / 2**48
        if position < self.test_share or digest.hex() in self.held_out:
            return "test"
        return "val" if position >= 1 - self.val_share else "train"


class HoldOut:
    def __init__(self, captions: Iterable[str]) -> None:
        self._captions = {comparable(caption) for caption in captions}

    def matches(self, captions: list[str]) -> list[str]:
        if not self._captions:
            return []
        return [caption for caption in captions if comparable(caption) in self._captions]
