"""One walk through a local source, which sorts its files by what they may hold."""

import re
from collections.abc import Iterable
from contextlib import suppress
from itertools import islice
from pathlib import Path

from pipeline.sources.base import Content, InFile, SourceOptions
from pipeline.sources.files import paths
from pipeline.sources.files.multimap import MultiMap
from pipeline.sources.files.tree import Tree
from pipeline.sources.images.decode import BadImage
from pipeline.sources.layout import LeftOut
from pipeline.sources.matching.sidecars import Strays
from pipeline.sources.tables.advice import is_about_a_shard

_METADATA = re.compile(r"metadata\.(csv|tsv|jsonl|parquet)", re.I)
_DOCUMENT = re.compile(
    r"(?!.*\blemma\b|(read_?me|licen[cs]e)\.).*\.(json|txt|lst|list|pq)(\.gz)?", re.I
)
COMPARED = 1000


class Survey:
    def __init__(self, tree: Tree, options: SourceOptions, left_out: LeftOut) -> None:
        self.tree, self.root, self.options, self.left_out = tree, tree.roots[0], options, left_out
        self.strays = Strays(tree, options)
        self.images = self.with_text = 0  # loose images, and those with a caption file beside them
        self.has_json = False
        self.tars, self.tables = list[Path](), list[Path]()
        self.documents = MultiMap()  # other files that may be tables
        for place, images, others in tree:
            count = sum(place + name in tree for name in images)
            self.images += count
            self.with_text += count * any(map(paths.is_caption_name, others))
            self.has_json |= any(map(paths.is_json_name, others))
            for name in others:
                is_sidecar = paths.is_caption_name(name) or paths.is_array_name(name)
                if place + name in tree and not (images and is_sidecar):
                    self._sort(name, place + name, alone=not images)
        order = {path: position for position, path in enumerate(tree.chosen)}
        for files in self.tars, self.tables:
            files.sort(key=lambda path: (order.get(path, 0), path))
        self.metadata = [path for path in self.tables if _METADATA.fullmatch(path.name)]

    def _sort(self, name: str, path: str, alone: bool) -> None:
        if self.strays.has_image(path) or is_about_a_shard(path):
            return
        if paths.is_tar_name(name):
            self.tars.append(Path(path))
        elif paths.is_table_name(name):
            self.tables.append(Path(path))
        elif why := paths.why_unread(name):
            self.left_out.add(why, path)
        elif alone and _DOCUMENT.fullmatch(name) and Path(path).is_file():
            self.documents.extend([(path, None)])


class Known:
    """Some image files, to tell whether a tar or a table only repeats them."""

    def __init__(self, files: Iterable[str]) -> None:
        self._paths = MultiMap((paths.key_of(path), None) for path in files)
        self._by_size = MultiMap()
        for path, _ in self._paths.sorted():
            with suppress(OSError, ValueError):
                self._by_size.extend([(str(Path(path).stat().st_size), path)])

    def __contains__(self, image: object) -> bool:
        return isinstance(image, InFile) and bool(self._paths[paths.key_of(image.path)])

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
