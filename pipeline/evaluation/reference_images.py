"""Choose each evaluation set's captions and reference images (section 3.1)."""

from collections.abc import Iterable, Iterator
from pathlib import Path

import numpy as np

from pipeline.config.prepare_evaluation import HELD_OUT, ExternalSet
from pipeline.core.arrays import write_array
from pipeline.core.errors import TesseraError
from pipeline.core.progress import progress
from pipeline.core.seeds import generator
from pipeline.data import evaluation_sets as sets
from pipeline.data.augment import centre_crop
from pipeline.data.shards import Split
from pipeline.sources.base import batched
from pipeline.sources.pictures import DecodedImage, decoded, open_images, warn_of_unreadable


def draw_captions(
    pairs: list[tuple[int, str]], count: int | None, unique: bool, rng: np.random.Generator
) -> list[tuple[int, str]]:
    """Without replacement and shuffled, so that a smaller count is a prefix of a larger one."""
    if unique:
        first: dict[str, int] = {}
        for image, caption in pairs:
            first.setdefault(caption, image)
        pairs = [(image, caption) for caption, image in first.items()]
    return [pairs[index] for index in rng.permutation(len(pairs))[:count]]


def held_out_pictures(test: Split, count: int | None, seed: int) -> Iterator[DecodedImage]:
    count = min(count or len(test), len(test))
    for index in np.sort(generator(seed, "references").choice(len(test), count, replace=False)):
        record = test[int(index)]
        yield DecodedImage(record.name, record.captions, record.image())


def external_pictures(name: str, given: ExternalSet) -> Iterator[DecodedImage]:
    """Unfiltered, as published figures have it."""
    source = open_images(given.source, f"prepare_evaluation.sets.{name}.source", given.test_classes)
    unreadable: list[str] = []
    yield from decoded(source, unreadable)
    warn_of_unreadable(given.source, unreadable)


def store_images(
    folder: Path, name: str, pictures: Iterable[DecodedImage], size: int
) -> tuple[list[str], list[tuple[int, str]]]:
    """Returns the images' names, and every caption after the index of its image."""
    names: list[str] = []
    pairs: list[tuple[int, str]] = []

    def crops() -> Iterator[np.ndarray]:
        for picture in progress(pictures, f"reading {name}"):
            pairs.extend((len(names), caption) for caption in picture.captions if caption.strip())
            names.append(picture.name)
            yield np.asarray(centre_crop(picture.image, size))

    for shard, images in enumerate(batched(crops(), sets.SHARD_IMAGES)):
        write_array(sets.shard_path(folder, name, shard), np.stack(images))
    return names, pairs


def check_size(name: str, images: int, captions: int) -> None:
    if min(images, captions) < 2:
        fix = (
            "Give filter_pairs a larger test split, or more data."
            if name == HELD_OUT
            else f"Check prepare_evaluation.sets.{name}.source."
        )
        raise TesseraError(
            f"the evaluation set {name} has {images} images and {captions} captions, "
            f"and needs 2 of each. {fix}"
        )
