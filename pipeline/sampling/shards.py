"""The work of `sample` and `rerank`, shard by shard.

Shards are cut before they are dealt out, so the output is the same for any number of ranks, and a
shard found in the scratch folder is not made again.
"""

from collections.abc import Iterator, Mapping
from pathlib import Path

import numpy as np

from pipeline.core import files
from pipeline.core.arrays import read_array
from pipeline.core.progress import progress
from pipeline.sampling.store import SetLayout, shard_path, write_set_names


def unfinished_shards(
    layouts: Mapping[str, SetLayout], scratch: Path, worker: int, workers: int, label: str
) -> Iterator[tuple[str, int, Path]]:
    """What one of `workers` still has to make: each a set, its shard, and the file to write."""
    shards = [(name, shard) for name, layout in layouts.items() for shard in range(layout.shards)]
    own = shards[worker::workers]
    waiting = [
        (name, shard) for name, shard in own if not _scratch_path(scratch, name, shard).exists()
    ]
    for name, shard in progress(waiting, label, len(own), len(own) - len(waiting)):
        yield name, shard, _scratch_path(scratch, name, shard)


def publish_codes(layouts: Mapping[str, SetLayout], scratch: Path, output: Path) -> None:
    write_set_names(output, list(layouts))
    for name, layout in layouts.items():
        layout.save(output / name)
        for shard in range(layout.shards):
            files.link_or_copy(_scratch_path(scratch, name, shard), shard_path(output, name, shard))


def joined_scores(name: str, layout: SetLayout, scratch: Path) -> np.ndarray:
    """Of shape (captions, candidates)."""
    scores = np.empty((len(layout.captions), layout.candidates), dtype=np.float32)
    for shard in range(layout.shards):
        scores[layout.rows(shard)] = read_array(_scratch_path(scratch, name, shard))
    return scores


def _scratch_path(scratch: Path, set_name: str, shard: int) -> Path:
    return scratch / set_name / f"{shard:05d}.npy"
