"""The one training loop: batches, logging, validation, checkpoints and exact resume."""

import math
import signal
import threading
import time
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import asdict, dataclass, field
from typing import Any

import torch

from pipeline.config.base import Training
from pipeline.core import checkpoint
from pipeline.core.errors import TesseraError
from pipeline.core.prefetch import prefetched
from pipeline.core.progress import progress
from pipeline.core.seeds import derive_seed
from pipeline.training.run import TrainingRun

MAX_NONFINITE_STEPS = 2000


class Trainer(ABC):
    """What differs between trainers. The loop seeds torch before every update."""

    batches: Callable[[int], Any]
    """This rank's batch for a step. Picklable, and a function of the step alone."""

    @abstractmethod
    def update(self, batch: Any, step: int) -> dict[str, float]:
        """Take update number `step`, counted from 0. Returns `loss` and other figures to log."""

    @abstractmethod
    def state(self) -> tuple[dict[str, torch.Tensor], dict[str, Any]]:
        """Everything needed to resume: tensors, which a load fills in place, and JSON values."""

    @abstractmethod
    def restore(self, tensors: dict[str, torch.Tensor], scalars: dict[str, Any]) -> None:
        """Take over what was loaded into the result of `state`."""


@dataclass
class History:
    curve: list[dict[str, float]] = field(default_factory=list)
    validation: list[dict[str, float]] = field(default_factory=list)
    window: dict[str, list[float]] = field(default_factory=dict)  # name: [sum, count]
    nonfinite_steps: int = 0

    def add(self, metrics: Mapping[str, float]) -> None:
        self.nonfinite_steps = 0 if math.isfinite(metrics["loss"]) else self.nonfinite_steps + 1
        for name, value in _finite(metrics).items():
            total, count = self.window.get(name, (0.0, 0))
            self.window[name] = [total + value, count + 1]

    def close_window(self, step: int) -> dict[str, float]:
        means = {name: total / count for name, (total, count) in self.window.items()}
        self.curve.append({"step": step, **means})
        self.window = {}
        return means


def train(
    trainer: Trainer,
    params: Training,
    run: TrainingRun,
    validate: Callable[[int], Mapping[str, float]],
    diagnostics: Callable[[int], Mapping[str, float]] | None = None,
) -> History:
    """Train to `params.steps`, from the newest checkpoint in the run's workspace.

    `validate` and `diagnostics` are called with the step on every rank, and must leave the
    training state as it was. The latter gives further figures for the tracker alone.
    """
    start, history = _resume(trainer, params, run)
    steps = range(start, params.steps)
    batches = prefetched(trainer.batches, steps, params.loader_workers)
    timed_from = (time.monotonic(), start)
    with _stop_requests() as stop, progress(None, run.name, params.steps, start) as bar:
        for step, batch in zip(steps, batches, strict=False):
            torch.manual_seed(derive_seed(run.seed, run.name, step, run.world.rank))
            history.add(trainer.update(batch, step))
            done = step + 1
            bar.update()
            if history.nonfinite_steps >= min(MAX_NONFINITE_STEPS, max(20, params.steps // 10)):
                raise TesseraError(
                    f"{run.name} diverged: the loss has not been finite for "
                    f"{history.nonfinite_steps} steps. Lower the learning rate in `{run.name}`."
                )
            if done % params.log_every == 0:
                means = history.close_window(done)
                rate = (done - timed_from[1]) / (time.monotonic() - timed_from[0])
                timed_from = (time.monotonic(), done)
                extra = {**(diagnostics(done) if diagnostics else {}), "steps_per_second": rate}
                run.tracker.log_metrics(means | extra, done)
                bar.set_postfix(loss=means.get("loss"), refresh=False)
            if done % params.validate_every == 0:
                history.validation.append(_validate(validate, run, done))
            stopping = bool(run.world.sum(torch.tensor(int(stop.is_set()))))
            if stopping or done % params.checkpoint_every == 0 or done == params.steps:
                _save(trainer, params, run, history, done)
            if stopping:
                if run.world.is_main:
                    print(f"Stopped with a checkpoint at step {done}. `dvc repro` goes on from it.")
                raise KeyboardInterrupt
    # The last points stay out of the checkpoint, so that an extended run equals a longer one.
    if history.window or not history.curve:
        run.tracker.log_metrics(history.close_window(params.steps), params.steps)
    if start == params.steps:  # the validation's code may have changed since
        history.validation = [row for row in history.validation if row["step"] != start]
    if not history.validation or history.validation[-1]["step"] != params.steps:
        history.validation.append(_validate(validate, run, params.steps))
    return history


def _finite(metrics: Mapping[str, float]) -> dict[str, float]:
    return {name: float(value) for name, value in metrics.items() if math.isfinite(value)}


def _validate(
    validate: Callable[[int], Mapping[str, float]], run: TrainingRun, step: int
) -> dict[str, float]:
    torch.manual_seed(derive_seed(run.seed, "validation", run.world.rank))
    with torch.no_grad():
        metrics = _finite(validate(step))
    run.tracker.log_metrics(metrics, step)
    return {"step": step, **metrics}


def _save(
    trainer: Trainer, params: Training, run: TrainingRun, history: History, step: int
) -> None:
    tensors, own = trainer.state()
    scalars = {"final": step == params.steps, "task": own, "history": asdict(history)}
    folder = checkpoint.checkpoint_path(run.workspace, step)
    checkpoint.save_checkpoint(folder, tensors, scalars, run.world)
    if run.world.is_main:
        checkpoint.prune(run.workspace, step, params.keep_checkpoints)


def _resume(trainer: Trainer, params: Training, run: TrainingRun) -> tuple[int, History]:
    step = checkpoint.newest_sound_step(run.workspace, params.steps, run.world)
    if step is None:
        return 0, History()
    folder = checkpoint.checkpoint_path(run.workspace, step)
    scalars = checkpoint.read_scalars(folder)
    tensors, _ = trainer.state()
    checkpoint.load_checkpoint(folder, tensors, run.world)
    with torch.no_grad():
        trainer.restore(tensors, scalars["task"])
    if run.world.is_main:
        print(f"Resuming from step {step} ({folder}).", flush=True)
    return step, History(**scalars["history"])


@contextmanager
def _stop_requests() -> Iterator[threading.Event]:
    """SIGTERM and Ctrl-C ask for a checkpoint after the current step."""
    requested = threading.Event()
    if threading.current_thread() is not threading.main_thread():
        yield requested
        return
    previous = {
        number: signal.signal(number, lambda *_: requested.set())
        for number in (signal.SIGINT, signal.SIGTERM)
    }
    try:
        yield requested
    finally:
        for number, handler in previous.items():
            signal.signal(number, handler)
