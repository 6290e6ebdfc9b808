"""The trainers' curves, from metrics/<stage>_curve.csv and metrics/<stage>_validation.csv."""

from pathlib import Path

import pandas as pd

from pipeline.core import files
from pipeline.core.errors import TesseraError
from pipeline.report.charts import Chart, Line, draw, points

CURVES = (
    ("train_dvae", "dVAE: loss", ("loss", "reconstruction")),
    ("train_dvae", "dVAE: PSNR of argmax codes (dB)", ("val_psnr",)),
    ("train_dvae", "dVAE: true and relaxed ELB", ("val_elb", "val_relaxed_elb")),
    ("train_dvae", "dVAE: share of codes in use", ("val_codes_used",)),
    (
        "train_prior",
        "Prior: image loss",
        ("image_loss", "val_image_loss", "val_image_loss_wrong_caption"),
    ),
    ("train_prior", "Prior: text loss", ("text_loss", "val_text_loss")),
    ("train_clip", "Reranker: loss", ("loss", "val_loss")),
    ("train_clip", "Reranker: retrieval", ("val_recall_at_1", "val_recall_at_5")),
    ("find_overlap", "Overlap model: loss", ("loss", "val_loss")),
)


def _points(metrics: Path, stage: str, column: str) -> list[list[float]]:
    path = metrics / f"{stage}_{'validation' if column.startswith('val_') else 'curve'}.csv"
    try:
        return points(pd.read_csv(path), "step", column)
    except pd.errors.EmptyDataError:  # the stage took no step
        return []
    except (FileNotFoundError, ValueError):
        raise TesseraError(f"{path} is missing or damaged. Run `dvc repro {stage}`.") from None


def _weights_step(metrics: Path, stage: str, lines: list[Line]) -> float:
    """The step whose weights later stages use. Without a record of it, that is the last."""
    last = max((step for line in lines for step, _ in line.points), default=0)
    return files.read_json(metrics / f"{stage}.json").get("weights_step", last)


def curve_charts(metrics: Path) -> list[Chart]:
    charts = []
    for stage, title, columns in CURVES:
        lines = [Line(name, _points(metrics, stage, name), n) for n, name in enumerate(columns)]
        step = _weights_step(metrics, stage, lines)
        charts.append(draw(title, "step", lines, marks=[(f"weights of step {step:,.0f}", step)]))
    return [chart for chart in charts if chart]
