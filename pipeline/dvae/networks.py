"""The dVAE's encoder and decoder (appendix A.1), with the sizes of OpenAI's release as defaults."""

from collections import OrderedDict
from collections.abc import Sequence
from dataclasses import dataclass

import torch
import torch.nn.functional as F
from torch import nn

from pipeline.precision import product


@dataclass(frozen=True)
class DvaeShape:
    image_size: int = 256
    codes: int = 8192
    width: int = 256
    groups: int = 4
    blocks_per_group: int = 2
    decoder_stem_width: int = 128
    pooling: str = "max"
    relaxation_kernel: int = 1
    latent_size: int | None = None  # set for the cosine codebook, which the paper does not have
    logit_scale: float = 60.0

    @property
    def grid(self) -> int:
        return self.image_size >> (self.groups - 1)

    @property
    def group_widths(self) -> list[int]:
        return [self.width << group for group in range(self.groups)]


class Conv(nn.Module):
    """A size-keeping convolution that computes in its input's type."""

    def __init__(self, inputs: int, outputs: int, kernel: int) -> None:
        super().__init__()
        deviation = (inputs * kernel**2) ** -0.5
        self.weight = nn.Parameter(torch.randn(outputs, inputs, kernel, kernel) * deviation)
        self.bias = nn.Parameter(torch.zeros(outputs))

    def forward(self, x: torch.Tensor) -> torch.Tensor:
        return product(F.conv2d, x, self.weight, self.bias, padding=self.weight.shape[-1] // 2)


class Block(nn.Module):
    """A bottleneck resblock whose branch is damped, for stable training at initialisation."""

    def __init__(self, inputs: int, outputs: int, kernels: Sequence[int], gain: float) -> None:
        super().__init__()
        widths = [inputs, *[outputs // 4] * 3, outputs]
        self.gain = gain
        self.skip = Conv(inputs, outputs, 1) if inputs != outputs else nn.Identity()
        self.convs = nn.ModuleList(map(Conv, widths, widths[1:], kernels))

    def forward(self, x: torch.Tensor) -> torch.Tensor:
        branch = x.relu()
        for conv in self.convs[:-1]:
            branch = conv(branch).relu_()
        return torch.add(self.skip(x), self.convs[-1](branch), alpha=self.gain)


def _groups(
    shape: DvaeShape, inputs: int, widths: list[int], kernels: Sequence[int], resample: nn.Module
) -> nn.Sequential:
    gain = 1 / (shape.groups * shape.blocks_per_group) ** 2
    layers: OrderedDict[str, nn.Module] = OrderedDict()
    for group, width in enumerate(widths, 1):
        for block in range(1, shape.blocks_per_group + 1):
            layers[f"group_{group}_block_{block}"] = Block(inputs, width, kernels, gain)
            inputs = width
        if group < shape.groups:
            layers[f"group_{group}_resample"] = resample
    return nn.Sequential(layers)


class Encoder(nn.Module):
    def __init__(self, shape: DvaeShape) -> None:
        super().__init__()
        widths = shape.group_widths
        pool = nn.MaxPool2d(2) if shape.pooling == "max" else nn.AvgPool2d(2)
        self.stem = Conv(3, widths[0], 7)
        self.body = _groups(shape, widths[0], widths, (3, 3, 3, 1), pool)
        self.head = Conv(widths[-1], shape.latent_size or shape.codes, shape.relaxation_kernel)

    def forward(self, x: torch.Tensor) -> torch.Tensor:
        """The head runs in float32 whatever the input's type: argmax hangs on small margins."""
        return self.head(self.body(self.stem(x)).relu().float())


class Decoder(nn.Module):
    def __init__(self, shape: DvaeShape) -> None:
        super().__init__()
        widths = shape.group_widths[::-1]
        inputs, stem_width = shape.latent_size or shape.codes, shape.decoder_stem_width
        self.stem = Conv(inputs, stem_width, shape.relaxation_kernel)
        self.body = _groups(shape, stem_width, widths, (1, 3, 3, 3), nn.Upsample(scale_factor=2))
        self.head = Conv(widths[-1], 6, 1)

    def forward(self, x: torch.Tensor, dtype: torch.dtype = torch.float32) -> torch.Tensor:
        return self.after_stem(self.stem(x), dtype)

    def after_stem(self, x: torch.Tensor, dtype: torch.dtype) -> torch.Tensor:
        x = x.to(dtype).contiguous(memory_format=torch.channels_last)
        return self.head(self.body(x).relu()).float()
