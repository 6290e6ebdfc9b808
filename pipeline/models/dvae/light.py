"""Light networks, an aid: most of their work is wide 3x3 convolutions on small grids.

The paper's bottleneck blocks are a quarter as wide inside, which leaves a processor half idle.
"""

import torch
import torch.nn.functional as F
from torch import nn

from pipeline.models.dvae.networks import Conv
from pipeline.models.dvae.shape import DvaeShape

INITIAL_GAIN = 3**-0.5  # of the weights: without normalisation, larger ones start out saturated


class BasicBlock(nn.Module):
    def __init__(self, width: int, gain: float) -> None:
        super().__init__()
        self.gain = gain
        self.convs = nn.ModuleList(Conv(width, width, 3) for _ in range(2))

    def forward(self, x: torch.Tensor) -> torch.Tensor:
        first, second = self.convs
        return torch.add(x, second(first(x.relu()).relu_()), alpha=self.gain)


def _damp(network: nn.Module) -> None:
    for weight in network.parameters():
        weight.detach().mul_(INITIAL_GAIN)


class LightEncoder(nn.Module):
    """The first group works at a quarter of the image's side, and each later one at half that."""

    def __init__(self, shape: DvaeShape) -> None:
        super().__init__()
        assert shape.light_networks
        groups = shape.light_networks["encoder"]
        inputs = groups[0][0]
        self.stem, self.layers = Conv(3, inputs, 6, stride=4), nn.Sequential()
        for number, (width, blocks) in enumerate(groups):
            if number:
                self.layers.append(Conv(inputs, width, 2, stride=2))
            self.layers.extend(BasicBlock(width, shape.gain) for _ in range(blocks))
            inputs = width
        self.head = Conv(inputs, shape.latent_size or shape.codes, shape.relaxation_kernel)
        _damp(self)

    def forward(self, x: torch.Tensor) -> torch.Tensor:
        centred = (x * 2.5 - 1.25).contiguous(memory_format=torch.channels_last)
        return self.head(self.layers(self.stem(centred)).float())


class LightDecoder(nn.Module):
    """The first group works on the grid, and the last at half the image's side.

    It gives mu alone, so the likelihood's scale is fixed.
    """

    def __init__(self, shape: DvaeShape) -> None:
        super().__init__()
        assert shape.light_networks
        groups = shape.light_networks["decoder"]
        inputs = groups[0][0]
        self.stem = Conv(shape.latent_size or shape.codes, inputs, shape.relaxation_kernel)
        self.layers = nn.Sequential()
        for number, (width, blocks) in enumerate(groups):
            if number:
                self.layers.extend([Conv(inputs, width, 1), nn.Upsample(scale_factor=2)])
            self.layers.extend(BasicBlock(width, shape.gain) for _ in range(blocks))
            inputs = width
        self.head = Conv(inputs, 3 * 2**2, 3)
        _damp(self)

    def forward(self, x: torch.Tensor, dtype: torch.dtype = torch.float32) -> torch.Tensor:
        return self.after_stem(self.stem(x), dtype)

    def after_stem(self, x: torch.Tensor, dtype: torch.dtype) -> torch.Tensor:
        x = self.layers(x.to(dtype).contiguous(memory_format=torch.channels_last))
        return 2 * F.pixel_shuffle(self.head(x.relu()), 2).float()
