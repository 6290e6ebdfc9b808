"""The output of `find_overlap` at rest, from which later stages search again."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

import torch

from pipeline.config.find_overlap import CONTRASTIVE
from pipeline.core import files
from pipeline.core.world import World
from pipeline.features.extraction import Vectors
from pipeline.features.extractors import load_extractor
from pipeline.overlap.matcher import load_matcher
from pipeline.overlap.nearest import Embedder, OverlapSearch, PretrainedEmbedder

DESCRIPTION, MODEL, INDEX = "overlap.json", "model", "index"
KIND, VERSION = "overlap", 1
STORED_KEYS = {"embedder", "weights", "feature_size", "aligned", "search"}


def write_overlap(folder: Path, content: Mapping[str, Any]) -> None:
    files.write_versioned(folder / DESCRIPTION, KIND, VERSION, content)


def read_overlap(folder: Path) -> dict[str, Any]:
    """The `STORED_KEYS` of the params, the calibration, and each set's `flagged` rows."""
    return files.read_versioned(folder / DESCRIPTION, KIND, VERSION)


def load_embedder(folder: Path, about: Mapping[str, Any], device: torch.device) -> Embedder:
    if about["embedder"] == CONTRASTIVE:
        return load_matcher(folder / MODEL, device)
    name, weights, size = about["embedder"], about["weights"], about["feature_size"]
    return PretrainedEmbedder(load_extractor(name, weights, size, device, "find_overlap.weights"))


def weights_digest(folder: Path, embedder: Embedder) -> str:
    if isinstance(embedder, PretrainedEmbedder):
        return embedder.extractor.digest
    return files.fingerprint_files(folder, files.files_under(folder / MODEL))


def load_search(folder: Path, world: World) -> OverlapSearch:
    about = read_overlap(folder)
    embedder = load_embedder(folder, about, world.device)
    return OverlapSearch(
        embedder, Vectors(folder / INDEX), about["aligned"], about["search"], world
    )
