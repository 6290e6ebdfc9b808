"""A table of captions with the names or bytes of their images, in any format that has rows."""

from collections.abc import Container, Iterable, Iterator, Mapping
from dataclasses import dataclass
from functools import partial
from itertools import groupby
from operator import itemgetter
from pathlib import Path
from typing import Any

from pipeline.core.credentials import without_credentials
from pipeline.sources.base import (
    Absent,
    Content,
    Deferred,
    InFile,
    InMemory,
    Item,
    Search,
    Source,
    SourceOptions,
)
from pipeline.sources.files.multimap import MultiMap
from pipeline.sources.files.paths import is_caption_name, is_image_name
from pipeline.sources.files.text import storable
from pipeline.sources.images.downloaded import read_download
from pipeline.sources.matching.locate import LocalSearch
from pipeline.sources.matching.sidecars import with_text_files
from pipeline.sources.tables.cells import DAMAGED, Row, image_bytes, image_name
from pipeline.sources.tables.columns import Columns, captions_of, choose_columns, reference
from pipeline.sources.tables.fields import cell_of, listed
from pipeline.sources.tables.formats import Rows, open_rows
from pipeline.sources.tables.joins import Join


def local_rows(path: Path, options: SourceOptions, only: str | None = None) -> Rows:
    return open_rows(path, options, LocalSearch(path, options.image_root), only)


def open_table(
    path: Path, options: SourceOptions, search: Search | None = None, join: Join | None = None
) -> "Table":
    rows = open_rows(path, options, search) if search else local_rows(path, options)
    if join:
        rows = Rows(path, rows.search, partial(join.rows, rows, local_rows(join.captions, options)))
    return Table(rows, choose_columns(rows, options), options, join)


@dataclass
class Table(Source):
    rows: Rows
    columns: Columns
    options: SourceOptions
    join: Join | None = None
    captioned: Container[Content] = ()
    """Images that other files caption, whose rows are passed over."""

    def __post_init__(self) -> None:
        self.path, self.kind = self.rows.path, "json" if self.rows.document else "table"

    def __iter__(self) -> Iterator[Item]:
        if self.columns.embedded:
            yield from map(self._embedded, enumerate(self._split_rows(), 1))
            return
        for name, lists in MultiMap(self._named_rows()).in_order():
            if name.startswith(DAMAGED):
                yield _damaged(name.removeprefix(DAMAGED), *lists[0])
                continue
            captions = [caption for captions in lists for caption in captions]
            content, shown = self.columns.locator.find(name), without_credentials(storable(name))
            item = Item(shown, captions, content, blank_rows=lists.count([]))
            if self.columns.names_texts:
                texts = list(map(self._beside_it, captions))
                item = with_text_files(item, texts, self.options, {})
            if content not in self.captioned:
                yield item

    def parts(self, size: int) -> Iterator[Iterable[Item]]:
        """Skipping rows of image bytes would mean reading them, so such a file is one part."""
        if self.columns.embedded:
            return iter([Deferred(partial(open_table, self.path, self.options, join=self.join))])
        return super().parts(size)

    def files(self) -> Iterator[str]:
        yield str(self.path)
        if self.join:
            yield str(self.join.captions)
        for _, texts in self._named_rows() if self.columns.names_texts else ():
            yield from map(self._beside_it, filter(is_caption_name, texts))
        for item in () if self.columns.embedded else self:
            if not isinstance(item.content, InFile):
                continue
            # A path from another machine says nothing about where its file may yet appear.
            if not item.name.startswith("/") or Path(item.content.path).is_file():
                yield item.content.path

    def notes(self) -> Iterator[str]:
        columns, document = self.columns, self.rows.document
        images, captions = (
            listed([*filter(None, [columns.folder]), columns.image]),
            columns.captions,
        )
        if document and document.is_joined:
            images, captions = "its list of images", document.caption_fields
        words = f"captions from {listed(captions)}" if captions else "no captions"
        if self.join:
            words += f" in {self.join.captions.name}, joined by {self.join.foreign_key!r}"
        note = f"{self.rows.search.name}: images from {images}, {words}."
        if columns.other_prose and not self.options.caption_column:
            others = listed(columns.other_prose)
            note += f" There is prose in {others} too: filter_pairs.caption_column chooses."
        yield note

    def images(self) -> Iterator[Content]:
        """Row by row, without waiting for the table's end."""
        if self.columns.embedded:
            return (item.content for item in self)
        return (
            self.columns.locator.find(name)
            for name, _ in groupby(self._named_rows(), itemgetter(0))
        )

    def _beside_it(self, name: str) -> str:
        return str(self.path.parent / name.replace("\\", "/"))

    def _split_rows(self) -> Iterator[Row]:
        for row in self.rows:
            yield from _one_for_each_image(row, self.columns.image)

    def _named_rows(self) -> Iterator[tuple[str, list[str]]]:
        for row in self._split_rows():
            if DAMAGED in row:
                yield DAMAGED + row[DAMAGED][0], list(row[DAMAGED][1:])
                continue
            name = reference(row, self.columns.image, self.columns.folder)
            captions = captions_of(row, self.columns.captions, self.options)
            is_junk = name.replace("\\", "/").rpartition("/")[2].startswith(("._", ".DS_Store"))
            if not is_junk and (captions or self._is_reference(name)):
                yield name, captions

    def _is_reference(self, name: str) -> bool:
        """Not a word such as "Total"."""
        if is_image_name(name) or any(map(str.isdigit, name)):
            return True
        return bool(name) and self.rows.search.share([name], thorough=False) > 0

    def _embedded(self, numbered: tuple[int, Row]) -> Item:
        number, row = numbered
        if DAMAGED in row:
            return _damaged(*row[DAMAGED])
        cell = cell_of(row, self.columns.image)
        data = image_bytes(cell)
        name = image_name(cell) if data is None or not isinstance(cell, str) else ""
        content = self.columns.locator.find(name) if data is None else InMemory(data)
        name = name or image_name(row.get(self.columns.name or "")) or f"{self.path.name}:{number}"
        captions = captions_of(row, self.columns.captions, self.options)
        return Item(storable(name), captions, content, read_download(row))


def _one_for_each_image(row: Row, field: str) -> Iterator[Row]:
    """A row that lists its images, each with fields of its own, stands for several."""
    outer, _, inner = field.partition(".")
    cell = row.get(outer) if inner else None
    members: list[Any] = cell if isinstance(cell, list) else [cell]
    if not members or not all(isinstance(member, Mapping) for member in members):
        yield row
        return
    for member in members:
        yield from ({**row, outer: one} for one in _one_for_each_image(member, inner))


def _damaged(place: str, fault: str, verdict: str = "unreadable") -> Item:
    return Item(storable(place), [], Absent(fault, verdict))
