"""The one training loop: batches, logging, validation, checkpoints and exact resume."""

import time
from collections.abc import Callable, Mapping
from contextlib import closing
from itertools import chain, pairwise

import torch

from pipeline.config.base import Training
from pipeline.core.prefetch import prefetched
from pipeline.core.progress import progress
from pipeline.core.seeds import derive_seed
from pipeline.core.signals import stop_requests
from pipeline.training.checkpoints import Checkpoints
from pipeline.training.divergence import stop_if_diverged, warn_of_failed_updates
from pipeline.training.history import History, Row, finite
from pipeline.training.run import TrainingRun
from pipeline.training.selection import Criterion, choose_step, lowest
from pipeline.training.trainer import Trainer

Figures = Callable[[int], Mapping[str, float]]
LOWEST_LOSS = lowest("val_loss")


def train(
    trainer: Trainer,
    params: Training,
    run: TrainingRun,
    validate: Figures,
    diagnostics: Figures | None = None,
    best: Criterion = LOWEST_LOSS,
) -> History:
    """Train to `params.steps`, from the newest checkpoint in the run's workspace.

    `validate` and `diagnostics` are called with the step on every rank, and must leave the
    training state as it was. The latter gives further figures for the tracker alone. `best` names
    the figure of `validate` that ranks the steps. On return the trainer holds the state of step
    `history.weights_step`, as `params.hand_on` asks.
    """
    checkpoints = Checkpoints(trainer, params, run)
    start, history = checkpoints.resume()
    steps = range(start, params.steps)
    timed_from = (time.monotonic(), start)
    with (
        stop_requests() as stop,
        closing(
            prefetched(trainer.batches, steps, params.loader_workers, run.world.device)
        ) as ahead,
        checkpoints.writer,
        progress(None, run.name, params.steps, start) as bar,
    ):
        for step, batches in zip(steps, pairwise(chain(ahead, [None])), strict=False):
            torch.manual_seed(derive_seed(run.seed, run.name, step, run.world.rank))
            figures, stopping = trainer.update_and_agree(*batches, step, stop, run.world)
            history.add(figures)
            done = step + 1
            bar.update()
            stop_if_diverged(history, done, params.steps, run, checkpoints)
            if done % params.log_every == 0:
                means = history.close_window(done)
                rate = (done - timed_from[1]) / (time.monotonic() - timed_from[0])
                timed_from = (time.monotonic(), done)
                extra = {**(diagnostics(done) if diagnostics else {}), "steps_per_second": rate}
                run.tracker.log_metrics(means | extra, done)
                bar.set_postfix(loss=means.get("loss"), refresh=False)
            due = done % params.checkpoint_every == 0 or done == params.steps
            if done % params.validate_every == 0:
                history.set_validation(done, _validate(validate, run, done))
                due = due or best.best_step(history) == done
            stopping = stop.made if run.world.size == 1 else stopping
            if due or stopping:
                checkpoints.save(done, history, best.best_step(history))
            checkpoints.writer.raise_failure()
            if stopping:
                checkpoints.writer.wait()
                if run.world.is_main:
                    message = f"Stopped with a checkpoint at step {done}."
                    print(f"{message} `dvc repro` goes on from it.", flush=True)
                run.world.barrier()  # the first rank to exit has the others killed
                raise KeyboardInterrupt
    if any(run.world.gather(stop.made)):  # asked while the last checkpoint was written
        raise KeyboardInterrupt

    # The last points stay out of the checkpoint, so that an extended run equals a longer one.
    if history.window or not history.curve:
        run.tracker.log_metrics(history.close_window(params.steps), params.steps)
    if start == params.steps or params.steps % params.validate_every:
        history.set_validation(params.steps, _validate(validate, run, params.steps))
    warn_of_failed_updates(history, params.steps, run)
    history.weights_step = chosen = choose_step(best, history, params, run, checkpoints)
    if chosen != params.steps:
        checkpoints.load(chosen)
        if chosen <= start:  # measured by an earlier run, perhaps with other validation code
            history.set_validation(chosen, _validate(validate, run, chosen))
    return history


def _validate(validate: Figures, run: TrainingRun, step: int) -> Row:
    torch.manual_seed(derive_seed(run.seed, "validation", run.world.rank))
    with torch.no_grad():
        figures = run.world.broadcast(finite(validate(step)))
    run.tracker.log_metrics(figures, step)
    return figures
