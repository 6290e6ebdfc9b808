"""Muon, an aid for short runs: momentum whose singular values are all brought near 1.

Gradients are far larger in a few directions than in the rest, and AdamW learns the rest slowly.
torch.optim.Muon takes no convolutions and works in bfloat16, which many processors lack.
"""

from collections.abc import Collection
from typing import Any

import torch

from pipeline.numerics.adamw import AdamW
from pipeline.numerics.formats import SIGNED

MOMENTUM = 0.9
NEWTON_SCHULZ = (3.4445, -4.775, 2.0315)
NEWTON_SCHULZ_STEPS = 5


def orthogonalised(matrix: torch.Tensor) -> torch.Tensor:
    if matrix.shape[0] > matrix.shape[1]:
        return orthogonalised(matrix.T).T
    a, b, c = NEWTON_SCHULZ
    x = matrix / (matrix.norm() + 1e-12)
    for _ in range(NEWTON_SCHULZ_STEPS):
        gram = x @ x.T
        x = torch.addmm(x, torch.addmm(gram, gram, gram, beta=b, alpha=c), x, beta=a)
    return x


def muon_update(
    weight: torch.Tensor, gradient: torch.Tensor, mean: torch.Tensor, rate: float, decay: float
) -> None:
    """Update a matrix or a convolution's weight, and its running mean gradient, in place."""
    direction = gradient.lerp(mean.lerp_(gradient, 1 - MOMENTUM), MOMENTUM).flatten(1)
    scale = max(1, direction.shape[0] / direction.shape[1]) ** 0.5
    weight.mul_(1 - rate * decay)
    weight.sub_(orthogonalised(direction).reshape(weight.shape), alpha=rate * scale)


class MuonOnMatrices(AdamW):
    """The named matrices take Muon's update at `factor` times the rate, and the rest AdamW's.

    Of a sharded matrix, each rank orthogonalises its own rows.
    """

    def __init__(self, matrices: Collection[str], factor: float, *adamw: Any) -> None:
        super().__init__(*adamw)
        self._matrices, self._factor = matrices, factor

    def _update(self, name: str, gradient: torch.Tensor, rate: float) -> None:
        if name not in self._matrices:
            super()._update(name, gradient, rate)
            return
        stored, stored_mean = self._weights[name], self.means[name]
        compact = stored_mean.dtype == torch.int16
        weight, mean = stored.float(), SIGNED.decode(stored_mean) if compact else stored_mean
        muon_update(weight, gradient, mean, self._factor * rate, self._weight_decay)
        if weight is not stored:
            stored.copy_(weight)
        if compact:
            stored_mean.copy_(SIGNED.encode(mean, saturate=True))
