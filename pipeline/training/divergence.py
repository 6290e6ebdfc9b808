"""Notice a run whose updates fail: warn early, and stop before days are wasted."""

from pipeline.core.errors import TesseraError, warn
from pipeline.training.checkpoints import Checkpoints
from pipeline.training.history import History
from pipeline.training.run import TrainingRun

WARN_AFTER = 10
# The paper's gradient scales back off once in 125 steps, and need 1,500 to cross their range.
MOST_FAILED_IN_A_ROW = 2000
WORRYING_SHARE = 0.25
FAILED = "were skipped or had no finite loss"


def stop_if_diverged(
    history: History, done: int, steps: int, run: TrainingRun, checkpoints: Checkpoints
) -> None:
    count = history.failed_in_a_row
    limit = min(MOST_FAILED_IN_A_ROW, max(2 * WARN_AFTER, steps // 10))
    if count == WARN_AFTER and run.world.is_main:
        warn(f"{run.name}, step {done}: the last {count} updates {FAILED}. It stops at {limit}.")
    if count < limit:
        return
    healthy = checkpoints.fall_back(done - count, done)
    kept = f" The last healthy checkpoint is {healthy}." if healthy else ""
    raise TesseraError(
        f"{run.name} diverged: the {count} updates up to step {done} {FAILED}. "
        f"Lower the learning rate in `{run.name}`, or train in float32.{kept}"
    )


def warn_of_failed_updates(history: History, steps: int, run: TrainingRun) -> None:
    if run.world.is_main and history.failed > WORRYING_SHARE * steps:
        warn(
            f"{history.failed} of {run.name}'s {steps} updates {FAILED}. "
            f"Lower the learning rate in `{run.name}`, or train in float32."
        )
