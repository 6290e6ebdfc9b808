"""Muon, an aid for short runs: momentum whose singular values are all brought near 1.

Gradients are far larger in a few directions than in the rest, and AdamW learns the rest slowly.
torch.optim.Muon takes no convolutions and always works in bfloat16, which many processors lack.
"""

from collections import defaultdict
from collections.abc import Iterable
from typing import NamedTuple

import torch

NEWTON_SCHULZ = (3.4445, -4.775, 2.0315)
NEWTON_SCHULZ_STEPS = 5


class MuonStep(NamedTuple):
    weight: torch.Tensor  # a matrix, or a convolution's weight
    gradient: torch.Tensor
    mean: torch.Tensor
    rate: float
    decay: float


def orthogonalised(matrices: torch.Tensor, dtype: torch.dtype) -> torch.Tensor:
    """A stack of matrices that are no taller than they are wide."""
    a, b, c = NEWTON_SCHULZ
    x = (matrices / (torch.linalg.matrix_norm(matrices, keepdim=True) + 1e-12)).to(dtype)
    for _ in range(NEWTON_SCHULZ_STEPS):
        gram = x @ x.mT
        x = torch.baddbmm(x, torch.baddbmm(gram, gram, gram, beta=b, alpha=c), x, beta=a)
    return x


def muon_update(steps: Iterable[MuonStep], dtype: torch.dtype, momentum: float) -> None:
    """Update weights and running mean gradients in place. Those of a shape share their matmuls.

    Of a matrix that is sharded over ranks, each rank orthogonalises its own rows.
    """
    by_shape = defaultdict(list)
    for step in steps:
        direction = step.gradient.lerp(step.mean.lerp_(step.gradient, 1 - momentum), momentum)
        rows, columns = direction.flatten(1).shape
        wide = direction.flatten(1).T if rows > columns else direction.flatten(1)
        by_shape[wide.shape].append((step, wide, rows / columns))
    for group in by_shape.values():
        moves = orthogonalised(torch.stack([wide for _, wide, _ in group]), dtype)
        for ((weight, _, _, rate, decay), _, tallness), move in zip(group, moves, strict=True):
            upright = (move.T if tallness > 1 else move).reshape(weight.shape)
            weight.mul_(1 - rate * decay).sub_(upright, alpha=rate * max(1, tallness) ** 0.5)
