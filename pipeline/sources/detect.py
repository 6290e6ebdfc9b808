"""Tell the kinds of source apart by what they hold."""

import glob
import os
import re
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, field, replace
from itertools import chain
from pathlib import Path
from typing import Any

from pipeline.core.errors import TesseraError, warn
from pipeline.sources.base import Item, Source, SourceOptions, Undecided
from pipeline.sources.files.paths import (
    anchored,
    expand_braces,
    file_names,
    is_image_file,
    is_image_name,
    is_junk,
    is_pattern,
    is_table_name,
    walk,
)
from pipeline.sources.files.remote import is_remote
from pipeline.sources.generated.demo import DEMO, Demo
from pipeline.sources.kinds.batches import Batch, is_array_name
from pipeline.sources.kinds.cub import find_cub
from pipeline.sources.kinds.folder import Folder, Images
from pipeline.sources.kinds.table import Table
from pipeline.sources.kinds.urls import open_url
from pipeline.sources.kinds.webdataset import WebDataset, is_tar_name
from pipeline.sources.matching.locate import LocalSearch
from pipeline.sources.matching.sidecars import families, is_caption_name
from pipeline.sources.tables.joins import find_joins

_METADATA = re.compile(r"metadata\.(csv|tsv|jsonl|parquet)", re.I)
_MAYBE_A_TABLE = re.compile(r"(?!.*lemma|read_?me).*\.(json|txt|lst|list|pq)(\.gz)?", re.I)
MOST_FILES_THAT_ARE_NO_TABLES = 30


class Several(Source):
    """The members of one source, such as the tables that a pattern matches in `folder`."""

    def __init__(self, members: Sequence[Source], folder: Path) -> None:
        self._members, self._folder = members, folder
        self.kind = "+".join(dict.fromkeys(member.kind for member in members))
        self.credits = tuple(credit for member in members for credit in member.credits)

    def __iter__(self) -> Iterator[Item]:
        return chain.from_iterable(self._members)

    def parts(self, size: int) -> Iterator[Iterable[Item]]:
        return chain.from_iterable(member.parts(size) for member in self._members)

    def notes(self) -> Iterator[str]:
        return chain.from_iterable(member.notes() for member in self._members)

    def files(self) -> Iterator[str]:
        yield f"{self._folder}/"
        for member in self._members:
            yield from member.files()


def open_sources(names: str | list[str], **options: Any) -> dict[str, Source]:
    return {n: open_source(n, **options) for n in ([names] if isinstance(names, str) else names)}


def open_source(source: str, **options: Any) -> Source:
    """`source` is a path, a pattern, a URL or `demo`; the options are those of SourceOptions."""
    settings = SourceOptions(**options)
    if source == DEMO:
        # With room for the paper's crops.
        size = settings.image_size * 3 // 2
        return Demo(size, settings.demo_colour_captions, settings.demo_recoloured_copies)
    if source.startswith("pipe:"):
        raise TesseraError("a source is never a command. Give the URL without `pipe:curl`.")
    source = source.removeprefix("file://")
    if is_remote(source):
        return open_url(source, settings)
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
    if is_array_name(path.name):
        return Batch(path)
    if is_image_file("", str(path)):
        return Images(path.parent, options, [path])
    if not path.is_file():
        raise TesseraError(f"{path} can be read only once. Save it as a file.")
    return Table(path, options)


def _open_pattern(pattern: str, options: SourceOptions) -> Source:
    spelled = expand_braces(pattern)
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
        paths = [path for path in paths if path.is_dir() or is_table_name(path.name)]
    return Several([_open_path(path, options) for path in paths], folder)


@dataclass
class _Contents:
    tars: list[Path] = field(default_factory=list)
    tables: list[Path] = field(default_factory=list)
    has_images: bool = False
    has_texts: bool = False
    """Whether an image has a caption file beside it."""


