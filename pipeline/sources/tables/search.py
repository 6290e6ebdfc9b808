"""What lies around a table, which is the evidence for what its cells mean."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

from pipeline.sources.base import Absent, Content


class Locator(NamedTuple):
    find: Callable[[str], Content]
    share: float
    """Of the sample's names, those that it finds."""


class Search:
    """Finds nothing. Its subclasses look in folders, in a tar or at a URL."""

    def __init__(self, name: str) -> None:
        self.name = name

    def find(self, name: str) -> Content:
        return Absent()

    def share(self, names: Sequence[str], thorough: bool = True) -> float:
        """Of `names`, those that lead to an image."""
        return sum(not isinstance(self.find(name), Absent) for name in names) / max(1, len(names))

    def locator(self, names: Sequence[str]) -> Locator:
        return Locator(self.find, self.share(names))

    def any_image(self) -> str | None:
        return None
