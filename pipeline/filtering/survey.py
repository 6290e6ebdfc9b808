"""A first pass over names and captions only.

It finds a malformed source before any long work, counts the images, and learns which of them
are held out, so that their copies under other captions are held out too.
"""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from pathlib import Path

from pipeline.core.files import read_json, write_json
from pipeline.core.progress import progress
from pipeline.core.world import World
from pipeline.filtering.judge import Judge
from pipeline.filtering.splitting import HoldOut
from pipeline.sources.base import Item, Source, in_units


@dataclass(frozen=True)
class Survey:
    shard_sizes: list[list[int]]
    """For each source, the number of images in each of its shards."""
    held_out: list[str]


@dataclass(frozen=True)
class Shard:
    number: int
    source: int
    items: Iterable[Item]


def survey(sources: Sequence[Source], judge: Judge, world: World, scratch: Path) -> Survey:
    saved = scratch / "survey.json"
    if all(world.gather(saved.exists())):
        return Survey(**read_json(saved))
    hold_out = HoldOut(judge.params.hold_out)
    sizes, digests = [], set()
    with progress(None, "listing images") as bar:
        for shard in _shards(sources, judge.params.shard_size):
            if shard.number % world.size != world.rank:
                continue
            count = 0
            for item in shard.items:
                count += 1
                if item.held_out or hold_out.matches(item.captions):
                    digests.add(judge.digest(item).hex())
            sizes.append((shard.number, shard.source, count))
            bar.update(count * world.size)
    gathered = world.gather((sizes, digests))
    result = Survey([[] for _ in sources], sorted(set().union(*(found for _, found in gathered))))
    for _, source, count in sorted(row for rows, _ in gathered for row in rows):
        result.shard_sizes[source].append(count)
    if world.is_main:
        write_json(saved, vars(result))
    return result


def plan_shards(sources: Sequence[Source], found: Survey, judge: Judge) -> Iterator[Shard]:
    """The units of work: they depend on the data and params, and not on who does them."""
    params = judge.params
    number = 0
    for index, source in enumerate(sources):
        total = sum(found.shard_sizes[index])
        shards: Iterable[Iterable[Item]] = source.shards(params.shard_size)
        if params.max_images and total > params.max_images:
            chosen = _spread(source, total, params.max_images, HoldOut(params.hold_out))
            shards = in_units(chosen, params.shard_size)
        for items in shards:
            yield Shard(number, index, items)
            number += 1


def _shards(sources: Sequence[Source], size: int) -> Iterator[Shard]:
    shards = (
        Shard(0, index, items)
        for index, source in enumerate(sources)
        for items in source.shards(size)
    )
    return (replace(shard, number=number) for number, shard in enumerate(shards))


def _spread(items: Iterable[Item], total: int, wanted: int, hold_out: HoldOut) -> Iterator[Item]:
    for position, item in enumerate(items):
        if position * wanted % total < wanted or hold_out.matches(item.captions):
            yield item
