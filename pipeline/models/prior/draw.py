"""From logits and a uniform number to a code."""

import math
from dataclasses import dataclass

import torch
import torch.nn.functional as F

from pipeline.core.devices import is_cpu

COLDEST = 1e-10  # a lower temperature would overflow float32, and is argmax all the same
SEARCH_BLOCK = 64
NUCLEUS_GUESS = 128


@dataclass(frozen=True)
class Sampling:
    """The defaults are the paper's: the prior's own distribution. Guidance 1 is none."""

    temperature: float = 1.0
    top_k: int | None = None
    top_p: float | None = None
    guidance: float = 1.0


def draw(logits: torch.Tensor, uniforms: torch.Tensor, sampling: Sampling) -> torch.Tensor:
    """A code for each uniform number: temperature, then top-k, then top-p. Ties are all kept."""
    if sampling.temperature < COLDEST:
        return logits.argmax(-1)
    if sampling.temperature != 1:
        logits = logits / sampling.temperature
    if sampling.top_k and sampling.top_k < logits.shape[-1]:
        least = logits.topk(sampling.top_k, sorted=False).values.amin(-1, keepdim=True)
        logits = logits.masked_fill(logits < least, -torch.inf)
    weights = logits.softmax(-1)
    if sampling.top_p is not None and sampling.top_p < 1:
        weights.masked_fill_(weights < _least_in_nucleus(weights, sampling.top_p), 0)
    return _inverse_cdf(weights, uniforms[..., None])[..., 0]


def _least_in_nucleus(probabilities: torch.Tensor, top_p: float) -> torch.Tensor:
    """A nucleus is usually small, and on a processor a full sort costs more than the model's step.

    A GPU sorts every code, since to check a guess the host would have to wait.
    """
    codes = probabilities.shape[-1]
    count = NUCLEUS_GUESS if is_cpu(probabilities.device) else codes
    while True:
        largest = probabilities.topk(min(count, codes)).values
        held = largest.cumsum(-1)
        if count >= codes or bool((held[..., -1] >= top_p).all()):
            return largest.gather(-1, (held[..., :-1] < top_p).sum(-1, keepdim=True))
        count *= 8


def _inverse_cdf(weights: torch.Tensor, uniforms: torch.Tensor) -> torch.Tensor:
    """First a block of codes, then a code within it, since a running sum is not vectorised."""
    size = math.gcd(weights.shape[-1], SEARCH_BLOCK)
    blocks = weights.unflatten(-1, (-1, size))
    ends = blocks.sum(-1).cumsum(-1)
    point = uniforms * ends[..., -1:]
    block = _search(ends, point)
    inside = blocks.gather(-2, block[..., None].expand(*block.shape, size))[..., 0, :]
    return block * size + _search(inside.cumsum(-1), point - F.pad(ends, (1, 0)).gather(-1, block))


def _search(ends: torch.Tensor, point: torch.Tensor) -> torch.Tensor:
    """From the left, a point in (0, total] never lands on an entry of weight zero."""
    point = point.clamp(min=torch.finfo(point.dtype).tiny).minimum(ends[..., -1:])
    return torch.searchsorted(ends, point).clamp_(max=ends.shape[-1] - 1)
