"""Nested folders of images, captioned by files of the same names or by tables among them."""

import os
import re
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import replace
from functools import cached_property
from itertools import islice
from pathlib import Path

from pipeline.sources.base import Absent, InFile, Item, Source, SourceOptions
from pipeline.sources.files.multimap import MultiMap
from pipeline.sources.files.paths import file_names, is_image_file, is_image_name, subfolders, walk
from pipeline.sources.files.text import storable
from pipeline.sources.images.decode import BadImage
from pipeline.sources.images.downloaded import read_download
from pipeline.sources.kinds.table import Table
from pipeline.sources.matching.sidecars import (
    ABOUT_THE_SET,
    Strays,
    families,
    fault_of,
    holds_captions,
    is_caption_name,
    is_json_name,
    looks_like_paragraphs,
    read_json,
    stem,
    with_text_files,
)
from pipeline.sources.tables.cells import captions_in
from pipeline.sources.tables.fields import SAMPLE_ROWS, JsonCaptions, listed

_CAPTION_FOLDER = re.compile(r"(caption|text|annotation|prompt)s?(_c10)?$", re.I)
PNG_COLOUR_TYPE = 25
Captioned = tuple[str, str, list[str]]
"""A file's name in the source, its path, and the paths of the files that describe it."""


class Folder(Source):
    kind = "folder"

    def __init__(
        self,
        root: Path,
        options: SourceOptions,
        tables: Sequence[tuple[Path, Table]] = (),
        has_texts: bool = False,
    ) -> None:
        self._root, self._options = root, options
        # With text files beside the images, a doubt about other files is no reason to stop.
        self._for_others = replace(options, needs_captions=False) if has_texts else options
        self._tables = sorted(tables, key=lambda pair: pair[1].holds_labels)

    def __iter__(self) -> Iterator[Item]:
        in_tables, labels = MultiMap(), [table.holds_labels for _, table in self._tables]
        for number, (path, table) in enumerate(self._tables):
            prefix = self._prefix(path.parent) if path.stem.lower() == "metadata" else ""
            for item in table:
                if isinstance(item.content, InFile):
                    key = _key(item.content.path)
                    earlier = [entry for entry in in_tables[key] if entry[0] != number]
                    in_tables.extend([(key, (number, item.captions))])
                    # The same table in two formats, or a label for an image that has a caption.
                    if any(
                        texts == item.captions or (texts and labels[number] > labels[other])
                        for other, texts in earlier
                    ):
                        continue
                yield replace(item, name=storable(prefix) + item.name)
        for name, file, sidecars in self._captioned():
            if not self._tables or not in_tables[_key(file)]:
                yield self._item(name, file, sidecars)

    def files(self) -> Iterator[str]:
        for _, table in self._tables:
            yield from table.files()
        for folder in self._folders():
            yield (place := os.path.join(folder, ""))  # noqa: PTH118
            for family in families(file_names(folder)):
                yield from (place + name for name in family)

    def notes(self) -> Iterator[str]:
        for _, table in self._tables:
            yield from table.notes()
        if self._tables:
            return
        if example := self.strays.example:
            yield "captions are matched to images by name, as {} is to {}.".format(*example)
        sample = [sidecars for _, _, sidecars in islice(self._captioned(), SAMPLE_ROWS)]
        texts = [path for sidecars in sample for path in sidecars if not is_json_name(path)]
        if suffixes := sorted({Path(path).suffix.lower() for path in texts}):
            yield f"captions from {listed(suffixes)} files, one a {self._options.caption_per}."
        if not texts and any(sample) and self._in_json.fields:
            yield f"captions from {listed(self._in_json.fields)} in the JSON files."
        if not any(sample):
            above = self._root.resolve().parent
            for folder in (f for f in subfolders(above) if _CAPTION_FOLDER.match(f.name)):
                yield f"no captions lie inside the source. If they are in {folder}, give {above}."
        if self._options.caption_per == "line":
            for path in islice(filter(looks_like_paragraphs, texts), 1):
                yield (
                    f"the lines of {path} look like paragraphs of one caption, and each is read as "
                    "a caption. To read each file as one, set filter_pairs.caption_per to file."
                )

    @cached_property
    def strays(self) -> Strays:
        return Strays(tuple if self._tables else self._folders, self._for_others)

    @cached_property
    def _in_json(self) -> JsonCaptions:
        paths = (p for _, _, sidecars in self._captioned() for p in filter(is_json_name, sidecars))
        sample = list(map(read_json, islice(paths, SAMPLE_ROWS)))
        return JsonCaptions(f"the JSON files in {self._root}", sample, self._for_others)

    def _folders(self) -> Iterable[Path]:
        return walk(self._root)

    def _prefix(self, folder: Path) -> str:
        return "".join(f"{part}/" for part in folder.relative_to(self._root).parts)

    def _captioned(self) -> Iterator[Captioned]:
        """Each image, and each caption file that has none."""
        for folder in self._folders():
            place, prefix = os.path.join(folder, ""), self._prefix(folder)  # noqa: PTH118
            for family in families(file_names(folder)):
                images = list(filter(is_image_name, family))
                images = images or [name for name in family if is_image_file(place, name)]
                others = [name for name in family if name not in images]
                sidecars = [
                    name
                    for name in (others if images else [])
                    if is_json_name(name) or holds_captions(place + name)
                ]
                for image in images:
                    own = [place + name for name in _sidecars_of(image, sidecars, images)]
                    if _is_a_mask(place, image, images):
                        own = [path for path in own if path.startswith(f"{place}{image}.")]
                        yield prefix + image, place + image, own
                        continue
                    yield prefix + image, place + image, own + self.strays.of(place + image)
                for text in () if images or self._tables else filter(is_caption_name, others):
                    if not ABOUT_THE_SET.match(text) and not self.strays.has_image(place + text):
                        yield prefix + text, place + text, [place + text]

    def _item(self, name: str, file: str, sidecars: list[str]) -> Item:
        texts = [path for path in sidecars if not is_json_name(path)]
        documents = [read_json(path) for path in sidecars if path not in texts]
        content = Absent("no image has this name") if file in sidecars else InFile(file)
        download = next(filter(None, map(read_download, documents)), None)
        item = with_text_files(Item(storable(name), [], content, download), texts, self._options)
        captions = list(item.captions)
        for about in documents:
            # Beside a text file, JSON is mostly metadata: only what it calls a caption is one.
            if texts:
                own = [] if download else captions_in([about.get("caption"), about.get("captions")])
            else:
                own = self._in_json(about)
            captions += [caption for caption in own if caption not in captions]
        return (
            replace(item, captions=captions, caption_fault=fault_of(documents))
            if documents
            else item
        )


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

    def _captioned(self) -> Iterator[Captioned]:
        return (found for found in super()._captioned() if self._chosen[_key(found[1])])


def _key(path: str) -> str:
    return os.path.abspath(path)  # noqa: PTH100


def _is_a_mask(place: str, image: str, family: list[str]) -> bool:
    """fox.png is one if it lies beside fox.jpg, and is grey or has a palette."""
    if len(family) < 2 or not any(name.lower().endswith((".jpg", ".jpeg")) for name in family):
        return False
    try:
        head = InFile(place + image, 0, PNG_COLOUR_TYPE + 1).read()
    except BadImage:
        return False
    return head.startswith(b"\x89PNG") and head[PNG_COLOUR_TYPE:] in (b"\0", b"\3")


def _sidecars_of(image: str, sidecars: list[str], images: list[str]) -> list[str]:
    """fox.txt is for fox.jpg, unless that has fox.jpg.txt and fox.png has nothing else."""

    def named(base: str) -> list[str]:
        return [name for name in sidecars if name.rpartition(".")[0] == base]

    own, shared = named(image), named(stem(image))
    if own and any(other != image and not named(other) for other in images):
        shared = []
    taken = {*images, *map(stem, images)}
    in_another_case = [name for name in sidecars if name.rpartition(".")[0] not in taken]
    return list(dict.fromkeys(own + shared)) or in_another_case
