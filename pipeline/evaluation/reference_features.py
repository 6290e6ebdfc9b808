"""The reference images' features at each blur radius, made once for all the models scored."""

from pathlib import Path

import torch

from pipeline.config.evaluate import EvaluateParams
from pipeline.core import files
from pipeline.core.errors import TesseraError
from pipeline.features.extraction import Vectors
from pipeline.features.extractors import Extractor, load_extractor

DESCRIPTION = "features.json"
KIND, VERSION = "reference-features", 1


def configured_extractor(params: EvaluateParams, device: torch.device) -> Extractor:
    model, weights, size = params.features, params.weights, params.feature_size
    return load_extractor(model, weights, size, device, "evaluate.weights")


def write_description(folder: Path, extractor: Extractor) -> None:
    content = {"features": extractor.name, "weights": extractor.digest}
    files.write_versioned(folder / DESCRIPTION, KIND, VERSION, content)


def read_references(folder: Path, name: str, extractor: Extractor) -> Vectors:
    about = files.read_versioned(folder / DESCRIPTION, KIND, VERSION)
    if (about["features"], about["weights"]) != (extractor.name, extractor.digest):
        raise TesseraError(
            f"{folder} was made by {about['features']} with the weights {about['weights']}, not "
            f"{extractor.name} with {extractor.digest}. "
            "Run `dvc repro --force --single-item reference_features`."
        )
    return Vectors(folder / name)
