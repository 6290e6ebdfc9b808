"""The Gaussian blur of section 3.1."""

import torch

REACH = 4  # standard deviations


def blur(pixels: torch.Tensor, radius: float) -> torch.Tensor:
    """`radius` is the standard deviation in pixels. Edges repeat, and nothing is rounded."""
    reach = int(REACH * radius + 0.5)
    if reach == 0:
        return pixels
    weights = (-0.5 * (torch.arange(-reach, reach + 1).double() / radius) ** 2).softmax(0).tolist()
    for axis in (-2, -1):
        length = pixels.shape[axis]
        sources = torch.arange(-reach, length + reach, device=pixels.device).clamp(0, length - 1)
        padded, pixels = pixels.index_select(axis, sources), torch.zeros_like(pixels)
        for offset, weight in enumerate(weights):
            pixels.add_(padded.narrow(axis, offset, length), alpha=weight)
    return pixels
