"""Tell the kinds of source apart by what they hold."""

import glob
import os
import re
from collections.abc import Iterable, Iterator, Sequence
from itertools import chain
from pathlib import Path
from typing import Any

from braceexpand import braceexpand

from pipeline.core.errors import TesseraError, warn
from pipeline.sources.base import Item, Source, SourceOptions
from pipeline.sources.cub import find_cub
from pipeline.sources.demo import DEMO, Demo
from pipeline.sources.folder import Folder, Images, families, is_caption_name
from pipeline.sources.paths import (
    anchored,
    file_names,
    is_image_name,
    is_junk,
    is_pattern,
    walk,
)
from pipeline.sources.table import Table
from pipeline.sources.webdataset import WebDataset, is_tar_name

_METADATA = re.compile(r"metadata\.(csv|tsv|jsonl|parquet)", re.I)
_TABLE = re.compile(
    r".*\.(csv|tsv|jsonl|ndjson|parquet|token)|(?!.*lemma).*token\.txt"
    r"|(.*caption.*|metadata)\.(txt|json)",
    re.I,
)


class Several(Source):
    """The parts of one source, such as the tables that a pattern matches in `folder`."""

    def __init__(self, parts: Sequence[Source], folder: Path) -> None:
        self._parts, self._folder = parts, folder
        self.kind = "+".join(dict.fromkeys(part.kind for part in parts))
        self.credits = tuple(credit for part in parts for credit in part.credits)

    def __iter__(self) -> Iterator[Item]:
        return chain.from_iterable(self._parts)

    def shards(self, size: int) -> Iterator[Iterable[Item]]:
        return chain.from_iterable(part.shards(size) for part in self._parts)

    def files(self) -> Iterator[str]:
        yield f"{self._folder}/"
        for part in self._parts:
            yield from part.files()


def open_sources(names: str | list[str], **options: Any) -> dict[str, Source]:
    return {n: open_source(n, **options) for n in ([names] if isinstance(names, str) else names)}


def open_source(source: str, **options: Any) -> Source:
    """`source` is a path, a pattern or `demo`; the options are those of SourceOptions."""
    settings = SourceOptions(**options)
    if source == DEMO:
        # With room for the paper's crops.
        size = settings.image_size * 3 // 2
        return Demo(size, settings.demo_colour_captions, settings.demo_recoloured_copies)
    if re.match(r"\w+://|pipe:", source):
        raise TesseraError(f"{source} is not on this machine. Download or mount it first.")
    path = anchored(source)
    if not os.path.lexists(path) and os.path.lexists(
        forward := anchored(source.replace("\\", "/"))
    ):
        path = forward
    if is_pattern(path):
        return _open_pattern(path, settings)
    if not source or not Path(path).exists():
        raise TesseraError(f"there is no source {source}, seen from {Path.cwd()}. Check the path.")
    return _open_path(Path(path), settings)


def _open_path(path: Path, options: SourceOptions) -> Source:
    if path.is_dir():
        return find_cub(path, options) or _open_folder(path, options)
    if is_tar_name(path.name):
        return WebDataset([path], options)
    if is_image_name(path.name):
        return Images(path.parent, options, [path])
    if not path.is_file():
        raise TesseraError(f"{path} can be read only once. Save it as a file.")
    return Table(path, options)


def _open_pattern(pattern: str, options: SourceOptions) -> Source:
    try:
        spelled = list(braceexpand(pattern, escape=False))
    except ValueError:
        raise TesseraError(f"{pattern} has a brace without its partner. Correct it.") from None
    found = {
        each: [each] if os.path.lexists(each) else sorted(glob.glob(each, recursive=True))  # noqa: PTH207
        for each in spelled
    }
    paths = [Path(path) for path in dict.fromkeys(chain.from_iterable(found.values()))]
    paths = [path for path in paths if not is_junk(path.name)]
    if not paths:
        raise TesseraError(f"nothing matches {pattern}, seen from {Path.cwd()}. Check the pattern.")
    if absent := [each for each in spelled if not found[each] and not is_pattern(each)]:
        warn(f"{len(absent):,} of the files in {pattern} are not there, such as {absent[0]}.")
    folder = Path(re.split(r"[*?\[{]", pattern)[0] + "x").parent
    if tars := [path for path in paths if is_tar_name(path.name)]:
        return Several([WebDataset(tars, options)], folder)
    if any(is_image_name(path.name) for path in paths):
        nested = [] if "**" in pattern else [_open_path(p, options) for p in paths if p.is_dir()]
        return Several([Images(folder, options, paths), *nested], folder)
    if any(map(Path.is_dir, paths)):
        paths = [path for path in paths if path.is_dir() or _TABLE.fullmatch(path.name)]
    return Several([_open_path(path, options) for path in paths], folder)


def _open_folder(root: Path, options: SourceOptions) -> Source:
    tars, tables, has_images, has_texts = [], [], False, False
    for folder in walk(root):
        images_here = texts_here = False
        for name in file_names(folder):
            images_here |= is_image_name(name)
            texts_here |= is_caption_name(name)
            if is_tar_name(name):
                tars.append(folder / name)
            elif _TABLE.fullmatch(name):
                tables.append(folder / name)
        has_images |= images_here
        has_texts = has_texts or (images_here and texts_here and _has_caption_files(folder))
    metadata = [path for path in sorted(tables) if _METADATA.fullmatch(path.name)]
    if tars and not has_images:
        return Several([WebDataset(sorted(tars), options)], root)
    usable, refusals = [], []
    for path in metadata or ([] if has_texts else sorted(tables)):
        try:
            usable.append((path, Table(path, options)))
        except TesseraError as error:
            refusals.append(error)
    if refusals and not has_texts and (metadata or not (usable or has_images)):
        raise refusals[0]
    for refusal in refusals:
        warn(f"left out: {refusal}")
    if usable and not has_images:
        return Several([table for _, table in usable], root)
    if tars and not (usable or has_texts):
        return Several([WebDataset(sorted(tars), options), Folder(root, options)], root)
    return Folder(root, options, usable)


def _has_caption_files(folder: Path) -> bool:
    return any(
        any(map(is_image_name, family)) and any(map(is_caption_name, family))
        for family in families(file_names(folder))
    )
