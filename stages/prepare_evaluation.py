"""Draw the captions to evaluate on, and store the reference images at the models' size."""

from pipeline.data.shards import Split
from pipeline.evaluation.preparation import prepare_sets
from pipeline.runner.stage import Stage, run


def main(stage: Stage) -> None:
    params = stage.params
    test = Split(stage.input("filter_pairs"), "test")
    size = params.data.image_size
    counts = prepare_sets(stage.output, test, params.prepare_evaluation, size, params.seed)
    stage.write_metrics(counts)


if __name__ == "__main__":
    run("prepare_evaluation", main)
