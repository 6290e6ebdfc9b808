"""The one image decoder: any usual format in, upright 8-bit sRGB on white out."""

import hashlib
import io
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from functools import cache, lru_cache
from typing import Any

import numpy as np
from PIL import Image

from pipeline.core.errors import TesseraError
from pipeline.sources.images.jpeg import parse_jpeg
from pipeline.sources.images.png import without_large_metadata

MAX_PIXELS = 250_000_000
# Pillow reads more, among them EPS, which it hands to Ghostscript.
FORMATS = ("JPEG", "PNG", "PPM", "GIF", "BMP", "WEBP", "TIFF", "AVIF", "HEIF")
ORIENTATION_TAG = 0x0112
TURNS = {
    2: Image.Transpose.FLIP_LEFT_RIGHT,
    3: Image.Transpose.ROTATE_180,
    4: Image.Transpose.FLIP_TOP_BOTTOM,
    5: Image.Transpose.TRANSPOSE,
    6: Image.Transpose.ROTATE_270,
    7: Image.Transpose.TRANSVERSE,
    8: Image.Transpose.ROTATE_90,
}


class BadImage(TesseraError):
    """An image that cannot be used. `verdict` is what the filter calls it."""

    def __init__(self, verdict: str, reason: str, size: tuple[int, int] | None = None) -> None:
        super().__init__(reason)
        self.verdict, self.size = verdict, size

    def __reduce__(self) -> tuple[Any, ...]:
        return BadImage, (self.verdict, str(self), self.size)


class Picture:
    """An image of which only the header has been read, so that its size can refuse it cheaply."""

    def __init__(self, data: bytes, max_pixels: int = MAX_PIXELS) -> None:
        self._data = data
        with _decoding():
            self._image = _open(data)
            width, height = self._image.size
            if width * height > max_pixels:
                reason = f"{width} x {height} is more than {max_pixels:,} pixels"
                raise BadImage("too_large", reason, (width, height))
            self.orientation = _orientation(self._image, data)
        self.size = (height, width) if self.orientation >= 5 else (width, height)
        self.short_side = self.stored_side = min(self.size)

    def ignore_profile(self) -> None:
        """Take the stored values for sRGB, as the tools behind published FID figures do."""
        self._image.info.pop("icc_profile", None)

    def decode(self, short_side: int | None = None) -> Image.Image:
        """The whole picture, scaled to `short_side` if that is given."""
        with _decoding():
            image, box = self._image, None
            size = scaled_size(image.size, short_side) if short_side else image.size
            if size[0] < image.width and (drafted := image.draft(None, size)):
                box = drafted[1]  # JPEG can decode straight to a half, a quarter or an eighth
            image.load()
            profile = image.info.get("icc_profile")
            image = _eight_bits(image)
            if image.has_transparency_data:
                image = image.convert("LA" if image.mode in ("1", "L", "LA") else "RGBA")
            elif image.mode not in ("RGB", "L", "CMYK"):
                image = image.convert("RGB")
            if image.size != size:
                image = image.resize(size, _filter(image.width, size[0]), box)
            image = _to_srgb_on_white(image, profile)
            if self.orientation in TURNS:
                image = image.transpose(TURNS[self.orientation])
            image.info = {}
            return image

    def plain_jpeg(self) -> bytes | None:
        """An upright colour JPEG without its metadata, but for a profile other than sRGB."""
        image, profile = self._image, self._image.info.get("icc_profile")
        if (image.format, image.mode, self.orientation) != ("JPEG", "RGB", 1):
            return None
        needs_profile = isinstance(profile, bytes) and _colour_transform(profile, "RGB")
        if not (jpeg := parse_jpeg(self._data, bool(needs_profile))):
            return None
        try:
            with _decoding():
                test = _open(jpeg.shortest_test())
                test.draft(None, (1, 1))  # an eighth of the size still reads every byte
                test.load()
        except BadImage:
            return None
        return bytes(jpeg)

    def digest(self) -> bytes:
        """Equal for copies of a picture whatever their names and metadata."""
        if self._image.format in ("JPEG", "MPO"):  # whose decoded pixels vary with `short_side`
            jpeg = parse_jpeg(self._data)
            return hashlib.sha256(jpeg.scans if jpeg else self._data).digest()
        with _decoding():
            return hashlib.sha256(_eight_bits(self._image).convert("RGBA").tobytes()).digest()


def decode_image(
    data: bytes, short_side: int | None = None, max_pixels: int = MAX_PIXELS
) -> Image.Image:
    """Raises BadImage, whose message has the reason but not the file's name."""
    return Picture(data, max_pixels).decode(short_side)


def scaled_size(size: tuple[int, int], short_side: int) -> tuple[int, int]:
    scale = short_side / min(size)
    return round(size[0] * scale), round(size[1] * scale)


