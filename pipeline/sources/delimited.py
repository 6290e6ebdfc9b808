"""CSV, TSV and Flickr token files, with the delimiter and header found from the content.

The csv module is not used: one stray quote makes it swallow the rows that follow.
"""

import re
from collections import deque
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from itertools import islice
from pathlib import Path

from pipeline.core.errors import TesseraError
from pipeline.sources import columns
from pipeline.sources.base import SourceOptions
from pipeline.sources.columns import Row, plain
from pipeline.sources.paths import is_url
from pipeline.sources.text import open_text

DELIMITERS = ("\t", ",", ";", "|")
SAMPLE_LINES = 200
MAX_CELL_LINES = 200
_BLANK = " \t\xa0\ufeff\x1a\0"
_OTHER_DELIMITER = re.compile(r"[\t|]|;(?!base64)|(?<!base64),")
_NAME_THEN_CAPTION = re.compile(r"(\S+\.\w{3,4}(?:#\d+)?) +(.*)")


class Dialect:
    def __init__(self, delimiter: str, quote: str = '"') -> None:
        self.delimiter, self.quote = delimiter, quote
        end = rf"[ \xa0]*(?={re.escape(delimiter)}|\Z)"
        self._opening = re.compile(rf"[ \xa0\ufeff]*{quote}")
        self._quoted = (
            (re.compile(rf"((?:[^{quote}]++|{quote * 2})*+){quote}{end}"), quote * 2),
            (re.compile(rf"((?:[^{quote}\\]++|\\.)*+){quote}{end}", re.S), "\\" + quote),
        )

    def records(self, lines: Iterable[str]) -> Iterator[list[str]]:
        """The rows that hold anything."""
        stream = (line.rstrip("\n") for line in lines)
        ahead: deque[str] = deque()
        while True:
            ahead.extend(islice(stream, MAX_CELL_LINES - len(ahead)))
            if not ahead:
                return
            cells = self._split(ahead.popleft(), ahead)
            if any(cell.strip(_BLANK) for cell in cells):
                yield cells

    def _split(self, text: str, ahead: deque[str]) -> list[str]:
        if self.delimiter == " ":
            match = _NAME_THEN_CAPTION.fullmatch(text.strip())
            return list(match.groups()) if match else [text]
        if self.quote not in text:
            return text.split(self.delimiter)
        cells, position = [], 0
        while position <= len(text):
            opening = self._opening.match(text, position)
            if opening and (closed := self._close(text[opening.end() :], ahead)):
                cell, text = closed
                position = 1
            else:
                end = text.find(self.delimiter, position)
                end = len(text) if end < 0 else end
                cell, position = text[position:end], end + 1
            cells.append(cell)
        return cells

    def _close(self, text: str, ahead: deque[str]) -> tuple[str, str] | None:
        """A quoted cell and the rest of its row; None if the quote is only a character."""
        for taken, line in enumerate(["", *ahead]):
            text += "\n" + line if taken else ""
            if self.quote not in (line if taken else text):
                continue
            for pattern, escaped in self._quoted:
                if match := pattern.match(text):
                    if taken and any(map(self._is_row, match[1].split("\n"))):
                        return None
                    for _ in range(taken):
                        ahead.popleft()
                    return match[1].replace(escaped, self.quote), text[match.end() :]
            if self.quote in text.replace(self.quote * 2, "").replace("\\" + self.quote, ""):
                break
        return None

    def _is_row(self, line: str) -> bool:
        cells = line.split(self.delimiter)
        ends = (cells[0], cells[-1]) if len(cells) > 1 else ()
        return any(columns.is_image(cell) and " " not in cell.strip() for cell in ends)


@dataclass(frozen=True)
class Layout:
    dialect: Dialect
    skipped: int
    """The rows of title and header."""
    names: list[str]
    """Without a header, columns are named 1, 2, 3..."""
    evidence: tuple[bool, int, int]
    """Whether the header has a known name; the rows that clearly name an image; those that may."""


