"""The `evaluate` stage's figures at rest, and the part of them that goes to metrics/."""

from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import Any

from pipeline.config.evaluate import SAMPLES
from pipeline.core import files

RESULTS, TABLE = "results.json", "scores.csv"
KIND, VERSION = "evaluation", 1
BY_RADIUS = (
    "fid",
    "fid_without_overlap",
    "fid_random_removal",
    "fid_given_statistics",
    "is",
    "kid",
)
OF_OTHERS = ("fid", "is", "kid")

Row = dict[str, Any]


def write_results(folder: Path, results: Mapping[str, Any]) -> None:
    files.write_versioned(folder / RESULTS, KIND, VERSION, results)
    files.write_csv(folder / TABLE, results["rows"])


def read_results(folder: Path) -> dict[str, Any]:
    return files.read_versioned(folder / RESULTS, KIND, VERSION)


def blur_rows(results: Mapping[str, Any], name: str, model: str) -> list[Row]:
    """One model's figures at each radius; for the samples, as the best of all candidates."""
    rows = (row for row in results["rows"] if (row["set"], row["model"]) == (name, model))
    final = (row for row in rows if row["candidates"] in (None, results["candidates"]))
    return sorted(final, key=lambda row: row["radius"])


def candidate_rows(results: Mapping[str, Any], name: str) -> list[Row]:
    """The samples' figures at the smallest radius, as the best of more and more candidates."""
    wanted = name, SAMPLES, results["radii"][0]
    rows = (row for row in results["rows"] if (row["set"], row["model"], row["radius"]) == wanted)
    return sorted(rows, key=lambda row: row["candidates"])


def models_of(results: Mapping[str, Any], name: str) -> list[str]:
    return list(dict.fromkeys(row["model"] for row in results["rows"] if row["set"] == name))


def metrics_of(results: Mapping[str, Any]) -> dict[str, Any]:
    """Each name carries the model behind it, so that two extractors' figures never share one."""

    def named(rows: list[Row], figures: Iterable[str]) -> dict[str, Any]:
        by_radius = {
            f"{figure}_{results['features']}": {
                f"blur_{r['radius']:g}": r[figure] for r in rows if figure in r
            }
            for figure in figures
            if rows[0].get(figure) is not None
        }
        score = rows[0].get("clip_score")
        return by_radius | ({} if score is None else {f"clip_score_{results['clip']}": score})

    metrics: dict[str, Any] = {}
    for name, about in results["sets"].items():
        metrics[name] = named(blur_rows(results, name, SAMPLES), BY_RADIUS)
        metrics[name]["copies_share"] = about["copies"] / about["captions"]
        others = [model for model in models_of(results, name) if model != SAMPLES]
        metrics[name]["beside"] = {
            model: named(blur_rows(results, name, model)[:1], OF_OTHERS) for model in others
        }
    return metrics
