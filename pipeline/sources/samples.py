"""Images to score. They need no captions, and a grid of the others is not one of them."""

import re
from collections import Counter
from collections.abc import Iterable, Iterator
from contextlib import suppress
from functools import cached_property
from itertools import islice, product
from pathlib import Path

import numpy as np
from PIL import Image

from pipeline.sources.base import InFile, Item, Source
from pipeline.sources.images.decode import BadImage
from pipeline.sources.layout import Layout
from pipeline.sources.pictures import open_images

_SHEET = r"grids?|contact.?sheets?|sheet|montage|collage|mosaic|overview|preview"
_IS_CALLED_A_SHEET = re.compile(rf"(samples?.|all.)?({_SHEET})[\W_\d]*", re.I)
_MENTIONS_A_SHEET = re.compile(rf"(?<![a-z])({_SHEET})(?![a-z])", re.I)
USUAL_SHARE, HEADER_BYTES = 0.5, 2**13
WIDEST_GAP, COMPARED, THUMBNAIL, ALIKE = 16, 256, 8, 6


def open_samples(source: str, key: str) -> Source:
    return Samples([open_images(source, key, needs_captions=False)])


class Samples(Layout):
    def __iter__(self) -> Iterator[Item]:
        sheets = self._sheets
        return (item for item in super().__iter__() if _path(item) not in sheets)

    @cached_property
    def _sheets(self) -> set[str]:
        if "folder" not in self.kind:
            return set()
        sizes = {path: size for path in map(_path, super().__iter__()) if (size := _size(path))}
        plain = Counter(size for path, size in sizes.items() if not _is_called_a_sheet(path))
        if not plain:
            return set()
        ((usual, count),) = plain.most_common(1)
        are_alike = count > USUAL_SHARE * plain.total()
        samples = [path for path, size in sizes.items() if size == usual]
        sheets = {
            path
            for path, size in sizes.items()
            if size not in plain
            and _is_called_a_sheet(path)
            or (are_alike and size != usual and _is_a_sheet(path, size, usual, samples))
        }
        self.left_out.add("a grid of images is no sample.", *sorted(sheets))
        self.left_out.say()
        return sheets


def _path(item: Item) -> str:
    content = item.content
    return content.path if isinstance(content, InFile) and content.size is None else ""


def _size(path: str) -> tuple[int, int] | None:
    """From the start of the file, if that holds its header."""
    for content in InFile(path, 0, HEADER_BYTES), InFile(path):
        with suppress(BadImage):
            return Item("", [], content).picture().size
    return None


def _is_called_a_sheet(path: str) -> bool:
    return _IS_CALLED_A_SHEET.fullmatch(Path(path).stem) is not None


def _is_a_sheet(
    path: str, size: tuple[int, int], cell: tuple[int, int], samples: Iterable[str]
) -> bool:
    """By its name if it is large enough, or because its first cell is one of the samples."""
    columns, rows = size[0] // cell[0], size[1] // cell[1]
    if columns * rows < 2:
        return False
    if _MENTIONS_A_SHEET.search(Path(path).stem):
        return True
    sides = (columns, cell[0]), (rows, cell[1])
    gaps = [
        gap * border
        for border, gap in product((0, 1), range(WIDEST_GAP + 1))
        if size == tuple(n * (side + gap) + (gap if border else -gap) for n, side in sides)
    ]
    if not gaps:
        return False
    edge, near = gaps[0], [s for s in samples if s.startswith(str(Path(path).parent))]
    try:
        first = _thumbnail(_image(path).crop((edge, edge, edge + cell[0], edge + cell[1])))
        others = (_thumbnail(_image(sample)) for sample in islice(near or samples, COMPARED))
        return any(np.abs(first - other).mean() < ALIKE for other in others)
    except BadImage:
        return False


def _image(path: str) -> Image.Image:
    return Item(path, [], InFile(path)).image()


def _thumbnail(image: Image.Image) -> np.ndarray:
    return np.asarray(image.resize((THUMBNAIL, THUMBNAIL), Image.Resampling.BOX), np.float32)
