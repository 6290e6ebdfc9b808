"""Images as chunks of batches. A chunk is read only when iterated, so a rank skips it for free."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass
from functools import partial
from itertools import groupby

import torch
from PIL import Image

from pipeline.core.images import to_tensor
from pipeline.data.augment import centre_crop
from pipeline.data.evaluation_sets import EvaluationSet
from pipeline.data.shards import Split
from pipeline.sources.base import Item, batched
from pipeline.sources.pictures import decoded

CHUNK_IMAGES = 512
BATCH_PIXELS = 64 * 512 * 512


@dataclass(frozen=True)
class ImageBatch:
    """uint8 images of one size. A caption is empty where there is none."""

    images: torch.Tensor
    captions: Sequence[str] = ()
    names: Sequence[str] = ()


Chunk = Callable[[list[str]], Iterable[ImageBatch]]
"""Given a list, to which it adds the images that it cannot read."""


def row_chunks(
    count: int,
    read: Callable[[range], ImageBatch],
    batch_size: int,
    chunk_images: int = CHUNK_IMAGES,
) -> list[Chunk]:
    def chunk(rows: range) -> Chunk:
        return lambda _: (
            read(rows[at : at + batch_size]) for at in range(0, len(rows), batch_size)
        )

    return [chunk(range(count)[at : at + chunk_images]) for at in range(0, count, chunk_images)]


def reference_image(references: EvaluationSet, row: int) -> Image.Image:
    return Image.fromarray(references.pixels([row])[0].transpose(1, 2, 0))


def reference_chunks(references: EvaluationSet, batch_size: int) -> list[Chunk]:
    def read(rows: range) -> ImageBatch:
        return ImageBatch(torch.from_numpy(references.pixels(rows)))

    return row_chunks(len(references), read, batch_size)


def split_batch(pairs: Split, rows: Iterable[int], size: int) -> ImageBatch:
    records = [pairs[int(row)] for row in rows]
    images = to_tensor([centre_crop(record.image(), size) for record in records])
    return ImageBatch(images, [record.captions[0] for record in records])


def split_chunks(pairs: Split, size: int, batch_size: int, chunk_images: int) -> list[Chunk]:
    return row_chunks(
        len(pairs), lambda rows: split_batch(pairs, rows, size), batch_size, chunk_images
    )


def source_chunks(
    items: Iterable[Item], size: int | None, batch_size: int, short_side: int | None = None
) -> Iterator[Chunk]:
    """Centre squares of `size`, or without one whole images, batched where their sizes allow."""

    def batches(part: list[Item], unreadable: list[str]) -> Iterator[ImageBatch]:
        labelled = (
            (centre_crop(p.image, size) if size else p.image, next(iter(p.captions), ""), p.name)
            for p in decoded(part, unreadable, short_side)
        )
        for (width, height), alike in groupby(labelled, lambda entry: entry[0].size):
            room = max(1, min(batch_size, BATCH_PIXELS // (width * height)))
            for group in batched(alike, room):
                images, captions, names = zip(*group, strict=True)
                yield ImageBatch(to_tensor(images), captions, names)

    return (partial(batches, part) for part in batched(items, CHUNK_IMAGES))
