"""k-means, which seeds the cosine codebook. The paper has no such step."""

import torch


def nearest_centres(points: torch.Tensor, centres: torch.Tensor) -> torch.Tensor:
    half_norms = centres.square().sum(1) / 2
    return torch.cat(
        [torch.addmm(-half_norms, chunk, centres.T).argmax(1) for chunk in points.split(4096)]
    )


def kmeans(points: torch.Tensor, count: int, seed: int, iterations: int = 20) -> torch.Tensor:
    """Lloyd's algorithm from a k-means++ start, which copes with many equal points."""
    generator = torch.Generator().manual_seed(seed)
    centres = points.new_empty(count, points.shape[1])
    distances = torch.full((len(points),), 1e12)
    for index in range(count):
        cumulative = (distances.double() + 1e-12).cumsum(0)
        draw = torch.rand((), generator=generator, dtype=torch.float64) * cumulative[-1]
        centres[index] = points[torch.searchsorted(cumulative, draw)]
        distances = torch.minimum(distances, (points - centres[index]).square().sum(1))
    for _ in range(iterations):
        nearest = nearest_centres(points, centres)
        sizes = torch.bincount(nearest, minlength=count)[:, None]
        sums = torch.zeros_like(centres).index_add_(0, nearest, points)
        centres = torch.where(sizes > 0, sums / sizes.clamp(min=1), centres)
    return centres
