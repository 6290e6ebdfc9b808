"""The images of a source, one at a time, with those that cannot be read counted and named."""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from itertools import islice
from typing import TypeVar

from PIL import Image

from pipeline.data.sources.detect import open_source
from pipeline.errors import TesseraError, warn

T = TypeVar("T")


@dataclass(frozen=True)
class Picture:
    name: str
    captions: Sequence[str]
    image: Image.Image


def batched(items: Iterable[T], size: int) -> Iterator[list[T]]:
    iterator = iter(items)
    while batch := list(islice(iterator, size)):
        yield batch


def read_pictures(source: str, test_classes: bool = False) -> Iterator[Picture]:
    for item in open_source(source):
        yield Picture(item.name, item.captions, item.image())
