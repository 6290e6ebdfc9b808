"""The transformer's resblocks, with the float32 identity path and gradient gates of figure 4."""

from collections.abc import Callable
from typing import Any

import torch
import torch.nn.functional as F
from torch import nn
from torch.utils.checkpoint import checkpoint

from pipeline.models.prior.attention import attend
from pipeline.models.prior.masks import Mask
from pipeline.numerics.matmul import linear
from pipeline.numerics.precision import product

Attend = Callable[[torch.Tensor, torch.Tensor, torch.Tensor], torch.Tensor]


class _ScaleGradient(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, x: torch.Tensor, factor: float, filtered: bool) -> torch.Tensor:
        ctx.factor, ctx.filtered = factor, filtered
        return x.view_as(x)

    @staticmethod
    def backward(ctx: Any, gradient: torch.Tensor) -> tuple[torch.Tensor, None, None]:
        if ctx.filtered:  # an overflow here must not lower the scales of the resblocks before
            gradient = gradient.nan_to_num(0.0, 0.0, 0.0)
        return gradient * ctx.factor, None, None


class Linear(nn.Module):
    """Computes in its input's type. The bias and its gradient are float32 (guideline 2).

    Weights are sharded along their first axis. Storing the second MLP matrix `transposed` puts
    that on its input, as appendix E.1 has it, and no matrix is transposed in memory.
    """

    def __init__(self, inputs: int, outputs: int, transposed: bool = False) -> None:
        super().__init__()
        self.inputs, self.transposed = inputs, transposed
        shape = (inputs, outputs) if transposed else (outputs, inputs)
        self.weight = nn.Parameter(torch.empty(shape))
        self.bias = nn.Parameter(torch.empty(outputs))

    def forward(self, x: torch.Tensor) -> torch.Tensor:
        weight = self.weight.T if self.transposed else self.weight
        if x.dtype == torch.float16:
            return (product(linear, x, weight) + self.bias).half()
        return product(linear, x, weight, self.bias)


class Resblock(nn.Module):
    """Adds `branch(norm(x))` to x. Only the branch runs in `dtype`."""

    def __init__(self, width: int) -> None:
        super().__init__()
        self.norm = nn.LayerNorm(width)
        self.dtype = torch.float32
        self.gradient_scale: float | None = None
        self.recompute = False
        self.dropout = 0.0

    def branch(self, x: torch.Tensor, context: Any) -> torch.Tensor:
        raise NotImplementedError

    def forward(self, x: torch.Tensor, context: Any = None) -> torch.Tensor:
        if self.recompute and torch.is_grad_enabled():
            random = self.dropout > 0
            return x + checkpoint(
                self._gated_branch, x, context, use_reentrant=False, preserve_rng_state=random
            )
        return x + self._gated_branch(x, context)

    def _gated_branch(self, x: torch.Tensor, context: Any) -> torch.Tensor:
        scale = self.gradient_scale
        if scale is not None:
            x = _ScaleGradient.apply(x, 1 / scale, True)
        output = self.branch(self.norm(x).to(self.dtype), context)
        if self.dropout and self.training:
            output = F.dropout(output, self.dropout)
        return output if scale is None else _ScaleGradient.apply(output.float(), scale, False)


class AttentionBlock(Resblock):
    def __init__(self, width: int, heads: int, mask: Mask) -> None:
        super().__init__(width)
        self.heads, self.mask = heads, mask
        # Separate matrices, since each is compressed on its own (table 2).
        self.query, self.key, self.value, self.output = (Linear(width, width) for _ in range(4))

    def branch(self, x: torch.Tensor, context: torch.Tensor | Attend | None) -> torch.Tensor:
        """`context` marks the pads to hide, or is a sampler's cache that attends in our place."""
        q, k, v = (
            project(x).unflatten(-1, (self.heads, -1)).transpose(1, 2)
            for project in (self.query, self.key, self.value)
        )
        mixed = context(q, k, v) if callable(context) else attend(q, k, v, self.mask, context)
        return self.output(mixed.transpose(1, 2).flatten(2))


class MlpBlock(Resblock):
    def __init__(self, width: int) -> None:
        super().__init__(width)
        self.expand = Linear(width, 4 * width)
        self.output = Linear(4 * width, width, transposed=True)

    def branch(self, x: torch.Tensor, context: Any) -> torch.Tensor:
        return self.output(F.gelu(self.expand(x)))