def delimited_rows(path: Path, options: SourceOptions) -> Iterator[Row]:
    with open_text(path, options.encoding) as file:
        head = list(islice(file, SAMPLE_LINES))
    if not "".join(head).strip(_BLANK + "\n"):
        return
    usual = [Dialect(delimiter) for delimiter in DELIMITERS]
    rare = [*(Dialect(delimiter, "'") for delimiter in DELIMITERS), Dialect(" ")]
    layout = _best_layout(usual, head, options)
    if layout is None or not layout.evidence[-1]:
        layout = _best_layout(usual + rare, head, options)
    if layout is None and any(is_url(line.strip()) for line in head):
        raise TesseraError(
            f"{path} holds URLs without captions. Add a column of captions, and Tessera will "
            "give the img2dataset command that downloads them."
        )
    if layout is None:
        raise TesseraError(
            f"{path} is no table of images and captions: it has no columns separated by commas, "
            "tabs, semicolons or bars. See docs/data.md for the kinds of source."
        )
    names, delimiter = layout.names, layout.dialect.delimiter
    header, text_column = list(map(plain, names)), _text_column(layout, head, options)
    with open_text(path, options.encoding) as file:
        for cells in islice(layout.dialect.records(file), layout.skipped, None):
            if plain(cells[0]) == header[0] != "1" and list(map(plain, _trimmed(cells))) == header:
                continue  # the header again, in files that were joined end to end
            if cells[0].startswith("#") and not any(map(columns.is_image, cells)):
                continue
            if (extra := len(_trimmed(cells)) - len(names)) > 0:  # a caption was left unquoted
                stop = text_column + extra + 1
                cells[text_column:stop] = [delimiter.join(cells[text_column:stop])]
            yield dict(zip(names, cells, strict=False))


def _trimmed(cells: list[str]) -> list[str]:
    count = len(cells)
    while count and not cells[count - 1].strip(_BLANK):
        count -= 1
    return cells[:count]


def _images_in(cells: list[str]) -> list[str]:
    found = [cell for cell in cells if columns.is_image(cell) or is_url(cell.strip())]
    return found if len(cells) > 1 else []


def _width(cells: list[str]) -> int:
    """A space after some delimiters but not the first marks the commas of an unquoted caption."""
    cells = _trimmed(cells)
    if len(cells) > 2 and not (cells[1].startswith(" ") and cells[-1].startswith(" ")):
        cells = [cell for cell in cells if not cell.startswith(" ")]
    return max(2, len(cells))


def _best_layout(dialects: list[Dialect], head: list[str], options: SourceOptions) -> Layout | None:
    layouts = filter(None, (_layout(dialect, head, options) for dialect in dialects))
    return max(layouts, key=lambda layout: layout.evidence, default=None)


def _layout(dialect: Dialect, head: list[str], options: SourceOptions) -> Layout | None:
    rows = list(dialect.records(head))
    data = [index for index, cells in enumerate(rows) if _images_in(cells)]
    start = data[0] if data else len(rows)
    known = {*columns.IMAGE_NAMES, *columns.URL_NAMES, *columns.CAPTION_NAMES}
    known |= {plain(name) for name in (options.image_column, options.caption_column) if name}
    wide = [
        index
        for index, cells in enumerate(rows[:start])
        if sum(bool(cell.strip()) for cell in cells) > 1 and not any(map(columns.is_image, cells))
    ]
    counts = {index: sum(plain(cell) in known for cell in rows[index]) for index in wide}
    header = max(reversed(wide), key=counts.__getitem__, default=None)
    recognised = header is not None and counts[header] > 0
    width = min((_width(rows[index]) for index in data), default=0)
    if not recognised:
        fitting = [index for index in wide if len(_trimmed(rows[index])) >= width]
        header = fitting[-1 if data else 0] if fitting else None
    # Under a wrong delimiter, the cell that ends like a file name holds the right one.
    clean = sum(not all(map(_OTHER_DELIMITER.search, _images_in(rows[index]))) for index in data)
    evidence = (recognised, clean, len(data))
    if header is not None:
        names = [cell.strip(_BLANK) for cell in _trimmed(rows[header])]
        names = [
            name if name and name not in names[:index] else f"{name} {index + 1}"
            for index, name in enumerate(names)
        ]
        return Layout(dialect, header + 1, names, evidence)
    if not data:
        return None
    while start and any(map(columns.is_image, rows[start - 1])):  # first rows without a caption
        start -= 1
    lengths = [len(_trimmed(rows[index])) for index in data]
    if min(lengths) < max(lengths) and all(len(rows[index]) == max(lengths) for index in data):
        width = max(lengths)  # short rows end in empty cells
    return Layout(dialect, start, [str(number + 1) for number in range(width)], evidence)


def _text_column(layout: Layout, head: list[str], options: SourceOptions) -> int:
    """The column whose cells may hold the delimiter."""
    names = list(map(plain, layout.names))
    for name in (plain(options.caption_column or "caption"), *columns.CAPTION_NAMES):
        if name in names:
            return names.index(name)
    rows = list(layout.dialect.records(head))[layout.skipped :]
    ends_in_image = all(columns.is_image(_trimmed(row)[-1]) for row in rows)
    return max(
        reversed(range(len(names) - ends_in_image)),
        key=lambda index: sum(row[index].count(" ") for row in rows if len(row) == len(names)),
    )
