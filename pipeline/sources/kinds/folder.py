"""Nested folders of images, captioned by files of the same names or by tables among them."""

import os
import re
from collections import ChainMap
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import lru_cache
from itertools import filterfalse, islice
from pathlib import Path

from pipeline.sources.base import Absent, InFile, Item, Source, SourceOptions
from pipeline.sources.files.multimap import MultiMap
from pipeline.sources.files.paths import is_caption_name, is_json_name, key_of, subfolders
from pipeline.sources.files.text import storable
from pipeline.sources.files.tree import Tree, families, stem
from pipeline.sources.images.decode import BadImage
from pipeline.sources.images.downloaded import read_download
from pipeline.sources.kinds.table import Table
from pipeline.sources.matching.sidecars import (
    ABOUT_THE_SET,
    Strays,
    fault_of,
    is_sidecar,
    looks_like_paragraphs,
    read_json,
    with_text_files,
)
from pipeline.sources.tables.cells import captions_in
from pipeline.sources.tables.fields import SAMPLE_ROWS, JsonCaptions, called, listed

_CAPTION_FOLDER = re.compile(r"(caption|text|annotation|prompt)s?(_c10)?$", re.I)
PNG_COLOUR_TYPE = 25
Captioned = tuple[str, str, list[str]]
"""A file's name in the source, its path, and the paths of the files that describe it."""


@dataclass
class Folder(Source):
    kind = "folder"

    tree: Tree
    options: SourceOptions
    tables: Sequence[Table] = ()
    """Those that name its images, with labels last. A row outranks the image's caption files."""
    strays: Strays | None = None
    """None where tables give the captions, so that a text without an image is no lost caption."""
    in_json: JsonCaptions | None = None
    """The fields of captions in the JSON files that each describe one image."""

    def __iter__(self) -> Iterator[Item]:
        in_tables, labels = MultiMap(), [table.columns.holds_labels for table in self.tables]
        for number, table in enumerate(self.tables):
            in_tables.extend([(key_of(table.path), (number, []))])  # it is no caption file
            is_metadata = table.path.stem.lower() == "metadata"
            prefix = storable(self._prefix(table.path.parent)) if is_metadata else ""
            for item in table:
                if isinstance(item.content, InFile):
                    key = key_of(item.content.path)
                    earlier = [entry for entry in in_tables[key] if entry[0] != number]
                    in_tables.extend([(key, (number, item.captions))])
                    # The same table in two formats, or a label for an image that has a caption.
                    if any(
                        texts == item.captions or (texts and labels[number] > labels[other])
                        for other, texts in earlier
                    ):
                        continue
                yield replace(item, name=prefix + item.name)
        for name, file, sidecars in self.captioned():
            if not self.tables or not in_tables[key_of(file)]:
                yield self._item(name, file, sidecars)

    def files(self) -> Iterator[str]:
        if self.tree.chosen:
            yield f"{self.tree.roots[0]}/"
        for table in self.tables:
            yield from table.files()
        for folder in self.tree.folders():
            yield (place := os.path.join(folder, ""))  # noqa: PTH118
            yield from (place + name for family in families(folder) for name in family)

    def notes(self) -> Iterator[str]:
        for table in self.tables:
            yield from table.notes()
        if not self.strays:
            return
        if example := self.strays.example:
            yield "captions are matched to images by name, as {} is to {}.".format(*example)
        sample = [sidecars for _, _, sidecars in islice(self.captioned(), SAMPLE_ROWS)]
        texts = [path for sidecars in sample for path in sidecars if not is_json_name(path)]
        if suffixes := sorted({Path(path).suffix.lower() for path in texts}):
            captions = f"captions from {listed(suffixes)} files, one a {self.options.caption_per}"
            yield f"{self.tree.roots[0]}: images from its files, {captions}."
        if self.in_json and self.in_json.fields and (self.in_json.is_given or not texts):
            yield f"captions from {listed(self.in_json.fields)} in the JSON files."
        if not any(sample) and not self.tables:
            above = self.tree.roots[0].resolve().parent
            for folder in (f for f in subfolders(above) if _CAPTION_FOLDER.match(f.name)):
                yield f"no captions lie inside the source. If they are in {folder}, give {above}."
        if self.options.caption_per == "line":
            for path in islice(filter(looks_like_paragraphs, texts), 1):
                yield (
                    f"the lines of {path} look like paragraphs of one caption, and each is read as "
                    "a caption. To read each file as one, set filter_pairs.caption_per to file."
                )

    def captioned(self) -> Iterator[Captioned]:
        """Each image, and each caption file that has none."""
        prefix_of, strays, encoding = lru_cache(1)(self._prefix), self.strays, self.options.encoding
        for place, images, others in self.tree:
            prefix = prefix_of(place)
            sidecars = [n for n in others if images and is_sidecar(place + n, encoding)]
            images = called(self.options.image_column, images) or images
            for image in (name for name in images if place + name in self.tree):
                own = [place + name for name in _sidecars_of(image, sidecars, images)]
                if _is_a_mask(place, image, images):
                    own = [path for path in own if path.startswith(f"{place}{image}.")]
                elif strays:
                    own += strays.of(place + image)
                yield prefix + image, place + image, own
            if strays and not images:
                for name in filterfalse(ABOUT_THE_SET.match, filter(is_caption_name, others)):
                    if (text := place + name) in self.tree and not strays.has_image(text):
                        yield prefix + name, text, [text]

    def _prefix(self, folder: str | Path) -> str:
        below = os.path.relpath(folder, self.tree.roots[0])
        return "" if below == "." else f"{below}/"

    def _item(self, name: str, file: str, sidecars: list[str]) -> Item:
        texts = [path for path in sidecars if not is_json_name(path)]
        documents = [read_json(p, self.options.encoding) for p in sidecars if p not in texts]
        if named := called(self.options.caption_column, texts):
            texts = named
        elif documents and self.in_json and self.in_json.is_given:
            texts = []
        content = Absent("no image has this name") if file in sidecars else InFile(file)
        download = next(filter(None, map(read_download, documents)), None)
        item = Item(storable(name), [], content, download, caption_fault=fault_of(documents))
        item = with_text_files(item, texts, self.options, ChainMap(*documents))
        for document in () if named else documents:
            # Beside a text file, JSON is mostly metadata: only what it calls a caption is one.
            if self.in_json and not texts:
                own = self.in_json(document)
            else:
                own = [] if download else captions_in([*map(document.get, ("caption", "captions"))])
            item.captions.extend([caption for caption in own if caption not in item.captions])
        return item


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
