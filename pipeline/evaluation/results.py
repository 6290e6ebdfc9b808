"""The `evaluate` stage's figures at rest, and the part of them that goes to metrics/."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

import pandas as pd

from pipeline.config.evaluate import SAMPLES
from pipeline.core import files
from pipeline.core.tables import write_frame
from pipeline.evaluation.scores import FEATURES, GIVEN, SCORES, scores_of

RESULTS, TABLE = "results.json", "scores.csv"
KIND, VERSION = "evaluation", 1


def write_results(folder: Path, results: Mapping[str, Any]) -> pd.DataFrame:
    files.write_versioned(folder / RESULTS, KIND, VERSION, results)
    write_frame(folder / TABLE, table := score_table(results))
    return table


def read_results(folder: Path) -> dict[str, Any]:
    return files.read_versioned(folder / RESULTS, KIND, VERSION)


def score_table(results: Mapping[str, Any]) -> pd.DataFrame:
    """A row for each set, model, radius and, for the samples, number of candidates."""
    return pd.DataFrame(results["rows"]).astype({"candidates": "Int64"})


def models_of(table: pd.DataFrame, name: str) -> list[str]:
    return list(table.loc[table["set"] == name, "model"].unique())


def by_radius(table: pd.DataFrame, name: str, model: str) -> pd.DataFrame:
    """One model's figures at each radius; for the samples, as the best of all candidates."""
    rows = table[(table["set"] == name) & (table["model"] == model)]
    if model == SAMPLES:
        rows = rows[rows["candidates"] == rows["candidates"].max()]
    return _sorted(rows, "radius")


def by_candidates(table: pd.DataFrame, name: str) -> pd.DataFrame:
    """The samples' figures at the smallest radius, as the best of more and more candidates."""
    rows = table[(table["set"] == name) & (table["model"] == SAMPLES)]
    return _sorted(rows[rows["radius"] == rows["radius"].min()], "candidates")


def _sorted(rows: pd.DataFrame, key: str) -> pd.DataFrame:
    """Columns that the first rows lack, such as the intervals, go to the right."""
    rows = rows.sort_values(key, ignore_index=True)
    if GIVEN in rows and rows[GIVEN].isna().all():  # another set's
        rows = rows.drop(columns=GIVEN)
    return rows[rows.notna().idxmax().sort_values(kind="stable").index]


def metrics_of(results: Mapping[str, Any]) -> dict[str, Any]:
    """Each name carries the model behind it, so that two extractors' figures never share one."""

    def named(rows: pd.DataFrame, variants: bool) -> dict[str, Any]:
        rows = rows.set_index(rows["radius"].map("blur_{:g}".format))
        first = rows.iloc[0].dropna()
        return {
            f"{figure}_{results[score.reads]}": (
                rows[figure].dropna().to_dict() if score.reads == FEATURES else float(first[figure])
            )
            for score in SCORES
            for figure in (score.titles if variants else [score.name])
            if figure in first
        }

    of_best = [score.name for score in scores_of(FEATURES) if score.by_candidates]
    table, metrics = score_table(results), {}
    for name, counts in results["sets"].items():
        others = [model for model in models_of(table, name) if model != SAMPLES]
        reranked = by_candidates(table, name).set_index("candidates")
        metrics[name] = named(by_radius(table, name, SAMPLES), True) | {
            "copies_share": counts["copies"] / counts["captions"],
            # Its baseline: what the same search flags among real images that no model saw.
            "copies_share_of_references": counts["overlap"] / counts["references"],
            "best_of": {
                str(count): {
                    f"{figure}_{results['features']}": float(value)
                    for figure, value in row.reindex(of_best).dropna().items()
                }
                for count, row in reranked.iterrows()
            },
            "beside": {m: named(by_radius(table, name, m).head(1), False) for m in others},
        }
    return metrics
