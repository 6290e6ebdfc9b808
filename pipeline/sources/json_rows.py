"""Rows from JSON Lines, a JSON list, or COCO caption JSON, read a value at a time."""

import json
import re
from collections.abc import Iterator
from pathlib import Path
from typing import Any, TextIO

from pipeline.core.errors import TesseraError
from pipeline.sources.base import SourceOptions
from pipeline.sources.columns import Row, is_image, plain
from pipeline.sources.spill import MultiMap
from pipeline.sources.text import open_text

DAMAGED = "\0damaged"
"""The only key of a row that could not be read. Its value says where the row is."""
CHUNK = 2**16
MAX_VALUE = 2**26
_DECODER = json.JSONDecoder(strict=False)
_CONTENT = re.compile(r"[^\s\ufeff\x1a\0]")


def line_rows(path: Path, options: SourceOptions) -> Iterator[Row]:
    with open_text(path, options.encoding) as file:
        for number, line in enumerate(file, 1):
            text = line.strip().strip("\ufeff\x1a\0,")
            if not text or text.startswith(("#", "//", "```")):
                continue
            try:
                row = _DECODER.decode(text)
            except (ValueError, RecursionError):
                row = None
            yield row if isinstance(row, dict) else {DAMAGED: f"{path.name}, line {number}"}


def has_lines(path: Path, options: SourceOptions) -> bool:
    """Whether the file is JSON Lines rather than one document, whatever its extension."""
    with open_text(path, options.encoding) as file:
        lines = (line.strip() for line in iter(lambda: file.readline(2**22), ""))
        first = next(filter(None, lines), "")
    try:
        row = _DECODER.decode(first)
    except (ValueError, RecursionError):
        opens_a_document = first == "{" or first.startswith("[")
        return path.suffix.lower() in (".jsonl", ".ndjson") and not opens_a_document
    if not isinstance(row, dict) or any(map(is_image, row)):
        return False
    if any(isinstance(value, str) and is_image(value) for value in row.values()):
        return True
    return not any(isinstance(v, list) and _holds_rows(plain(k), v) for k, v in row.items())


def _holds_rows(key: str, values: list[Any]) -> bool:
    is_section = key in ("images", "annotations", "data", "rows", "items")
    return is_section and all(isinstance(value, dict) for value in values[:1])


class _Stream:
    def __init__(self, path: Path, file: TextIO) -> None:
        self._path, self._file = path, file
        self._text, self._position, self._line = "", 0, 1

    def _more(self) -> bool:
        self._line += self._text.count("\n", 0, self._position)
        rest = self._text[self._position :]
        self._text, self._position = rest + self._file.read(max(CHUNK, len(rest))), 0
        return len(self._text) > len(rest)

    def peek(self) -> str:
        while not (match := _CONTENT.search(self._text, self._position)):
            if not self._more():
                return ""
        self._position = match.start()
        return match[0]

    def take(self, mark: str) -> None:
        if self.peek() != mark:
            raise self._damaged(f"Expecting {mark!r}", self._position)
        self._position += 1

    def value(self) -> Any:
        self.peek()
        if len(self._text) - self._position < 100:  # a number cut in two would still parse
            self._more()
        while True:
            try:
                value, self._position = _DECODER.raw_decode(self._text, self._position)
                return value
            except json.JSONDecodeError as error:
                offset = error.pos - self._position
                if len(self._text) > MAX_VALUE or not self._more():
                    raise self._damaged(error.msg, self._position + offset) from None
            except RecursionError:
                raise self._damaged("nested too deeply", self._position) from None

    def members(self, opening: str, closing: str) -> Iterator[None]:
        """Stops before each member, for the caller to read."""
        self.take(opening)
        while self.peek() != closing:
            yield
            if self.peek() != closing:
                self.take(",")
        self.take(closing)

    def _damaged(self, problem: str, position: int) -> TesseraError:
        line = self._line + self._text.count("\n", 0, position)
        return TesseraError(
            f"{self._path}, line {line}: not valid JSON ({problem}). Mend it or fetch it again."
        )


def _sections(path: Path, options: SourceOptions) -> Iterator[tuple[str, Any]]:
    """Each key with its value, or with each element of its list."""
    with open_text(path, options.encoding) as file:
        stream = _Stream(path, file)
        if stream.peek() == "[":
            yield from (("rows", stream.value()) for _ in stream.members("[", "]"))
            return
        for _ in stream.members("{", "}"):
            key = str(stream.value())
            stream.take(":")
            if stream.peek() == "[":
                yield from ((key, stream.value()) for _ in stream.members("[", "]"))
            else:
                yield key, stream.value()


def document_rows(path: Path, options: SourceOptions) -> Iterator[Row]:
    images, captions, annotated, captioned = MultiMap(), MultiMap(), False, False
    for key, value in _sections(path, options):
        if is_image(key):
            yield {"image": key, "caption": value}
        elif not isinstance(value, dict):
            continue
        elif (section := plain(key)) in ("rows", "data", "items"):
            yield value
        elif section in ("images", "annotations"):
            fields = {plain(name): field for name, field in value.items()}
            caption = fields.get(plain(options.caption_column or "caption"), fields.get("text"))
            if section == "annotations":
                annotated, captioned = True, captioned or caption is not None
                captions.extend([(_id(fields.get("imageid")), caption)])
            else:
                name = _file_name(fields)
                own = fields.get("sentences", fields.get("captions", caption))
                images.extend([(_id(fields.get("id", fields.get("imageid", name))), (name, own))])
    if annotated and not captioned:
        raise TesseraError(
            f"{path}: its annotations have no `caption`. Of COCO's files, give captions_*.json."
        )
    for image_id, entries in images.in_order():
        names = list(dict.fromkeys(name for name, _ in entries if name))
        if len(names) > 1:
            raise TesseraError(
                f"{path}: {names[0]} and {names[1]} share the id {image_id}, so their captions "
                "cannot be told apart. Give each image its own id."
            )
        image = names[0] if names else f"image_id {image_id}"
        yield {"image": image, "caption": [*(own for _, own in entries), *captions[image_id]]}
    for image_id, orphans in captions.in_order():
        if not images[image_id]:
            name = image_id if is_image(image_id) else f"image_id {image_id}"
            yield {"image": name, "caption": orphans}


def _id(value: Any) -> str:
    return str(value).strip().removesuffix(".0")


def _file_name(fields: dict[str, Any]) -> str:
    name = fields.get("filename") or str(fields.get("cocourl") or "").rpartition("/")[2]
    folder = fields.get("filepath")  # Karpathy's splits keep the folder apart
    return f"{folder}/{name}" if name and folder and not is_image(folder) else str(folder or name)