def _contents_of(root: Path) -> _Contents:
    found = _Contents()
    for folder in walk(root):
        images_here = texts_here = False
        for name in file_names(folder):
            images_here = images_here or is_image_file(f"{folder}/", name)
            texts_here |= is_caption_name(name)
            if is_tar_name(name):
                found.tars.append(folder / name)
            elif is_table_name(name):
                found.tables.append(folder / name)
        found.has_images |= images_here
        if images_here and texts_here and not found.has_texts:
            found.has_texts = _has_caption_files(folder)
    found.tars.sort()
    found.tables.sort()
    return found


def _open_folder(root: Path, options: SourceOptions) -> Source:
    """Captions come from metadata files, caption files, the usual tables, or any other table."""
    found = _contents_of(root)
    if found.tars and not found.has_images:
        return Several([WebDataset(found.tars, options)], root)
    metadata = [path for path in found.tables if _METADATA.fullmatch(path.name)]
    candidates = metadata or ([] if found.has_texts else found.tables)
    tables, refusals = _open_tables(root, candidates, options, found.has_images and not metadata)
    ids_resolve = any(table.finds_images for table in _of_captions(tables))
    may_join = not metadata and (refusals or not ids_resolve)
    if may_join and (joins := find_joins(candidates, options, ids_resolve)):
        used = {path for listing, join in joins for path in (listing, join.captions)}
        tables, refusals = _open_tables(root, sorted({*candidates} - used), options, True)
        tables += [(path, Table(path, options, join=join)) for path, join in joins]
    if found.has_images and not (found.has_texts or metadata or _of_captions(tables)):
        strays = (folder := Folder(root, options)).strays
        if strays.example and not found.tars and (strays.are_prose or not tables):
            return folder
        others, more = _open_tables(root, _other_files(root), options, True, quietly=True)
        tables += others if not tables else [pair for pair in others if not pair[1].holds_labels]
        refusals += more
    undecided = [e for e in refusals if isinstance(e, Undecided) and not _of_captions(tables)]
    must_stop = undecided or metadata or not (tables or found.has_images)
    needs_tables = options.needs_captions and not found.has_texts
    if refusals and must_stop and (needs_tables or not found.has_images):
        raise [*undecided, *refusals][0]
    for refusal in refusals if options.needs_captions or found.has_texts else []:
        warn(f"left out: {refusal}")
    if tables and not found.has_images:
        return Several([table for _, table in tables], root)
    if found.tars and not (tables or found.has_texts):
        return Several([WebDataset(found.tars, options), Folder(root, options)], root)
    return Folder(root, options, tables, found.has_texts)


def _of_captions(tables: Iterable[tuple[Path, Table]]) -> list[Table]:
    return [table for _, table in tables if not table.holds_labels]


def _open_tables(
    root: Path,
    paths: Iterable[Path],
    options: SourceOptions,
    beside_images: bool,
    quietly: bool = False,
) -> tuple[list[tuple[Path, Table]], list[TesseraError]]:
    """`quietly` passes over files that turn out to hold no pairs."""
    tables: list[tuple[Path, Table]] = []
    refusals, misses = [], 0
    options = replace(options, needs_captions=True) if beside_images else options
    for path in paths:
        if quietly and misses > MOST_FILES_THAT_ARE_NO_TABLES + len(tables):
            break
        try:
            search = LocalSearch(path, options.image_root, within=root)
            if (table := Table(path, options, search)).holds_pairs or not quietly:
                tables.append((path, table))
                continue
        except TesseraError as error:
            if not quietly or isinstance(error, Undecided):
                refusals.append(error)
        misses += 1
    return tables, refusals


def _other_files(root: Path) -> Iterator[Path]:
    """Those that may be tables, whatever their names, and describe no one image."""
    for folder in walk(root):
        if any(map(_MAYBE_A_TABLE.fullmatch, file_names(folder))):
            for family in families(file_names(folder)):
                if not any(map(is_image_name, family)):
                    names = filter(_MAYBE_A_TABLE.fullmatch, family)
                    yield from (folder / name for name in names)


def _has_caption_files(folder: Path) -> bool:
    return any(
        any(map(is_caption_name, family)) and any(is_image_file(f"{folder}/", n) for n in family)
        for family in families(file_names(folder))
    )
