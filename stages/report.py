"""Write the run's results as one self-contained page."""

from pipeline.core.files import atomic
from pipeline.report.page import report_page
from pipeline.runner.stage import Stage, run


def main(stage: Stage) -> None:
    data, dvae, evaluation = map(stage.input, ("filter_pairs", "train_dvae", "evaluate"))
    path = stage.output / "report.html"
    with atomic(path) as partial:
        partial.write_bytes(report_page(data, dvae, evaluation, stage.root / "metrics"))
    stage.tracker.log_artifact(path)
    print(f"The report is {path}.")


if __name__ == "__main__":
    run("report", main)
