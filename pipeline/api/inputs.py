"""Captions and images as users hand them to a trained model."""

import io
import os
from pathlib import Path

from PIL import Image

from pipeline.core.errors import TesseraError
from pipeline.data.augment import centre_crop
from pipeline.sources.images.decode import BadImage, decode_image

ImageLike = Image.Image | str | os.PathLike[str]


def square_image(given: ImageLike, size: int) -> Image.Image:
    """Upright, on white and centre-cropped, as the training images were."""
    if isinstance(given, Image.Image):
        name, data = "the image", _as_file(given)
    elif isinstance(given, str | os.PathLike):
        name = os.fspath(given)
        try:
            data = Path(given).read_bytes()
        except OSError as error:
            raise TesseraError(f"{name}: {error.strerror}. Name an image file.") from None
    else:
        raise TesseraError(f"an image is a path or a PIL image, not {type(given).__name__}.")
    try:
        return centre_crop(decode_image(data, size), size)
    except BadImage as error:
        raise TesseraError(f"{name} cannot be used: {error}. Choose another image.") from None


def _as_file(image: Image.Image) -> bytes:
    """Losslessly, so that the one decoder deals with its mode, profile and orientation."""
    buffer = io.BytesIO()
    if image.mode in ("CMYK", "F", "I"):
        image.save(buffer, "TIFF")
    else:
        if image.mode not in ("1", "L", "LA", "P", "RGB", "RGBA", "I;16", "I;16B"):
            image = image.convert("RGBA" if image.has_transparency_data else "RGB")
        image.save(buffer, "PNG", compress_level=0, exif=image.getexif())
    return buffer.getvalue()
