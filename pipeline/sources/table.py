"""A table of captions with the paths or bytes of their images, in any format that has rows."""

import os
import re
from collections.abc import Callable, Iterable, Iterator
from dataclasses import replace
from itertools import islice
from pathlib import Path

from pipeline.core.errors import TesseraError
from pipeline.sources.base import (
    Absent,
    Content,
    InFile,
    InMemory,
    Item,
    Source,
    SourceOptions,
)
from pipeline.sources.columns import (
    Row,
    captions_in,
    choose_columns,
    image_bytes,
    image_name,
    plain,
)
from pipeline.sources.delimited import delimited_rows
from pipeline.sources.downloaded import read_download
from pipeline.sources.json_rows import DAMAGED, document_rows, has_lines, line_rows
from pipeline.sources.paths import Finder, image_roots, is_image_name, is_url
from pipeline.sources.spill import MultiMap
from pipeline.sources.text import open_text, storable

SAMPLE_ROWS = 64
Reader = Callable[[Path, SourceOptions], Iterator[Row]]


def parquet_rows(path: Path, options: SourceOptions) -> Iterator[Row]:
    import pyarrow as pa
    import pyarrow.parquet as pq

    try:
        with path.open("rb") as raw:
            file = pq.ParquetFile(raw, buffer_size=2**20, pre_buffer=False)
            for batch in file.iter_batches(SAMPLE_ROWS, use_threads=False):
                yield from batch.to_pylist()
    except (pa.ArrowException, OSError) as error:
        raise TesseraError(f"{path} is damaged Parquet ({error}). Fetch it again.") from None


def _reader(path: Path, options: SourceOptions) -> tuple[str, Reader]:
    with path.open("rb") as file:
        head = file.read(64)
    if head.startswith(b"PAR1"):
        return "table", parquet_rows
    if head.startswith(b"version https://git-lfs"):
        raise TesseraError(f"{path} is a Git LFS pointer. Run `git lfs pull`.")
    if head.startswith((b"PK\3\4", b"\xd0\xcf\x11\xe0", b"\x1f\x8b", b"ARROW1", b"\xff" * 4)):
        raise TesseraError(
            f"{path} is an archive, a workbook or an Arrow file. Unpack it, or save it as CSV or "
            "Parquet."
        )
    with open_text(path, options.encoding) as text:
        start = text.read(1024).lstrip()
    if not re.match(r'(\[\s*)?\{\s*"', start) and "json" not in path.suffix.lower():
        return "table", delimited_rows
    return ("table", line_rows) if has_lines(path, options) else ("json", document_rows)


class Table(Source):
    def __init__(self, path: Path, options: SourceOptions) -> None:
        self._path, self._options = path, options
        self.kind, self._read = _reader(path, options)
        rows = (row for row in self._rows() if DAMAGED not in row)
        sample = list(islice(rows, SAMPLE_ROWS))
        if not sample:
            raise TesseraError(
                f"{path} has no rows of images and captions that can be read. "
                "See docs/data.md for the kinds of source."
            )
        if list(sample[0]) == ["image", "caption"] and self.kind == "json":
            options = replace(options, image_column=None, caption_column=None)
        self._columns = choose_columns(path, sample, options)
        names = [image_name(self._cell(row, self._columns.image)) for row in sample]
        self._roots = [path.parent]
        if not self._columns.embedded:
            self._roots = image_roots(path, list(filter(None, names)), options.image_root)

    def __iter__(self) -> Iterator[Item]:
        finder = Finder()
        if self._columns.embedded:
            for number, row in enumerate(self._rows(), 1):
                yield self._embedded(number, row, finder)
            return
        for name, lists in MultiMap(self._named_rows()).in_order():
            captions = [caption for captions in lists for caption in captions]
            if name.startswith(DAMAGED):
                yield _damaged(name.removeprefix(DAMAGED))
            else:
                yield Item(storable(name), captions, self._find(finder, name))

    def shards(self, size: int) -> Iterator[Iterable[Item]]:
        """Skipping rows of image bytes would mean reading them, so such a file is one unit."""
        return iter([iter(self)]) if self._columns.embedded else super().shards(size)

    def files(self) -> Iterator[str]:
        yield str(self._path)
        for item in () if self._columns.embedded else self:
            if not isinstance(item.content, InFile):
                continue
            # A path from another machine says nothing about where its file may yet appear.
            if not item.name.startswith("/") or Path(item.content.path).is_file():
                yield item.content.path

    def _rows(self) -> Iterator[Row]:
        for row in self._read(self._path, self._options):
            if any(cell not in (None, "") for cell in row.values()):
                yield row

    def _named_rows(self) -> Iterator[tuple[str, list[str]]]:
        for row in self._rows():
            if DAMAGED in row:
                yield DAMAGED + row[DAMAGED], []
                continue
            name, captions = image_name(self._cell(row, self._columns.image)), self._captions(row)
            is_junk = name.replace("\\", "/").rpartition("/")[2].startswith(("._", ".DS_Store"))
            if (captions or is_image_name(name)) and not is_junk:  # not a row such as "Total"
                yield name, captions

    def _embedded(self, number: int, row: Row, finder: Finder) -> Item:
        if DAMAGED in row:
            return _damaged(row[DAMAGED])
        cell = self._cell(row, self._columns.image)
        data = image_bytes(cell)
        name = image_name(cell) if data is None or not isinstance(cell, str) else ""
        content = self._find(finder, name) if data is None else InMemory(data)
        name = (
            name or image_name(row.get(self._columns.name or "")) or f"{self._path.name}:{number}"
        )
        return Item(storable(name), self._captions(row), content, read_download(row))

    def _captions(self, row: Row) -> list[str]:
        return captions_in([self._cell(row, column) for column in self._columns.captions])

    @staticmethod
    def _cell(row: Row, column: str) -> object:
        """Lines of JSON need not agree on how they spell a key."""
        if column in row:
            return row[column]
        return next((cell for key, cell in row.items() if plain(key) == plain(column)), None)

    def _find(self, finder: Finder, name: str) -> Content:
        if not name or is_url(name):
            return Absent("a URL, not a file" if name else "the row has no image")
        for root in self._roots:
            if path := finder.find(root, name):
                return InFile(path)
        return InFile(os.path.join(self._roots[0], name.replace("\\", "/")))  # noqa: PTH118


def _damaged(place: str) -> Item:
    return Item(storable(place), [], Absent("not a JSON object", "unreadable"))
