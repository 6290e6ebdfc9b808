"""Whether the demo draws the colour asked for, and whether reranking helps, judged on pixels alone.

python -m benchmarks.demo_quality [PROJECT] [--repeats 5] [--sheet top.png]
"""

import argparse
import json
import math
from pathlib import Path
from typing import Any

import numpy as np
import torch

import tessera
from pipeline.config.prepare_evaluation import HELD_OUT
from pipeline.core.errors import TesseraError, user_errors
from pipeline.core.images import grid, to_tensor
from pipeline.data.augment import centre_crop
from pipeline.data.evaluation_sets import EvaluationSet
from pipeline.data.shards import SPLITS, Split
from pipeline.sampling import store
from pipeline.sampling.reranking import candidate_counts

COLOURS = ("red", "orange", "yellow", "green", "blue", "purple", "brown")
# Never asked for, since a blank image would pass as white, but a sample can be judged to be one.
OTHER_COLOURS = ("black", "white", "grey", "pink")
SHAPES = ("heart", "circle", "square")
BACKGROUND = 235  # a pixel with every channel above this is the white background


class PixelJudge:
    """Names an image's colour and shape after the artists' own drawings of plain shapes."""

    def __init__(self, captions: list[str], images: torch.Tensor) -> None:
        self._colours, self._shapes = np.array([caption.split() for caption in captions]).T
        self._paints = _middles(images).median(1).values
        self._outlines = _silhouettes(images)

    def colours(self, images: torch.Tensor) -> np.ndarray:
        """Each pixel of the middle votes for its nearest paint. A colour needs most of them."""
        votes = self._colours[torch.cdist(_middles(images), self._paints[None]).argmin(-1).numpy()]
        names = np.unique(self._colours)
        shares = (votes[..., None] == names).mean(1)
        return np.where(shares.max(1) > 0.5, names[shares.argmax(1)], "mixed")

    def shapes(self, images: torch.Tensor) -> np.ndarray:
        return self._shapes[torch.cdist(_silhouettes(images), self._outlines).argmin(-1).numpy()]


def _middles(images: torch.Tensor) -> torch.Tensor:
    """The pixels of the central square, 3/8 of the side, which lies inside every plain shape."""
    side = images.shape[-1]
    middle = slice(5 * side // 16, 11 * side // 16)
    return images[..., middle, middle].flatten(2).mT.float()


def _silhouettes(images: torch.Tensor) -> torch.Tensor:
    return (images.amin(1) <= BACKGROUND).flatten(1).float()


def best_of(matches: np.ndarray, size: int) -> np.ndarray:
    """The top candidate's match, averaged over every choice of `size` of the candidates.

    The last axis holds a caption's candidates, best score first.
    """
    count = matches.shape[-1]
    wins = [math.comb(count - 1 - rank, size - 1) / math.comb(count, size) for rank in range(count)]
    return matches @ np.array(wins)


def by_candidates(matches: np.ndarray) -> dict[str, Any]:
    """`matches` is (captions, candidates). The gain is the best of all over a single draw."""
    sizes = candidate_counts(matches.shape[1])
    gains = best_of(matches, sizes[-1]) - best_of(matches, 1)
    return {
        "best_of": {size: round(float(best_of(matches, size).mean()), 4) for size in sizes},
        "gain": round(float(gains.mean()), 4),
        "gain_standard_error": round(float(gains.std() / math.sqrt(len(gains))), 4),
    }


def plain_shapes(root: Path, model: tessera.Model, repeats: int, sheet: Path | None) -> dict:
    named = {f"{colour} {shape}" for colour in COLOURS + OTHER_COLOURS for shape in SHAPES}
    real = [
        (record.captions[0], split, centre_crop(record.image(), model.image_size))
        for split in SPLITS
        for record in Split(root / "outputs/filter_pairs", split)
        if record.captions[0] in named
    ]
    if not real:
        raise TesseraError(f"{root} has no plain shapes. Name a project trained on the demo data.")
    real_captions, real_images = [c for c, _, _ in real], to_tensor([i for _, _, i in real])
    judge = PixelJudge(real_captions, real_images)

    captions = [f"{colour} {shape}" for colour in COLOURS for shape in SHAPES] * repeats
    count = model.defaults.candidates
    drawn = [sample.image for sample in model.generate(captions, keep=count)]
    if sheet is not None:
        grid(drawn[::count], len(captions) // repeats).save(sheet)
    colours, shapes = np.array([caption.split() for caption in captions]).T[..., None]
    right_colour = judge.colours(to_tensor(drawn)).reshape(-1, count) == colours
    right_shape = judge.shapes(to_tensor(drawn)).reshape(-1, count) == shapes
    seen = np.isin(captions, [caption for caption, split, _ in real if split == "train"])
    groups = {"all": np.ones_like(seen), "seen": seen, "held_out": ~seen}
    real_colours = [caption.split()[0] for caption in real_captions]
    return {
        "judge_right_on_real_images": float((judge.colours(real_images) == real_colours).mean()),
        "held_out_captions": sorted(set(np.array(captions)[~seen].tolist())),
        **{
            name: {
                "top_samples": int(rows.sum()),
                "top_has_colour": round(float(right_colour[rows, 0].mean()), 4),
                "top_has_shape": round(float(right_shape[rows, 0].mean()), 4),
            }
            for name, rows in groups.items()
            if rows.any()
        },
        "has_colour_and_shape": by_candidates((right_colour & right_shape).astype(float)),
    }


def likeness_to_real_images(root: Path, model: tessera.Model) -> dict:
    """For the stored samples of the test captions, how near each is to its caption's own image."""
    real = EvaluationSet(root / "outputs/prepare_evaluation", HELD_OUT)
    references = torch.from_numpy(real.pixels(range(len(real)))).flatten(1) / 255
    samples = store.Samples(root / "outputs/sample", HELD_OUT)
    ranked = store.best_first(
        store.read_scores(root / "outputs/rerank", HELD_OUT), samples.candidates
    )
    errors, farther = [], []
    for row, own in enumerate(real.caption_images):
        images = to_tensor(model.decode(samples.codes(row).numpy()[ranked[row]])).flatten(1) / 255
        distances = torch.cdist(images, references) / math.sqrt(images.shape[1])
        errors.append(distances[:, own])
        # A bland sample is near every image. This share does not reward that.
        farther.append((distances > distances[:, own, None]).sum(1) / (len(real) - 1))
    return {
        "captions": len(errors),
        "pixel_rmse": by_candidates(torch.stack(errors).numpy()),
        "share_of_other_images_farther": by_candidates(torch.stack(farther).numpy()),
    }


def measure(root: Path, repeats: int = 5, sheet: Path | None = None) -> dict[str, Any]:
    model = tessera.load(root)
    return {
        "plain_shapes": plain_shapes(root, model, repeats, sheet),
        "test_captions": likeness_to_real_images(root, model),
    }


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("root", type=Path, nargs="?", default=Path(), metavar="PROJECT")
    parser.add_argument("--repeats", type=int, default=5, help="top samples for each plain shape")
    parser.add_argument("--sheet", type=Path, help="save those samples as this PNG")
    with user_errors():
        print(json.dumps(measure(**vars(parser.parse_args())), indent=2))
