"""Shards and tables at URLs, as sources."""

import re
import shutil
import tempfile
from collections.abc import Iterable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from dataclasses import dataclass, field
from functools import cached_property, partial
from itertools import chain
from pathlib import Path
from urllib.parse import quote

from pipeline.core.credentials import without_credentials
from pipeline.core.errors import TesseraError, warn
from pipeline.sources.base import Absent, Content, Deferred, Item, Source, SourceOptions, in_units
from pipeline.sources.files.paths import (
    expand_braces,
    is_image_name,
    is_junk,
    is_table_name,
    is_url,
)
from pipeline.sources.files.remote import RemoteFile, filesystem, look_up, with_retries
from pipeline.sources.images.decode import BadImage
from pipeline.sources.kinds.table import Table
from pipeline.sources.kinds.webdataset import WebDataset, is_tar_name
from pipeline.sources.matching.locate import Found, LocalSearch, Locator, Search

LOOK_UPS_AT_ONCE = 16
NAMES_TRIED = 4


def open_url(url: str, options: SourceOptions) -> Source:
    shown, spelled = without_credentials(url), expand_braces(url)
    with ThreadPoolExecutor(LOOK_UPS_AT_ONCE) as pool:
        found = list(pool.map(_files_at, spelled))
    files = list(dict.fromkeys(chain.from_iterable(found)))
    if not files:
        raise TesseraError(f"there are no shards or tables at {shown} - check the URL.")
    if absent := [each for each, there in zip(spelled, found, strict=True) if not there]:
        example = without_credentials(absent[0])
        warn(f"{len(absent):,} of the files in {shown} are not there, such as {example}.")
    if tars := [file for file in files if is_tar_name(file.name)]:
        return WebDataset(tars, options)
    return RemoteTables(files, options)


def _files_at(url: str) -> list[RemoteFile]:
    """A file, the matches of a pattern, or the shards and tables in a folder."""
    system, path = filesystem(url)
    if not is_url(url) and re.search(r"[*?\[]", path):
        listing = with_retries(url, lambda: system.glob(path, detail=True))
    elif (about := look_up(url)) is None:
        return []
    elif about["type"] == "directory":
        listing = with_retries(url, lambda: system.find(path, detail=True))
    elif about.get("mimetype") == "text/html":
        raise TesseraError(
            f"{without_credentials(url)} is a web page. Give the address of the files themselves, "
            "with {000..123} for a range of them."
        )
    else:
        return [RemoteFile.described(url, about)]
    return [
        RemoteFile.described(system.unstrip_protocol(name), about)
        for name, about in sorted(listing.items())
        if about["type"] == "file"
        and not is_junk(base := name.rpartition("/")[2])
        and (is_tar_name(base) or is_table_name(base))
    ]


class RemoteTables(Source):
    """Each is fetched to a temporary file while it is read, since a table is read twice."""

    kind = "table"

    def __init__(self, files: Sequence[RemoteFile], options: SourceOptions) -> None:
        self._files, self._options = files, options

    def __iter__(self) -> Iterator[Item]:
        return chain.from_iterable(_items(file, self._options) for file in self._files)

    def parts(self, size: int) -> Iterator[Iterable[Item]]:
        for file in self._files:
            if self._first[0]:
                yield Deferred(partial(_items, file, self._options))
            else:
                yield from in_units(_items(file, self._options), size)

    def files(self) -> Iterator[str]:
        yield from (file.stamp for file in self._files)
        if self._options.image_root and not self._first[0]:
            yield from filter(None, (getattr(item.content, "path", None) for item in self))

    def notes(self) -> Iterator[str]:
        return iter(self._first[1])

    @cached_property
    def _first(self) -> tuple[bool, list[str]]:
        """Whether the first table holds its images, and its notes."""
        with _fetched(self._files[0], self._options) as table:
            return table.is_embedded, list(table.notes())


def _items(file: RemoteFile, options: SourceOptions) -> Iterator[Item]:
    with _fetched(file, options) as table:
        yield from table


@contextmanager
def _fetched(file: RemoteFile, options: SourceOptions) -> Iterator[Table]:
    with tempfile.TemporaryDirectory(prefix="tessera-table-") as folder:
        path = Path(folder, file.name.strip(".")[-200:] or "table")
        with file.open() as source, path.open("wb") as copy:
            shutil.copyfileobj(source, copy)
        root = options.image_root
        search: Search = LocalSearch(path, root, str(file)) if root else _Beside(file)
        try:
            yield Table(path, options, search)
        except TesseraError as error:
            raise type(error)(str(error).replace(str(path), str(file))) from None


@dataclass(frozen=True, slots=True)
class AtUrl:
    url: str = field(repr=False)

    def read(self) -> bytes:
        try:
            with RemoteFile(self.url).open() as file:
                return file.read()
        except FileNotFoundError:
            raise BadImage("missing_image", "no such file") from None


class _Beside:
    """A table's paths start at its own URL. A URL in a cell is never fetched."""

    def __init__(self, table: RemoteFile) -> None:
        self.name, self._url = str(table), table.url

    def find(self, name: str) -> Content:
        parts = [part for part in name.replace("\\", "/").split("/") if part not in ("", ".")]
        if not is_image_name(name) or "://" in name:
            return Absent("not the path of an image")
        address, mark, query = self._url.partition("?")
        path = quote("/".join(parts)) if is_url(address) else "/".join(parts)
        return AtUrl(f"{address.rpartition('/')[0]}/{path}{mark}{query}")

    def share(self, names: Sequence[str], thorough: bool = True) -> float:
        tried = [self.find(name) for name in names[:NAMES_TRIED]]
        found = [isinstance(each, AtUrl) and look_up(each.url) is not None for each in tried]
        return sum(found) / max(1, len(found))

    def locator(self, names: Sequence[str]) -> Locator:
        return Found(self.find, self.share(names))

    def any_image(self) -> None:
        return None
