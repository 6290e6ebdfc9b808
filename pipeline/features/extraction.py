"""Pass images through models once, chunk by chunk over the ranks, and keep only the vectors.

Each chunk of images becomes one shard of vectors on disk. Chunks are cut before they are dealt, so
the result is the same for any number of ranks, and a finished shard is not made again.
"""

from collections.abc import Callable, Iterable, Mapping
from dataclasses import replace
from pathlib import Path

import numpy as np
import torch

from pipeline.core import digests, files
from pipeline.core.arrays import read_array, write_array
from pipeline.core.progress import progress
from pipeline.core.world import World
from pipeline.features.streams import Chunk, ImageBatch

DESCRIPTION = "vectors.json"
KIND, VERSION = "vectors", 1

FeatureFunction = Callable[[ImageBatch], torch.Tensor]
"""Gives a row for each image of a batch."""


class Vectors:
    """What each feature function, by its name, made of each image."""

    def __init__(self, folder: Path) -> None:
        content = files.read_versioned(folder / DESCRIPTION, KIND, VERSION)
        self.folder = folder
        self.unreadable: list[str] = content["unreadable"]
        self.starts = np.cumsum([0, *content["shards"]])

    def __len__(self) -> int:
        return int(self.starts[-1])

    def take(self, name: str, rows: np.ndarray) -> np.ndarray:
        shards = np.searchsorted(self.starts, rows, side="right") - 1
        order = np.argsort(shards, kind="stable")
        numbers, firsts = np.unique(shards[order], return_index=True)
        parts = [
            read_array(self.folder / name / f"{shard:05d}.npy")[own - self.starts[shard]]
            for shard, own in zip(numbers, np.split(rows[order], firsts[1:]), strict=True)
        ]
        joined = np.concatenate(parts)
        return joined if (order[1:] > order[:-1]).all() else joined[np.argsort(order)]

    def all(self, name: str) -> np.ndarray:
        return self.take(name, np.arange(len(self)))

    def names(self, rows: Iterable[int]) -> list[str]:
        """As the source names the images."""
        wanted = [(int(np.searchsorted(self.starts, row, side="right")) - 1, row) for row in rows]
        names = {
            shard: files.read_json(_record_path(self.folder, shard))["names"]
            for shard in {shard for shard, _ in wanted}
        }
        return [names[shard][row - self.starts[shard]] for shard, row in wanted]


def _record_path(folder: Path, shard: int) -> Path:
    return folder / "shards" / f"{shard:05d}.json"


@torch.no_grad()
def _extract_chunk(
    chunk: Chunk,
    number: int,
    functions: Mapping[str, FeatureFunction],
    folder: Path,
    device: torch.device,
) -> None:
    parts: dict[str, list[np.ndarray]] = {name: [] for name in functions}
    names: list[str] = []
    unreadable: list[str] = []
    count = 0
    for batch in chunk(unreadable):
        batch = replace(batch, images=batch.images.to(device))
        for name, function in functions.items():
            parts[name].append(function(batch).cpu().numpy())
        names += batch.names
        count += len(batch.images)
    for name in functions if count else ():
        path = folder / name / f"{number:05d}.npy"
        write_array(path, np.concatenate(parts[name]))
        digests.note_digest(path)
    record = {"count": count, "names": names, "unreadable": unreadable}
    files.write_json(_record_path(folder, number), record)  # last: it marks the shard finished


def extract(
    chunks: Iterable[Chunk],
    functions: Mapping[str, FeatureFunction],
    folder: Path,
    world: World,
    label: str,
) -> Vectors:
    """Called on every rank."""
    count = 0
    for number, chunk in enumerate(progress(chunks, label)):
        count += 1
        if number % world.size == world.rank and not _record_path(folder, number).exists():
            _extract_chunk(chunk, number, functions, folder, world.device)
    world.barrier()
    if world.is_main:
        sizes, unreadable = [], []
        for number in range(count):
            record = files.read_json(_record_path(folder, number))
            sizes.append(record["count"])
            unreadable += record["unreadable"]
        content = {"shards": sizes, "unreadable": unreadable}
        files.write_versioned(folder / DESCRIPTION, KIND, VERSION, content)
    world.barrier()
    return Vectors(folder)


def publish(vectors: Vectors, target: Path, world: World) -> None:
    """From a workspace into a stage's output. Every rank links its part of the shards."""
    folder = vectors.folder
    functions = [path for path in folder.iterdir() if path.is_dir()]
    paths = [folder / DESCRIPTION] if world.is_main else []
    for shard in world.share(len(vectors.starts) - 1):
        arrays = (function / f"{shard:05d}.npy" for function in functions)
        paths += [_record_path(folder, shard), *filter(Path.exists, arrays)]
    for path in paths:
        files.link_or_copy(path, target / path.relative_to(folder))
