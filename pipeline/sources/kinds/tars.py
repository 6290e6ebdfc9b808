"""The files in a tar, read once from start to end by the webdataset package."""

import bz2
import gzip
import io
import lzma
import tarfile
import tempfile
import zlib
from collections.abc import Iterable, Iterator
from functools import cached_property
from pathlib import Path, PurePosixPath
from typing import IO, Any

from pipeline.core.errors import TesseraError
from pipeline.sources.base import (
    MAX_FILE_BYTES,
    Absent,
    Content,
    InFile,
    InMemory,
    Item,
    Search,
    SourceOptions,
    Undecided,
)
from pipeline.sources.files import paths
from pipeline.sources.files.multimap import MultiMap
from pipeline.sources.files.remote import RemoteFile
from pipeline.sources.kinds.table import open_table
from pipeline.sources.layout import LeftOut
from pipeline.sources.matching.index import ImageIndex
from pipeline.sources.matching.sidecars import MAX_CAPTION_BYTES, is_plain_prose

DAMAGED = "the tar is cut short, damaged or unreadable"
BLOCK, MAX_TABLE_BYTES = tarfile.BLOCKSIZE, 2**29
IMAGE, TEXT, JSON, TABLE = "image", "text", "json", "table"
_COMPRESSIONS: dict[bytes, Any] = {b"\x1f\x8b": gzip, b"BZh9": bz2, b"\xfd7zXZ": lzma}
_DAMAGE = (tarfile.TarError, OSError, EOFError, zlib.error, lzma.LZMAError)

Member = tuple[str, str, bytes | tuple[int, int] | None]
"""A file's name and kind; then a text's bytes, an image's offset and size, or None if it is cut."""


class _Blocks:
    """Hands out a block at a time, so that it knows where the reader is and what it read last.

    A tar that is cut between two files reads without an error. Only a whole one ends in zeros.
    """

    def __init__(self, file: IO[bytes]) -> None:
        self._file, self.position, self.last = file, 0, b""
        self.lost: TesseraError | None = None

    def read(self, _: int) -> bytes:
        try:
            self.last = self._file.read(BLOCK)
        except TesseraError as error:  # webdataset would reword it
            self.last, self.lost = b"", error
        self.position += len(self.last)
        return self.last


class Tar:
    """Images stay in a plain local tar. Those of any other go to `buffer`, a temporary file."""

    def __init__(self, file: Path | RemoteFile, buffer: IO[bytes], options: SourceOptions) -> None:
        self.file, self._buffer, self.options = file, buffer, options
        self._in_place, self._reading = False, ""
        self.faults: list[str] = []
        self.left_out = LeftOut()

    def members(self) -> Iterator[Member]:
        """What can be read of a damaged tar is kept, and the damage is added to `faults`."""
        try:
            with self.file.open("rb") as raw:
                yield from self._members(raw)
        except _DAMAGE as error:
            if isinstance(error, OSError) and error.errno and isinstance(self.file, RemoteFile):
                raise  # of this machine or the server, and no fault of the tar
            if paths.is_image_name(self._reading):
                yield self._reading, IMAGE, None
            self.faults.append(DAMAGED)

    def content(self, place: bytes | tuple[int, int] | None) -> Content:
        if not isinstance(place, tuple):
            return Absent(DAMAGED, "unreadable")
        if self._in_place:
            return InFile(str(self.file), *place)
        self._buffer.seek(place[0])
        return InMemory(self._buffer.read(place[1]))

    def _members(self, raw: io.BufferedReader) -> Iterator[Member]:
        from webdataset.tariterators import tar_file_iterator

        head = raw.peek(8)
        codec = next((c for mark, c in _COMPRESSIONS.items() if head.startswith(mark)), None)
        self._in_place = codec is None and isinstance(self.file, Path)
        blocks = _Blocks(stream := codec.open(raw) if codec else raw)
        try:
            for found in tar_file_iterator(blocks, skip_meta=None, select_files=self._wanted):
                name, self._reading = self._reading, ""
                if member := self._member(name, found["data"], blocks.position):
                    yield member
        finally:
            if blocks.lost:
                raise blocks.lost from None
        if blocks.last != bytes(BLOCK):
            self.faults.append(DAMAGED)
        while codec and stream.read(2**20):  # its checksum comes last
            pass

    def _wanted(self, name: str) -> bool:
        path = PurePosixPath(name)
        is_other = name.lower().endswith(paths.NO_CAPTION_SUFFIXES)
        if any(paths.is_junk(part) for part in path.parts if part != ".."):
            return False
        # A sample's own array is its features, and no batch of images.
        if (why := paths.why_unread(name)) and not paths.is_array_name(name):
            self.left_out.add(why, f"{self.file}: {name}")
        self._reading = "" if is_other and not paths.is_table_name(path.name) else str(path)
        return bool(self._reading)

    def _member(self, name: str, data: bytes, end: int) -> Member | None:
        is_text = paths.is_caption_name(name) or paths.is_json_name(name)
        is_table = paths.is_table_name(PurePosixPath(name).name)
        most = MAX_CAPTION_BYTES if is_text else MAX_TABLE_BYTES if is_table else MAX_FILE_BYTES
        if len(data) > most:
            self.faults.append(f"{name} is too large to read")
        elif is_text:
            return name, JSON if paths.is_json_name(name) else TEXT, data
        elif is_table:
            return name, TABLE, data
        elif paths.is_image_name(name) or paths.looks_like_an_image(data[:16]):
            if self._in_place:
                return name, IMAGE, (end - len(data) - -len(data) % BLOCK, len(data))
            self._buffer.write(data)
            return name, IMAGE, (self._buffer.tell() - len(data), len(data))
        elif "." in PurePosixPath(name).name and is_plain_prose(data, self.options.encoding):
            return name, TEXT, data
        return None


class PackedTables(Search):
    """Tables of captions that are packed into a tar with their images."""

    def __init__(self, tar: Tar, images: Iterable[str]) -> None:
        self._tar, self._images, self._captions = tar, images, MultiMap()
        self.read, self.missing = set[str](), list[Item]()

    @cached_property
    def _index(self) -> ImageIndex:
        return ImageIndex(self._images)

    def add(self, name: str, data: bytes) -> TesseraError | str | None:
        """Returns why, if the file turns out to be no table of these images."""
        options = self._tar.options
        self.name, self._hints = f"{self._tar.file}: {name}", f"{name} {options.image_root or ''} "
        with tempfile.TemporaryDirectory() as folder:
            (path := Path(folder, Path(name).name)).write_bytes(data)
            try:
                table = open_table(path, options, self)
            except Undecided:
                raise
            except TesseraError as error:
                return error
            if table.columns.embedded or not table.columns.holds_pairs:
                return "it names no images of the tar. Unpack it, to have it read."
            for item in table:
                if isinstance(item.content, InFile):
                    self._captions.extend([(item.content.path, item.captions)])
                else:
                    self.missing.append(item)
        self.read.add(name)
        return None

    def captions_of(self, image: str) -> list[str]:
        return [caption for captions in self._captions[image] for caption in captions]

    def find(self, name: str) -> Content:
        found = self._index.best(name, self._hints)
        return InFile(found[0]) if len(found) == 1 else Absent("not once in the tar")

    def any_image(self) -> str | None:
        return self._index.first
