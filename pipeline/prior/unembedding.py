"""Logits and their cross-entropy, a chunk at a time: no tokens x vocabulary tensor ever exists."""

from typing import Any

import torch
import torch.nn.functional as F
from torch import nn

CHUNK_LOGITS = {"cpu": 1 << 21, "cuda": 1 << 23}


class _ChunkedCrossEntropy(torch.autograd.Function):
    """Takes the gradients while each chunk's logits are at hand, and only scales them later."""

    @staticmethod
    def forward(
        ctx: Any,
        states: torch.Tensor,
        weight: torch.Tensor,
        targets: torch.Tensor,
        shares: torch.Tensor,
        dtype: torch.dtype,
        differentiate: bool,
    ) -> torch.Tensor:
        matrix, total = weight.to(dtype), states.new_zeros(())
        if differentiate:
            ctx.gradients = (torch.empty_like(states), torch.zeros_like(weight))
        size = max(1, CHUNK_LOGITS.get(states.device.type, 1 << 21) // len(weight))
        for start in range(0, len(states), size):
            rows = slice(start, start + size)
            chunk = states[rows].to(dtype)
            log_probabilities = (chunk @ matrix.T).float().log_softmax(-1)
            total -= (log_probabilities.gather(1, targets[rows]) * shares[rows]).sum()
            if differentiate:
                slopes = log_probabilities.exp_().scatter_add_(1, targets[rows], -shares[rows])
                slopes = slopes.to(dtype)
                ctx.gradients[0][rows] = slopes @ matrix
                if dtype == weight.dtype:
                    ctx.gradients[1].addmm_(slopes.T, chunk)
                else:
                    ctx.gradients[1].add_(slopes.T @ chunk)
        return total

    @staticmethod
    def backward(ctx: Any, upstream: torch.Tensor) -> tuple[torch.Tensor | None, ...]:
        of_states, of_weight = ctx.gradients
        del ctx.gradients
        return of_states.mul_(upstream), of_weight.mul_(upstream), None, None, None, None


class Unembedding(nn.Module):
    def __init__(self, width: int, vocabulary: int) -> None:
        super().__init__()
        self.weight = nn.Parameter(torch.empty(vocabulary, width))
        self.dtype = torch.float32

    def logits(self, states: torch.Tensor) -> torch.Tensor:
        return F.linear(states.to(self.dtype), self.weight.to(self.dtype)).float()

    def forward(
        self, states: torch.Tensor, targets: torch.Tensor, shares: torch.Tensor | None = None
    ) -> torch.Tensor:
        """The summed loss. `targets` is (tokens, k); soft ones have `shares` that sum to one."""
        if shares is None:
            shares = torch.ones_like(targets, dtype=states.dtype)
        return _ChunkedCrossEntropy.apply(
            states, self.weight, targets, shares, self.dtype, torch.is_grad_enabled()
        )
