"""A table of captions that is packed into a tar with its images."""

import tempfile
from collections.abc import Iterable
from pathlib import Path

from pipeline.core.errors import TesseraError
from pipeline.sources.base import Absent, Content, InFile, Item, SourceOptions
from pipeline.sources.files.multimap import MultiMap
from pipeline.sources.kinds.table import open_table
from pipeline.sources.matching.index import ImageIndex
from pipeline.sources.tables.search import Search


class PackedTables(Search):
    def __init__(self, tar: str, images: Iterable[str], options: SourceOptions) -> None:
        self._tar, self._options, self._index = tar, options, ImageIndex(images)
        self._captions = MultiMap()
        self.missing: list[Item] = []

    def add(self, name: str, data: bytes) -> None:
        """Raises if the file turns out to be no table of these images."""
        self.name, self._hints = f"{self._tar}: {name}", f"{name} {self._options.image_root or ''} "
        with tempfile.TemporaryDirectory() as folder:
            (path := Path(folder, Path(name).name)).write_bytes(data)
            table = open_table(path, self._options, self)
            if table.columns.embedded:
                raise TesseraError("it holds images. Unpack it, to have it read.")
            if not table.columns.holds_pairs:
                raise TesseraError("its first rows have no captions for images in the tar.")
            for item in table:
                if isinstance(item.content, InFile):
                    self._captions.extend([(item.content.path, item.captions)])
                else:
                    self.missing.append(item)

    def captions_of(self, image: str) -> list[str]:
        return [caption for captions in self._captions[image] for caption in captions]

    def find(self, name: str) -> Content:
        found = self._index.best(name, self._hints)
        return InFile(found[0]) if len(found) == 1 else Absent("not once in the tar")

    def any_image(self) -> str | None:
        return self._index.first
