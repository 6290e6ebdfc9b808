"""Masks as terms to add to attention's scores: 0 where a key is seen, and minus infinity if not."""

from functools import cache

import torch
import torch.nn.functional as F

from pipeline.models.prior.masks import Mask


def as_bias(allowed: torch.Tensor, dtype: torch.dtype = torch.float32) -> torch.Tensor:
    return torch.zeros_like(allowed, dtype=dtype).masked_fill_(~allowed, -torch.inf)


@cache
@torch.inference_mode(False)  # or training could not use a table that sampling made
def dense_bias(mask: Mask, device: torch.device) -> torch.Tensor:
    return as_bias(torch.from_numpy(mask.dense()).to(device))


def prefix_bias(q: torch.Tensor, bias: torch.Tensor, pads: torch.Tensor | None) -> torch.Tensor:
    """The part of a `dense_bias` that these queries need, with the pads hidden."""
    length = q.shape[2]
    bias = bias[:length, :length].to(q.dtype)
    if pads is None:
        return bias
    others = ~torch.eye(length, dtype=torch.bool, device=bias.device)
    hidden = F.pad(pads, (0, length - pads.shape[1]))[:, None, None] & others
    return bias + as_bias(~hidden, bias.dtype)
