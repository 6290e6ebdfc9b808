"""The `find_overlap` stage's search over the evaluation sets, and its output at rest."""

from dataclasses import asdict
from pathlib import Path
from typing import Any

import numpy as np
import torch
from PIL import Image

from pipeline.config.find_overlap import CONTRASTIVE, FindOverlapParams
from pipeline.core import files
from pipeline.core.world import World
from pipeline.data.augment import centre_crop
from pipeline.data.evaluation_sets import EvaluationSet, set_names
from pipeline.data.shards import Split
from pipeline.evaluation.scores import announce
from pipeline.features.extraction import Vectors, extract, publish
from pipeline.features.extractors import load_extractor
from pipeline.features.streams import reference_chunks, row_chunks, split_batch
from pipeline.overlap.calibration import BATCH_SIZE, calibrate
from pipeline.overlap.listing import MatchedPair, MatchList, shown_ranks
from pipeline.overlap.matcher import load_matcher
from pipeline.overlap.nearest import (
    Embedder,
    Matches,
    OverlapSearch,
    PretrainedEmbedder,
    index_features,
)
from pipeline.report.pairs import pairs_page
from pipeline.runner.stage import Stage, output_fingerprint

DESCRIPTION, PAGE = "overlap.json", "pairs.html"
KIND, VERSION = "overlap", 1
INDEX_SHARD_IMAGES = 4096
# These shape neither the contrastive model nor the training images' embeddings.
SEARCH_KEYS = ("threshold", "miss_rate", "planted_copies", "search", "aligned")


def read_overlap(folder: Path) -> dict[str, Any]:
    return files.read_versioned(folder / DESCRIPTION, KIND, VERSION)


def _load_embedder(folder: Path, model: dict[str, Any], device: torch.device) -> Embedder:
    if model["embedder"] == CONTRASTIVE:
        return load_matcher(folder / "model", device)
    name, weights, size = model["embedder"], model["weights"], model["feature_size"]
    return PretrainedEmbedder(load_extractor(name, weights, size, device, "find_overlap.weights"))


def load_search(folder: Path, world: World) -> OverlapSearch:
    about = read_overlap(folder)
    embedder = _load_embedder(folder, about, world.device)
    return OverlapSearch(
        embedder, Vectors(folder / "index"), about["aligned"], about["search"], world
    )


def find_overlap(params: FindOverlapParams, workspace: Path, stage: Stage) -> None:
    """The contrastive model, if one is used, is in the stage's output already."""
    world, size, seed = stage.world, stage.params.data.image_size, stage.params.seed
    train, sets = Split(stage.input("filter_pairs"), "train"), stage.input("prepare_evaluation")
    about = params.model_dump(include={"embedder", "weights", "feature_size", "aligned", "search"})
    embedder = _load_embedder(stage.output, about, world.device)
    weights = (
        embedder.extractor.digest
        if isinstance(embedder, PretrainedEmbedder)
        else files.fingerprint_files(stage.output, files.files_under(stage.output / "model"))
    )
    shards = row_chunks(
        len(train), lambda rows: split_batch(train, rows, size), BATCH_SIZE, INDEX_SHARD_IMAGES
    )
    functions = index_features(embedder, params.aligned)
    kept = workspace / "vectors" / files.fingerprint([weights, list(functions)])
    index = extract(shards, functions, kept / "index", world, "embedding the training images")
    publish(index, stage.output / "index", world)
    finder = OverlapSearch(embedder, index, params.aligned, params.search, world)
    planted = kept / f"planted-{params.planted_copies}"
    calibration = calibrate(finder, lambda row: train[row].image(), params, size, seed, planted)

    threshold, sections = calibration.threshold, []
    flagged: dict[str, list[int]] = {}
    metrics: dict[str, Any] = asdict(calibration)
    for name in set_names(sets):
        references = EvaluationSet(sets, name)
        folder = kept / output_fingerprint(sets) / name
        queries = finder.queries(reference_chunks(references, BATCH_SIZE), folder)
        matches = finder.nearest(queries)
        flagged[name] = matches.flagged(threshold)
        metrics[name] = {"overlap": len(flagged[name]), "share": len(flagged[name]) / len(queries)}
        if world.is_main:
            sections.append(_list_pairs(references, train, matches, threshold, size, stage.output))
    if world.is_main:
        announce(calibration.warnings(params.miss_rate))
        content = about | asdict(calibration) | {"flagged": flagged}
        files.write_versioned(stage.output / DESCRIPTION, KIND, VERSION, content)
        with files.atomic(stage.output / PAGE) as partial:
            partial.write_bytes(pairs_page(sections, threshold, "find_overlap.threshold"))
        stage.tracker.log_artifact(stage.output / PAGE)
    stage.write_metrics(metrics)


def _list_pairs(
    references: EvaluationSet,
    train: Split,
    matches: Matches,
    threshold: float,
    size: int,
    output: Path,
) -> MatchList:
    """Write every pair to a table, closest first, and return those for the page."""
    order = np.argsort(-matches.closeness, kind="stable").tolist()
    table = [
        {
            "image": references.names[row],
            "training_image": train[matches.rows[row]].name,
            "closeness": float(matches.closeness[row]),
            "overlap": bool(matches.closeness[row] >= threshold),
        }
        for row in order
    ]
    files.write_csv(output / f"{references.name}.csv", table)
    flagged, pairs = len(matches.flagged(threshold)), []
    for rank in shown_ranks(len(order), flagged):
        row = order[rank]
        record = train[matches.rows[row]]
        image = Image.fromarray(references.pixels([row])[0].transpose(1, 2, 0))
        images = image, centre_crop(record.image(), size)
        pairs.append(
            MatchedPair(rank, matches.closeness[row], (references.names[row], record.name), images)
        )
    return MatchList(references.name, len(order), flagged, pairs)
