"""The Kernel Inception Distance of Bińkowski and others (2018). Unlike FID, it is unbiased."""

import numpy as np
import torch

from pipeline.core.devices import float64_device

BLOCK = 1000


def _mean_kernel(first: torch.Tensor, second: torch.Tensor) -> float:
    kernel = (first @ second.T / first.shape[1] + 1) ** 3
    if first is second:
        return float(kernel.sum() - kernel.trace()) / (len(first) * (len(first) - 1))
    return float(kernel.mean())


def kernel_distance(
    sample: np.ndarray, reference: np.ndarray, rng: np.random.Generator, device: torch.device
) -> tuple[float, float | None]:
    """The mean over disjoint random blocks, and its standard error if there are several."""
    sizes = len(sample), len(reference)
    blocks = min(-(-max(sizes) // BLOCK), min(sizes) // 2)
    estimates = []
    for rows in zip(*(np.array_split(rng.permutation(n), blocks) for n in sizes), strict=True):
        x, y = (
            torch.from_numpy(features[own[:BLOCK]]).to(float64_device(device), torch.float64)
            for features, own in zip((sample, reference), rows, strict=True)
        )
        estimates.append(_mean_kernel(x, x) + _mean_kernel(y, y) - 2 * _mean_kernel(x, y))
    error = float(np.std(estimates, ddof=1) / blocks**0.5) if blocks > 1 else None
    return float(np.mean(estimates)), error
