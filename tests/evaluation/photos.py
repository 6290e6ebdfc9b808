"""Pictures with a photograph's statistics: overlapping discs of every size (dead leaves)."""

import numpy as np
from PIL import Image, ImageDraw


def photo(seed, size=(120, 90)):
    rng = np.random.default_rng(seed)
    image = Image.new("RGB", size, "grey")
    draw = ImageDraw.Draw(image)
    for radius in np.sort(min(size) * 0.04 / rng.uniform(0.01, 1, 150) ** 0.6)[::-1]:
        colour = (rng.integers(256) + rng.integers(-50, 50, 3)).clip(0, 255)
        draw.circle((rng.random(2) * size).tolist(), radius, tuple(colour.tolist()))
    return image


def noisy(image, deviation, seed=0):
    noise = np.random.default_rng(seed).normal(0, deviation, (image.height, image.width, 3))
    return Image.fromarray((np.asarray(image) + noise).clip(0, 255).astype(np.uint8))


def write_folder(folder, images, captioned=False):
    folder.mkdir(parents=True, exist_ok=True)
    for number, image in enumerate(images):
        image.save(folder / f"{number:03d}.png")
        if captioned:
            (folder / f"{number:03d}.txt").write_text(f"heap {number} of discs\nsome discs\n")
    return str(folder)
