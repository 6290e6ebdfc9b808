"""WebDataset shards: tars in which the files of a sample share a name."""

import json
import tarfile
import zlib
from collections.abc import Iterable, Iterator, Sequence
from itertools import chain, groupby
from operator import itemgetter
from pathlib import Path, PurePosixPath
from typing import Any

from pipeline.sources.base import (
    MAX_FILE_BYTES,
    Absent,
    Content,
    InFile,
    InMemory,
    Item,
    Source,
    SourceOptions,
)
from pipeline.sources.columns import captions_in
from pipeline.sources.downloaded import read_download
from pipeline.sources.folder import MAX_CAPTION_BYTES, is_caption_name, stem
from pipeline.sources.paths import is_image_name, is_junk
from pipeline.sources.spill import MultiMap
from pipeline.sources.text import UnknownEncoding, decode_text, storable

DAMAGED = "the tar is cut short, damaged or unreadable"
TAR_SUFFIXES = (".tar", ".tar.gz", ".tgz")
# A file's name, and its bytes or else their offset and size in the tar.
Member = tuple[str, bytes | tuple[int, int]]


def is_tar_name(name: str) -> bool:
    return name.lower().endswith(TAR_SUFFIXES)


class WebDataset(Source):
    kind = "webdataset"

    def __init__(self, paths: Sequence[Path], options: SourceOptions) -> None:
        self._paths, self._options = paths, options

    def __iter__(self) -> Iterator[Item]:
        return chain.from_iterable(map(self._items, self._paths))

    def shards(self, size: int) -> Iterator[Iterable[Item]]:
        """A unit for each tar, which only the rank that takes it opens."""
        return map(self._items, self._paths)

    def files(self) -> Iterator[str]:
        return map(str, self._paths)

    def _items(self, path: Path) -> Iterator[Item]:
        faults: list[str] = []
        compressed = not path.name.lower().endswith(".tar")
        members = _members(path, faults)
        samples: Iterable[tuple[str, list[Member]]]
        if compressed:
            samples = ((k, [m for _, m in group]) for k, group in groupby(members, itemgetter(0)))
        else:  # `tar` itself stores files in any order
            samples = MultiMap(members).in_order()
        for key, sample in samples:
            if item := self._item(path, key, sample):
                yield item
        for fault in faults:
            yield Item(storable(path.name), [], Absent(storable(fault), "unreadable"))

    def _item(self, path: Path, key: str, sample: list[Member]) -> Item | None:
        name, about, text = key, {}, None
        content: Content = Absent("the sample has no image")
        for member, data in reversed(sample):
            if is_image_name(member):
                name = member
                content = InMemory(data) if isinstance(data, bytes) else InFile(str(path), *data)
            elif isinstance(data, bytes) and is_caption_name(member):
                text = data
            elif isinstance(data, bytes):
                about = _parsed(data)
        try:
            captions = self._captions(text, about)
        except UnknownEncoding as error:
            return Item(storable(name), [], Absent(f"its caption: {error}", "unreadable"))
        if not captions and isinstance(content, Absent):
            return None
        return Item(storable(name), captions, content, read_download(about))

    def _captions(self, text: bytes | None, about: dict[str, Any]) -> list[str]:
        for key in (self._options.caption_column, "captions"):
            if key in about:
                return captions_in(about[key])
        if text is not None:
            return captions_in(decode_text(text, self._options.encoding))
        return captions_in(about)


def _parsed(data: bytes) -> dict[str, Any]:
    try:
        about = json.loads(data)
    except (ValueError, RecursionError):
        return {}
    return about if isinstance(about, dict) else {}


def _members(path: Path, faults: list[str]) -> Iterator[tuple[str, Member]]:
    """What can be read of a damaged tar is kept, and the damage is added to `faults`."""
    try:
        with path.open("rb") as raw, tarfile.open(fileobj=raw) as tar:
            seekable = tar.fileobj is raw
            while info := tar.next():
                tar.members.clear()  # type: ignore[attr-defined]
                name = PurePosixPath(info.name)
                is_text = is_caption_name(name.name) or name.suffix.lower() == ".json"
                if not (is_text or is_image_name(name.name)) or info.isdir():
                    continue
                if any(is_junk(part) for part in name.parts if part != ".."):
                    continue
                key = stem(str(name))
                if not info.isfile() or info.size > (
                    MAX_CAPTION_BYTES if is_text else MAX_FILE_BYTES
                ):
                    faults.append(f"{name} is a link, or too large to read")
                elif seekable and not is_text:
                    yield key, (str(name), (info.offset_data, info.size))
                elif file := tar.extractfile(info):
                    yield key, (str(name), file.read())
            if seekable:
                raw.seek(tar.offset)
                if raw.read(tarfile.BLOCKSIZE) != bytes(tarfile.BLOCKSIZE):
                    faults.append(DAMAGED)
    except (tarfile.TarError, OSError, EOFError, zlib.error):
        faults.append(DAMAGED)
