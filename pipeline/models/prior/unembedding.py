"""Logits and their cross-entropy, a chunk at a time: no tokens x vocabulary tensor ever exists."""

from typing import Any

import torch
import torch.nn.functional as F
from torch import nn

from pipeline.numerics.matmul import onednn_linear, onednn_pays

CHUNK_LOGITS = {"cpu": 1 << 21, "cuda": 1 << 23}


def _softmax_(logits: torch.Tensor, targets: torch.Tensor) -> tuple[torch.Tensor, torch.Tensor]:
    """In place. The targets' logarithms come from the likeliest entry, which cannot underflow."""
    below_likeliest = logits.gather(1, targets) - logits.amax(1, True)
    probabilities = torch.softmax(logits, 1, out=logits)
    return probabilities, below_likeliest + probabilities.amax(1, True).log()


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
        size = max(1, CHUNK_LOGITS.get(states.device.type, 1 << 21) // len(weight))
        onednn = onednn_pays(states[:size], matrix)
        multiply = onednn_linear if onednn else F.linear
        if differentiate:
            of_states = torch.empty_like(states)
            of_weight = weight.new_zeros(weight.T.shape).T if onednn else torch.zeros_like(weight)
        for start in range(0, len(states), size):
            rows = slice(start, start + size)
            chunk = states[rows].to(dtype)
            probabilities, logs = _softmax_(multiply(chunk, matrix).float(), targets[rows])
            total -= (logs * shares[rows]).sum()
            if not differentiate:
                continue
            slopes = probabilities.scatter_add_(1, targets[rows], -shares[rows]).to(dtype)
            of_states[rows] = multiply(slopes, matrix.T)
            if onednn:  # transposed, so that the operand it copies is the small one
                of_weight.T.add_(onednn_linear(chunk.T, slopes.T))
            elif dtype == weight.dtype:
                of_weight.addmm_(slopes.T, chunk)
            else:
                of_weight.add_(slopes.T @ chunk)
        if differentiate:
            ctx.gradients = (of_states, of_weight.contiguous())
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
