"""Write the shards that `shards.Split` reads. Their bytes depend on the records alone."""

import io
import json
import tarfile
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
from PIL import Image

from pipeline.data.shards import INDEX

RAW_PIXELS = 96 * 96


@dataclass(frozen=True)
class Encoded:
    extension: str
    data: bytes


def encode_image(image: Image.Image | bytes, jpeg_quality: int | None) -> Encoded:
    """Small images stay raw whatever the quality: training decodes them millions of times."""
    if isinstance(image, bytes):
        return Encoded("jpg", image)
    if image.width * image.height <= RAW_PIXELS:
        return Encoded("ppm", b"P6\n%d %d\n255\n" % image.size + image.tobytes())
    buffer = io.BytesIO()
    if jpeg_quality is None:
        image.save(buffer, "PNG", compress_level=1)
        return Encoded("png", buffer.getvalue())
    image.save(buffer, "JPEG", quality=jpeg_quality, subsampling="4:4:4")
    return Encoded("jpg", buffer.getvalue())


class ShardWriter:
    """One tar, created at the first record. Keys are generated, so no name can split a sample."""

    def __init__(self, path: Path, number: int) -> None:
        self._path, self._number = path, number
        self._file: io.BufferedWriter | None = None
        self._index = bytearray()

    def add(self, key: str, about: dict[str, Any], image: Encoded) -> None:
        text = json.dumps({"key": key, **about}, ensure_ascii=False).encode()
        json_offset = self._member(f"{key}.json", text)
        self._member(f"{key}.txt", "\n".join(about["captions"]).encode())
        image_offset = self._member(f"{key}.{image.extension}", image.data)
        row = (self._number, json_offset, len(text), image_offset, len(image.data))
        self._index += np.array([row], INDEX).tobytes()

    def close(self) -> bytes:
        """Returns the shard's rows of the index."""
        if self._file is not None:
            with self._file:
                self._file.write(bytes(2 * tarfile.BLOCKSIZE))
        return bytes(self._index)

    def _member(self, name: str, data: bytes) -> int:
        if self._file is None:
            self._file = self._path.open("wb")
        header = tarfile.TarInfo(name)
        header.size = len(data)
        self._file.write(header.tobuf(tarfile.USTAR_FORMAT))
        offset = self._file.tell()
        self._file.write(data)
        self._file.write(bytes(-len(data) % tarfile.BLOCKSIZE))
        return offset
