"""Score every candidate with the contrastive model, and keep the best of each caption."""

from pipeline.runner.stage import Stage, run
from pipeline.sampling.rerank_sets import rerank_sets


def main(stage: Stage) -> None:
    rerank_sets(
        stage.input("sample"),
        stage.input("train_dvae") / "model",
        stage.input("train_clip") / "model",
        stage.params.rerank,
        stage,
    )


if __name__ == "__main__":
    run("rerank", main, parallel=True)
