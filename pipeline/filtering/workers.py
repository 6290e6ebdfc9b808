"""Filter the sources shard by shard. A finished shard is a folder that a rerun leaves alone."""

import shutil
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from itertools import groupby
from pathlib import Path
from typing import Any

import pyarrow as pa
import pyarrow.parquet as pq

from pipeline.core.digests import note_digest
from pipeline.core.files import flush_to_disk, write_json
from pipeline.core.progress import progress
from pipeline.core.world import World
from pipeline.data.shards import SPLITS, VERDICTS_FILE
from pipeline.filtering.filters import KEPT, Filters
from pipeline.filtering.planning import Plan
from pipeline.filtering.pool import cores, ordered_map
from pipeline.filtering.scratch import Scratch
from pipeline.filtering.shard_writer import Encoded, ShardWriter, encode_image
from pipeline.filtering.splitting import HoldOut, Splitter
from pipeline.filtering.tally import Tally, pair_rows
from pipeline.sources.base import Item

SUMMARY = "summary.json"
IMAGES_IN_A_ROW_GROUP = 10_000
VERDICT_COLUMNS = pa.schema(
    [
        ("source", pa.int32()),
        ("image", pa.string()),
        ("caption", pa.string()),
        ("width", pa.int64()),
        ("height", pa.int64()),
        ("verdict", pa.string()),
        ("reason", pa.string()),
        ("split", pa.string()),
        ("key", pa.string()),
    ]
)


@dataclass(frozen=True)
class Outcome:
    shard: int
    source: int
    rows: list[dict[str, Any]]
    split: str | None = None
    image: Encoded | None = None


@dataclass(frozen=True)
class Worker:
    filters: Filters
    splitter: Splitter
    lossless: list[bool]

    def __call__(self, job: tuple[int, int, Item]) -> Outcome:
        shard, source, item = job
        filtered = self.filters(item)
        if filtered.image is None:
            return Outcome(shard, source, pair_rows(filtered))
        split = self.splitter(filtered.digest)
        if item.copy_of and {split, self.splitter(self.filters.digest(item.copy_of))} != {"train"}:
            return Outcome(shard, source, [])
        # Scores are computed on val and test, so no lossy step may touch them.
        lossy = split == "train" and not self.lossless[source]
        image = encode_image(filtered.image, self.filters.params.jpeg_quality if lossy else None)
        return Outcome(shard, source, pair_rows(filtered), split, image)


def filter_shards(plan: Plan, filters: Filters, world: World, scratch: Scratch) -> None:
    """Leave this rank's share of the shards in `scratch`, and wait for the other ranks."""
    params = filters.params
    own = list(enumerate(plan.shards))[world.rank :: world.size]
    left = [(number, shard) for number, shard in own if not scratch.shard(number).exists()]
    sizes = [shard.size for _, shard in left]
    bar = progress(
        None, "filtering images", total=None if None in sizes else sum(filter(None, sizes))
    )

    def jobs() -> Iterator[tuple[int, int, Item]]:
        for number, shard in left:
            for item in shard.items(scratch):
                yield number, shard.source, item
                bar.update()

    splitter = Splitter(params.val_share, params.test_share, frozenset(plan.held_out))
    with bar:
        outcomes = ordered_map(Worker(filters, splitter, plan.lossless), jobs(), cores())
        for number, group in groupby(outcomes, key=lambda outcome: outcome.shard):
            _write_shard(scratch.shard(number), number, group, HoldOut(params.hold_out))
    world.barrier()


def _write_shard(folder: Path, number: int, outcomes: Iterable[Outcome], hold_out: HoldOut) -> None:
    partial = folder.with_suffix(".partial")
    shutil.rmtree(partial, ignore_errors=True)
    partial.mkdir()
    writers = {split: ShardWriter(partial / f"{split}.tar", number) for split in SPLITS}
    sizes = {split: {"images": 0, "pairs": 0} for split in SPLITS}
    tally, held_out = Tally(), set()
    rows: list[dict[str, Any]] = []
    verdicts = pq.ParquetWriter(partial / VERDICTS_FILE, VERDICT_COLUMNS)
    for position, outcome in enumerate(outcomes):
        if position and position % IMAGES_IN_A_ROW_GROUP == 0:  # one tar may hold millions
            verdicts.write_table(pa.Table.from_pylist(rows, VERDICT_COLUMNS))
            rows.clear()
        key = f"{number:06d}{position:06d}"
        for row in outcome.rows:
            tally.add(row)
            stored = {"split": outcome.split, "key": key} if row["verdict"] == KEPT else {}
            rows.append({"source": outcome.source, **row, **stored})
        if outcome.split and outcome.image:
            captions = [row["caption"] for row in outcome.rows if row["verdict"] == KEPT]
            about = {"name": outcome.rows[0]["image"], "source": outcome.source}
            writers[outcome.split].add(key, about | {"captions": captions}, outcome.image)
            sizes[outcome.split]["images"] += 1
            sizes[outcome.split]["pairs"] += len(captions)
            held_out.update(hold_out.matches(captions))
    for split, writer in writers.items():
        (partial / f"{split}.index").write_bytes(writer.close())
    with verdicts:
        verdicts.write_table(pa.Table.from_pylist(rows, VERDICT_COLUMNS))
    for path in list(partial.iterdir()):
        flush_to_disk(path)
        if path.suffix == ".tar":
            note_digest(path)
    summary = {"source": outcome.source, "splits": sizes, "held_out": sorted(held_out)}
    write_json(partial / SUMMARY, summary | vars(tally))
    partial.rename(folder)
