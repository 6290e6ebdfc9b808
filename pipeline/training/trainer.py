"""What the training loop asks of each model's trainer."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import Any

import torch


class Trainer(ABC):
    """What differs between trainers. The loop seeds torch before every update."""

    batches: Callable[[int], Any]
    """This rank's batch for a step. Picklable, and a function of the step alone."""

    @abstractmethod
    def update(self, batch: Any, step: int) -> dict[str, float]:
        """Take update number `step`, counted from 0, and return figures to log.

        `loss` is required, and `skipped` is 1 if the weights were left as they were. Both must be
        the same on every rank.
        """

    @abstractmethod
    def state(self) -> tuple[dict[str, torch.Tensor], dict[str, Any]]:
        """Everything needed to resume: tensors, which a load fills in place, and JSON values."""

    @abstractmethod
    def restore(self, tensors: dict[str, torch.Tensor], scalars: dict[str, Any]) -> None:
        """Take over what was loaded into the result of `state`."""
