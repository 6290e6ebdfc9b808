"""Nearest neighbours by cosine among vectors on disk, a block at a time."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch

from pipeline.core.progress import progress
from pipeline.core.world import World
from pipeline.features.extraction import Vectors

EMBEDDING = "embedding"
BLOCK_ROWS = {"exact": 1 << 15, "faiss": 1 << 20}
COSINES_AT_ONCE = 1 << 24
PROBED_LISTS = 16


@dataclass(frozen=True)
class Neighbours:
    """Arrays of shape (queries, neighbours), nearest first. A cosine of -inf marks a gap."""

    cosines: np.ndarray
    rows: np.ndarray


def merge(parts: Sequence[Neighbours], count: int) -> Neighbours:
    """Each row once, and the lower one first in a tie, however the parts were divided."""
    cosines = np.concatenate([part.cosines for part in parts], axis=1)
    rows = np.concatenate([part.rows for part in parts], axis=1)
    by_row = np.lexsort((-cosines, rows))
    cosines, rows = (np.take_along_axis(array, by_row, 1) for array in (cosines, rows))
    cosines[:, 1:][rows[:, 1:] == rows[:, :-1]] = -np.inf
    best = np.lexsort((rows, -cosines))[:, :count]
    return Neighbours(*(np.take_along_axis(array, best, 1) for array in (cosines, rows)))


def _exact(views: np.ndarray, block: np.ndarray, count: int, device: torch.device) -> Neighbours:
    keys = torch.from_numpy(block).to(device)
    at_once = max(1, COSINES_AT_ONCE // (views.shape[1] * len(block)))
    found = [
        (queries.to(device) @ keys.T).amax(1).topk(min(count, len(block)))
        for queries in torch.from_numpy(views).split(at_once)
    ]
    return Neighbours(*(torch.cat(arrays).cpu().numpy() for arrays in zip(*found, strict=True)))


def _faiss(views: np.ndarray, block: np.ndarray, count: int) -> Neighbours:
    """An inverted file: a query meets only the vectors in its nearest clusters."""
    import faiss

    lists = max(1, int(len(block) ** 0.5))
    index: Any = faiss.index_factory(block.shape[1], f"IVF{lists},Flat", faiss.METRIC_INNER_PRODUCT)
    index.cp.min_points_per_centroid, index.cp.max_points_per_centroid = 1, 64
    index.train(block)
    index.add(block)
    index.nprobe = PROBED_LISTS
    parts = []
    for view in views.swapaxes(0, 1):
        cosines, rows = index.search(np.ascontiguousarray(view), count)
        parts.append(Neighbours(np.where(rows < 0, -np.inf, cosines), rows.clip(min=0)))
    return merge(parts, count)


def block_count(index: Vectors, method: str) -> int:
    return -(-len(index) // BLOCK_ROWS[method])


def search_blocks(
    views: np.ndarray, index: Vectors, count: int, method: str, world: World
) -> Neighbours:
    """Among this rank's blocks. A query, (views, dimensions), is as near as its nearest view."""
    shape, size = (len(views), count), BLOCK_ROWS[method]
    best = Neighbours(np.full(shape, -np.inf, np.float32), np.zeros(shape, np.int64))
    for start in progress(range(0, len(index), size)[world.rank :: world.size], "searching"):
        rows = np.arange(start, min(start + size, len(index)))
        block = index.take(EMBEDDING, rows).astype(np.float32)
        if method == "faiss":
            found = _faiss(views, block, count)
        else:
            found = _exact(views, block, count, world.device)
        best = merge([best, Neighbours(found.cosines, found.rows + start)], count)
    return best
