"""Copies of an image as the web makes them, for calibrating and measuring the overlap search.

These edits share no code with the contrastive model's augmentation, so they are a fair test of it.
"""

import io
from collections.abc import Callable

import numpy as np
from PIL import Image, ImageEnhance, ImageOps

MAX_CROP = 0.2
# A photo is not shrunk further than this, nor compressed as a thumbnail would never be.
SMALL_SIDE = 64


def crop(image: Image.Image, rng: np.random.Generator) -> Image.Image:
    """Up to a fifth of the width and of the height goes, from any side."""
    size = np.array(image.size)
    kept = np.ceil(size * (1 - MAX_CROP * np.sqrt(rng.random(2)))).astype(int)
    left, top = rng.integers(size - kept + 1).tolist()
    return image.crop((left, top, left + int(kept[0]), top + int(kept[1])))


def flip(image: Image.Image, rng: np.random.Generator) -> Image.Image:
    return ImageOps.mirror(image)


def recolour(image: Image.Image, rng: np.random.Generator) -> Image.Image:
    """Grey, any turn of the hue, or brightness, contrast and saturation each within 30%."""
    choice = rng.integers(3)
    if choice == 0:
        return image.convert("L").convert("RGB")
    if choice == 1:
        turn = int(rng.integers(256))
        hue, *rest = image.convert("HSV").split()
        return Image.merge("HSV", [hue.point(lambda h: (h + turn) % 256), *rest]).convert("RGB")
    for enhancer in (ImageEnhance.Brightness, ImageEnhance.Contrast, ImageEnhance.Color):
        image = enhancer(image).enhance(rng.uniform(0.7, 1.3))
    return image


def resize(image: Image.Image, rng: np.random.Generator) -> Image.Image:
    smallest = min(1.0, max(0.25, SMALL_SIDE / min(image.size)))
    scale = smallest ** rng.random() if smallest < 1 else rng.uniform(1, 2)
    return image.resize((round(image.width * scale), round(image.height * scale)))


def reencode(image: Image.Image, rng: np.random.Generator) -> Image.Image:
    lowest = 25 if min(image.size) >= SMALL_SIDE else 75
    buffer = io.BytesIO()
    image.save(buffer, "JPEG", quality=int(rng.integers(lowest, 96)))
    return Image.open(buffer).convert("RGB")


Edit = Callable[[Image.Image, np.random.Generator], Image.Image]
EDITS: tuple[Edit, ...] = (crop, flip, recolour, resize, reencode)


def combined(image: Image.Image, rng: np.random.Generator) -> Image.Image:
    """One of the edits, and each of the others half the time."""
    certain = rng.integers(len(EDITS))
    for index, edit in enumerate(EDITS):
        if index == certain or rng.random() < 0.5:
            image = edit(image, rng)
    return image
