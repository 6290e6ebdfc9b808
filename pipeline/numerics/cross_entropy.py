"""Logits and their cross-entropy, a chunk at a time: no tokens x vocabulary tensor ever exists."""

from typing import Any

import torch

from pipeline.core.devices import is_cpu

CHUNK_LOGITS = {"cpu": 3 << 21, "gpu": 1 << 23}
ROW_PADDING = 16  # rows that lie a power of two apart evict one another from the cache


def linear_cross_entropy(
    states: torch.Tensor,
    weight: torch.Tensor,
    targets: torch.Tensor,
    shares: torch.Tensor | None,
    dtype: torch.dtype,
) -> torch.Tensor:
    """The summed loss of the logits `states @ weight.T`, which are computed in `dtype`.

    `targets` is (tokens, k). Soft ones have `shares` that sum to one.
    """
    if shares is None:
        shares = torch.ones_like(targets, dtype=states.dtype)
    differentiate = torch.is_grad_enabled()
    return _ChunkedCrossEntropy.apply(states, weight, targets, shares, dtype, differentiate)


def _exponentiate_(logits: torch.Tensor, targets: torch.Tensor) -> tuple[torch.Tensor, ...]:
    """In place. Also returns each row's sum, and its targets' log-probabilities."""
    below_likeliest = logits.sub_(logits.amax(1, True)).gather(1, targets)
    sums = logits.exp_().sum(1, True)
    return logits, sums, below_likeliest - sums.log()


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
        chunk_logits = CHUNK_LOGITS["cpu" if is_cpu(states.device) else "gpu"]
        size = max(1, chunk_logits // len(weight))
        if differentiate:
            grad_states, grad_weight = torch.empty_like(states), torch.zeros_like(weight)
        buffer = matrix.new_empty(min(size, len(states)), len(matrix) + ROW_PADDING)
        for start in range(0, len(states), size):
            rows = slice(start, start + size)
            chunk = states[rows].to(dtype)
            logits = torch.mm(chunk, matrix.T, out=buffer[: len(chunk), : len(matrix)])
            odds, sums, logs = _exponentiate_(logits.float(), targets[rows])
            total -= (logs * shares[rows]).sum()
            if not differentiate:
                continue
            # The gradient times `sums`, by which the smaller operands are divided instead.
            grad_logits = odds.scatter_add_(1, targets[rows], -shares[rows] * sums).to(dtype)
            grad_states[rows] = grad_logits @ matrix / sums
            chunk = (states[rows] / sums).to(dtype)
            if dtype == weight.dtype:
                grad_weight.addmm_(grad_logits.T, chunk)
            else:
                grad_weight.add_(grad_logits.T @ chunk)
        if differentiate:
            ctx.gradients = (grad_states, grad_weight)
        return total

    @staticmethod
    def backward(ctx: Any, grad_output: torch.Tensor) -> tuple[torch.Tensor | None, ...]:
        grad_states, grad_weight = ctx.gradients
        del ctx.gradients
        return grad_states.mul_(grad_output), grad_weight.mul_(grad_output), None, None, None, None
