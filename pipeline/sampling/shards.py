"""The work of `sample` and `rerank`, shard by shard.

Shards are cut before they are dealt to the ranks, so the output is the same for any number of
ranks, and a shard found in the scratch folder is not made again.
"""

from collections.abc import Iterator, Mapping
from pathlib import Path

from pipeline.core.progress import progress
from pipeline.core.world import World
from pipeline.sampling.store import SetLayout


def unfinished_shards(
    layouts: Mapping[str, SetLayout], scratch: Path, world: World, label: str
) -> Iterator[tuple[str, int, Path]]:
    """This rank's (set, shard, file to write). It ends when every rank has written its own."""
    shards = [(name, shard) for name, layout in layouts.items() for shard in range(layout.shards)]
    own = shards[world.rank :: world.size]
    waiting = [task for task in own if not scratch_path(scratch, *task).exists()]
    for name, shard in progress(waiting, label, len(own), len(own) - len(waiting)):
        yield name, shard, scratch_path(scratch, name, shard)
    world.barrier()


def scratch_path(scratch: Path, set_name: str, shard: int) -> Path:
    return scratch / set_name / f"{shard:05d}.npy"
