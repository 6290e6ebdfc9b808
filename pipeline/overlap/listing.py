"""Images beside their nearest training images, closest first, for a person to look through."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd
from PIL import Image

from pipeline.data.augment import centre_crop
from pipeline.data.evaluation_sets import EvaluationSet
from pipeline.data.shards import Split
from pipeline.features.streams import reference_image
from pipeline.overlap.nearest import Matches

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


def match_table(
    references: EvaluationSet, train: Split, matches: Matches, threshold: float
) -> pd.DataFrame:
    """A row for each reference image, closest first. The index is the image's place in its set."""
    names = {"image": references.names, "training_image": [train[row].name for row in matches.rows]}
    # As objects: pandas' own strings refuse a file name that is not valid Unicode.
    table = pd.DataFrame(names, dtype=object)
    table["closeness"], table["overlap"] = matches.closeness, matches.closeness >= threshold
    return table.sort_values("closeness", ascending=False, kind="stable")


def match_list(
    references: EvaluationSet, train: Split, matches: Matches, threshold: float
) -> MatchList:
    """The pairs for the page, with their images."""
    order = np.argsort(-matches.closeness, kind="stable").tolist()
    flagged, pairs = len(matches.flagged(threshold)), []
    for rank in shown_ranks(len(order), flagged):
        row = order[rank]
        image, nearest = reference_image(references, row), train[matches.rows[row]]
        images = image, centre_crop(nearest.image(), image.width)
        names = references.names[row], nearest.name
        pairs.append(MatchedPair(rank, matches.closeness[row], names, images))
    return MatchList(references.name, len(order), flagged, pairs)
