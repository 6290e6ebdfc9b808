"""The one place where users' text is decoded and tidied, however it was saved."""

import codecs
import io
import re
import unicodedata
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import BinaryIO, TextIO

from pipeline.errors import TesseraError

MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
WINDOWS_FALLBACK = "tessera-windows-1252"
# What other code pages look like when they are read as Windows-1252.
_IMPLAUSIBLE = re.compile(
    r"\ufffd|[À-ÿ]{4}|[^\x00-\x7f\xa0…–—‘’“”«»•]{5}|[a-z][À-ÖØ-ÞŽŠŒŸƒ‚„ˆ‡†‰˜¤¦¨¬¯¸]"
    r"|[A-Za-z][¡-¬¯-³µ¶¸-¿ŽŸ‚„‡†‰ƒˆ][a-z]|(?<![^ ])[ÒÔ]\w[^ÓÕ]*[a-z.][ÓÕ]"
)
_INVISIBLE = re.compile(r"[\x00-\x08\x0e-\x1b\x7f\u200b\ufeff]")
_SURROGATE = re.compile(r"[\ud800-\udfff]")


class UnknownEncoding(TesseraError):
    pass


def _as_windows_1252(error: UnicodeError) -> tuple[str, int]:
    """Byte by byte, so that a file to which two programs have appended reads right too."""
    assert isinstance(error, UnicodeDecodeError)
    data, start, end = error.object, error.start, error.end
    around = data[max(0, start - 30) : end + 30].decode("utf-8", "surrogateescape")
    around = re.sub(r"[^\x00-\x7f\udc80-\udcff]", "e", around)
    around = around.encode("ascii", "surrogateescape").decode("cp1252", "replace")
    if _IMPLAUSIBLE.search(around):
        raise UnknownEncoding(
            f"the encoding is neither Unicode nor Windows-1252, near {tidy(around)!r}. "
            "Save it as UTF-8, or set filter_pairs.encoding (cp1250, mac_roman, shift_jis...)."
        )
    return data[start:end].decode("cp1252"), end


codecs.register_error(WINDOWS_FALLBACK, _as_windows_1252)


def _codec(file: BinaryIO, encoding: str | None) -> tuple[str, str]:
    """What the bytes say of themselves outranks `encoding`, which may be meant for other files."""
    head = file.read(4096)
    for mark, name in MARKS.items():
        if head.startswith(mark):
            return name, "replace"
    even, odd = head[::2].count(0), head[1::2].count(0)
    if max(even, odd) > len(head) / 8 > min(even, odd):
        return "utf-16-le" if odd > even else "utf-16-be", "replace"
    if encoding is not None:
        decoder = codecs.getincrementaldecoder("utf-8")()
        try:
            while head:
                decoder.decode(head)
                head = file.read(2**20)
            decoder.decode(b"", final=True)
        except UnicodeDecodeError:
            return encoding, "replace"
    return "utf-8-sig", WINDOWS_FALLBACK


@contextmanager
def open_text(path: Path, encoding: str | None) -> Iterator[TextIO]:
    """Every kind of line ending reads as a line feed."""
    with path.open("rb") as file:
        name, errors = _codec(file, encoding)
        file.seek(0)
        try:
            with io.TextIOWrapper(file, name, errors) as text:
                yield text
        except UnknownEncoding as error:
            raise TesseraError(f"{path}: {error}") from None


def decode_text(data: bytes, encoding: str | None) -> str:
    """Raises UnknownEncoding."""
    return data.decode(*_codec(io.BytesIO(data), encoding))


def tidy(caption: str) -> str:
    """One line in composed form, with single spaces and no control characters."""
    if not (caption.isascii() and caption.isprintable()):
        caption = unicodedata.normalize("NFC", _INVISIBLE.sub("", storable(caption)))
    return " ".join(caption.split())


def caption_lines(text: str) -> list[str]:
    return [caption for line in re.split(r"[\r\n]+", text) if (caption := tidy(line))]


def storable(text: str) -> str:
    """File names and JSON can hold half a character, which UTF-8 cannot."""
    return text if text.isascii() else _SURROGATE.sub("\ufffd", text)
