"""The reference images' features at each blur radius, made once for all the models scored."""

from pathlib import Path
from typing import TYPE_CHECKING

from pipeline.core import files
from pipeline.core.errors import TesseraError
from pipeline.data.evaluation_sets import EvaluationSet, set_names
from pipeline.features.extraction import Vectors, extract, publish
from pipeline.features.extractors import Extractor, load_extractor
from pipeline.features.streams import reference_chunks
from pipeline.runner.stage import Stage

if TYPE_CHECKING:
    from pipeline.config.evaluate import EvaluateParams

DESCRIPTION = "features.json"
KIND, VERSION = "reference-features", 1


def stage_extractor(params: "EvaluateParams", stage: Stage) -> Extractor:
    device = stage.world.device
    return load_extractor(
        params.features, params.weights, params.feature_size, device, "evaluate.weights"
    )


def extract_references(sets: Path, params: "EvaluateParams", stage: Stage) -> None:
    extractor = stage_extractor(params, stage)
    scratch = stage.scratch(weights=extractor.digest)
    functions = extractor.at_radii(params.blur_radii)
    for name in set_names(sets):
        shards = reference_chunks(EvaluationSet(sets, name), params.batch_size)
        vectors = extract(shards, functions, scratch / name, stage.world, f"features of {name}")
        publish(vectors, stage.output / name, stage.world)
    if stage.world.is_main:
        content = {"features": extractor.name, "weights": extractor.digest}
        files.write_versioned(stage.output / DESCRIPTION, KIND, VERSION, content)


def read_references(folder: Path, name: str, extractor: Extractor) -> Vectors:
    about = files.read_versioned(folder / DESCRIPTION, KIND, VERSION)
    if (about["features"], about["weights"]) != (extractor.name, extractor.digest):
        raise TesseraError(
            f"{folder} was made by {about['features']} with the weights {about['weights']}, not "
            f"{extractor.name} with {extractor.digest}. "
            "Run `dvc repro --force --single-item reference_features`."
        )
    return Vectors(folder / name)
