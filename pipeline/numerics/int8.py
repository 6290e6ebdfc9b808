"""Weights in 8 bits, for sampling. Activations and sums keep their type."""

import torch
import torch.nn.functional as F
from torch import nn

from pipeline.numerics.precision import mixed_precision

LARGEST = 127


class Int8Linear(nn.Module):
    """Each output's weights are whole multiples of a scale of its own."""

    def __init__(self, weight: torch.Tensor, bias: torch.Tensor) -> None:
        super().__init__()
        weight = weight.detach().float()
        scales = weight.abs().amax(1).clamp(min=torch.finfo(weight.dtype).tiny) / LARGEST
        integers = (weight / scales[:, None]).round().to(torch.int8).contiguous()
        self.integers = nn.Parameter(integers, requires_grad=False)
        self.scales = nn.Parameter(scales, requires_grad=False)
        self.bias = nn.Parameter(bias.detach(), requires_grad=False)

    def forward(self, x: torch.Tensor) -> torch.Tensor:
        # Scaled first, since a sum over the integers themselves could overflow float16.
        weight = self.integers.to(x.dtype) * self.scales[:, None].to(x.dtype)
        return (mixed_precision(F.linear, x, weight) + self.bias).to(x.dtype)
