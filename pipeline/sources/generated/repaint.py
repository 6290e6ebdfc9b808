"""Repaint a drawing on white in one colour, for the demo's recoloured copies."""

import numpy as np
from PIL import Image

PAINTS = {
    "red": (222, 42, 52),
    "orange": (245, 140, 20),
    "yellow": (252, 218, 60),
    "green": (115, 182, 75),
    "blue": (75, 160, 235),
    "purple": (160, 115, 208),
    "brown": (150, 98, 66),
}
OUTLINE, BACKGROUND = 40, 245  # the grey levels between which a pixel is part of a fill


def repainted(image: Image.Image, colour: str) -> Image.Image:
    """The typical fill becomes the paint. Darker parts fade to black, and lighter ones to white."""
    grey = np.asarray(image.convert("L"))
    fills = grey[(grey > OUTLINE) & (grey < BACKGROUND)]
    typical = np.median(fills) if len(fills) else OUTLINE
    channels = [np.interp(grey, (0, typical, 255), (0, paint, 255)) for paint in PAINTS[colour]]
    return Image.fromarray(np.stack(channels, -1).round().astype(np.uint8))
