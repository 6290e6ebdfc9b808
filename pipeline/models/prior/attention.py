"""Masked attention with one softmax over text and image (section 2.2), computing little else.

Image queries are taken in blocks. A block meets all of the text, and only the window of image keys
that its queries may see. Column layers first transpose the grid, as the paper does, which makes a
column a block. Tensors are (batch, heads, positions, head size).
"""

from dataclasses import dataclass
from functools import cache

import numpy as np
import torch
import torch.nn.functional as F

from pipeline.models.prior.masks import Mask
from pipeline.numerics.precision import product
from pipeline.numerics.split_attention import HIDDEN, Layout, SplitAttention

FUSED_BLOCK_QUERIES = 128  # a fused kernel copies the text keys for each block, so blocks are large
MIN_BLOCKED_POSITIONS = 256  # below this, rearranging costs more than the masked products


@dataclass(frozen=True)
class Windows:
    keys: torch.Tensor  # (blocks, window): image positions
    bias: torch.Tensor  # (blocks, queries, window): 0 or -inf


def attend(
    q: torch.Tensor, k: torch.Tensor, v: torch.Tensor, mask: Mask, pads: torch.Tensor | None = None
) -> torch.Tensor:
    """`pads` is (batch, text length), true at positions that only they themselves may see."""
    # On a CPU the fused kernel's backward pass is several times slower in bfloat16.
    fused = q.is_cuda or q.dtype != torch.bfloat16
    sparse = mask.kind != "dense" and mask.grid**2 >= MIN_BLOCKED_POSITIONS
    if sparse and fused and q.is_cpu:
        return product(split_attention, q, k, v, mask=mask, pads=pads)
    path = blocked_attention if sparse else dense_attention
    return product(path, q, k, v, mask=mask, pads=pads, fused=fused)


def dense_attention(
    q: torch.Tensor,
    k: torch.Tensor,
    v: torch.Tensor,
    mask: Mask,
    pads: torch.Tensor | None = None,
    fused: bool = True,
) -> torch.Tensor:
    """The plain path. It also serves any prefix of the stream."""
    length = q.shape[2]
    bias = _dense_bias(mask, q.device, q.dtype)[:length, :length]
    if pads is not None:
        others = ~torch.eye(length, dtype=torch.bool, device=q.device)
        hidden = F.pad(pads, (0, length - pads.shape[1]))[:, None, None] & others
        bias = bias + as_bias(~hidden, q.dtype)
    if fused:
        return F.scaled_dot_product_attention(q, k, v, bias)
    return ((q * q.shape[-1] ** -0.5) @ k.mT).add_(bias).softmax(-1) @ v


def blocked_attention(
    q: torch.Tensor,
    k: torch.Tensor,
    v: torch.Tensor,
    mask: Mask,
    pads: torch.Tensor | None = None,
    fused: bool = True,
) -> torch.Tensor:
    lengths = [mask.text_length, mask.grid**2]
    (text_q, image_q), (text_k, image_k), (text_v, image_v) = (
        x.split(lengths, 2) for x in (q, k, v)
    )
    text = dense_attention(text_q, text_k, text_v, mask, pads, fused)
    if pads is None:
        pads = torch.zeros(1, mask.text_length, dtype=torch.bool, device=q.device)
        pad_bias = as_bias(~pads, q.dtype) if fused else None
    else:
        pad_bias = as_bias(~pads, q.dtype)

    windows = _windows(mask, fused, q.device, q.dtype)
    blocks = _transposed(image_q, mask).unflatten(2, (len(windows.keys), -1))
    window_k, window_v = (
        x.index_select(2, windows.keys.flatten()).unflatten(2, windows.keys.shape)
        for x in (image_k, image_v)
    )
    combine = _fused_blocks if fused else _explicit_blocks
    image = combine(blocks, (text_k, window_k), (text_v, window_v), pad_bias, windows.bias)
    return torch.cat([text, _transposed(image.flatten(2, 3), mask)], 2)


def split_attention(
    q: torch.Tensor, k: torch.Tensor, v: torch.Tensor, mask: Mask, pads: torch.Tensor | None = None
) -> torch.Tensor:
    """`blocked_attention` for a processor, in float32 or float64."""
    windows, text = _windows(mask, False, q.device, q.dtype), mask.text_length
    order = bias = None
    if mask.kind == "column":
        order = torch.arange(mask.grid**2).view(mask.grid, -1).T.flatten()
    if pads is not None:
        itself = torch.eye(text + 1, text, dtype=torch.bool)
        seen = torch.ones_like(itself).tril() & (itself | ~pads[:, None, None])
        bias = as_bias(seen, q.dtype).clamp_(min=HIDDEN)
    layout = Layout(order, windows.keys, windows.bias[:, None], bias)
    return SplitAttention.apply(layout, q, k, v)


Pair = tuple[torch.Tensor, torch.Tensor]


def _explicit_blocks(
    q: torch.Tensor, k: Pair, v: Pair, pad_bias: torch.Tensor | None, bias: torch.Tensor
) -> torch.Tensor:
    q = (q * q.shape[-1] ** -0.5).contiguous()
    text_scores = q.flatten(2, 3) @ k[0].mT
    if pad_bias is not None:
        text_scores += pad_bias[:, None, None]
    window_scores = (q @ k[1].mT).add_(bias).flatten(2, 3)
    weights = torch.cat([text_scores, window_scores], -1).softmax(-1)
    on_text, on_window = weights.split([text_scores.shape[-1], bias.shape[-1]], -1)
    return (on_text @ v[0]).view(q.shape) + on_window.unflatten(2, q.shape[2:4]) @ v[1]


def _fused_blocks(
    q: torch.Tensor, k: Pair, v: Pair, pad_bias: torch.Tensor | None, bias: torch.Tensor
) -> torch.Tensor:
    assert pad_bias is not None
    batch, heads, blocks, queries, _ = q.shape
    keys, values = (
        torch.cat([text[:, :, None].expand(-1, -1, blocks, -1, -1), window], 3).flatten(0, 1)
        for text, window in (k, v)
    )
    whole = F.pad(bias, (pad_bias.shape[1], 0)) + F.pad(pad_bias, (0, bias.shape[2]))[:, None, None]
    if len(whole) > 1:
        whole = whole.repeat_interleave(heads, 0)
    # Blocks stand where the kernel expects heads, so that one bias serves every head.
    return F.scaled_dot_product_attention(q.flatten(0, 1), keys, values, whole).view(q.shape)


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
def _windows(mask: Mask, fused: bool, device: torch.device, dtype: torch.dtype) -> Windows:
    """Read off the mask itself, so that the two paths cannot disagree about what is allowed."""
    wanted = FUSED_BLOCK_QUERIES // mask.grid if fused else 1
    rows = max(n for n in range(1, max(1, wanted) + 1) if mask.grid % n == 0)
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
        return Windows(torch.from_numpy(keys.copy()).to(device), bias)
