"""The paper's image preprocessing: Listing 1 for the dVAE, Listing 2 for the prior."""

import numpy as np
from PIL import Image


def area_resize(pixels: np.ndarray, side: int) -> np.ndarray:
    """Each output pixel is the mean of the area it covers, parts of pixels included.

    Pillow's BOX filter counts whole pixels only, which near a ratio of 1 is nearest-neighbour.
    """
    if pixels.shape[:2] == (side, side):
        return pixels
    values = pixels.astype(np.float32)
    for _ in range(2):
        length = len(values)
        edges = np.arange(side + 1) * length / side
        inside = np.minimum(edges.astype(int), length - 1)
        beyond = (inside + 1 - edges).astype(np.float32)[:, None, None]
        integral = values.cumsum(0)[inside] - beyond * values[inside]
        values = (np.diff(integral, axis=0) * (side / length)).swapaxes(0, 1)
    return np.rint(values.clip(0, 255)).astype(np.uint8)


def centre_crop(image: Image.Image, size: int) -> Image.Image:
    side = min(image.size)
    top, left = (image.height - side) // 2, (image.width - side) // 2
    return Image.fromarray(area_resize(_square(np.asarray(image), top, left, side), size))


def dvae_view(
    image: Image.Image,
    size: int,
    rng: np.random.Generator,
    zoom: tuple[float, float] = (9 / 8, 12 / 8),
) -> Image.Image:
    """Listing 1: any square, shrunk to within `zoom` times `size`, cropped, maybe flipped."""
    side = min(image.size)
    square = _random_square(np.asarray(image), side, rng)
    low, high = (max(size, min(side, round(factor * size))) for factor in zoom)
    view = _random_square(area_resize(square, int(rng.integers(low, high + 1))), size, rng)
    return Image.fromarray(view[:, ::-1] if rng.random() < 0.5 else view)


def prior_view(image: Image.Image, size: int, rng: np.random.Generator) -> Image.Image:
    """Listing 2: a near-central square, shrunk to at most 9/8 of `size`, cropped, never flipped."""
    side = min(image.size)
    top, left = (
        int(rng.integers(3 * spare // 8, max(3 * spare // 8 + 1, 5 * spare // 8)))
        for spare in (image.height - side, image.width - side)
    )
    high = max(size, min(side, round(9 / 8 * size)))
    square = _square(np.asarray(image), top, left, side)
    resized = area_resize(square, int(rng.integers(size, high + 1)))
    return Image.fromarray(_random_square(resized, size, rng))


def _square(pixels: np.ndarray, top: int, left: int, side: int) -> np.ndarray:
    return pixels[top : top + side, left : left + side]


def _random_square(pixels: np.ndarray, side: int, rng: np.random.Generator) -> np.ndarray:
    top, left = (int(rng.integers(length - side + 1)) for length in pixels.shape[:2])
    return _square(pixels, top, left, side)
