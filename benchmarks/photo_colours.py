"""Name the colour of a photo's subject from the pixels at its centre, with no model."""

import re
from collections import Counter
from collections.abc import Sequence

import numpy as np
from PIL import Image

COLOURS = ("red", "orange", "yellow", "pink", "purple", "white")
WORDINGS = (
    "a {colour} {subject}",
    "this {subject} is {colour}",
    "a photo of a bright {colour} {subject}",
    "the {subject} shown is {colour} in color",
)
# Each name holds up to this hue, in degrees.
HUES = {
    15: "red",
    40: "orange",
    70: "yellow",
    170: "green",
    250: "blue",
    300: "purple",
    345: "pink",
}


def pixel_colours(image: Image.Image) -> np.ndarray:
    """A name for each pixel of the central square, of half the side."""
    side = image.width
    centre = image.crop((side // 4, side // 4, side - side // 4, side - side // 4))
    hue, saturation, value = np.asarray(centre.convert("HSV")).reshape(-1, 3).T / 255
    names = np.array([*HUES.values(), "red"])[np.searchsorted(list(HUES), 360 * hue)]
    names[(names == "red") & (saturation < 0.55)] = "pink"
    pale = saturation < 0.2
    names[pale] = np.where(value[pale] > 0.55, "white", "grey")
    names[value < 0.25] = "black"
    return names


def subject_colour(image: Image.Image, colours: Sequence[str] = COLOURS) -> str | None:
    """The commonest of `colours`. Foliage and shadow, which are none of them, have no vote."""
    votes = Counter(name for name in pixel_colours(image).tolist() if name in colours)
    return votes.most_common(1)[0][0] if votes else None


def agreed_colour(captions: Sequence[str], colours: Sequence[str] = COLOURS) -> str | None:
    """The colour that four in five of a photo's captions name first, by which to test the judge."""
    pattern = re.compile(rf"\b({'|'.join(map(re.escape, colours))})\b")
    firsts = Counter(found[1] for text in captions if (found := pattern.search(text.lower())))
    return next((name for name, count in firsts.items() if count >= 0.8 * len(captions)), None)
