"""Evaluation sets at rest: the captions to draw, and the reference images at the models' size."""

from collections.abc import Sequence
from pathlib import Path

import numpy as np

from pipeline.core import files
from pipeline.core.arrays import read_array

SETS = "sets.json"
SET = "set.json"
VERSION = 1
SHARD_IMAGES = 256


def write_set_names(folder: Path, names: Sequence[str]) -> None:
    files.write_versioned(folder / SETS, "evaluation-sets", VERSION, {"sets": list(names)})


def set_names(folder: Path) -> list[str]:
    """From the output of `prepare_evaluation`. The held-out split comes first."""
    return list(files.read_versioned(folder / SETS, "evaluation-sets", VERSION)["sets"])


def shard_path(folder: Path, name: str, shard: int) -> Path:
    return folder / name / f"images-{shard:05d}.npy"


def write_set(
    folder: Path, name: str, names: Sequence[str], pairs: Sequence[tuple[int, str]]
) -> None:
    """`pairs` are the captions to draw, each after the index of the image that it describes."""
    content = {
        "images": list(names),
        "captions": [caption for _, caption in pairs],
        "caption_images": [image for image, _ in pairs],
    }
    files.write_versioned(folder / name / SET, "evaluation-set", VERSION, content)


class EvaluationSet:
    def __init__(self, folder: Path, name: str) -> None:
        content = files.read_versioned(folder / name / SET, "evaluation-set", VERSION)
        self.folder, self.name = folder, name
        self.names: list[str] = content["images"]
        self.captions: list[str] = content["captions"]
        self.caption_images: list[int] = content["caption_images"]

    def __len__(self) -> int:
        return len(self.names)

    def pixels(self, rows: Sequence[int]) -> np.ndarray:
        """uint8 of shape (rows, 3, size, size)."""
        shards = {
            shard: read_array(shard_path(self.folder, self.name, shard))
            for shard in {row // SHARD_IMAGES for row in rows}
        }
        images = [shards[row // SHARD_IMAGES][row % SHARD_IMAGES] for row in rows]
        return np.stack(images).transpose(0, 3, 1, 2)
