"""Images beside their nearest training images, closest first, for a person to look through."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from PIL import Image

AROUND, SPREAD = 100, 200


@dataclass(frozen=True)
class MatchedPair:
    rank: int
    closeness: float
    names: tuple[str, str]
    images: tuple[Image.Image, Image.Image]


@dataclass(frozen=True)
class MatchList:
    name: str
    images: int
    flagged: int
    pairs: Sequence[MatchedPair]


def shown_ranks(images: int, flagged: int) -> list[int]:
    if images <= 2 * AROUND + SPREAD:
        return list(range(images))
    near = range(max(0, flagged - AROUND), min(images, flagged + AROUND))
    return sorted({*near, *np.linspace(0, images - 1, SPREAD).round().astype(int).tolist()})
