"""The adversarial loss, an aid: patch discriminators under the hinge loss, as in VQGAN.

They read the perceptual loss's frozen feature maps and not the pixels, as in Projected GANs (Sauer
et al., 2021), and so give a useful signal after a few hundred updates.
"""

from collections.abc import Sequence

import torch
from torch import nn

from pipeline.numerics.precision import autocast

FEATURE_KERNELS = ((2, 2), (4, 2), (3, 1), (3, 1))  # and strides, from the largest map down


def _head(inputs: int, width: int, kernel: int, stride: int) -> nn.Module:
    padding = (kernel - stride + 1) // 2
    return nn.Sequential(
        nn.Conv2d(inputs, width, kernel, stride, padding),
        nn.LeakyReLU(0.2),
        nn.Conv2d(width, 1, 3, padding=1),
    )


class Discriminator(nn.Module):
    """Scores the patches of each feature map. Those of real images should score above 0."""

    def __init__(self, channels: Sequence[int], width: int) -> None:
        super().__init__()
        self.heads = nn.ModuleList(
            _head(inputs, width, *kernel)
            for inputs, kernel in zip(channels, FEATURE_KERNELS, strict=True)
        )
        self.to(memory_format=torch.channels_last)  # type: ignore[call-overload]

    def forward(self, maps: Sequence[torch.Tensor]) -> list[torch.Tensor]:
        with autocast(maps[0].device, maps[0].dtype):
            return [head(x).float() for head, x in zip(self.heads, maps, strict=True)]


def mean_over_heads(values: Sequence[torch.Tensor]) -> torch.Tensor:
    return torch.stack([value.float().mean() for value in values]).mean()


def hinge_loss(real: Sequence[torch.Tensor], fake: Sequence[torch.Tensor]) -> torch.Tensor:
    """2 for a discriminator that cannot tell the two apart, and 0 for one that always can."""
    pairs = zip(real, fake, strict=True)
    return mean_over_heads([(1 - a).relu() + (1 + b).relu() for a, b in pairs])
