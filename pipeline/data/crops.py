"""Centre crops of a split's images, for measuring a model on them."""

from collections.abc import Iterator

import torch

from pipeline.core.images import to_tensor
from pipeline.core.world import World
from pipeline.data.augment import centre_crop
from pipeline.data.shards import Split


def centre_crops(
    images: Split, size: int, at_most: int, batch_size: int, world: World
) -> Iterator[torch.Tensor]:
    """This rank's share of images spread evenly over the split, in batches."""
    count = min(at_most, len(images))
    own = world.share(count)
    for start in range(0, len(own), batch_size):
        records = [images[i * len(images) // count] for i in own[start : start + batch_size]]
        yield to_tensor([centre_crop(record.image(), size) for record in records])
