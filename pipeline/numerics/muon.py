"""Muon, an aid for short runs: momentum whose singular values are all brought near 1.

Gradients are far larger in a few directions than in the rest, and AdamW learns the rest slowly.
torch.optim.Muon takes no convolutions and works in bfloat16, which many processors lack.
"""

import math
from collections import defaultdict
from collections.abc import Collection, Iterable
from typing import Any, NamedTuple

import torch

from pipeline.numerics.adamw import AdamW
from pipeline.numerics.formats import SIGNED

MOMENTUM = 0.9
NEWTON_SCHULZ = (3.4445, -4.775, 2.0315)
NEWTON_SCHULZ_STEPS = 5
VALUES_AT_ONCE = 1 << 22  # bounds the gradients that wait for others of their shape


class MuonStep(NamedTuple):
    weight: torch.Tensor  # a matrix, or a convolution's weight
    gradient: torch.Tensor
    mean: torch.Tensor
    rate: float
    decay: float


def orthogonalised(matrices: torch.Tensor) -> torch.Tensor:
    """A stack of matrices that are no taller than they are wide."""
    a, b, c = NEWTON_SCHULZ
    x = matrices / (torch.linalg.matrix_norm(matrices, keepdim=True) + 1e-12)
    for _ in range(NEWTON_SCHULZ_STEPS):
        gram = x @ x.mT
        x = torch.baddbmm(x, torch.baddbmm(gram, gram, gram, beta=b, alpha=c), x, beta=a)
    return x


def muon_update(steps: Iterable[MuonStep]) -> None:
    """Update weights and running mean gradients in place. Those of a shape share their products."""
    by_shape = defaultdict(list)
    for step in steps:
        direction = step.gradient.lerp(step.mean.lerp_(step.gradient, 1 - MOMENTUM), MOMENTUM)
        rows, columns = direction.flatten(1).shape
        wide = direction.flatten(1).T if rows > columns else direction.flatten(1)
        by_shape[wide.shape].append((step, wide, rows / columns))
    for group in by_shape.values():
        moves = orthogonalised(torch.stack([wide for _, wide, _ in group]))
        for ((weight, _, _, rate, decay), _, tallness), move in zip(group, moves, strict=True):
            upright = (move.T if tallness > 1 else move).reshape(weight.shape)
            weight.mul_(1 - rate * decay).sub_(upright, alpha=rate * max(1, tallness) ** 0.5)


class MuonOnMatrices(AdamW):
    """The named matrices take Muon's update at `factor` times the rate, and the rest AdamW's.

    Of a sharded matrix, each rank orthogonalises its own rows.
    """

    def __init__(self, matrices: Collection[str], factor: float, *adamw: Any) -> None:
        super().__init__(*adamw)
        self._matrices, self._factor = matrices, factor
        self._waiting: dict[str, MuonStep] = {}

    @torch.no_grad()
    def step(
        self, gradients: Iterable[tuple[str, torch.Tensor]], rate: float, norm: float = math.inf
    ) -> None:
        super().step(gradients, rate, norm)
        self._update_waiting()

    def _update(self, name: str, gradient: torch.Tensor, rate: float) -> None:
        if name not in self._matrices:
            super()._update(name, gradient, rate)
            return
        weight, mean = self._weights[name].float(), self.means[name]
        if mean.dtype == torch.int16:
            mean = SIGNED.decode(mean)
        rate *= self._factor
        self._waiting[name] = MuonStep(weight, gradient, mean, rate, self._weight_decay)
        if sum(step.weight.numel() for step in self._waiting.values()) >= VALUES_AT_ONCE:
            self._update_waiting()

    def _update_waiting(self) -> None:
        muon_update(self._waiting.values())
        for name, step in self._waiting.items():
            if step.weight is not self._weights[name]:
                self._weights[name].copy_(step.weight)
            if step.mean is not self.means[name]:
                self.means[name].copy_(SIGNED.encode(step.mean, saturate=True))
        self._waiting.clear()
