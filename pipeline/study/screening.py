"""Whose answers count. The paper drops a worker who was both fast and often in disagreement."""

from collections import Counter, defaultdict
from collections.abc import Collection, Sequence
from dataclasses import dataclass

from pipeline.study.answers import Answer
from pipeline.study.design import QUESTIONS, Screening, Study

FEWEST_COMPARISONS = 10
FEWEST_OTHERS = 2


@dataclass(frozen=True)
class Conduct:
    rater: str
    answers: int
    fast_share: float
    # Of the choices on which the other raters have a majority, the share that go against it.
    disagreement: float | None
    disqualified: bool


def _disagreements(answers: Sequence[Answer], dropped: Collection[str]) -> dict[str, float]:
    kept = [answer for answer in answers if answer.rater not in dropped]
    totals = Counter(answer.task for answer in kept)
    votes = Counter((a.task, question, a.side(question)) for a in kept for question in QUESTIONS)
    clashes: dict[str, list[bool]] = defaultdict(list)
    for answer in kept:
        others = totals[answer.task] - 1
        for question in QUESTIONS:
            agreeing = votes[answer.task, question, answer.side(question)] - 1
            if others >= FEWEST_OTHERS and 2 * agreeing != others:
                clashes[answer.rater].append(2 * agreeing < others)
    return {
        rater: sum(found) / len(found)
        for rater, found in clashes.items()
        if len(found) >= FEWEST_COMPARISONS
    }


def screen(answers: Sequence[Answer], rule: Screening) -> list[Conduct]:
    """The worst goes first, and the rest are judged again without that rater's votes."""
    counts = Counter(answer.rater for answer in answers)
    fast = Counter(answer.rater for answer in answers if answer.seconds < rule.fast_seconds)
    dropped: dict[str, float] = {}
    while True:
        rates = _disagreements(answers, dropped)
        suspects = [
            (rate, rater)
            for rater, rate in rates.items()
            if rate >= rule.disagreement and fast[rater] / counts[rater] >= rule.fast_share
        ]
        if not suspects:
            break
        rate, rater = max(suspects)
        dropped[rater] = rate
    return [
        Conduct(rater, count, fast[rater] / count, (rates | dropped).get(rater), rater in dropped)
        for rater, count in sorted(counts.items())
    ]


def counted_answers(study: Study, answers: Sequence[Answer]) -> dict[str, list[Answer]]:
    """For each task, the first `study.raters` answers of raters who are not disqualified."""
    dropped = {c.rater for c in screen(answers, study.screening) if c.disqualified}
    counted: dict[str, list[Answer]] = {task.id: [] for task in study.tasks}
    for answer in answers:
        wanted = answer.task in counted and len(counted[answer.task]) < study.raters
        if wanted and answer.rater not in dropped:
            counted[answer.task].append(answer)
    return counted
