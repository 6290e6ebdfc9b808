"""Prepare batches in worker processes, ahead of the model that waits for them."""

import os
from collections.abc import Callable, Iterator
from typing import Any

import torch
from torch.utils.data import DataLoader, Dataset


class _Calls(Dataset[Any]):
    def __init__(self, make: Callable[[int], Any]) -> None:
        self.make = make

    def __getitem__(self, index: int) -> Any:
        return self.make(index)


def prefetched(make: Callable[[int], Any], indices: range, workers: int) -> Iterator[Any]:
    """`make(index)` in order, computed ahead by worker processes. `make` must be picklable."""
    if workers == 0:
        return map(make, indices)
    loader = DataLoader(
        _Calls(make),
        batch_size=None,
        sampler=indices,
        num_workers=workers,
        collate_fn=_unchanged,
        worker_init_fn=_leave_process_group,
        pin_memory=torch.cuda.is_available(),
    )
    return iter(loader)


def _unchanged(batch: Any) -> Any:
    return batch


def _leave_process_group(worker: int) -> None:
    """A signal to the job must not kill the loaders while the trainer finishes its step."""
    if hasattr(os, "setpgrp"):
        os.setpgrp()
