"""Pillow refuses a PNG whose metadata is large, as an editor's history or a workflow can be."""

import zlib

from PIL import PngImagePlugin

SIGNATURE = b"\x89PNG\r\n\x1a\n"
METADATA = (b"tEXt", b"zTXt", b"iTXt", b"iCCP")


def without_large_metadata(data: bytes) -> bytes:
    """Other chunks stay, since they may hold the orientation or the colour profile."""
    if not data.startswith(SIGNATURE):
        return data
    kept, start, at, room = [], 0, len(SIGNATURE), PngImagePlugin.MAX_TEXT_MEMORY
    while at + 12 <= len(data):
        kind, end = data[at + 4 : at + 8], at + 12 + int.from_bytes(data[at : at + 4], "big")
        if kind in METADATA:
            size = _inflated_size(kind, data[at + 8 : end - 4])
            if size >= min(room, PngImagePlugin.MAX_TEXT_CHUNK):
                kept.append(data[start:at])
                start = end
            else:
                room -= size
        at = end
    return b"".join([*kept, data[start:]]) if kept else data


def _inflated_size(kind: bytes, chunk: bytes) -> int:
    body = chunk.partition(b"\0")[2]
    if kind == b"tEXt" or (kind == b"iTXt" and not body.startswith(b"\1")):
        return len(body)
    stream = body[2:].split(b"\0", 2)[-1] if kind == b"iTXt" else body[1:]
    try:
        return len(zlib.decompressobj().decompress(stream, PngImagePlugin.MAX_TEXT_CHUNK))
    except zlib.error:
        return 0
