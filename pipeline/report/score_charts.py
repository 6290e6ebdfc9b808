"""The paper's figure of section 3.1: the scores against blur radius, and against N."""

from collections.abc import Mapping
from typing import Any

from pipeline.config.evaluate import SAMPLES
from pipeline.evaluation.results import Row, blur_rows, candidate_rows, models_of
from pipeline.report.charts import UNLISTED, Chart, Line, draw


def _line(label: str, rows: list[Row], x: str, y: str, colour: int, style: str = "-") -> Line:
    points = [(row[x], row[y]) for row in rows if row.get(y) is not None]
    bounded = [row for row in rows if f"{y}_low" in row]
    intervals = [(row[x], row[f"{y}_low"], row[f"{y}_high"]) for row in bounded]
    return Line(label, points, colour, style, intervals)


def _lines(models: Mapping[str, list[Row]], x: str, y: str) -> list[Line]:
    lines = []
    for colour, (model, rows) in enumerate(models.items()):
        lines.append(_line(model, rows, x, y, colour))
        if y == "fid":
            for removal, style in ("without_overlap", "--"), ("random_removal", ":"):
                label = removal.replace("_", " ") if model == SAMPLES else UNLISTED
                lines.append(_line(label, rows, x, f"fid_{removal}", colour, style))
    return lines


def score_charts(results: Mapping[str, Any], name: str) -> list[Chart]:
    titles = {
        figure: f"{figure.upper()} ({results['features']})" for figure in ("fid", "is", "kid")
    }
    models = {model: blur_rows(results, name, model) for model in models_of(results, name)}
    charts = [
        draw(title, "blur radius (pixels)", _lines(models, "radius", figure), results["radii"])
        for figure, title in titles.items()
    ]
    rows = candidate_rows(results, name)
    sizes = [row["candidates"] for row in rows]
    del titles["kid"]
    for figure, title in (titles | {"clip_score": f"CLIP score ({results['clip']})"}).items():
        lines = _lines({SAMPLES: rows}, "candidates", figure)
        charts.append(draw(title, "candidates for each caption, N", lines, sizes, log=True))
    return [chart for chart in charts if chart]
