"""k-means, which seeds the cosine codebook. The paper has no such step."""

import numpy as np
import torch

from pipeline.core.seeds import generator
from pipeline.models.dvae.tokenizer import likeliest

TOLERANCE = 1e-4


def nearest_centres(points: torch.Tensor, centres: torch.Tensor) -> torch.Tensor:
    half_norms = centres.square().sum(1) / 2
    scores = (torch.addmm(-half_norms, chunk, centres.T) for chunk in points.split(1024))
    return torch.cat([likeliest(chunk) for chunk in scores])


def kmeans(points: torch.Tensor, count: int, seed: int, iterations: int = 20) -> torch.Tensor:
    """Lloyd's algorithm, until the squared error falls by less than TOLERANCE of itself."""
    distinct, repeats = np.unique(points.numpy(), axis=0, return_counts=True)
    points, weights = torch.from_numpy(distinct), torch.from_numpy(repeats).double()
    centres, previous = _spread_centres(points, weights, count, seed), torch.inf
    weighted = points * weights[:, None]
    total = (weighted * points).sum()
    for _ in range(iterations):
        nearest = nearest_centres(points, centres)
        sizes = torch.bincount(nearest, weights, minlength=count)[:, None]
        sums = weighted.new_zeros(centres.shape).index_add_(0, nearest, weighted)
        means = sums / sizes.clamp(min=1)
        centres = torch.where(sizes > 0, means.float(), centres)
        error = float(total - (means * sums).sum())
        if error >= previous * (1 - TOLERANCE):
            break
        previous = error
    return centres


def _spread_centres(
    points: torch.Tensor, weights: torch.Tensor, count: int, seed: int
) -> torch.Tensor:
    """k-means++: each centre is drawn in proportion to the error that it would remove."""
    norms = points.square().sum(1)
    centres = points.new_empty(count, points.shape[1])
    distances = torch.full((len(points),), 1e12)
    for index, draw in enumerate(generator(seed, "kmeans").random(count)):
        cumulative = (weights * (distances + 1e-12)).cumsum(0)
        centre = centres[index] = points[torch.searchsorted(cumulative, draw * cumulative[-1])]
        to_centre = torch.addmv(norms + centre.square().sum(), points, centre, alpha=-2)
        distances = torch.minimum(distances, to_centre.clamp_(min=0))
    return centres
