"""Small images and sources for tests."""

import io
import tarfile
from pathlib import Path

import numpy as np
from PIL import Image, ImageCms

from pipeline.sources.detect import open_source

SRGB = ImageCms.ImageCmsProfile(ImageCms.createProfile("sRGB")).tobytes()
RED_FOR_BLUE = SRGB.replace(b"rXYZ", b"?XYZ").replace(b"bXYZ", b"rXYZ").replace(b"?XYZ", b"bXYZ")


def picture(seed=0, size=(48, 40)):
    """Smooth, and different for every seed."""
    corners = np.random.default_rng(seed).integers(0, 200, (3, 3, 3), dtype=np.uint8)
    return Image.fromarray(corners).resize(size, Image.Resampling.BILINEAR)


def encoded(image, format="JPEG", **options):
    buffer = io.BytesIO()
    image.save(buffer, format, **options)
    return buffer.getvalue()


def photo(seed=0, size=(48, 40)):
    return encoded(picture(seed, size))


def write(root, files):
    for name, content in files.items():
        path = Path(root, name)
        path.parent.mkdir(parents=True, exist_ok=True)
        path.write_bytes(content.encode() if isinstance(content, str) else content)
    return root


def tar_of(files, mode="w"):
    buffer = io.BytesIO()
    with tarfile.open(fileobj=buffer, mode=mode) as tar:
        for name, content in files.items():
            data = content.encode() if isinstance(content, str) else content
            info = tarfile.TarInfo(name)
            info.size = len(data)
            tar.addfile(info, io.BytesIO(data))
    return buffer.getvalue()


def photo_folder(root, count, size=(48, 40)):
    for number in range(count):
        caption = f"a small boat on the river, number {number}"
        write(root, {f"{number:03d}.jpg": photo(number, size), f"{number:03d}.txt": caption})
    return root


def pairs(source, **options):
    """Each caption with the bytes of its image, so that a mix-up of images shows."""
    items = open_source(str(source), **options)
    return sorted((text, item.content.read()) for item in items for text in item.captions)
