"""Split lines into cells. Not with the csv module, in which a stray quote swallows later rows."""

import re
from collections import deque
from collections.abc import Iterable, Iterator
from itertools import islice
from typing import TextIO

from pipeline.sources.cells import BASE64, is_image
from pipeline.sources.text import LONGEST_CAPTION

MAX_CELL_LINES = 200
BLANK = " \t\xa0\ufeff\x1a\0"
END_OF_A_LONG_LINE = 2**14
_MARK = r"(?: *(?::+(?!//)|=+>?) *| +(?:[-–—]+>?|[→#~]+) +)"
# A name and a caption, as in `a.jpg : a dog`, `a.jpg#0 a dog`, `my dog.jpg: a dog` or `17 a dog`.
_TWO_PARTS = [
    re.compile(rf"(\S{{1,999}}?\.\w{{3,4}}(?:#\d+)?)(?:{_MARK}| +)(.*)"),
    re.compile(rf"(.{{1,999}}?\.(?i:jpe?g|png|webp)){_MARK}(.*)"),
    re.compile(rf"([\w./#-]{{1,999}})(?:{_MARK}| +)(.*)"),
]


def lines_of(file: TextIO) -> Iterator[str]:
    """An enormous line loses its middle, unless it holds an image. It still has too much left."""
    while line := file.readline(LONGEST_CAPTION + END_OF_A_LONG_LINE):
        if line.endswith("\n"):
            yield line
        elif BASE64.search(line):
            yield line + file.readline()
        else:
            end = ""
            while not end.endswith("\n") and (more := file.readline(2**20)):
                end = (end + more)[-END_OF_A_LONG_LINE:]
            yield line + end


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
            if any(cell.strip(BLANK) for cell in cells):
                yield cells

    def _split(self, text: str, ahead: deque[str]) -> list[str]:
        if self.delimiter == " ":
            match = next(filter(None, (form.fullmatch(text.strip()) for form in _TWO_PARTS)), None)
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
        return any(is_image(cell) and " " not in cell.strip() for cell in ends)
