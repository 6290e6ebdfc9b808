"""The adversarial loss, an aid: patch discriminators under the hinge loss, as in VQGAN.

One reads the pixels. The others read the perceptual loss's frozen feature maps, as in Projected
GANs (Sauer et al., 2021), and so give a useful signal after a few hundred updates.
"""

from collections.abc import Sequence

import torch
import torch.nn.functional as F
from torch import nn

from pipeline.numerics.precision import mixed_precision

FEATURE_KERNELS = ((2, 2), (4, 2), (3, 1), (3, 1))  # and strides, from the largest map down


class _Head(nn.Module):
    """Scores each patch. A layer is (outputs, kernel, stride)."""

    def __init__(self, inputs: int, layers: Sequence[tuple[int, int, int]]) -> None:
        super().__init__()
        self.convs = nn.ModuleList()
        for outputs, kernel, stride in (*layers, (1, 3, 1)):
            conv = nn.Conv2d(inputs, outputs, kernel, stride, (kernel - stride + 1) // 2)
            self.convs.append(conv)
            inputs = outputs

    def forward(self, x: torch.Tensor) -> torch.Tensor:
        for number, conv in enumerate(self.convs):
            x = F.leaky_relu(x, 0.2) if number else x
            x = mixed_precision(
                F.conv2d, x, conv.weight, conv.bias, stride=conv.stride, padding=conv.padding
            )
        return x.float()


class Discriminator(nn.Module):
    """Takes the feature maps and then the pixels. Real images should score above 0."""

    def __init__(self, channels: Sequence[int], width: int) -> None:
        super().__init__()
        self.heads = nn.ModuleList(
            _Head(inputs, [(width, *kernel)])
            for inputs, kernel in zip(channels, FEATURE_KERNELS, strict=True)
        )
        self.heads.append(_Head(3, [(-(-width // 2), 4, 2), (width, 4, 2), (width, 4, 2)]))

    def forward(self, maps: Sequence[torch.Tensor]) -> list[torch.Tensor]:
        return [head(x) for head, x in zip(self.heads, maps, strict=True)]


def mean_over_heads(values: Sequence[torch.Tensor]) -> torch.Tensor:
    return torch.stack([value.float().mean() for value in values]).mean()


def hinge_loss(real: Sequence[torch.Tensor], fake: Sequence[torch.Tensor]) -> torch.Tensor:
    """2 for a discriminator that cannot tell the two apart, and 0 for one that always can."""
    return mean_over_heads(
        [(1 - a).relu() + (1 + b).relu() for a, b in zip(real, fake, strict=True)]
    )
