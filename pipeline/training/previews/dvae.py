"""Pictures of what the dVAE makes of held-out images."""

import torch
from PIL import Image

from pipeline.core.images import grid, to_pil
from pipeline.core.world import World
from pipeline.data.crops import centre_crops
from pipeline.data.shards import Split
from pipeline.models.dvae.tokenizer import ImageTokenizer

COLUMNS = 16


def reconstructions(tokenizer: ImageTokenizer, images: Split, dtype: torch.dtype) -> Image.Image:
    """Originals in the top row, their reconstructions from argmax codes below."""
    (originals,) = centre_crops(images, tokenizer.shape.image_size, COLUMNS, COLUMNS, World())
    decoded = tokenizer.decode(tokenizer.encode(originals, dtype), dtype)
    return grid(to_pil(originals) + to_pil(decoded), columns=len(originals))
