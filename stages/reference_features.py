"""Extract the reference images' features, which DVC then keeps for every model that is scored."""

from pipeline.data.evaluation_sets import EvaluationSet, set_names
from pipeline.evaluation.reference_features import configured_extractor, write_description
from pipeline.features.extraction import extract, publish
from pipeline.features.streams import reference_chunks
from pipeline.runner.stage import Stage, run


def main(stage: Stage) -> None:
    params, world, sets = stage.params.evaluate, stage.world, stage.input("prepare_evaluation")
    extractor = configured_extractor(params, world.device)
    functions = extractor.at_radii(params.blur_radii)
    scratch = stage.scratch(weights=extractor.digest)
    for name in set_names(sets):
        chunks = reference_chunks(EvaluationSet(sets, name), params.batch_size)
        features = extract(chunks, functions, scratch / name, world, f"features of {name}")
        publish(features, stage.output / name, world)
    if world.is_main:
        write_description(stage.output, extractor)


if __name__ == "__main__":
    run("reference_features", main, parallel=True)
