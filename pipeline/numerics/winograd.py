"""3x3 convolutions by Winograd's F(4x4, 3x3), which needs a quarter of the multiplications.

It serves float32 inference on a processor; cuDNN makes this choice by itself.
"""

import torch
import torch.nn.functional as F

from pipeline.core.devices import is_cpu

INPUT_TRANSFORM = (
    (4, 0, -5, 0, 1, 0),
    (0, -4, -4, 1, 1, 0),
    (0, 4, -4, -1, 1, 0),
    (0, -2, -1, 2, 1, 0),
    (0, 2, -1, -2, 1, 0),
    (0, 4, 0, -5, 0, 1),
)
KERNEL_TRANSFORM = (
    (1 / 4, 0, 0),
    (-1 / 6, -1 / 6, -1 / 6),
    (-1 / 6, 1 / 6, -1 / 6),
    (1 / 24, 1 / 12, 1 / 6),
    (1 / 24, -1 / 12, 1 / 6),
    (0, 0, 1),
)
OUTPUT_TRANSFORM = (
    (1, 1, 1, 1, 1, 0),
    (0, 1, -1, 2, -2, 0),
    (0, 1, 1, 4, 4, 0),
    (0, 1, -1, 8, -8, 1),
)
MIN_CHANNELS = 128  # below these, the transforms cost more than they save
MIN_SIDE = 32
TILES_AT_ONCE = 128


def winograd_pays(x: torch.Tensor, weight: torch.Tensor) -> bool:
    return (
        weight.shape[2:] == (3, 3)
        and min(weight.shape[:2]) >= MIN_CHANNELS
        and all(side >= MIN_SIDE and side % 4 == 0 for side in x.shape[2:])
        and is_cpu(x.device)
        and x.dtype == torch.float32
        and not torch.is_grad_enabled()
    )


def winograd_conv(x: torch.Tensor, weight: torch.Tensor, bias: torch.Tensor) -> torch.Tensor:
    """Equal to `F.conv2d(x, weight, bias, padding=1)`, for sides that are multiples of 4."""
    of_input, of_kernel, of_output = (
        torch.kron(x.new_tensor(rows), x.new_tensor(rows))
        for rows in (INPUT_TRANSFORM, KERNEL_TRANSFORM, OUTPUT_TRANSFORM)
    )
    (count, inputs, height, width), outputs = x.shape, len(weight)
    kernels = _each(of_kernel, weight.permute(0, 2, 3, 1).flatten(1, 2)).permute(1, 2, 0)
    result = x.new_empty(count, height // 4, 4, width // 4, 4, outputs)
    rows = max(1, TILES_AT_ONCE // (width // 4))
    for image, target in zip(x.permute(0, 2, 3, 1), result, strict=True):
        for number, band in enumerate(target.split(rows)):
            tiles = _tiles(image, 4 * rows * number, 4 * len(band)).reshape(-1, 36, inputs)
            products = torch.bmm(_each(of_input, tiles).transpose(0, 1), kernels)
            pixels = _each(of_output, products.transpose(0, 1)).view(len(band), -1, 4, 4, outputs)
            torch.add(pixels.transpose(1, 2), bias, out=band)
    return result.view(count, height, width, outputs).permute(0, 3, 1, 2)


def _each(transform: torch.Tensor, tiles: torch.Tensor) -> torch.Tensor:
    """A product for each tile stays in the cache, and is faster than one long and thin product."""
    return torch.bmm(transform.expand(len(tiles), -1, -1), tiles)


def _tiles(image: torch.Tensor, top: int, rows: int) -> torch.Tensor:
    """The overlapping tiles that some rows of the output need: (down, across, 6, 6, channels)."""
    above, below = int(top == 0), int(top + rows == len(image))
    band = F.pad(image[top - 1 + above : top + rows + 1], (0, 0, 1, 1, above, below))
    return band.unfold(0, 6, 4).unfold(1, 6, 4).permute(0, 1, 3, 4, 2)
