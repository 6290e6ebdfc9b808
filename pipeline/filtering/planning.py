"""Divide the sources into shards, which depend on the data and params and not on who does them.

One rank lists the folders and tables, into a file for each part. The others read only their own.
"""

from collections.abc import Iterator, Sequence
from dataclasses import asdict, dataclass
from itertools import accumulate, islice
from pathlib import Path

from pipeline.core.files import read_json, write_json
from pipeline.core.progress import progress
from pipeline.core.world import World
from pipeline.filtering.filters import Filters
from pipeline.filtering.scratch import Scratch
from pipeline.filtering.splitting import HoldOut
from pipeline.sources.base import Deferred, Item, Source


@dataclass(frozen=True)
class Shard:
    source: int
    size: int | None
    """Unknown for a tar or a table of image bytes, unless it had to be read beforehand."""
    pieces: list[tuple[str, int, int | None]]
    """Files of items in the scratch folder, each with the start and stop of those to take."""

    def items(self, scratch: Scratch) -> Iterator[Item]:
        for name, start, stop in self.pieces:
            yield from islice(scratch.load(name), start, stop)


@dataclass(frozen=True)
class Plan:
    shards: list[Shard]
    held_out: list[str]
    """Digests, so that an image's copies under other captions are held out with it."""
    lossless: list[bool]


def plan_shards(
    sources: Sequence[Source], filters: Filters, world: World, scratch: Scratch
) -> Plan:
    """Only the first rank's `sources` are used. A malformed table stops it before any long work."""
    listing, final = scratch.parts / "listing.json", scratch.parts / "plan.json"
    if not world.gather(final.exists())[0]:
        if world.is_main and not listing.exists():
            shards = _list_parts(sources, filters.params.shard_size, scratch)
            write_json(listing, asdict(Plan(shards, [], [source.lossless for source in sources])))
        world.barrier()
        plan = _read(listing)
        shards, held_out = _survey(plan.shards, filters, world, scratch)
        if filters.params.max_images:
            shards = _thinned(shards, filters, world, scratch)
        if world.is_main:
            planned = asdict(Plan(shards, held_out, plan.lossless))
            scratch.keep_shards_of(planned)
            write_json(final, planned)
        world.barrier()
    return _read(final)


def _read(path: Path) -> Plan:
    saved = read_json(path)
    return Plan([Shard(**shard) for shard in saved["shards"]], saved["held_out"], saved["lossless"])


def _list_parts(sources: Sequence[Source], size: int, scratch: Scratch) -> list[Shard]:
    shards: list[Shard] = []
    with progress(None, "listing images") as bar:
        for index, source in enumerate(sources):
            for part in source.parts(size):
                name, unread = str(len(shards)), isinstance(part, Deferred)
                count = scratch.save(name, [part] if isinstance(part, Deferred) else part)
                shards.append(Shard(index, None if unread else count, [(name, 0, None)]))
                bar.update(0 if unread else count)
    return shards


def _survey(
    shards: list[Shard], filters: Filters, world: World, scratch: Scratch
) -> tuple[list[Shard], list[str]]:
    """Count the images and find those held out, reading tars only if a param asks for either."""
    params, hold_out = filters.params, HoldOut(filters.params.hold_out)
    sizes, digests = {}, set()
    for number in progress(range(world.rank, len(shards), world.size), "surveying shards"):
        if shards[number].size is None and not (params.hold_out or params.max_images):
            continue
        sizes[number] = 0
        for item in shards[number].items(scratch):
            sizes[number] += 1
            if item.held_out or hold_out.matches(item.captions):
                digests.add(filters.digest(item).hex())
    for their_sizes, their_digests in world.gather((sizes, digests)):
        sizes, digests = sizes | their_sizes, digests | their_digests
    counted = [Shard(s.source, sizes.get(number), s.pieces) for number, s in enumerate(shards)]
    return counted, sorted(digests)


def _thinned(shards: list[Shard], filters: Filters, world: World, scratch: Scratch) -> list[Shard]:
    """An even spread of `max_images` from each source that has more, and its held-out images."""
    params, result = filters.params, []
    wanted, hold_out = params.max_images or 0, HoldOut(params.hold_out)
    for source in dict.fromkeys(shard.source for shard in shards):
        own = [shard for shard in shards if shard.source == source]
        *starts, total = accumulate((shard.size or 0 for shard in own), initial=0)
        if total <= wanted:
            result += own
            continue
        counts = {}
        for number in range(world.rank, len(own), world.size):
            chosen = (
                item
                for position, item in enumerate(own[number].items(scratch), starts[number])
                if position * wanted % total < wanted or hold_out.matches(item.captions)
            )
            counts[number] = scratch.save(f"{source}-{number}", chosen)
        everyone = sorted(entry for each in world.gather(counts) for entry in each.items())
        files = [(f"{source}-{number}", count) for number, count in everyone]
        result += _refilled(source, files, params.shard_size)
    return result


def _refilled(source: int, files: list[tuple[str, int]], size: int) -> Iterator[Shard]:
    pieces: list[tuple[str, int, int | None]] = []
    held = 0
    for name, count in files:
        start = 0
        while start < count:
            taken = min(count - start, size - held)
            pieces.append((name, start, start + taken))
            start, held = start + taken, held + taken
            if held == size:
                yield Shard(source, held, pieces)
                pieces, held = [], 0
    if held:
        yield Shard(source, held, pieces)
