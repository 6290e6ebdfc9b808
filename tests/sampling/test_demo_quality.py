from itertools import combinations

import numpy as np
import pytest
from PIL import Image, ImageDraw

from benchmarks.demo_quality import PixelJudge, best_of
from pipeline.core.images import to_tensor


def drawn(method, *colours):
    images = [Image.new("RGB", (32, 32), "white") for _ in colours]
    for image, colour in zip(images, colours, strict=True):
        getattr(ImageDraw.Draw(image), method)((3, 3, 28, 28), colour)
    return images


def test_the_judge_names_colours_and_shapes_and_fails_a_blank_or_a_jumble():
    real = drawn("ellipse", "red", "white") + drawn("rectangle", "blue")
    judge = PixelJudge(["red circle", "white circle", "blue square"], to_tensor(real))
    jumble = np.array([[255, 0, 0], [0, 0, 255], [255] * 3], np.uint8)[np.arange(1024) % 3]
    images = drawn("rectangle", "crimson") + drawn("ellipse", "navy", "white")
    images = to_tensor([*images, Image.fromarray(jumble.reshape(32, 32, 3))])
    assert judge.colours(images).tolist() == ["red", "blue", "white", "mixed"]
    assert judge.shapes(images[:2]).tolist() == ["square", "circle"]


@pytest.mark.parametrize("size", [1, 3, 6])
def test_best_of_is_the_mean_over_every_subset(size):
    matches = np.random.default_rng(0).random(6)
    expected = np.mean([subset[0] for subset in combinations(matches, size)])
    assert best_of(matches, size) == pytest.approx(expected)
