"""Make the contrastive model that ranks samples: fetch a pretrained one, or train a small one."""

from pipeline.models.clip.store import save_reranker
from pipeline.runner.stage import Stage, run
from pipeline.training.clip import make_reranker


def main(stage: Stage) -> None:
    reranker, origin = make_reranker(
        stage.params.train_clip,
        stage.input("filter_pairs"),
        stage.input("train_bpe") / "model",
        stage.params.data.image_size,
        stage,
    )
    if stage.world.is_main:
        save_reranker(stage.output / "model", reranker, origin)


if __name__ == "__main__":
    run("train_clip", main, parallel=True)
