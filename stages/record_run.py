"""Complete the pipeline's row in MLflow, with the stages that DVC skipped or restored."""

from pipeline.runner.stage import Stage, run


def main(stage: Stage) -> None:
    # The tracker does the recording as this stage closes; see pipeline/tracking/pipeline_run.py.
    stage.input("report")


if __name__ == "__main__":
    run("record_run", main)
