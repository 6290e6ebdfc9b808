"""Draw the captions to evaluate on, and store the reference images at the models' size."""

from pipeline.config.prepare_evaluation import HELD_OUT
from pipeline.core.seeds import generator
from pipeline.data.evaluation_sets import write_set, write_set_names
from pipeline.data.shards import Split
from pipeline.evaluation.reference_images import (
    check_size,
    draw_captions,
    external_pictures,
    held_out_pictures,
    store_images,
)
from pipeline.runner.stage import Stage, run


def main(stage: Stage) -> None:
    params, seed = stage.params.prepare_evaluation, stage.params.seed
    test = Split(stage.input("filter_pairs"), "test")
    sets = {HELD_OUT: (held_out_pictures(test, params.images, seed), params.captions, False)}
    for name, given in params.sets.items():
        sets[name] = (external_pictures(name, given), given.captions, given.unique_captions)

    metrics = {}
    for name, (pictures, count, unique) in sets.items():
        images, captions = store_images(stage.output, name, pictures, stage.params.data.image_size)
        drawn = draw_captions(captions, count, unique, generator(seed, "captions", name))
        check_size(name, len(images), len(drawn))
        write_set(stage.output, name, images, drawn)
        metrics[name] = {"images": len(images), "captions": len(drawn)}
    write_set_names(stage.output, list(sets))
    stage.write_metrics(metrics)


if __name__ == "__main__":
    run("prepare_evaluation", main)
