"""The dVAE's encoder and decoder (appendix A.1)."""

from collections.abc import Sequence
from itertools import pairwise

import torch
import torch.nn.functional as F
from torch import nn

from pipeline.models.dvae.shape import DvaeShape
from pipeline.numerics.precision import mixed_precision


class Conv(nn.Module):
    """Computes in its input's type, and shrinks the input by the stride alone."""

    def __init__(self, inputs: int, outputs: int, kernel: int, stride: int = 1) -> None:
        super().__init__()
        self._options = {"stride": stride, "padding": (kernel - stride) // 2}
        deviation = (inputs * kernel**2) ** -0.5
        self.weight = nn.Parameter(torch.randn(outputs, inputs, kernel, kernel) * deviation)
        self.bias = nn.Parameter(torch.zeros(outputs))

    def forward(self, x: torch.Tensor) -> torch.Tensor:
        return mixed_precision(F.conv2d, x, self.weight, self.bias, **self._options)


class BottleneckBlock(nn.Module):
    """A bottleneck resblock whose branch is damped, for stable training at initialisation."""

    def __init__(self, inputs: int, outputs: int, kernels: Sequence[int], gain: float) -> None:
        super().__init__()
        widths = [inputs, *[outputs // 4] * 3, outputs]
        self.gain = gain
        self.skip = Conv(inputs, outputs, 1) if inputs != outputs else nn.Identity()
        self.convs = nn.ModuleList(map(Conv, widths, widths[1:], kernels))

    def forward(self, x: torch.Tensor, upsample: bool = False) -> torch.Tensor:
        """Upsampling commutes with a decoder block's 1x1 convolutions, so they go first."""
        first, second, third, last = self.convs
        skip, branch = self.skip(x), first(x.relu()).relu_()
        if upsample:
            skip, branch = (F.interpolate(part, scale_factor=2) for part in (skip, branch))
        branch = last(third(second(branch).relu_()).relu_())
        reusable = None if branch.requires_grad or skip.requires_grad else branch
        return torch.add(skip, branch, alpha=self.gain, out=reusable)


def _groups(
    shape: DvaeShape, inputs: int, widths: list[int], kernels: Sequence[int]
) -> nn.ModuleList:
    groups = nn.ModuleList()
    for width in widths:
        sizes = [inputs, *[width] * shape.blocks_per_group]
        blocks = (BottleneckBlock(*pair, kernels, shape.gain) for pair in pairwise(sizes))
        groups.append(nn.ModuleList(blocks))
        inputs = width
    return groups


class DvaeEncoder(nn.Module):
    def __init__(self, shape: DvaeShape) -> None:
        super().__init__()
        widths, self.patch_size = shape.group_widths, shape.patch_size
        self.pool = nn.MaxPool2d(2) if shape.pooling == "max" else nn.AvgPool2d(2)
        # The stem sees about 7 pixels whatever the patch size.
        self.stem = Conv(3 * self.patch_size**2, widths[0], 7 // self.patch_size | 1)
        self.groups = _groups(shape, widths[0], widths, (3, 3, 3, 1))
        self.head = Conv(widths[-1], shape.latent_size or shape.codes, shape.relaxation_kernel)

    def forward(self, x: torch.Tensor) -> torch.Tensor:
        """The head runs in float32 whatever the input's type: argmax hangs on small margins."""
        x = F.pixel_unshuffle(x, self.patch_size)
        x = self.stem(x.contiguous(memory_format=torch.channels_last))
        for number, group in enumerate(self.groups):
            x = self.pool(x) if number else x
            for block in group.children():
                x = block(x)
        return self.head(x.relu_().float())


class DvaeDecoder(nn.Module):
    def __init__(self, shape: DvaeShape) -> None:
        super().__init__()
        widths, self.patch_size = shape.group_widths[::-1], shape.patch_size
        inputs, stem_width = shape.latent_size or shape.codes, shape.decoder_stem_width
        self.stem = Conv(inputs, stem_width, shape.relaxation_kernel)
        self.groups = _groups(shape, stem_width, widths, (1, 3, 3, 3))
        self.head = Conv(widths[-1], 6 * self.patch_size**2, 1)

    def forward(self, x: torch.Tensor, dtype: torch.dtype = torch.float32) -> torch.Tensor:
        return self.after_stem(self.stem(x), dtype)

    def after_stem(self, x: torch.Tensor, dtype: torch.dtype) -> torch.Tensor:
        x = x.to(dtype).contiguous(memory_format=torch.channels_last)
        for number, group in enumerate(self.groups):
            for index, block in enumerate(group.children()):
                x = block(x, upsample=number > 0 and index == 0)
        return F.pixel_shuffle(self.head(x.relu_()), self.patch_size).float()
