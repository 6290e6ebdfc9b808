"""Which examples a step trains on, computed from the step alone.

The data position of a checkpoint is therefore just its step, every rank takes the same number of
steps, and a batch is the same however many ranks share it.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np

from pipeline.core.seeds import derive_seed, generator
from pipeline.core.world import World

FEISTEL_ROUNDS = 6
SHORT_WORDS, REDRAWS = 2, 50


def shuffled(positions: np.ndarray, count: int, seed: int) -> np.ndarray:
    """Entries of a random permutation of range(count) that is never held in memory.

    A Feistel network permutes the next power of four; values past `count` go round again.
    """
    bits = np.uint64(max(1, ((count - 1).bit_length() + 1) // 2))
    mask = (np.uint64(1) << bits) - np.uint64(1)
    keys = np.random.default_rng(seed).integers(0, 2**63, FEISTEL_ROUNDS, dtype=np.uint64)
    values = positions.astype(np.uint64)
    pending = np.ones(len(values), bool)
    while pending.any():
        left, right = values[pending] >> bits, values[pending] & mask
        for key in keys:
            mixed = (right ^ key) * np.uint64(0x9E3779B97F4A7C15)
            mixed = (mixed ^ (mixed >> np.uint64(29))) * np.uint64(0xBF58476D1CE4E5B9)
            left, right = right, left ^ ((mixed >> np.uint64(32)) & mask)
        values[pending] = (left << bits) | right
        pending = values >= count
    return values.astype(np.int64)


@dataclass(frozen=True)
class Order:
    """Epoch after epoch of `count` examples, each epoch shuffled anew."""

    count: int
    batch_size: int
    seed: int
    world: World = World()

    def examples(self, step: int) -> list[tuple[int, np.random.Generator]]:
        """This rank's examples at a step, each with a generator for its augmentation."""
        positions = step * self.batch_size + np.array(self.world.share(self.batch_size))
        epochs, indices = np.divmod(positions, self.count)
        for epoch in np.unique(epochs):
            within = epochs == epoch
            indices[within] = shuffled(indices[within], self.count, derive_seed(self.seed, epoch))
        return [
            (int(index), generator(self.seed, "example", position))
            for index, position in zip(indices, positions, strict=True)
        ]


def draw_pair(images: Any, index: int, rng: np.random.Generator, favour: float) -> tuple[Any, str]:
    """An image of a split and one of its captions.

    With `favour` above 0, a long caption's turn may pass to a pair drawn at random.
    """
    for _ in range(REDRAWS):
        image = images[index]
        caption = image.captions[rng.integers(len(image.captions))]
        if rng.random() < (SHORT_WORDS / max(1, len(caption.split()))) ** favour:
            break
        index = int(rng.integers(len(images)))
    return image, caption
