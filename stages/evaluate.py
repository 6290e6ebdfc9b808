"""FID, IS, KID and CLIP score against blur and against N, with and without the overlap."""

from pipeline.evaluation.evaluate_sets import Evaluation
from pipeline.runner.stage import Stage, run


def main(stage: Stage) -> None:
    Evaluation(stage.params.evaluate, stage).run()


if __name__ == "__main__":
    run("evaluate", main, parallel=True)
