"""Sums of gradients between machines, written as generators that yield while data is in flight."""

from abc import ABC, abstractmethod
from collections.abc import Generator, Iterator, Sequence
from typing import Any

import torch
import torch.distributed as dist
import torch.nn.functional as F

from pipeline.numerics.formats import SIGNED
from pipeline.numerics.optimizer import squared_norm


def all_reduce_169(values: torch.Tensor, group: Any) -> Generator[None, None, torch.Tensor]:
    """The 1-6-9 codes of a sum over the group, clamped to the format's range (steps 4 and 7).

    Neither NCCL nor gloo can add in this format. So each rank is sent its slice of every rank's
    codes, adds them in float32, and sends the result to all: the traffic of a ring all-reduce.
    """
    shape, count = values.shape, values.numel()
    codes = SIGNED.encode(values, saturate=True)
    del values
    if group is None:
        return codes
    ranks = group.size()
    sent = F.pad(codes.flatten(), (0, -count % ranks))
    received = torch.empty_like(sent)
    work: Any = dist.all_to_all_single(_bytes(received), _bytes(sent), group=group, async_op=True)
    yield
    work.wait()
    own = SIGNED.encode(SIGNED.decode(received.view(ranks, -1)).sum(0), saturate=True)
    work = dist.all_gather_single(_bytes(sent), _bytes(own), group=group, async_op=True)
    yield
    work.wait()
    return sent[:count].view(shape)


def _bytes(codes: torch.Tensor) -> torch.Tensor:
    return codes.view(torch.uint8)


def all_reduce_together(tensors: Sequence[torch.Tensor], group: Any) -> Iterator[None]:
    """Sum tensors of one type in place, in a single message."""
    if group is None:
        return
    flat = torch.cat([tensor.flatten() for tensor in tensors])
    work = dist.all_reduce(flat, group=group, async_op=True)
    yield
    work.wait()
    for tensor, part in zip(tensors, flat.split([t.numel() for t in tensors]), strict=True):
        tensor.copy_(part.view(tensor.shape))


class Reducer(ABC):
    """Takes the gradients of one resblock's matrix shards to their sum over machines."""

    @abstractmethod
    def add(self, slot: int, gradient: torch.Tensor, factor: float) -> None:
        """`gradient * factor` is this machine's part of the true gradient of matrix `slot`."""

    @abstractmethod
    def reduce(self, step: int) -> Iterator[None]:
        """Exchange what was added."""

    @abstractmethod
    def statistics(self) -> torch.Tensor:
        """Whether a gradient overflowed, whether state is nonfinite, and the squared norm."""

    @abstractmethod
    def finish(self, finite: bool) -> Sequence[torch.Tensor]:
        """The float32 gradients, if every rank found this resblock `finite`. Ends the step."""


class PlainReducer(Reducer):
    """Whole gradients. In float16 they travel scaled, and divided by a constant (guideline 3)."""

    def __init__(self, group: Any, dtype: torch.dtype, divisor: float) -> None:
        self._group, self._dtype, self._divisor = group, dtype, divisor
        self._sums: dict[int, torch.Tensor] = {}
        self._factor = 1.0

    def add(self, slot: int, gradient: torch.Tensor, factor: float) -> None:
        self._factor = factor * self._divisor
        gradient = gradient.to(self._dtype)
        if self._divisor != 1:
            gradient = gradient / self._divisor
        self._sums[slot] = self._sums[slot].add_(gradient) if slot in self._sums else gradient

    def reduce(self, step: int) -> Iterator[None]:
        return all_reduce_together(self._in_order(), self._group)

    def statistics(self) -> torch.Tensor:
        square = squared_norm(self._in_order()) * self._factor**2
        return torch.stack([~square.isfinite(), torch.zeros_like(square), square])

    def finish(self, finite: bool) -> Sequence[torch.Tensor]:
        gradients = [gradient.float() for gradient in self._in_order()] if finite else []
        self._sums = {}
        return gradients if self._factor == 1 else [g.mul_(self._factor) for g in gradients]

    def _in_order(self) -> list[torch.Tensor]:
        return [self._sums[slot] for slot in sorted(self._sums)]
