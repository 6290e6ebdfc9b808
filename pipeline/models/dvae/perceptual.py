"""The perceptual loss, an aid: the distance between a frozen classifier's feature maps.

It is LPIPS (Zhang et al., 2018) without the learned weights of the channels.
"""

from pathlib import Path
from typing import Any

import torch
import torch.nn.functional as F
from torch import nn
from torch.nn.utils.fusion import fuse_conv_bn_eval

LEVELS = 4  # from half the image's side to a sixteenth, in most networks


class FeatureMaps(nn.Module):
    """A timm network's first feature maps, with a mean square of 1 at each position."""

    mean: torch.Tensor
    deviation: torch.Tensor

    def __init__(self, model: str, weights: Path, dtype: torch.dtype) -> None:
        import timm

        super().__init__()
        network: Any = timm.create_model(
            model.removeprefix("timm/"),
            pretrained=True,
            pretrained_cfg_overlay={"file": str(weights), "custom_load": False},
            features_only=True,
            out_indices=tuple(range(LEVELS)),
        )
        _fold_batch_norms(network.eval())
        self.network, self.dtype = network.requires_grad_(False), dtype
        self.channels: list[int] = network.feature_info.channels()
        for name, key in (("mean", "mean"), ("deviation", "std")):
            self.register_buffer(name, torch.tensor(network.pretrained_cfg[key])[:, None, None])
        network.to(dtype=dtype, memory_format=torch.channels_last)

    def forward(self, pixels: torch.Tensor) -> list[torch.Tensor]:
        """`pixels` run from 0 to 1."""
        standardised = ((pixels - self.mean) / self.deviation).to(self.dtype)
        maps = self.network(standardised.contiguous(memory_format=torch.channels_last))
        return [_normalised(features) for features in maps]


def _normalised(features: torch.Tensor) -> torch.Tensor:
    x = features.permute(0, 2, 3, 1)
    return (x * torch.rsqrt((x * x).mean(-1, keepdim=True) + 1e-4)).permute(0, 3, 1, 2)


def _fold_batch_norms(network: nn.Module) -> None:
    """Into the convolution before each, where timm's ResNets name the two as a pair."""
    pairs = [(f"conv{n}", f"bn{n}") for n in (1, 2, 3)]
    for module in list(network.modules()):
        for conv_name, norm_name in pairs:
            conv, norm = getattr(module, conv_name, None), getattr(module, norm_name, None)
            if type(conv) is nn.Conv2d and type(norm) is nn.BatchNorm2d:
                setattr(module, conv_name, fuse_conv_bn_eval(conv, norm))
                setattr(module, norm_name, nn.Identity())


def perceptual_loss(real: list[torch.Tensor], fake: list[torch.Tensor]) -> torch.Tensor:
    """The mean over levels and positions of 2 - 2 cos: from 0 to 4."""
    return torch.stack([F.mse_loss(a, b).float() for a, b in zip(fake, real, strict=True)]).mean()
