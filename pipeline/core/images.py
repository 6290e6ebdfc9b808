"""Images cross module borders as uint8 tensors of shape (batch, 3, height, width)."""

from collections.abc import Sequence
from pathlib import Path

import numpy as np
import torch
from PIL import Image

from pipeline.core.files import atomic


def to_tensor(images: Sequence[Image.Image]) -> torch.Tensor:
    return torch.from_numpy(np.stack([np.asarray(image) for image in images])).permute(0, 3, 1, 2)


def to_pil(images: torch.Tensor) -> list[Image.Image]:
    return [Image.fromarray(image) for image in images.permute(0, 2, 3, 1).cpu().numpy()]


def write_png(path: Path, image: Image.Image) -> None:
    with atomic(path) as partial:
        image.save(partial, "PNG")


def grid(images: Sequence[Image.Image], columns: int, min_cell: int = 64) -> Image.Image:
    """Equal-sized images in rows. Small ones are enlarged by a whole factor, unsmoothed."""
    gap = 2
    zoom = max(1, -(-min_cell // images[0].width))
    width, height = images[0].width * zoom, images[0].height * zoom
    rows = -(-len(images) // columns)
    size = (columns * (width + gap) + gap, rows * (height + gap) + gap)
    sheet = Image.new("RGB", size, (224, 224, 224))
    for index, image in enumerate(images):
        row, column = divmod(index, columns)
        cell = image.resize((width, height), Image.Resampling.NEAREST)
        sheet.paste(cell, (gap + column * (width + gap), gap + row * (height + gap)))
    return sheet
