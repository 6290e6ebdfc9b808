"""Muon, an aid for short dVAE runs: momentum whose singular values are all brought near 1.

Pixels vary far more in a few directions than in the rest, and AdamW learns the rest slowly.
torch.optim.Muon takes no convolutions and works in bfloat16, which many processors lack.
"""

import torch

MOMENTUM = 0.9
NEWTON_SCHULZ = (3.4445, -4.775, 2.0315)
NEWTON_SCHULZ_STEPS = 5


def orthogonalised(matrix: torch.Tensor) -> torch.Tensor:
    if matrix.shape[0] > matrix.shape[1]:
        return orthogonalised(matrix.T).T
    a, b, c = NEWTON_SCHULZ
    x = matrix / (matrix.norm() + 1e-12)
    for _ in range(NEWTON_SCHULZ_STEPS):
        gram = x @ x.T
        x = torch.addmm(x, torch.addmm(gram, gram, gram, beta=b, alpha=c), x, beta=a)
    return x


def muon_update(
    weight: torch.Tensor, gradient: torch.Tensor, mean: torch.Tensor, rate: float, decay: float
) -> None:
    """Update a convolution's weight and its running mean gradient in place."""
    direction = gradient.lerp(mean.lerp_(gradient, 1 - MOMENTUM), MOMENTUM).flatten(1)
    scale = max(1, direction.shape[0] / direction.shape[1]) ** 0.5
    weight.mul_(1 - rate * decay)
    weight.sub_(orthogonalised(direction).reshape(weight.shape), alpha=rate * scale)
