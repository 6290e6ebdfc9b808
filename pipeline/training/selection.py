"""Which weights a run hands on: its last, as in the paper, or its best validated."""

from collections.abc import Iterable
from dataclasses import dataclass

from pipeline.config.base import Training
from pipeline.core.errors import warn
from pipeline.training.checkpoints import Checkpoints
from pipeline.training.history import History, Row
from pipeline.training.run import TrainingRun

CLEARLY_WORSE = 0.02  # as a share of the best figure, or of 1 if that is larger


@dataclass(frozen=True)
class Criterion:
    """The validation figure by which one step's weights are better than another's."""

    figure: str
    sign: int

    def ranked(self, rows: Iterable[Row]) -> list[Row]:
        """The best first, and the later of equals. Rows that lack the figure are left out."""
        measured = [row for row in rows if self.figure in row]
        return sorted(measured, key=lambda row: (self.sign * row[self.figure], -row["step"]))

    def best_step(self, history: History) -> int | None:
        return next((int(row["step"]) for row in self.ranked(history.validation)), None)

    def is_clearly_worse(self, row: Row, best: Row) -> bool:
        if self.figure not in row:
            return True
        gap = self.sign * (row[self.figure] - best[self.figure])
        return gap > CLEARLY_WORSE * max(1, abs(best[self.figure]))


def lowest(figure: str) -> Criterion:
    return Criterion(figure, 1)


def highest(figure: str) -> Criterion:
    return Criterion(figure, -1)


def choose_step(
    criterion: Criterion,
    history: History,
    params: Training,
    run: TrainingRun,
    checkpoints: Checkpoints,
) -> int:
    """The step whose weights are handed on. Says so if they are not the last, or not the best."""
    ranked, chosen = criterion.ranked(history.validation), history.validation[-1]
    if params.hand_on == "best":
        usable = (r for r in ranked if r is chosen or checkpoints.is_sound(int(r["step"])))
        chosen = next(usable, chosen)
    step = int(chosen["step"])
    if not ranked or not run.world.is_main:
        return step

    def described(row: Row) -> str:
        value = row.get(criterion.figure, float("nan"))
        return f"step {row['step']} ({criterion.figure} {value:.4g})"

    best = ranked[0]
    handed_on = f"{run.name} hands on the weights of {described(chosen)}"
    if params.hand_on == "best" and chosen is not best:
        warn(
            f"{handed_on}. Those of {described(best)} were better, but their checkpoint is gone "
            f"or damaged. Delete {run.workspace} to train them again."
        )
    elif params.hand_on == "best":
        print(f"{handed_on}, the best of the run.", flush=True)
    elif criterion.is_clearly_worse(chosen, best) and not params.overfit_on_purpose:
        warn(
            f"{handed_on}, which are clearly worse than those of {described(best)}: it may have "
            f"overfitted. Set {run.name}.hand_on to best, or {run.name}.overfit_on_purpose to true."
        )
    return step
