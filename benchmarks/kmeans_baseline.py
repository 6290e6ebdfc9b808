"""The dVAE's yardstick: k-means on pixel patches, with the same grid and number of codes.

    python -m benchmarks.kmeans_baseline PROJECT

The centres are fitted to every patch of the training split's centre crops, until an iteration
gains less than 0.0005 dB. PSNR is of the error pooled over a split, as in metrics/train_dvae.json.
"""

import argparse
import json
from pathlib import Path

import torch

from pipeline.config.load import load_params
from pipeline.core.errors import user_errors
from pipeline.core.files import read_json
from pipeline.core.images import to_tensor
from pipeline.data.augment import centre_crop
from pipeline.data.shards import Split
from pipeline.models.dvae.kmeans import kmeans, nearest_centres
from pipeline.training.dvae_start import dvae_shape
from pipeline.training.validation.dvae import psnr

MAX_ITERATIONS = 1000


def patches(split: Split, size: int, grid: int, at_most: int) -> torch.Tensor:
    """Of images spread evenly over the split, as the stage picks them."""
    count, side = min(at_most, len(split)), size // grid
    records = (split[index * len(split) // count] for index in range(count))
    images = to_tensor([centre_crop(record.image(), size) for record in records])
    cut = images.reshape(count, 3, grid, side, grid, side).permute(0, 2, 4, 1, 3, 5)
    return cut.reshape(-1, 3 * side**2).float()


def measure(project: Path, training_images: int = 20_000) -> dict[str, float]:
    params = load_params(project / "params.yaml")
    shape = dvae_shape(params.train_dvae, params.data.image_size)

    def read(split: str, at_most: int) -> torch.Tensor:
        images = Split(project / "outputs/filter_pairs", split)
        return patches(images, shape.image_size, shape.grid, at_most)

    centres = kmeans(read("train", training_images), shape.codes, params.seed, MAX_ITERATIONS)
    figures = {}
    for split, name in (("val", "kmeans_val_psnr"), ("test", "kmeans_psnr")):
        points = read(split, params.train_dvae.validation_images)
        error = centres[nearest_centres(points, centres)].round() - points
        figures[name] = psnr(error.double().square().mean())
    if (metrics := project / "metrics/train_dvae.json").exists():
        figures["dvae_psnr"] = read_json(metrics)["psnr"]
        figures["dvae_gain_over_kmeans"] = figures["dvae_psnr"] - figures["kmeans_psnr"]
    return figures


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("project", type=Path, help="a folder in which filter_pairs has run")
    parser.add_argument("--images", type=int, default=20_000, help="training images, at most")
    arguments = parser.parse_args()
    with user_errors():
        print(json.dumps(measure(arguments.project, arguments.images), indent=2))
