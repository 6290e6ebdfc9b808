"""Nested folders of images, captioned by a text file beside each or by tables among them."""

import json
import os
import re
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import replace
from pathlib import Path

from pipeline.sources.base import Absent, InFile, Item, Source, SourceOptions
from pipeline.sources.decode import BadImage, Picture
from pipeline.sources.downloaded import Download, read_download
from pipeline.sources.paths import file_names, fold, is_image_name, walk
from pipeline.sources.spill import MultiMap
from pipeline.sources.table import Table
from pipeline.sources.text import UnknownEncoding, caption_lines, decode_text, storable, tidy

CAPTION_SUFFIXES = (".txt", ".caption")
MAX_CAPTION_BYTES, MAX_UNKNOWN_BYTES = 2**24, 2**26
_NO_CAPTIONS = re.compile(r"(read_?me|licen[cs]e|copying|credits|notes?|classes|labels)\b", re.I)


def is_caption_name(name: str) -> bool:
    return name.lower().endswith(CAPTION_SUFFIXES)


def stem(name: str) -> str:
    """Shared by an image and its captions: fox.jpg, fox.txt and fox.jpg.txt."""
    base = name.rpartition(".")[0] or name
    return base.rpartition(".")[0] if is_image_name(base) and not is_image_name(name) else base


def families(names: Iterable[str]) -> Iterator[list[str]]:
    """The files of each stem, in a fixed order."""
    keyed = ((fold(stem(stem(name) + ".txt")), name) for name in names)
    return (sorted(family) for _, family in MultiMap(keyed).sorted())


def captioned_item(name: str, image: str, texts: Sequence[str], encoding: str | None) -> Item:
    """An image with the captions in the files `texts`, one a line."""
    return _with_captions(Item(storable(name), [], InFile(image)), texts, encoding)


def _with_captions(item: Item, texts: Sequence[str], encoding: str | None) -> Item:
    for path in texts:
        try:
            text = decode_text(InFile(path).read(MAX_CAPTION_BYTES), encoding)
        except (BadImage, UnknownEncoding) as error:
            verdict = "too_large" if getattr(error, "verdict", "") == "too_large" else "unreadable"
            reason = storable(f"{Path(path).name}: {error}")
            return replace(item, captions=[], content=Absent(reason, verdict))
        # img2dataset writes one caption to a file, with its line breaks.
        item.captions.extend(filter(None, [tidy(text)]) if item.download else caption_lines(text))
    return item


class Folder(Source):
    kind = "folder"

    def __init__(
        self, root: Path, options: SourceOptions, tables: Sequence[tuple[Path, Table]] = ()
    ) -> None:
        self._root, self._encoding, self._tables = root, options.encoding, tables

    def __iter__(self) -> Iterator[Item]:
        listed = MultiMap()
        for number, (path, table) in enumerate(self._tables):
            prefix = self._prefix(path.parent) if path.stem.lower() == "metadata" else ""
            for item in table:
                if isinstance(item.content, InFile):
                    key = _key(item.content.path)
                    earlier = [captions for other, captions in listed[key] if other != number]
                    listed.extend([(key, (number, item.captions))])
                    if item.captions in earlier:  # the same table in two formats
                        continue
                yield replace(item, name=storable(prefix) + item.name)
        for folder in self._folders():
            place, prefix = os.path.join(folder, ""), self._prefix(folder)  # noqa: PTH118
            for family in families(file_names(folder)):
                for item, file in self._items(place, prefix, family):
                    if not self._tables or not listed[_key(file)]:
                        yield item

    def files(self) -> Iterator[str]:
        for _, table in self._tables:
            yield from table.files()
        for folder in self._folders():
            yield (place := os.path.join(folder, ""))  # noqa: PTH118
            for family in families(file_names(folder)):
                yield from (place + name for name in family)

    def _folders(self) -> Iterable[Path]:
        return walk(self._root)

    def _prefix(self, folder: Path) -> str:
        return "".join(f"{part}/" for part in folder.relative_to(self._root).parts)

    def _items(self, place: str, prefix: str, family: list[str]) -> Iterator[tuple[Item, str]]:
        images, texts = list(filter(is_image_name, family)), list(filter(is_caption_name, family))
        if texts and not images:
            images = [name for name in family if name not in texts and _opens(place + name)]
        download = _download(place, family) if images else None
        for image in images:
            item = Item(storable(prefix + image), [], InFile(place + image), download)
            own = [place + text for text in _texts_of(image, texts, images)]
            yield _with_captions(item, own, self._encoding), place + image
        for text in texts if not images and not self._tables else []:
            if not _NO_CAPTIONS.match(text):
                item = Item(storable(prefix + text), [], Absent("no image has this name"))
                yield _with_captions(item, [place + text], self._encoding), place + text


class Images(Folder):
    """Chosen images of a folder, as a pattern gives them."""

    def __init__(self, root: Path, options: SourceOptions, chosen: Sequence[Path]) -> None:
        super().__init__(root, options)
        self._chosen = MultiMap((_key(str(path)), None) for path in chosen)
        self._parents = sorted({path.parent for path in chosen})

    def files(self) -> Iterator[str]:
        yield f"{self._root}/"
        yield from super().files()

    def _folders(self) -> Iterable[Path]:
        return self._parents

    def __iter__(self) -> Iterator[Item]:
        for item in super().__iter__():
            if self._chosen[_key(getattr(item.content, "path", str(self._root / item.name)))]:
                yield item


def _key(path: str) -> str:
    return os.path.abspath(path)  # noqa: PTH100


def _texts_of(image: str, texts: list[str], images: list[str]) -> list[str]:
    """The closest match alone: fox.jpg.txt before fox.txt, and fox.txt before Fox.txt."""
    for wanted in (image, stem(image)):
        if exact := [text for text in texts if text.rpartition(".")[0] == wanted]:
            return exact[-1:]
    taken = {*images, *map(stem, images)}
    return [text for text in texts if text.rpartition(".")[0] not in taken][-1:]


def _opens(path: str) -> bool:
    """Whether a file with another extension, or none, is an image all the same."""
    try:
        Picture(InFile(path).read(MAX_UNKNOWN_BYTES))
    except BadImage:
        return False
    return True


def _download(place: str, family: list[str]) -> Download | None:
    for name in family:
        if name.endswith(".json"):
            try:
                return read_download(json.loads(InFile(place + name).read(MAX_CAPTION_BYTES)))
            except (BadImage, ValueError, RecursionError):
                continue
    return None
