"""Draw candidate images, as codes, for the evaluation captions and the showcase."""

from pipeline.config.prepare_evaluation import HELD_OUT
from pipeline.data.evaluation_sets import read_captions, set_names
from pipeline.data.shards import read_description
from pipeline.runner.stage import Stage, run
from pipeline.sampling.sample_sets import sample_sets
from pipeline.sampling.showcase import showcase_captions


def main(stage: Stage) -> None:
    params, evaluation = stage.params.sample, stage.input("prepare_evaluation")
    sets = {name: read_captions(evaluation, name) for name in set_names(evaluation)}
    sets["showcase"] = showcase_captions(params, sets[HELD_OUT])
    sets["composition"] = read_description(stage.input("filter_pairs"))["held_out"]
    prior, bpe = stage.input("train_prior") / "model", stage.input("train_bpe") / "model"
    stage.write_metrics(sample_sets(sets, prior, bpe, params, stage))


if __name__ == "__main__":
    run("sample", main, parallel=True)