def resize_short_side(image: Image.Image, short_side: int) -> Image.Image:
    size = scaled_size(image.size, short_side)
    return image.resize(size, _filter(image.width, size[0]))


def _filter(width: int, new_width: int) -> Image.Resampling:
    """Hamming is as sharp as bicubic when shrinking, at half the cost; it enlarges badly."""
    return Image.Resampling.HAMMING if new_width < width else Image.Resampling.BICUBIC


@contextmanager
def _decoding() -> Iterator[None]:
    """Codecs raise every kind of exception on damaged files. Our own limit replaces Pillow's."""
    limit, Image.MAX_IMAGE_PIXELS = Image.MAX_IMAGE_PIXELS, None
    try:
        with warnings.catch_warnings(action="ignore"):
            yield
    except BadImage:
        raise
    except Exception as error:
        raise BadImage("unreadable", str(error).strip() or type(error).__name__) from None
    finally:
        Image.MAX_IMAGE_PIXELS = limit


def _open(data: bytes) -> Image.Image:
    if not data:
        raise BadImage("unreadable", "the file is empty")
    data = without_large_metadata(data)
    boxed = data[4:8] == b"ftyp"
    if boxed:
        _register_heif()
    try:
        return Image.open(io.BytesIO(data), formats=FORMATS if boxed else FORMATS[:-1])
    except Image.UnidentifiedImageError:
        if data.startswith(b"version https://git-lfs"):
            raise BadImage("unreadable", "a Git LFS pointer: run `git lfs pull`") from None
        raise BadImage("unreadable", "not an image in a known format") from None


@cache
def _register_heif() -> None:
    import pillow_heif

    pillow_heif.register_heif_opener(thumbnails=False, decode_threads=1)


def _orientation(image: Image.Image, data: bytes) -> int:
    if image.format == "TIFF":  # Pillow turns these itself, and reports the upright size
        return 1
    try:
        # PNG's own getexif decodes the pixels, to look for a block after them.
        if image.format == "PNG" and "exif" not in image.info and (at := data.rfind(b"eXIf")) > 0:
            image.info["exif"] = data[at + 4 : at + 4 + int.from_bytes(data[at - 4 : at], "big")]
        orientation = Image.Image.getexif(image).get(ORIENTATION_TAG)
        return int(orientation) if orientation in TURNS else 1
    except Exception:
        return 1


def _eight_bits(image: Image.Image) -> Image.Image:
    """Pillow's `convert` clips deep grey images instead of scaling them."""
    if not image.mode.startswith(("I", "F")):
        return image
    values = np.asarray(image)
    if image.mode == "F":
        values = np.nan_to_num(values)
        white = next((top for top in (1, 255) if values.max() < 2 * top), 65535)
    else:
        white = 65535 if values.max() <= 65535 else 2**31 - 1
    scaled = values.astype(np.float32) * np.float32(255 / white)
    grey = Image.fromarray(np.rint(scaled.clip(0, 255)).astype(np.uint8))
    if isinstance(clear := image.info.get("transparency"), int):
        grey.putalpha(Image.fromarray(values != clear))
    return grey


def _to_srgb_on_white(image: Image.Image, profile: bytes | None) -> Image.Image:
    alpha = image.getchannel("A") if image.mode in ("RGBA", "LA") else None
    if alpha is not None:
        image = image.convert(image.mode[:-1])
    transform = _colour_transform(profile, image.mode) if isinstance(profile, bytes) else None
    if transform or image.mode != "RGB":
        image = transform.apply(image) if transform else image.convert("RGB")
    if alpha is None:
        return image
    return Image.composite(image, Image.new("RGB", image.size, "white"), alpha)


@lru_cache(maxsize=128)
def _colour_transform(profile: bytes, mode: str) -> Any:
    """None for a profile that is sRGB already, damaged, or meant for another mode."""
    from PIL import ImageCms

    try:
        source = ImageCms.ImageCmsProfile(io.BytesIO(profile))
        transform = ImageCms.buildTransform(source, ImageCms.createProfile("sRGB"), mode, "RGB")
        return transform if mode != "RGB" or _changes_colours(transform) else None
    except (OSError, ValueError, ImageCms.PyCMSError):
        return None


def _changes_colours(transform: Any) -> bool:
    """Cameras and editors each ship sRGB under a name of their own."""
    levels = np.linspace(0, 255, 9).astype(np.uint8)
    colours = np.stack(np.meshgrid(levels, levels, levels), axis=-1).reshape(1, -1, 3)
    converted = np.asarray(transform.apply(Image.fromarray(colours)), np.int16)
    return bool(np.abs(converted - colours).mean() > 0.5)
