"""Stop before any work if params.yaml is wrong, or asks for weights that cannot be had.

The output never changes, so checking again reruns no other stage.
"""

from pipeline.evaluation.preflight import check_evaluation
from pipeline.runner.stage import Stage, run


def main(stage: Stage) -> None:
    # Opening a stage has validated every key and combination.
    check_evaluation(stage.params)


if __name__ == "__main__":
    run("check_params", main)
