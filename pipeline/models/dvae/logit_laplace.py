"""The logit-Laplace distribution and its pixel map (appendix A.3), and the two it replaces."""

import math

import torch

EPSILON = 0.1


def map_pixels(images: torch.Tensor) -> torch.Tensor:
    """[0, 255] to [epsilon, 1 - epsilon]."""
    return images.float() * ((1 - 2 * EPSILON) / 255) + EPSILON


def unmap_pixels(mapped: torch.Tensor) -> torch.Tensor:
    return ((mapped - EPSILON) * (255 / (1 - 2 * EPSILON))).clamp(0, 255).round().to(torch.uint8)


def mean_pixels(statistics: torch.Tensor) -> torch.Tensor:
    """The reconstruction from 0 to 1, neither clipped nor rounded, so that it has a gradient."""
    return (statistics[:, :3].sigmoid() - EPSILON) / (1 - 2 * EPSILON)


def logit_laplace_log_density(
    x: torch.Tensor, mu: torch.Tensor, log_scale: torch.Tensor
) -> torch.Tensor:
    """The logarithm of equation 2."""
    distance = (torch.logit(x) - mu).abs()
    return -distance * torch.exp(-log_scale) - log_scale - torch.log(2 * x * (1 - x))


def laplace_log_density(x: torch.Tensor, mu: torch.Tensor, log_scale: torch.Tensor) -> torch.Tensor:
    return -(x - mu.sigmoid()).abs() * torch.exp(-log_scale) - log_scale - math.log(2)


def gaussian_log_density(
    x: torch.Tensor, mu: torch.Tensor, log_scale: torch.Tensor
) -> torch.Tensor:
    standardised = (x - mu.sigmoid()) * torch.exp(-log_scale)
    return -standardised.square() / 2 - log_scale - math.log(2 * math.pi) / 2


LOG_DENSITIES = {
    "logit_laplace": logit_laplace_log_density,
    "l1": laplace_log_density,
    "l2": gaussian_log_density,
}
