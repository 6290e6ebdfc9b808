"""Tell a table's format by its content, and read its rows."""

import re
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass
from functools import partial
from pathlib import Path

from pipeline.core.errors import TesseraError
from pipeline.sources.base import Search, SourceOptions
from pipeline.sources.files.text import open_text, suffix_of
from pipeline.sources.tables.cells import Row
from pipeline.sources.tables.delimited import delimited_rows
from pipeline.sources.tables.fields import SAMPLE_ROWS
from pipeline.sources.tables.json_rows import Document, has_lines, line_rows


@dataclass(frozen=True)
class Rows:
    path: Path
    search: Search
    read: Callable[[], Iterable[Row]]
    document: Document | None = None

    def __iter__(self) -> Iterator[Row]:
        """Those that hold anything."""
        return (row for row in self.read() if any(c not in (None, "") for c in row.values()))


def open_rows(path: Path, options: SourceOptions, search: Search, only: str | None = None) -> Rows:
    """With `only`, no other field is needed, and Parquet's images are not read."""
    with path.open("rb") as file:
        head = file.read(64)
    if head.startswith((b"PAR1", b"ARROW1", b"\xff" * 4)):
        return Rows(path, search, partial(_columnar_rows, path, head, search.name, only))
    if head.startswith(b"version https://git-lfs"):
        raise TesseraError(f"{search.name} is a Git LFS pointer. Run `git lfs pull`.")
    if head.startswith((b"PK\3\4", b"\xd0\xcf\x11\xe0")):
        raise TesseraError(
            f"{search.name} is an archive or a workbook. Unpack it, or save it as CSV or Parquet."
        )
    with open_text(path, options.encoding) as text:
        start = text.read(1024).lstrip()
    if not re.match(r'(\[\s*)?\{\s*"', start) and "json" not in suffix_of(path):
        return Rows(path, search, partial(delimited_rows, path, options, search))
    if has_lines(path, options):
        return Rows(path, search, partial(line_rows, path, options))
    document = Document(path, options, search)
    return Rows(path, search, document.__iter__, document)


def _columnar_rows(path: Path, head: bytes, name: str, only: str | None) -> Iterator[Row]:
    import pyarrow as pa
    import pyarrow.parquet as pq

    kind = "Parquet" if head.startswith(b"PAR1") else "Arrow"
    try:
        with path.open("rb") as raw:
            if kind == "Parquet":
                file = pq.ParquetFile(raw, buffer_size=2**20, pre_buffer=False)
                batches = file.iter_batches(SAMPLE_ROWS, columns=only and [only], use_threads=False)
            elif head.startswith(b"ARROW1"):
                file = pa.ipc.open_file(raw)
                batches = map(file.get_batch, range(file.num_record_batches))
            else:
                batches = pa.ipc.open_stream(raw)
            for batch in batches:
                for start in range(0, len(batch), SAMPLE_ROWS):
                    yield from batch.slice(start, SAMPLE_ROWS).to_pylist()
    except (pa.ArrowException, OSError) as error:
        raise TesseraError(f"{name} is damaged {kind} ({error}). Fetch it again.") from None
