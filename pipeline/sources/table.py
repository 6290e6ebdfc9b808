"""A table of captions with the names or bytes of their images, in any format that has rows."""

from collections.abc import Iterable, Iterator, Mapping
from dataclasses import replace
from functools import partial
from itertools import islice
from pathlib import Path
from typing import Any

from pipeline.core.credentials import without_credentials
from pipeline.core.errors import TesseraError
from pipeline.sources.advice import download_first
from pipeline.sources.base import Absent, Deferred, InFile, InMemory, Item, Source, SourceOptions
from pipeline.sources.cells import (
    DAMAGED,
    LONGEST_NAME,
    Row,
    captions_in,
    image_bytes,
    image_name,
    is_worded,
)
from pipeline.sources.columns import OnlyUrls, choose_columns
from pipeline.sources.downloaded import read_download
from pipeline.sources.fields import SAMPLE_ROWS, cell_of, listed
from pipeline.sources.formats import open_rows
from pipeline.sources.locate import LocalSearch, Search
from pipeline.sources.multimap import MultiMap
from pipeline.sources.paths import is_image_name
from pipeline.sources.text import storable


class Table(Source):
    def __init__(self, path: Path, options: SourceOptions, search: Search | None = None) -> None:
        self._path, self._options = path, options
        self._search = search = search or LocalSearch(path, options.image_root)
        self._rows = open_rows(path, options, search)
        document = self._rows.document
        self.kind = "json" if document else "table"
        sample = list(islice((row for row in self._rows if DAMAGED not in row), SAMPLE_ROWS))
        if not sample:
            raise TesseraError(
                f"{search.name} has no rows of images and captions that can be read. "
                "See docs/data.md for the kinds of source."
            )
        if document and (document.is_joined or list(sample[0]) == ["image", "caption"]):
            options = replace(options, image_column=None, caption_column=None)
        try:
            self._columns = choose_columns(sample, search, options)
        except OnlyUrls as found:
            raise download_first(path, found, search, not document or document.is_flat) from None
        texts = [text[:LONGEST_NAME] for row in sample for text in self._captions(row)]
        self._is_worded = 2 * sum(map(is_worded, texts)) > len(texts)

    @property
    def is_embedded(self) -> bool:
        return self._columns.embedded

    @property
    def holds_pairs(self) -> bool:
        """Whether its first rows have images, and words rather than checksums or numbers."""
        return self._is_worded and (self._columns.embedded or self._columns.locator.share > 0)

    def __iter__(self) -> Iterator[Item]:
        if self._columns.embedded:
            yield from map(self._embedded, enumerate(self._split_rows(), 1))
            return
        for name, lists in MultiMap(self._named_rows()).in_order():
            if name.startswith(DAMAGED):
                yield _damaged(name.removeprefix(DAMAGED), *lists[0])
                continue
            captions = [caption for captions in lists for caption in captions]
            content, shown = self._columns.locator.find(name), without_credentials(storable(name))
            yield Item(shown, captions, content, blank_rows=lists.count([]))

    def parts(self, size: int) -> Iterator[Iterable[Item]]:
        """Skipping rows of image bytes would mean reading them, so such a file is one part."""
        if self._columns.embedded:
            return iter([Deferred(partial(Table, self._path, self._options))])
        return super().parts(size)

    def files(self) -> Iterator[str]:
        yield str(self._path)
        for item in () if self._columns.embedded else self:
            if not isinstance(item.content, InFile):
                continue
            # A path from another machine says nothing about where its file may yet appear.
            if not item.name.startswith("/") or Path(item.content.path).is_file():
                yield item.content.path

    def notes(self) -> Iterator[str]:
        columns, document = self._columns, self._rows.document
        images, captions = (
            listed([*filter(None, [columns.folder]), columns.image]),
            columns.captions,
        )
        if document and document.is_joined:
            images, captions = "its list of images", document.caption_fields
        words = f"captions from {listed(captions)}" if captions else "no captions"
        yield f"{self._search.name}: images from {images}, {words}."

    def _split_rows(self) -> Iterator[Row]:
        for row in self._rows:
            yield from _one_for_each_image(row, self._columns.image)

    def _named_rows(self) -> Iterator[tuple[str, list[str]]]:
        for row in self._split_rows():
            if DAMAGED in row:
                yield DAMAGED + row[DAMAGED][0], [row[DAMAGED][1]]
                continue
            name, captions = self._columns.reference(row), self._captions(row)
            is_junk = name.replace("\\", "/").rpartition("/")[2].startswith(("._", ".DS_Store"))
            if not is_junk and (captions or self._is_reference(name)):
                yield name, captions

    def _is_reference(self, name: str) -> bool:
        """Not a word such as "Total"."""
        if is_image_name(name) or any(map(str.isdigit, name)):
            return True
        return bool(name) and self._search.share([name], thorough=False) > 0

    def _embedded(self, numbered: tuple[int, Row]) -> Item:
        number, row = numbered
        if DAMAGED in row:
            return _damaged(*row[DAMAGED])
        cell = cell_of(row, self._columns.image)
        data = image_bytes(cell)
        name = image_name(cell) if data is None or not isinstance(cell, str) else ""
        content = self._columns.locator.find(name) if data is None else InMemory(data)
        name = (
            name or image_name(row.get(self._columns.name or "")) or f"{self._path.name}:{number}"
        )
        return Item(storable(name), self._captions(row), content, read_download(row))

    def _captions(self, row: Row) -> list[str]:
        return [text for name in self._columns.captions for text in captions_in(cell_of(row, name))]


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


def _damaged(place: str, fault: str) -> Item:
    return Item(storable(place), [], Absent(fault, "unreadable"))
