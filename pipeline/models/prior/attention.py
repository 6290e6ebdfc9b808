"""Sparse attention, with one softmax over text and image (section 2.2 and appendix B.1).

`plain_attention` is the definition. The two fast paths take the image's queries in blocks: a block
meets all of the text, and only the window of image keys that its queries may see. Column layers
first transpose the grid, as the paper does, which makes a column a block.

Tensors are (batch, heads, positions, head size). `pads` is (batch, text length), and true at
positions that only they themselves may see.
"""

from functools import cache

import numpy as np
import torch
import torch.nn.functional as F

from pipeline.core.devices import is_cpu
from pipeline.models.prior.masks import Mask
from pipeline.numerics.precision import mixed_precision

GPU_BLOCK_QUERIES = 128  # the fused kernel needs the text keys copied for each block
MIN_BLOCKED_POSITIONS = 256  # below this, rearranging costs more than the masked scores


def attend(
    q: torch.Tensor, k: torch.Tensor, v: torch.Tensor, mask: Mask, pads: torch.Tensor | None = None
) -> torch.Tensor:
    path = cpu_attention if is_cpu(q.device) else gpu_attention
    return mixed_precision(path, q, k, v, mask=mask, pads=pads)


def plain_attention(
    q: torch.Tensor, k: torch.Tensor, v: torch.Tensor, mask: Mask, pads: torch.Tensor | None = None
) -> torch.Tensor:
    """It also serves any prefix of the stream."""
    return ((q * q.shape[-1] ** -0.5) @ k.mT).add_(_bias(q, mask, pads)).softmax(-1) @ v


def cpu_attention(
    q: torch.Tensor, k: torch.Tensor, v: torch.Tensor, mask: Mask, pads: torch.Tensor | None = None
) -> torch.Tensor:
    """Plain matmuls, which match a processor's fused kernel in float32 and beat it in bfloat16."""
    if not _blocks_pay(mask):
        return plain_attention(q, k, v, mask, pads)
    (text_q, text_k, text_v), (q, k, v), window_bias = _in_blocks(q, k, v, mask, rows=1)
    q = (q * q.shape[-1] ** -0.5).contiguous()
    text_scores = q.flatten(2, 3) @ text_k.mT
    if pads is not None:
        text_scores += as_bias(~pads, q.dtype)[:, None, None]
    window_scores = (q @ k.mT).add_(window_bias).flatten(2, 3)
    weights = torch.cat([text_scores, window_scores], -1).softmax(-1)
    on_text, on_window = weights.split([mask.text_length, window_bias.shape[-1]], -1)
    image = on_text @ text_v + (on_window.unflatten(2, q.shape[2:4]) @ v).flatten(2, 3)
    text = plain_attention(text_q, text_k, text_v, mask, pads)
    return torch.cat([text, _transposed(image, mask)], 2)


def gpu_attention(
    q: torch.Tensor, k: torch.Tensor, v: torch.Tensor, mask: Mask, pads: torch.Tensor | None = None
) -> torch.Tensor:
    """PyTorch's fused kernel, which never stores the scores."""
    if not _blocks_pay(mask):
        return F.scaled_dot_product_attention(q, k, v, _bias(q, mask, pads))
    rows = max(
        n for n in range(1, max(1, GPU_BLOCK_QUERIES // mask.grid) + 1) if mask.grid % n == 0
    )
    (text_q, text_k, text_v), (q, k, v), window_bias = _in_blocks(q, k, v, mask, rows)
    heads, blocks = q.shape[1:3]
    keys, values = (
        torch.cat([text[:, :, None].expand(-1, -1, blocks, -1, -1), window], 3).flatten(0, 1)
        for text, window in ((text_k, k), (text_v, v))
    )
    bias = F.pad(window_bias, (mask.text_length, 0))[None]
    if pads is not None:
        pad_bias = F.pad(as_bias(~pads, q.dtype), (0, window_bias.shape[-1]))
        bias = bias + pad_bias.repeat_interleave(heads, 0)[:, None, None]
    # Blocks stand where the kernel expects heads, so that one bias serves every head.
    image = F.scaled_dot_product_attention(q.flatten(0, 1), keys, values, bias).reshape(q.shape)
    text = F.scaled_dot_product_attention(text_q, text_k, text_v, _bias(text_q, mask, pads))
    return torch.cat([text, _transposed(image.flatten(2, 3), mask)], 2)


def _blocks_pay(mask: Mask) -> bool:
    return mask.kind != "dense" and mask.grid**2 >= MIN_BLOCKED_POSITIONS


def _bias(q: torch.Tensor, mask: Mask, pads: torch.Tensor | None) -> torch.Tensor:
    length = q.shape[2]
    bias = _dense_bias(mask, q.device, q.dtype)[:length, :length]
    if pads is None:
        return bias
    others = ~torch.eye(length, dtype=torch.bool, device=q.device)
    hidden = F.pad(pads, (0, length - pads.shape[1]))[:, None, None] & others
    return bias + as_bias(~hidden, q.dtype)


def _in_blocks(
    q: torch.Tensor, k: torch.Tensor, v: torch.Tensor, mask: Mask, rows: int
) -> tuple[list[torch.Tensor], list[torch.Tensor], torch.Tensor]:
    """The text's q, k and v; the image's, with an axis for blocks of `rows`; the windows' bias."""
    text, (q, k, v) = zip(
        *(x.split([mask.text_length, mask.grid**2], 2) for x in (q, k, v)), strict=True
    )
    keys, bias = _windows(mask, rows, q.device, q.dtype)
    windows = [x.index_select(2, keys.flatten()).unflatten(2, keys.shape) for x in (k, v)]
    return list(text), [_transposed(q, mask).unflatten(2, (len(keys), -1)), *windows], bias


def _transposed(x: torch.Tensor, mask: Mask) -> torch.Tensor:
    if mask.kind != "column":
        return x
    return x.unflatten(2, (mask.grid, mask.grid)).transpose(2, 3).flatten(2, 3)


def as_bias(allowed: torch.Tensor, dtype: torch.dtype) -> torch.Tensor:
    return torch.zeros_like(allowed, dtype=dtype).masked_fill_(~allowed, -torch.inf)


@cache
def _dense_bias(mask: Mask, device: torch.device, dtype: torch.dtype) -> torch.Tensor:
    with torch.inference_mode(False):
        return as_bias(torch.from_numpy(mask.dense()).to(device), dtype)


@cache
def _windows(
    mask: Mask, rows: int, device: torch.device, dtype: torch.dtype
) -> tuple[torch.Tensor, torch.Tensor]:
    """Each block's image keys (blocks, window), and its bias (blocks, queries, window).

    Both are read off the mask itself, so that the paths cannot disagree about what is allowed.
    """
    order = np.arange(mask.grid**2).reshape(mask.grid, mask.grid)
    queries = (order.T if mask.kind == "column" else order).reshape(-1, rows * mask.grid)
    allowed = mask.among_image()[queries]
    seen = allowed.any(1)
    # GPU kernels want multiples of 8.
    window = min(-(-int(seen.sum(1).max()) // 8) * 8, mask.grid**2)
    keys = np.argsort(~seen, axis=1, kind="stable")[:, :window]
    inside = np.take_along_axis(allowed, keys[:, None], axis=2)
    with torch.inference_mode(False):
        bias = as_bias(torch.from_numpy(inside).to(device), dtype)
        return torch.from_numpy(keys.copy()).to(device), bias
