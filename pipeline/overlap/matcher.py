"""The contrastive model that tells copies of an image from other images (section 3.2)."""

from pathlib import Path

import torch
from torch import nn
from torch.nn import functional

from pipeline.core.weights import load_tensors, read_description, save_model

KIND = "matcher"
SIDE = 32
DIMENSIONS = 128
FAINT = 0.02  # of the range of lightness
# A query is also embedded as if it were each corner of a larger image.
VIEWS = [(1.0, 0.0, 0.0), *((1.15, x, y) for x in (-0.17, 0.17) for y in (-0.17, 0.17))]


def lightness(images: torch.Tensor) -> torch.Tensor:
    """HSL's, between 0 and 1. Unlike luma, a turn of the hue leaves it as it is."""
    values = images.float()
    return (values.amax(1, keepdim=True) + values.amin(1, keepdim=True)) / 510


def thumbnails(images: torch.Tensor) -> torch.Tensor:
    return functional.interpolate(lightness(images), SIDE, mode="bilinear", antialias=True)


def warp(
    maps: torch.Tensor,
    scale: torch.Tensor | float,
    shift: torch.Tensor | float,
    side: int,
    beyond: str = "reflection",
) -> torch.Tensor:
    """Output (x, y) shows input (x, y) * scale + shift, where an image runs from -1 to 1."""
    transform = maps.new_zeros(len(maps), 2, 3)
    transform.diagonal(0, 1, 2)[:] = scale
    transform[:, :, 2] = shift
    grid = functional.affine_grid(transform, [len(maps), 1, side, side], align_corners=False)
    return functional.grid_sample(maps, grid, padding_mode=beyond, align_corners=False)


class Matcher(nn.Module):
    def __init__(self, width: int) -> None:
        super().__init__()
        self.width = width
        layers: list[nn.Module] = []
        channels = [1, width, 2 * width, 4 * width, 8 * width]
        for before, after, kernel in zip(channels, channels[1:], (5, 3, 3, 3), strict=False):
            convolution = nn.Conv2d(before, after, kernel, stride=2, padding=kernel // 2)
            layers += [convolution, nn.GroupNorm(1, after), nn.ReLU(inplace=True)]
        self.body = nn.Sequential(*layers)
        self.head = nn.Linear(channels[-1], DIMENSIONS)

    def forward(self, grey: torch.Tensor) -> torch.Tensor:
        """Unit vectors for lightness maps of shape (batch, 1, SIDE, SIDE)."""
        centred = grey - grey.mean((2, 3), keepdim=True)
        scaled = centred / (centred.square().mean((2, 3), keepdim=True).sqrt() + FAINT)
        return functional.normalize(self.head(self.body(scaled).mean((2, 3))))

    def embed(self, images: torch.Tensor) -> torch.Tensor:
        return self(thumbnails(images))

    def embed_views(self, images: torch.Tensor) -> torch.Tensor:
        grey = thumbnails(images)
        views = [
            self(warp(side, scale, grey.new_tensor([x, y]), SIDE))
            for side in (grey, grey.flip(3))
            for scale, x, y in VIEWS
        ]
        return torch.stack(views, 1)


def save_matcher(folder: Path, matcher: Matcher) -> None:
    save_model(folder, KIND, matcher.state_dict().items(), {"width": matcher.width})


def load_matcher(folder: Path, device: torch.device) -> Matcher:
    matcher = Matcher(read_description(folder, KIND)["width"])
    matcher.load_state_dict(load_tensors(folder, KIND))
    return matcher.to(device).eval()
