"""3x3 convolutions by Winograd's F(4x4, 3x3), which needs a quarter of the multiplications.

It serves float32 inference on a processor; cuDNN makes this choice by itself.
"""

import torch
import torch.nn.functional as F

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
TILES_AT_ONCE = 256


def winograd_pays(x: torch.Tensor, weight: torch.Tensor) -> bool:
    return (
        weight.shape[2:] == (3, 3)
        and min(weight.shape[:2]) >= MIN_CHANNELS
        and all(side >= MIN_SIDE and side % 4 == 0 for side in x.shape[2:])
        and (x.device.type, x.dtype) == ("cpu", torch.float32)
        and not torch.is_grad_enabled()
    )


def winograd_conv(x: torch.Tensor, weight: torch.Tensor, bias: torch.Tensor) -> torch.Tensor:
    """Equal to `F.conv2d(x, weight, bias, padding=1)`, for sides that are multiples of 4."""
    of_input, of_kernel, of_output = (
        torch.kron(x.new_tensor(rows), x.new_tensor(rows))
        for rows in (INPUT_TRANSFORM, KERNEL_TRANSFORM, OUTPUT_TRANSFORM)
    )
    (count, inputs, height, width), outputs = x.shape, len(weight)
    kernels = (of_kernel @ weight.permute(2, 3, 0, 1).reshape(9, -1)).view(36, outputs, inputs).mT
    tiles = F.pad(x.permute(0, 2, 3, 1), (0, 0, 1, 1, 1, 1)).unfold(1, 6, 4).unfold(2, 6, 4)
    result = x.new_empty(count, height // 4, 4, width // 4, 4, outputs)
    rows = max(1, TILES_AT_ONCE // (width // 4))
    for image, target in zip(tiles, result, strict=True):
        for band, out in zip(image.split(rows), target.split(rows), strict=True):
            spectra = of_input @ band.permute(3, 4, 0, 1, 2).reshape(36, -1)
            products = torch.bmm(spectra.view(36, -1, inputs), kernels)
            pixels = (of_output @ products.view(36, -1)).view(4, 4, -1, width // 4, outputs)
            torch.add(pixels.permute(2, 0, 3, 1, 4), bias, out=out)
    return result.view(count, height, width, outputs).permute(0, 3, 1, 2)
