"""The samples that the report shows, each beside its nearest training image."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

from PIL import Image

from pipeline.core.images import to_pil
from pipeline.data.augment import centre_crop
from pipeline.data.evaluation_sets import EvaluationSet
from pipeline.data.shards import Split
from pipeline.evaluation.scored_images import ScoredImages
from pipeline.filtering.splitting import comparable
from pipeline.overlap.nearest import OverlapSearch
from pipeline.runner.stage import Stage
from pipeline.sampling.store import Samples, best_first, read_scores, sampled_sets

FOLDER = "gallery"
SAMPLES_A_CAPTION = 4
DRAWN_CAPTIONS, CHOSEN_CAPTIONS = 12, 48


def make_gallery(
    references: Mapping[str, EvaluationSet],
    contenders: ScoredImages,
    finder: OverlapSearch,
    scratch: Path,
    stage: Stage,
) -> dict[str, list[dict[str, Any]]]:
    """Write the images, and return each set's captions with their files. All ranks call it."""
    sampled, data = stage.input("sample"), stage.input("filter_pairs")
    picks: list[tuple[Samples, int, int]] = []
    for name in sampled_sets(sampled):
        shown = DRAWN_CAPTIONS if name in references else CHOSEN_CAPTIONS
        best = best_first(read_scores(stage.input("rerank"), name)[:shown], SAMPLES_A_CAPTION)
        samples = Samples(sampled, name)
        picks += [(samples, row, int(one)) for row, kept in enumerate(best) for one in kept]
    matches = finder.nearest(finder.queries(contenders.picked(picks), scratch / FOLDER))
    if not stage.world.is_main:
        return {}

    def save(image: Image.Image, name: str) -> str:
        (stage.output / FOLDER).mkdir(exist_ok=True)
        centre_crop(image, contenders.dvae.shape.image_size).save(stage.output / FOLDER / name)
        return f"{FOLDER}/{name}"

    train = Split(data, "train")
    gallery: dict[str, list[dict[str, Any]]] = {}
    for number, pick in enumerate(picks):
        samples, row, _ = pick
        entries = gallery.setdefault(samples.name, [])
        if row == len(entries):
            real = _real_image(samples, row, references, data)
            file = real and save(real, f"{number}-real.png")
            entries.append({"caption": samples.captions[row], "real": file, "samples": []})
        nearest = train[matches.rows[number]]
        entries[row]["samples"].append(
            {
                "file": save(to_pil(contenders.decode([pick]).images)[0], f"{number}.png"),
                "nearest": save(nearest.image(), f"{number}-nearest.png"),
                "nearest_caption": nearest.captions[0],
                "closeness": float(matches.closeness[number]),
            }
        )
    return gallery


def _real_image(
    samples: Samples, row: int, references: Mapping[str, EvaluationSet], data: Path
) -> Image.Image | None:
    """The image that the caption was written for, which no model has seen."""
    if (images := references.get(samples.name)) is not None:
        return Image.fromarray(images.pixels([images.caption_images[row]])[0].transpose(1, 2, 0))
    if samples.name == "composition":
        wanted = comparable(samples.captions[row])
        for record in Split(data, "test"):
            if wanted in map(comparable, record.captions):
                return record.image()
    return None
