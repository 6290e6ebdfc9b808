"""`tessera check SOURCE`: the filter as a dry run."""

import argparse
import json
import os
import re
import sys
from dataclasses import dataclass
from itertools import islice
from pathlib import Path, PurePosixPath
from typing import Any

from pipeline.config.load import load_params
from pipeline.config.profiles import demo_file
from pipeline.config.schema import Params
from pipeline.core.credentials import without_credentials
from pipeline.core.errors import TesseraError
from pipeline.core.progress import progress
from pipeline.filtering.filters import KEPT, REMEDIES, Filters
from pipeline.filtering.pool import cores, ordered_map
from pipeline.filtering.tally import Tally, describe_row, pair_rows, printable
from pipeline.sources.base import Item
from pipeline.sources.detect import open_sources
from pipeline.sources.files.paths import SAVED_MARK
from tessera.template import template_root

EXAMPLES, MOST_NOTES = 3, 10


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "sources",
        nargs="+",
        metavar="SOURCE",
        help="a folder, table, JSON file, pattern of shards, URL, or `demo`",
    )
    parser.add_argument("--json", action="store_true", help="print a JSON object for each pair")
    parser.add_argument(
        "--save", type=Path, metavar="DIR", help="write each kept image there, as it was decoded"
    )


@dataclass(frozen=True)
class Checker:
    filters: Filters
    folder: Path | None

    def __call__(self, job: tuple[int, Item]) -> list[dict[str, Any]]:
        number, item = job
        filtered = self.filters(item, full_size=self.folder is not None)
        rows = pair_rows(filtered)
        if self.folder is None or filtered.image is None or isinstance(filtered.image, bytes):
            return rows
        stem = re.sub(r"[^A-Za-z0-9]+", "_", PurePosixPath(item.name).stem)[-60:]
        path = self.folder / f"{number:06d}-{stem}-{filtered.digest.hex()[:8]}.png"
        filtered.image.save(path, compress_level=1)
        return [row | {"saved": str(path)} if row["verdict"] == KEPT else row for row in rows]


def run(arguments: argparse.Namespace) -> None:
    params = _params()
    options = params.filter_pairs.source_options()
    sources = open_sources(arguments.sources, image_size=params.data.image_size, **options)
    folder = _prepare(arguments.save, arguments.sources)
    checker = Checker(Filters(params.filter_pairs, params.data.image_size), folder)
    images = 0
    for given, source in sources.items():
        name = without_credentials(given)
        tally, first = Tally(), images
        results = ordered_map(checker, enumerate(source, first), cores())
        for rows in results if arguments.json else progress(results, "checking images"):
            images += 1
            for row in rows:
                tally.add(row)
                if arguments.json:
                    print(json.dumps(row))
        if images == first:
            raise TesseraError(f"{name} holds no images. See docs/data.md for the kinds of source.")
        notes = [f"note: {printable(note)}" for note in islice(source.notes(), MOST_NOTES)]
        if arguments.json:
            print(*notes, sep="\n", end="\n" * bool(notes), file=sys.stderr)
        else:
            _print_summary(f"{name} ({source.kind})", images - first, tally, notes)
    if folder and not arguments.json:
        print(f"The kept images are in {folder}.")


def _params() -> Params:
    """Those of the project that the command is run in, or else a new project's."""
    for folder in (Path.cwd(), *Path.cwd().parents):
        path = folder / "params.yaml"
        if os.access(path, os.R_OK) and b"filter_pairs" in path.read_bytes():
            return load_params(path)
    return load_params(demo_file(template_root()))


def _prepare(folder: Path | None, sources: list[str]) -> Path | None:
    if folder is None:
        return None
    folder = folder.expanduser().absolute()
    if folder.exists() and not folder.is_dir():
        raise TesseraError(f"--save: {folder} is a file. Give a folder.")
    folder.mkdir(parents=True, exist_ok=True)
    if not any(folder.iterdir()):
        (folder / SAVED_MARK).touch()  # so that a source around the folder leaves it out
    for source in sources:
        inside = folder.resolve().is_relative_to(Path(source).expanduser().resolve())
        if inside and not (folder / SAVED_MARK).exists():
            raise TesseraError(
                f"--save: the copies in {folder} would become part of {source}. Give a new folder."
            )
    return folder


def _print_summary(title: str, images: int, tally: Tally, notes: list[str]) -> None:
    total = tally.counts.total()
    print(f"{title}: {images:,} images, {total:,} pairs", *notes, sep="\n")
    for verdict, count in tally.verdicts.items():
        if count or verdict == KEPT:
            print(f"\n{verdict:<14}{count:>9,}{count / total:>8.1%}")
            for row in tally.examples.get(verdict, [])[:EXAMPLES]:
                print(f"    {describe_row(row)}")
            if verdict in REMEDIES:
                print(f"    To keep these, {REMEDIES[verdict]}.")
    print()
