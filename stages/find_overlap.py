"""Find each evaluation image's nearest training image, and flag the copies (section 3.2)."""

from pipeline.config.base import Training
from pipeline.config.find_overlap import CONTRASTIVE
from pipeline.evaluation.overlap_sets import SEARCH_KEYS, find_overlap
from pipeline.overlap.matcher import save_matcher
from pipeline.runner.stage import Stage, run
from pipeline.training.loop import train
from pipeline.training.matcher import MatcherTrainer, split_pools


def main(stage: Stage) -> None:
    params, seed = stage.params.find_overlap, stage.params.seed
    # The model and its embeddings outlast a new threshold, or a new evaluation set.
    any_sets = {"outputs/prepare_evaluation": None}
    if params.embedder == CONTRASTIVE:
        pools = split_pools(stage.input("filter_pairs"), params, seed)
        trainer = MatcherTrainer(params, pools, seed, stage.world)
        training = stage.training_run(SEARCH_KEYS, **any_sets)
        stage.write_history(train(trainer, params, training, trainer.validate))
        if stage.world.is_main:
            save_matcher(stage.output / "model", trainer.matcher)
    else:
        stage.write_table("curve", [{"step": 0, "loss": None}])
        stage.write_table("validation", [{"step": 0, "val_loss": None}])
    ignored = [f"find_overlap.{key}" for key in (*Training.model_fields, *SEARCH_KEYS)]
    find_overlap(params, stage.workspace(ignored, **any_sets), stage)


if __name__ == "__main__":
    run("find_overlap", main, parallel=True)
