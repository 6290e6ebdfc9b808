"""The attention masks (appendix B.1). Each file here is one, and a new file adds one.

A file defines `sees(query, key, grid, kernel)`: whether one image position attends to another. It
gets arrays of positions in raster order. Whatever it says, a position sees all the text, itself,
and nothing later. The fast paths and the sampler's cache are derived from it.
"""

from dataclasses import dataclass
from functools import cache

import numpy as np

from pipeline.config.shape import PriorShape
from pipeline.core.plugins import plugin


@dataclass(frozen=True)
class Mask:
    name: str
    text_length: int
    grid: int
    kernel: int = 11

    def among_image(self) -> np.ndarray:
        """Queries along the first axis, keys along the second."""
        sees = plugin(__name__, self.name, "train_prior.attention or last_mask").sees
        query, key = np.ogrid[: self.grid**2, : self.grid**2]
        seen: np.ndarray = (key < query) & sees(query, key, self.grid, self.kernel)
        return seen | (key == query)

    def dense(self) -> np.ndarray:
        """The whole stream's mask."""
        mask = np.tri(self.text_length + self.grid**2, dtype=bool)
        mask[self.text_length :, self.text_length :] = self.among_image()
        return mask


def masks_of(shape: PriorShape) -> list[Mask]:
    return [Mask(name, shape.text_length, shape.grid, shape.kernel) for name in shape.masks]


@dataclass(frozen=True)
class Extent:
    """Where a mask's keys lie, as seen from their queries."""

    back: int  # the most positions back in raster order
    aside: int  # the most columns to either side, wrapping around the edge
    is_dense: bool

    @property
    def transposed(self) -> bool:
        """Keys in the query's own column lie together in the transposed grid, as in the paper."""
        return self.aside == 0 and self.back > 0


@cache
def extent(mask: Mask) -> Extent:
    queries, keys = np.nonzero(mask.among_image())
    back, positions = queries - keys, mask.grid**2
    aside = np.minimum(back % mask.grid, -back % mask.grid)
    return Extent(int(back.max()), int(aside.max()), len(back) == positions * (positions + 1) // 2)


def in_attention_order(mask: Mask) -> np.ndarray:
    """`among_image`, with the grid transposed if the fast paths do so."""
    grid = np.arange(mask.grid**2).reshape(mask.grid, mask.grid)
    order = (grid.T if extent(mask).transposed else grid).flatten()
    return mask.among_image()[order][:, order]
