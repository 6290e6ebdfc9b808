"""A table of captions that is packed into a tar with its images."""

import tempfile
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from pathlib import Path

from pipeline.core.errors import TesseraError
from pipeline.sources.base import Absent, Content, InFile, Item, SourceOptions, Undecided
from pipeline.sources.files.multimap import MultiMap
from pipeline.sources.kinds.table import Table
from pipeline.sources.matching.index import ImageIndex
from pipeline.sources.matching.locate import Found, Locator


class PackedTables:
    def __init__(self, tar: str, images: Iterable[str], options: SourceOptions) -> None:
        self._tar, self._options, self._index = tar, options, ImageIndex(images)
        self._captions = MultiMap()
        self.missing: list[Item] = []

    def add(self, name: str, data: bytes) -> bool:
        """Whether the file turned out to be a table of these images."""
        with tempfile.TemporaryDirectory() as folder:
            (path := Path(folder, Path(name).name)).write_bytes(data)
            try:
                table = Table(
                    path, self._options, _InTar(f"{self._tar}: {name}", name, self._index)
                )
            except Undecided:
                raise
            except TesseraError:
                return False
            if not table.holds_pairs or table.is_embedded:
                return False
            for item in table:
                if isinstance(item.content, InFile):
                    self._captions.extend([(item.content.path, item.captions)])
                else:
                    self.missing.append(item)
        return True

    def captions_of(self, image: str) -> list[str]:
        return [caption for captions in self._captions[image] for caption in captions]


@dataclass
class _InTar:
    name: str
    member: str
    index: ImageIndex

    def share(self, names: Sequence[str], thorough: bool = True) -> float:
        return sum(isinstance(self.find(name), InFile) for name in names) / max(1, len(names))

    def find(self, name: str) -> Content:
        found = self.index.best(name, f"{self.member} ")
        return InFile(found[0]) if len(found) == 1 else Absent("not once in the tar")

    def locator(self, names: Sequence[str]) -> Locator:
        return Found(self.find, self.share(names))

    def any_image(self) -> str | None:
        return self.index.first
