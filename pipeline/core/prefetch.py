"""Prepare batches in worker processes, ahead of the model that waits for them."""

import atexit
import multiprocessing
import signal
from collections.abc import Callable, Generator
from typing import Any

import torch
from torch.utils.data import DataLoader, Dataset

from pipeline.core.devices import is_cuda
from pipeline.core.signals import STOP_SIGNALS


class _Calls(Dataset[Any]):
    def __init__(self, make: Callable[[int], Any]) -> None:
        self.make = make

    def __getitem__(self, index: int) -> Any:
        return self.make(index)


def prefetched(
    make: Callable[[int], Any], indices: range, workers: int, device: torch.device | None = None
) -> Generator[Any, None, None]:
    """`make(index)` in order, computed ahead by worker processes. `make` must be picklable.

    Batches on their way to a CUDA `device` are pinned.
    """
    if workers == 0:
        yield from map(make, indices)
        return
    loader = DataLoader(
        _Calls(make),
        batch_size=None,
        sampler=indices,
        num_workers=workers,
        collate_fn=_unchanged,
        worker_init_fn=_ignore_stop_signals,
        pin_memory=device is not None and is_cuda(device),
        generator=torch.Generator(),  # else starting the workers draws from the step's seed
    )
    others = set(multiprocessing.active_children())
    batches = iter(loader)
    started = set(multiprocessing.active_children()) - others

    def kill_workers() -> None:
        """At exit Python sends its children SIGTERM, and would wait for these for ever."""
        signal.signal(signal.SIGCHLD, signal.SIG_DFL)  # PyTorch reports a killed worker
        for worker in started:
            worker.kill()

    atexit.register(kill_workers)
    try:
        yield from batches
    finally:
        del batches  # asks the workers to leave, and waits a few seconds for each
        if not any(worker.is_alive() for worker in started):
            atexit.unregister(kill_workers)


def _unchanged(batch: Any) -> Any:
    return batch


def _ignore_stop_signals(worker: int) -> None:
    """Slurm signals every process of a job, and the trainer needs these to finish its step."""
    for number in STOP_SIGNALS:
        signal.signal(number, signal.SIG_IGN)
