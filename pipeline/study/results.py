"""Majority-vote shares (the paper's figure 7), with intervals."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import asdict
from pathlib import Path
from statistics import NormalDist
from typing import Any

from pipeline.core import files
from pipeline.study.answers import Answer
from pipeline.study.design import QUESTIONS, Study
from pipeline.study.screening import counted_answers, screen
from pipeline.tracking.journal import FINISHED, Header, Journal
from pipeline.tracking.provenance import source_tags

RESULTS = "results.json"
VERSION = 1
Z_95 = NormalDist().inv_cdf(0.975)
REHEARSAL = "A rehearsal: these answers are not people's judgements."


def wilson_interval(wins: float, total: int) -> tuple[float, float]:
    centre = wins + Z_95**2 / 2
    spread = Z_95 * math.sqrt(wins * (total - wins) / total + Z_95**2 / 4)
    scale = total + Z_95**2
    return max(0.0, (centre - spread) / scale), min(1.0, (centre + spread) / scale)


def _question(study: Study, counted: dict[str, list[Answer]], question: str) -> dict[str, Any]:
    """Shares are the first model's. A task counts once most of its raters have answered."""
    tallies = [
        (sum(task.model_on(answer.side(question)) == 0 for answer in answers), len(answers))
        for task in study.tasks
        if 2 * len(answers := counted[task.id]) > study.raters
    ]
    wins = sum(2 * votes > total for votes, total in tallies)
    ties = sum(2 * votes == total for votes, total in tallies)
    share = low = high = None
    if tallies:
        share = (wins + ties / 2) / len(tallies)
        low, high = wilson_interval(wins + ties / 2, len(tallies))
    return {
        "share": share,
        "low": low,
        "high": high,
        "wins": wins,
        "ties": ties,
        "losses": len(tallies) - wins - ties,
        "tasks_by_votes": [tallies.count((n, study.raters)) for n in range(study.raters + 1)],
    }


def summarise(study: Study, answers: Sequence[Answer]) -> dict[str, Any]:
    counted = counted_answers(study, answers)
    return {
        "models": study.models,
        "rehearsal": study.rehearsal,
        "tasks": len(study.tasks),
        "complete_tasks": sum(len(found) == study.raters for found in counted.values()),
        "answers": len(answers),
        "counted_answers": sum(map(len, counted.values())),
        **{question: _question(study, counted, question) for question in QUESTIONS},
        "raters": [asdict(conduct) for conduct in screen(answers, study.screening)],
    }


def describe(study: Study, summary: dict[str, Any]) -> Iterator[str]:
    if study.rehearsal:
        yield REHEARSAL
    yield (
        f"{summary['complete_tasks']} of {summary['tasks']} tasks have their {study.raters} "
        f"raters; {summary['counted_answers']} of {summary['answers']} answers count."
    )
    for question, wording in QUESTIONS.items():
        found = summary[question]
        yield wording
        if found["share"] is None:
            yield f"  no task has {study.raters // 2 + 1} answers yet"
            continue
        yield (
            f"  {study.models[0]} over {study.models[1]}: {found['share']:.1%} "
            f"(95% interval {found['low']:.1%} to {found['high']:.1%}; "
            f"{found['wins']} won, {found['ties']} tied, {found['losses']} lost)"
        )
    for rater in summary["raters"]:
        if rater["disqualified"]:
            yield (
                f"Disqualified: {rater['rater']}, with {rater['fast_share']:.0%} of answers under "
                f"{study.screening.fast_seconds:g} s and {rater['disagreement']:.0%} disagreement"
            )


def record(study: Study, summary: dict[str, Any], folder: Path, root: Path) -> None:
    """Write results.json, and bring the study's one run in the journal up to date."""
    files.write_versioned(folder / RESULTS, "study-results", VERSION, summary)
    journal, key = Journal(root), files.fingerprint(asdict(study))
    run = next((run for run in journal.records("study") if run.header.key == key), None)
    if run is None:
        name = f"{'rehearsal' if study.rehearsal else 'study'}: {' against '.join(study.models)}"
        params = asdict(study) | asdict(study.screening) | {"tasks": len(study.tasks)}
        del params["screening"]
        tags = source_tags(root) | ({"mlflow.note.content": REHEARSAL} if study.rehearsal else {})
        run = journal.create("study", Header(name, params, tags, key=key))
    # Raters' names stay in the study's folder: a tracking server has more readers.
    private = ("raters", "rehearsal")
    run.header.results = {name: value for name, value in summary.items() if name not in private}
    run.header.results["disqualified"] = sum(rater["disqualified"] for rater in summary["raters"])
    run.reopen(run.header.owner)
    run.close(FINISHED)
