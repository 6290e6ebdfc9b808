"""Name or change the colour of a drawing on white, for the demo's second captions and copies."""

import numpy as np
from PIL import Image

# Each colour's last hue, in degrees.
HUES = {"red": 11, "orange": 38, "yellow": 64, "green": 170, "blue": 250, "purple": 310}
PINK_HUES_END = 340
MAIN_SHARE = 0.6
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


def main_colour(image: Image.Image) -> str | None:
    """The colour of most of the drawing, its dark outlines aside, if there is one."""
    hue, saturation, value = (np.asarray(image.convert("HSV")).reshape(-1, 3) / 255).T
    degrees = 360 * hue
    names = np.array([*HUES, "red"])[np.searchsorted(list(HUES.values()), degrees)]
    pale_red = (names == "red") & (saturation < 0.5)
    names[pale_red | (degrees > HUES["purple"]) & (degrees < PINK_HUES_END)] = "pink"
    names[(names == "orange") & (value < 0.8)] = "brown"
    names[saturation < 0.2] = ""
    drawn = names[(value > 0.25) & ((saturation > 0.05) | (value < 0.95))]
    if not len(drawn):
        return None
    found, counts = np.unique(drawn, return_counts=True)
    main = str(found[counts.argmax()])
    return main if main and counts.max() > MAIN_SHARE * len(drawn) else None


def repainted(image: Image.Image, colour: str) -> Image.Image:
    """The typical fill becomes the paint. Darker parts fade to black, and lighter ones to white."""
    grey = np.asarray(image.convert("L"))
    fills = grey[(grey > OUTLINE) & (grey < BACKGROUND)]
    typical = np.median(fills) if len(fills) else OUTLINE
    channels = [np.interp(grey, (0, typical, 255), (0, paint, 255)) for paint in PAINTS[colour]]
    return Image.fromarray(np.stack(channels, -1).round().astype(np.uint8))
