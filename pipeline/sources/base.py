"""What every kind of source yields: items that name an image and can fetch its bytes later."""

import os
import stat
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass
from itertools import count, groupby
from typing import NamedTuple, Protocol, TypeVar

from PIL import Image

from pipeline.core.errors import TesseraError
from pipeline.sources.images.decode import MAX_PIXELS, BadImage, Picture
from pipeline.sources.images.downloaded import Download, DownloadedPicture

T = TypeVar("T")

MAX_FILE_BYTES = 2**31


class Undecided(TesseraError):
    """Two readings of a source fit equally. The message names both, and the key that chooses."""


class OnlyUrls(TesseraError):
    """A table's images are still to be downloaded."""


@dataclass(frozen=True)
class SourceOptions:
    """What a source cannot always tell about itself, named as in filter_pairs' params."""

    image_column: str | None = None
    caption_column: str | None = None
    caption_per: str = "line"
    image_root: str | None = None
    encoding: str | None = None
    cub_classes: str = "all"
    demo_colour_captions: bool = False
    demo_recoloured_copies: int = 0
    image_size: int = 256
    needs_captions: bool = True


class Content(Protocol):
    def read(self) -> bytes:
        """The image's encoded bytes. Raises BadImage."""


@dataclass(frozen=True, slots=True)
class InFile:
    """A whole file, or `size` bytes of it."""

    path: str
    offset: int = 0
    size: int | None = None

    def read(self, limit: int = MAX_FILE_BYTES) -> bytes:
        try:
            status = os.stat(self.path)  # noqa: PTH116
            if not stat.S_ISREG(status.st_mode):
                raise BadImage("missing_image", "not a file")
            size = status.st_size if self.size is None else self.size
            if size > limit:
                raise BadImage("too_large", f"the file has more than {limit:,} bytes")
            with open(self.path, "rb") as file:  # noqa: PTH123
                file.seek(self.offset)
                return file.read(size)
        except (FileNotFoundError, NotADirectoryError, ValueError):
            raise BadImage("missing_image", "no such file") from None
        except OSError as error:
            raise BadImage("unreadable", error.strerror or "cannot be read") from None


@dataclass(frozen=True, slots=True)
class InMemory:
    data: bytes

    def read(self) -> bytes:
        return self.data


@dataclass(frozen=True, slots=True)
class Absent:
    reason: str = "no such file"
    verdict: str = "missing_image"

    def read(self) -> bytes:
        raise BadImage(self.verdict, self.reason)


@dataclass(frozen=True, slots=True)
class Item:
    name: str
    captions: list[str]
    content: Content
    download: Download | None = None
    held_out: bool = False  # whether the source itself reserves the image for testing
    more_captions: Callable[[], list[str]] = list
    """Those that take work to find, which is left to the process that judges the item."""
    copy_of: "Item | None" = None
    """Set on an edited copy, which is used only if it and its original are both for training."""
    blank_rows: int = 0  # how many of a table's rows name the image and give it no caption
    caption_fault: str = ""  # why a file that may hold its captions could not be read

    def picture(self, max_pixels: int = MAX_PIXELS) -> Picture:
        if self.download is None:
            return Picture(self.content.read(), max_pixels)
        return DownloadedPicture(self.content.read(), max_pixels, self.download)

    def image(self) -> Image.Image:
        try:
            return self.picture().decode()
        except BadImage as error:
            raise BadImage(error.verdict, f"{self.name}: {error}", error.size) from None


class Source(ABC):
    kind: str
    credits: tuple[str, ...] = ()
    lossless = False

    @abstractmethod
    def __iter__(self) -> Iterator[Item]:
        """The same items in the same order on every machine, without decoding their images."""

    def files(self) -> Iterator[str]:
        """Every path whose change could change the items. Folders end in a slash.

        A URL comes without its credentials, and with `#` and its version after it.
        """
        return iter(())

    def notes(self) -> Iterator[str]:
        """What was chosen by name or evidence, for the user to check."""
        return iter(())

    def parts(self, size: int) -> Iterator[Iterable[Item]]:
        """The items in units of work: `size` of them, or a whole file as a `Deferred`."""
        return in_units(self, size)


@dataclass(frozen=True)
class Deferred:
    """Items that another process can read for itself: this pickles without them."""

    open: Callable[[], Iterable[Item]]

    def __iter__(self) -> Iterator[Item]:
        return iter(self.open())


def in_units(values: Iterable[T], size: int) -> Iterator[Iterator[T]]:
    """Like `batched`, but holds nothing: a unit must be read before the next is asked for."""
    positions = count()
    return (unit for _, unit in groupby(values, lambda _: next(positions) // size))


def batched(values: Iterable[T], size: int) -> Iterator[list[T]]:
    return map(list, in_units(values, size))


class Locator(NamedTuple):
    find: Callable[[str], Content]
    share: float  # of the sample's names, those that it finds


class Search:
    """What lies around a table. This finds nothing; subclasses look in folders, tars or URLs."""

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
