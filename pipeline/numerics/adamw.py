"""AdamW's update, with the variance clip of appendix B.2."""

import math
from collections import defaultdict
from collections.abc import Iterable
from typing import NamedTuple

import torch


class AdamWStep(NamedTuple):
    """One weight's float32 tensors, all of one layout."""

    weight: torch.Tensor
    gradient: torch.Tensor
    mean: torch.Tensor
    variance: torch.Tensor
    number: int  # of this weight's update, counted from 1
    decay: float
    variance_clip: float | None  # None where the gradient cannot reach it


def adamw_update(
    steps: Iterable[AdamWStep], rate: float, betas: tuple[float, float], epsilon: float
) -> None:
    """In place. The clip is all that PyTorch's fused kernel lacks."""
    fused = defaultdict(list)
    for step in steps:
        if step.variance_clip is None:
            fused[step.number, step.decay].append(step)
        else:
            _clipped_update(step, rate, betas, epsilon)
    for (number, decay), group in fused.items():
        count = torch.full((), number, dtype=torch.float32, device=group[0].weight.device)
        torch._fused_adamw_(
            [step.weight for step in group],
            [step.gradient for step in group],
            [step.mean for step in group],
            [step.variance for step in group],
            [],
            [count] * len(group),
            lr=rate,
            beta1=betas[0],
            beta2=betas[1],
            weight_decay=decay,
            eps=epsilon,
            amsgrad=False,
            maximize=False,
        )


def _clipped_update(
    step: AdamWStep, rate: float, betas: tuple[float, float], epsilon: float
) -> None:
    (weight, gradient, mean, variance, number, decay, clip), (beta1, beta2) = step, betas
    mean.lerp_(gradient, 1 - beta1)
    variance.mul_(beta2).addcmul_(gradient, gradient, value=1 - beta2).clamp_(max=clip)
    correction = math.sqrt(1 - beta2**number)
    deviation = variance.sqrt().add_(epsilon * correction)
    weight.mul_(1 - rate * decay)
    weight.addcdiv_(mean, deviation, value=-rate * correction / (1 - beta1**number))
