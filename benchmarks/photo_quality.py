"""How much a model's pictures look like photographs that it never saw, judged by DINOv2.

python -m benchmarks.photo_quality set-aside SOURCE FOLDER [--photos 1000]
tessera init PROJECT --profile photos --source FOLDER/rest    # then `dvc repro` there
python -m benchmarks.photo_quality judge PROJECT FOLDER/judge [--subject flower] [--sheet grid.png]

Tune with `judge PROJECT` alone, which takes the project's validation split.
"""

import argparse
import json
import tempfile
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np
import torch
from PIL import Image

import tessera
from benchmarks.photo_colours import COLOURS, WORDINGS, agreed_colour, subject_colour
from pipeline.config.evaluate import DINOV2
from pipeline.core.errors import TesseraError, user_errors
from pipeline.core.images import grid, to_tensor
from pipeline.core.world import World
from pipeline.data.augment import centre_crop
from pipeline.data.shards import Split
from pipeline.features.extractors import load_extractor
from pipeline.features.frechet import Gaussian, fit, frechet_distance
from pipeline.features.streams import ImageBatch, row_chunks
from pipeline.overlap.store import load_search, read_overlap
from pipeline.sources.images.decode import BadImage
from pipeline.sources.pictures import decoded, open_images, warn_of_unreadable

SIDE, JUDGED_SIDE, CANDIDATES, BATCH = 64, 112, 4, 50
COLOUR_REPEATS = 10
SHEET_SIDE = 8

Photos = list[tuple[Image.Image, Sequence[str]]]


def set_aside(source: str, folder: Path, photos: int) -> dict[str, int]:
    """Copy a source's captioned images, as they are, into `judge` and `rest` under `folder`."""
    items = [item for item in open_images(source, "SOURCE") if item.captions]
    if not 2 <= photos < len(items):
        raise TesseraError(f"--photos must be from 2 to one less than the source's {len(items)}.")
    if folder.exists() and any(folder.iterdir()):
        raise TesseraError(f"{folder} is not empty. Name a new folder.")
    chosen = set(np.random.default_rng(0).permutation(len(items))[:photos].tolist())
    counts = {"judge": 0, "rest": 0, "unreadable": 0}
    for number, item in enumerate(items):
        part = "judge" if number in chosen else "rest"
        try:
            content = item.content.read()
        except BadImage:
            counts["unreadable"] += 1
            continue
        path = folder / part / f"{number:07d}{Path(item.name).suffix or '.jpg'}"
        path.parent.mkdir(parents=True, exist_ok=True)
        path.write_bytes(content)
        lines = (" ".join(caption.split()) + "\n" for caption in item.captions)
        path.with_suffix(".txt").write_text("".join(lines), encoding="utf-8")
        counts[part] += 1
    return counts


def read_photos(project: Path, source: str | None, size: int) -> Photos:
    if source is None:
        records = Split(project / "outputs/filter_pairs", "val")
        return [(centre_crop(record.image(), size), record.captions) for record in records]
    unreadable: list[str] = []
    pictures = decoded(open_images(source, "PHOTOS"), unreadable)
    photos = [(centre_crop(p.image, size), p.captions) for p in pictures if p.captions]
    warn_of_unreadable(source, unreadable)
    if len(photos) < 2:
        raise TesseraError(f"{source} has fewer than two captioned photos.")
    return photos


class Distance:
    """The Fréchet distance from the photos, on DINOv2's pooled output."""

    def __init__(self, photos: list[Image.Image]) -> None:
        self._device = World().device
        self._extractor = load_extractor(
            DINOV2, None, JUDGED_SIDE, self._device, "evaluate.weights"
        )
        self._reference = self._gaussian(photos)

    @torch.no_grad()
    def _gaussian(self, images: list[Image.Image]) -> Gaussian:
        batches = to_tensor([centre_crop(image, SIDE) for image in images]).split(BATCH)
        features = torch.cat([self._extractor(b.to(self._device) / 255).cpu() for b in batches])
        return fit(features.numpy(), torch.device("cpu"))

    def __call__(self, images: list[Image.Image]) -> float:
        return round(frechet_distance(self._gaussian(images), self._reference), 1)


