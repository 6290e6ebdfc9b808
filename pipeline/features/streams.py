"""Images as shards of batches. A shard is read only when iterated, so a rank skips it for free."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass
from itertools import groupby

import torch

from pipeline.core.images import to_tensor
from pipeline.data.augment import centre_crop
from pipeline.data.evaluation_sets import EvaluationSet
from pipeline.data.shards import Split
from pipeline.sources.base import Item, batched
from pipeline.sources.pictures import decoded

SHARD_IMAGES = 512
BATCH_PIXELS = 64 * 512 * 512


@dataclass(frozen=True)
class Batch:
    """uint8 images of one size. A caption is empty where there is none."""

    images: torch.Tensor
    captions: Sequence[str] = ()
    names: Sequence[str] = ()


Shard = Callable[[list[str]], Iterable[Batch]]
"""Given a list, to which it adds the images that it cannot read."""


def row_shards(
    count: int, read: Callable[[range], Batch], batch_size: int, shard_images: int = SHARD_IMAGES
) -> list[Shard]:
    def shard(rows: range) -> Shard:
        return lambda _: (
            read(rows[at : at + batch_size]) for at in range(0, len(rows), batch_size)
        )

    return [shard(range(count)[at : at + shard_images]) for at in range(0, count, shard_images)]


def reference_shards(references: EvaluationSet, batch_size: int) -> list[Shard]:
    def read(rows: range) -> Batch:
        return Batch(torch.from_numpy(references.pixels(rows)))

    return row_shards(len(references), read, batch_size)


def split_batch(pairs: Split, rows: Iterable[int], size: int) -> Batch:
    records = [pairs[int(row)] for row in rows]
    images = to_tensor([centre_crop(record.image(), size) for record in records])
    return Batch(images, [record.captions[0] for record in records])


def source_shards(
    items: Iterable[Item], size: int | None, batch_size: int, short_side: int | None = None
) -> Iterator[Shard]:
    """Centre squares of `size`, or without one whole images, batched where their sizes allow."""

    def shard(part: list[Item]) -> Shard:
        def batches(unreadable: list[str]) -> Iterator[Batch]:
            pictures = (
                (centre_crop(picture.image, size) if size else picture.image, picture)
                for picture in decoded(part, unreadable, short_side)
            )
            labelled = ((image, next(iter(p.captions), ""), p.name) for image, p in pictures)
            for (width, height), alike in groupby(labelled, lambda entry: entry[0].size):
                room = max(1, min(batch_size, BATCH_PIXELS // (width * height)))
                for group in batched(alike, room):
                    images, captions, names = zip(*group, strict=True)
                    yield Batch(to_tensor(images), captions, names)

        return batches

    return map(shard, batched(items, SHARD_IMAGES))
