"""Exponentially weighted iterate averaging (appendices A.2 and B.2)."""

from collections.abc import Iterator, Mapping
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import contextmanager

import torch

from pipeline.core.devices import is_cuda


class IterateAverage:
    """The weights of the iterates sum to one, so the random start leaves no trace in a short run.

    With `on_host` the average lives in CPU memory. An update then only queues a copy, and a
    thread folds it in while training goes on.
    """

    def __init__(
        self, weights: Mapping[str, torch.Tensor], decay: float, on_host: bool = False
    ) -> None:
        self.weights = {name: weight.detach() for name, weight in weights.items()}
        self.decay = decay
        self.count = 0
        self._averages = {
            name: weight.to("cpu" if on_host else weight.device, torch.float32, copy=True)
            for name, weight in self.weights.items()
        }
        self._thread = ThreadPoolExecutor(1) if on_host else None
        self._staged: list[torch.Tensor] = []
        self._folding: Future[None] | None = None

    def tensors(self) -> dict[str, torch.Tensor]:
        if self._folding is not None:
            self._folding.result()
        return self._averages

    def update(self) -> None:
        averages, weights = list(self.tensors().values()), list(self.weights.values())
        self.count += 1
        share = (1 - self.decay) / (1 - self.decay**self.count)
        if self._thread is None:
            torch._foreach_lerp_(averages, weights, share)
            return
        cuda = is_cuda(weights[0].device)
        self._staged = self._staged or [
            torch.empty(weight.shape, dtype=weight.dtype, pin_memory=cuda) for weight in weights
        ]
        for staged, weight in zip(self._staged, weights, strict=True):
            staged.copy_(weight, non_blocking=cuda)
        copied = torch.cuda.current_stream().record_event() if cuda else None

        def fold() -> None:
            if copied is not None:
                copied.synchronize()
            # In NumPy. PyTorch would start a second team of OpenMP threads here, and with more
            # threads than cores the first team sleeps between operations for the rest of the run.
            for tensor, staged in zip(averages, self._staged, strict=True):
                average = tensor.numpy()
                average += share * (staged.numpy() - average)

        self._folding = self._thread.submit(fold)

    def overwrite_weights(self) -> None:
        """Before the first update there is no average, and the weights stay."""
        if self.count:
            for name, average in self.tensors().items():
                self.weights[name].copy_(average)

    @contextmanager
    def applied(self) -> Iterator[None]:
        live = {name: weight.to("cpu", copy=True) for name, weight in self.weights.items()}
        self.overwrite_weights()
        try:
            yield
        finally:
            for name, weight in live.items():
                self.weights[name].copy_(weight)
