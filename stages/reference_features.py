"""Extract the reference images' features, which DVC then keeps for every model that is scored."""

from pipeline.evaluation.references import extract_references
from pipeline.runner.stage import Stage, run


def main(stage: Stage) -> None:
    extract_references(stage.input("prepare_evaluation"), stage.params.evaluate, stage)


if __name__ == "__main__":
    run("reference_features", main, parallel=True)