def flagged_share(project: Path, images: list[Image.Image]) -> float:
    """The share that the project's own overlap search calls copies of training images."""
    folder = project / "outputs/find_overlap"
    search = load_search(folder, World())
    chunks = row_chunks(
        len(images), lambda rows: ImageBatch(to_tensor([images[row] for row in rows])), BATCH
    )
    with tempfile.TemporaryDirectory() as scratch, torch.no_grad():
        matches = search.nearest(search.queries(chunks, Path(scratch)))
    return round(len(matches.flagged(read_overlap(folder)["threshold"])) / len(images), 4)


def colour_figures(
    model: tessera.Model, photos: Photos, subject: str, colours: list[str], drawing: dict[str, Any]
) -> dict[str, Any]:
    asked = [(c, w) for c in colours for w in WORDINGS for _ in range(COLOUR_REPEATS)]
    captions = [wording.format(colour=colour, subject=subject) for colour, wording in asked]
    samples = model.generate(captions, **drawing)
    right = np.array([subject_colour(sample.image, colours) for sample in samples])
    right = right == np.array([colour for colour, _ in asked])
    by_colour = right.reshape(len(colours), -1).mean(1).round(3).tolist()
    known = [(image, name) for image, texts in photos if (name := agreed_colour(texts, colours))]
    on_real = [subject_colour(image, colours) == name for image, name in known]
    return {
        "in_the_colour_asked_for": round(float(right.mean()), 4),
        "by_colour": dict(zip(colours, by_colour, strict=True)),
        "colour_judge_right_on_real_photos": round(float(np.mean(on_real)), 4) if known else None,
    }


def judge(
    project: Path,
    source: str | None,
    subject: str | None,
    colours: list[str],
    sheet: Path | None,
    **drawing: Any,
) -> dict[str, Any]:
    model = tessera.load(project)
    drawing |= {"candidates": CANDIDATES, "keep": 1}
    photos = read_photos(project, source, model.image_size)
    real = [image for image, _ in photos]
    drawn = [sample.image for sample in model.generate([c[0] for _, c in photos], **drawing)]
    if sheet is not None:  # evenly spaced, as a source is often sorted by subject
        spaced = drawn[:: max(1, len(drawn) // SHEET_SIDE**2)]
        grid(spaced[: SHEET_SIDE**2], SHEET_SIDE).save(sheet)
    train = Split(project / "outputs/filter_pairs", "train")
    rows = np.random.default_rng(0).permutation(len(train))[: len(real)].tolist()
    distance = Distance(real)
    figures = {
        "photos": len(real),
        "frechet_distance": {
            "other_real_photos": distance([train[row].image() for row in rows]),
            "reconstructions": distance(model.decode(model.encode(real))),
            "samples": distance(drawn),
        },
        "flagged_as_copies": {
            "real_photos": flagged_share(project, real),
            "samples": flagged_share(project, drawn),
        },
    }
    return figures | (colour_figures(model, photos, subject, colours, drawing) if subject else {})


if __name__ == "__main__":
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    commands = parser.add_subparsers(required=True)
    command = commands.add_parser("set-aside", help="keep some photos out of training and tuning")
    command.add_argument("source", metavar="SOURCE")
    command.add_argument("folder", type=Path, metavar="FOLDER")
    command.add_argument("--photos", type=int, default=1000)
    command.set_defaults(run=set_aside)
    command = commands.add_parser("judge", help="measure a finished project")
    command.add_argument("project", type=Path, metavar="PROJECT")
    command.add_argument("source", nargs="?", metavar="PHOTOS")
    command.add_argument("--subject", help="a noun, such as flower, to ask for in each colour")
    command.add_argument(
        "--colours", nargs="+", default=list(COLOURS), choices=[*COLOURS, "green", "blue"]
    )
    command.add_argument("--sheet", type=Path, help="save 64 unpicked samples as this PNG")
    command.add_argument("--guidance", type=float)
    command.add_argument("--temperature", type=float)
    command.add_argument("--top-k", type=int)
    command.add_argument("--top-p", type=float)
    command.set_defaults(run=judge)
    arguments = vars(parser.parse_args())
    with user_errors():
        print(json.dumps(arguments.pop("run")(**arguments), indent=2))
