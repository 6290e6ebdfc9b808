"""The paper's figure of section 3.1: the scores against blur radius, and against N."""

from collections.abc import Mapping
from itertools import cycle
from typing import Any

import pandas as pd

from pipeline.config.evaluate import SAMPLES
from pipeline.evaluation.results import by_candidates, by_radius, models_of, score_table
from pipeline.evaluation.scores import FEATURES, SCORES, Score, scores_of
from pipeline.report.charts import UNLISTED, Chart, Line, draw, points


def _line(label: str, rows: pd.DataFrame, x: str, y: str, colour: int, style: str = "-") -> Line:
    return Line(label, points(rows, x, y), colour, style, points(rows, x, f"{y}_low", f"{y}_high"))


def _lines(models: Mapping[str, pd.DataFrame], x: str, score: Score) -> list[Line]:
    lines = []
    for colour, (model, rows) in enumerate(models.items()):
        lines.append(_line(model, rows, x, score.name, colour))
        for variant, style in zip(score.variants, cycle(["--", ":", "-."])):
            label = variant.removeprefix(f"{score.name}_").replace("_", " ")
            label = label if model == SAMPLES else UNLISTED
            lines.append(_line(label, rows, x, variant, colour, style))
    return lines


def score_charts(results: Mapping[str, Any], name: str) -> list[Chart]:
    table = score_table(results)
    titles = {score.name: f"{score.title} ({results[score.reads]})" for score in SCORES}
    models = {model: by_radius(table, name, model) for model in models_of(table, name)}
    charts = [
        draw(titles[s.name], "blur radius (pixels)", _lines(models, "radius", s), results["radii"])
        for s in scores_of(FEATURES)
    ]
    rows = by_candidates(table, name)
    counts, x_label = rows["candidates"].tolist(), "candidates for each caption, N"
    charts += [
        draw(titles[s.name], x_label, _lines({SAMPLES: rows}, "candidates", s), counts, log=True)
        for s in SCORES
        if s.by_candidates
    ]
    return [chart for chart in charts if chart]
