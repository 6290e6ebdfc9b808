"""One walk through a local source, which sorts its files by what they may hold."""

import re
from collections.abc import Iterable
from contextlib import suppress
from dataclasses import dataclass, field
from itertools import islice
from pathlib import Path

from pipeline.sources.base import Content, InFile
from pipeline.sources.files.multimap import MultiMap
from pipeline.sources.files.paths import (
    is_caption_name,
    is_table_name,
    is_tar_name,
    key_of,
    why_unread,
)
from pipeline.sources.files.tree import Tree
from pipeline.sources.images.decode import BadImage
from pipeline.sources.kinds.batches import is_array_name
from pipeline.sources.layout import LeftOut
from pipeline.sources.matching.sidecars import is_json_name
from pipeline.sources.tables.advice import is_about_a_shard

_DOCUMENT = re.compile(r"(?!.*\blemma\b|read_?me\.).*\.(json|txt|lst|list|pq)(\.gz)?", re.I)
COMPARED = 1000


@dataclass
class Survey:
    images: int = 0
    """Loose ones, outside any tar or table."""
    with_text: int = 0
    """The images that have a caption file beside them."""
    has_json: bool = False
    tars: list[Path] = field(default_factory=list)
    tables: list[Path] = field(default_factory=list)
    """By their names."""
    documents: MultiMap = field(default_factory=MultiMap)
    """Other files that may be tables, and lie beside no image of their stem."""


def survey(tree: Tree, left_out: LeftOut) -> Survey:
    found = Survey()
    for place, images, others in tree:
        count = sum(place + name in tree for name in images)
        found.images += count
        found.with_text += count * any(map(is_caption_name, others))
        found.has_json |= any(map(is_json_name, others))
        for name, path in ((name, place + name) for name in others if place + name in tree):
            if images and (is_caption_name(name) or is_array_name(name)) or is_about_a_shard(path):
                continue
            if is_tar_name(name):
                found.tars.append(Path(path))
            elif is_table_name(name):
                found.tables.append(Path(path))
            elif why := why_unread(name):
                left_out.add(why, path)
            elif not images and _DOCUMENT.fullmatch(name):
                found.documents.extend([(path, None)])
    order = {path: position for position, path in enumerate(tree.chosen)}
    for paths in found.tars, found.tables:
        paths.sort(key=lambda path: (order.get(path, 0), path))
    return found


class Known:
    """Some image files, to tell whether a tar or a table only repeats them."""

    def __init__(self, paths: Iterable[str]) -> None:
        self._paths = MultiMap((key_of(path), None) for path in paths)
        self._by_size = MultiMap()
        for path, _ in self._paths.sorted():
            with suppress(OSError, ValueError):
                self._by_size.extend([(str(Path(path).stat().st_size), path)])

    def __contains__(self, image: object) -> bool:
        return isinstance(image, InFile) and bool(self._paths[key_of(image.path)])

    def are_repeated_by(self, images: Iterable[Content]) -> bool:
        """Three quarters of the first ones must be, so a few previews cannot stand for a tar."""
        matched, new = set[Content](), 0
        for image in islice(images, COMPARED):
            with suppress(BadImage):
                if copy := image if image in self else self._copy_of(image.read(), matched):
                    matched.add(copy)
                elif (new := new + 1) > len(matched) + 2:
                    break
        return len(matched) >= 3 * new

    def _copy_of(self, data: bytes, taken: set[Content]) -> InFile | None:
        files = map(InFile, self._by_size[str(len(data))][:COMPARED])
        return next((file for file in files if file not in taken and file.read() == data), None)
