"""The paper's figure of section 3.1: the scores against blur radius, and against N."""

from collections.abc import Mapping
from typing import Any

import pandas as pd

from pipeline.config.evaluate import SAMPLES
from pipeline.evaluation.results import by_candidates, by_radius, models_of, score_table
from pipeline.report.charts import UNLISTED, Chart, Line, draw, points


def _line(label: str, rows: pd.DataFrame, x: str, y: str, colour: int, style: str = "-") -> Line:
    return Line(label, points(rows, x, y), colour, style, points(rows, x, f"{y}_low", f"{y}_high"))


def _lines(models: Mapping[str, pd.DataFrame], x: str, y: str) -> list[Line]:
    lines = []
    for colour, (model, rows) in enumerate(models.items()):
        lines.append(_line(model, rows, x, y, colour))
        if y == "fid":
            for removal, style in ("without_overlap", "--"), ("random_removal", ":"):
                label = removal.replace("_", " ") if model == SAMPLES else UNLISTED
                lines.append(_line(label, rows, x, f"fid_{removal}", colour, style))
    return lines


def score_charts(results: Mapping[str, Any], name: str) -> list[Chart]:
    table = score_table(results)
    titles = {
        figure: f"{figure.upper()} ({results['features']})" for figure in ("fid", "is", "kid")
    }
    models = {model: by_radius(table, name, model) for model in models_of(table, name)}
    charts = [
        draw(title, "blur radius (pixels)", _lines(models, "radius", figure), results["radii"])
        for figure, title in titles.items()
    ]
    rows = by_candidates(table, name)
    counts = rows["candidates"].tolist()
    del titles["kid"]
    for figure, title in (titles | {"clip_score": f"CLIP score ({results['clip']})"}).items():
        lines = _lines({SAMPLES: rows}, "candidates", figure)
        charts.append(draw(title, "candidates for each caption, N", lines, counts, log=True))
    return [chart for chart in charts if chart]
