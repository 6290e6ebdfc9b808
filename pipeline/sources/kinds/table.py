"""A table of captions with the names or bytes of their images, in any format that has rows."""

from collections.abc import Iterable, Iterator, Mapping
from dataclasses import replace
from functools import partial
from itertools import islice
from pathlib import Path
from typing import Any

from pipeline.core.credentials import without_credentials
from pipeline.core.errors import TesseraError
from pipeline.sources.base import Absent, Deferred, InFile, InMemory, Item, Source, SourceOptions
from pipeline.sources.files.multimap import MultiMap
from pipeline.sources.files.paths import is_image_name
from pipeline.sources.files.text import storable
from pipeline.sources.images.downloaded import read_download
from pipeline.sources.matching.locate import LocalSearch, Search
from pipeline.sources.matching.sidecars import is_caption_name, with_text_files
from pipeline.sources.tables.advice import download_first
from pipeline.sources.tables.cells import (
    DAMAGED,
    LONGEST_NAME,
    Row,
    image_bytes,
    image_name,
    is_worded,
    sentences_in,
)
from pipeline.sources.tables.columns import OnlyUrls, choose_columns, names_caption_files
from pipeline.sources.tables.fields import (
    SAMPLE_ROWS,
    cell_of,
    fields_of,
    has_captions,
    listed,
    prose_fields,
)
from pipeline.sources.tables.formats import open_rows
from pipeline.sources.tables.joins import Join


class Table(Source):
    def __init__(
        self,
        path: Path,
        options: SourceOptions,
        search: Search | None = None,
        join: Join | None = None,
    ) -> None:
        self._path, self._options, self._join = path, options, join
        self._search = search = search or LocalSearch(path, options.image_root)
        self._rows = open_rows(path, options, search)
        if join:
            self._rows = join.rows(self._rows, options)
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
        fields = fields_of(sample)
        chosen = {name: [cell_of(row, name) for row in sample] for name in self._columns.captions}
        self._names_texts = not self.is_embedded and any(
            names_caption_files(fields.get(name, [])) for name in chosen
        )
        self.holds_labels: bool = not (
            options.caption_column or self._names_texts or has_captions(chosen)
        )
        """Whether its captions are single words, numbers or URLs, and are not called captions."""
        self._other_prose = [
            name
            for name in prose_fields(fields)
            if not any(f"{name}.".startswith(f"{own}.") for own in (*chosen, self._columns.image))
        ]

    @property
    def is_embedded(self) -> bool:
        return self._columns.embedded

    @property
    def finds_images(self) -> bool:
        return self._columns.embedded or self._columns.locator.share > 0

    @property
    def holds_pairs(self) -> bool:
        """Whether its first rows have images, and words rather than checksums or numbers."""
        return self._is_worded and self.finds_images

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
            item = Item(shown, captions, content, blank_rows=lists.count([]))
            if self._names_texts:
                texts = list(map(self._beside_it, captions))
                item = with_text_files(replace(item, captions=[]), texts, self._options)
            yield item

    def parts(self, size: int) -> Iterator[Iterable[Item]]:
        """Skipping rows of image bytes would mean reading them, so such a file is one part."""
        if self._columns.embedded:
            return iter([Deferred(partial(Table, self._path, self._options, join=self._join))])
        return super().parts(size)

    def files(self) -> Iterator[str]:
        yield str(self._path)
        if self._join:
            yield str(self._join.captions)
        for _, texts in self._named_rows() if self._names_texts else ():
            yield from map(self._beside_it, filter(is_caption_name, texts))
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
        if self._join:
            words += f" in {self._join.captions.name}, joined by {self._join.foreign_key!r}"
        note = f"{self._search.name}: images from {images}, {words}."
        if self._other_prose and not self._options.caption_column:
            others = listed(self._other_prose)
            note += f" There is prose in {others} too: filter_pairs.caption_column chooses."
        yield note

    def _beside_it(self, name: str) -> str:
        return str(self._path.parent / name.replace("\\", "/"))

    def _split_rows(self) -> Iterator[Row]:
        for row in self._rows:
            yield from _one_for_each_image(row, self._columns.image)

    def _named_rows(self) -> Iterator[tuple[str, list[str]]]:
        for row in self._split_rows():
            if DAMAGED in row:
                yield DAMAGED + row[DAMAGED][0], list(row[DAMAGED][1:])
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
        cells = (cell_of(row, name) for name in self._columns.captions)
        return [text for cell in cells for text in sentences_in(cell)]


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
