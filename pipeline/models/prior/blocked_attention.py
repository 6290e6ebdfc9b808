"""The image's queries in blocks of rows, which meet all of the text and only the keys near them.

Both paths take the image's q, k and v, the text's k and v, and the pads. Their tables are read off
the mask itself, so that no path can disagree with another about what is allowed.
"""

from collections.abc import Callable
from functools import cache, partial
from itertools import repeat
from typing import Any

import numpy as np
import torch
import torch.nn.functional as F
from torch import Tensor
from torch.utils.checkpoint import checkpoint

from pipeline.core.devices import is_cpu
from pipeline.models.prior.biases import as_bias
from pipeline.models.prior.masks import Mask, in_attention_order

GPU_BLOCK_QUERIES = 128  # the fused kernel needs the text keys copied for each block
CHUNK_SCORES = 1 << 21


def transposed(image: Tensor, grid: int) -> Tensor:
    return image.unflatten(2, (grid, grid)).transpose(2, 3).flatten(2, 3)


@cache
@torch.inference_mode(False)
def blocked_attention(mask: Mask, device: torch.device) -> Callable[..., Tensor]:
    allowed = in_attention_order(mask)
    if is_cpu(device):
        return partial(_in_chunks, as_bias(torch.from_numpy(_near_rows(allowed, mask.grid))))
    windows, inside = (torch.from_numpy(x).to(device) for x in _windows(allowed, mask.grid))
    return partial(_fused_blocks, windows, as_bias(inside))


def _near_rows(allowed: np.ndarray, grid: int) -> np.ndarray:
    """(rows, a row's queries, the keys of as many rows as any query reaches)."""
    queries, keys = np.nonzero(allowed)
    depth = int((queries // grid - keys // grid).max()) + 1
    padded = np.pad(allowed, ((0, 0), ((depth - 1) * grid, 0))).reshape(grid, grid, -1)
    return np.stack([padded[row, :, row * grid : (row + depth) * grid] for row in range(grid)])


def _in_chunks(bias: Tensor, q: Tensor, k: Tensor, v: Tensor, text_k: Tensor, *rest: Any) -> Tensor:
    """Uncompiled, many scores would take most of a step's memory, so they are computed again."""
    size = max(1, CHUNK_SCORES // (q[0, ..., 0].numel() * (text_k.shape[2] + bias.shape[-1])))
    if size >= len(q) or torch.compiler.is_compiling():
        return _by_rows(bias, q, k, v, text_k, *rest)
    chunks = (repeat(None) if x is None else x.split(size) for x in (q, k, v, text_k, *rest))
    recomputed = partial(checkpoint, _by_rows, bias, use_reentrant=False, preserve_rng_state=False)
    return torch.cat(list(map(recomputed, *chunks)))


def _by_rows(
    bias: Tensor,
    q: Tensor,
    k: Tensor,
    v: Tensor,
    text_k: Tensor,
    text_v: Tensor,
    pads: Tensor | None,
) -> Tensor:
    """For a processor, in plain matmuls: a row meets itself and the few rows before it.

    Those are shifted copies, whose gradient needs no scatter and so always adds in one order.
    """
    grid, depth = len(bias), bias.shape[-1] // len(bias)

    def windows(x: Tensor) -> Tensor:
        rows = F.pad(x.unflatten(2, (grid, grid)), (0, 0, 0, 0, depth - 1, 0))
        return torch.cat([rows[:, :, start : start + grid] for start in range(depth)], 3)

    q = q * q.shape[-1] ** -0.5
    rows = q.unflatten(2, (grid, grid))
    on_rows = (rows @ windows(k).mT + bias).flatten(2, 3)
    on_text = (q @ text_k.mT).to(on_rows.dtype)  # which the bias has made float32
    if pads is not None:
        on_text += as_bias(~pads)[:, None, None]
    # One softmax over both, without joining them.
    most = torch.maximum(on_text.detach().amax(-1, True), on_rows.detach().amax(-1, True))
    on_text, on_rows = on_text.sub_(most).exp_(), (on_rows - most).exp_()
    from_rows = on_rows.to(v.dtype).unflatten(2, (grid, grid)) @ windows(v)
    image = on_text.to(v.dtype) @ text_v + from_rows.flatten(2, 3)
    return (image / (on_text.sum(-1, True) + on_rows.sum(-1, True))).to(v.dtype)


def _windows(allowed: np.ndarray, grid: int) -> tuple[np.ndarray, np.ndarray]:
    """Each block's image keys (blocks, window), and which it sees (blocks, queries, window)."""
    most = max(1, GPU_BLOCK_QUERIES // grid)
    rows = max(count for count in range(1, most + 1) if grid % count == 0)
    allowed = allowed.reshape(-1, rows * grid, grid**2)
    seen = allowed.any(1)
    window = min(-(-int(seen.sum(1).max()) // 8) * 8, grid**2)  # the kernel wants multiples of 8
    keys = np.argsort(~seen, axis=1, kind="stable")[:, :window].copy()
    return keys, np.take_along_axis(allowed, keys[:, None], axis=2)


def _fused_blocks(
    windows: Tensor,
    bias: Tensor,
    q: Tensor,
    k: Tensor,
    v: Tensor,
    text_k: Tensor,
    text_v: Tensor,
    pads: Tensor | None,
) -> Tensor:
    """For a GPU, in PyTorch's fused kernel, which stores no scores."""

    def visible(text: Tensor, image: Tensor) -> Tensor:
        own = image.index_select(2, windows.flatten()).unflatten(2, windows.shape)
        return torch.cat([text[:, :, None].expand(-1, -1, len(windows), -1, -1), own], 3)

    bias = F.pad(bias.to(q.dtype), (text_k.shape[2], 0))[None]
    if pads is not None:
        pad_bias = F.pad(as_bias(~pads, q.dtype), (0, windows.shape[1]))
        bias = bias + pad_bias.repeat_interleave(q.shape[1], 0)[:, None, None]
    # Blocks stand where the kernel expects heads, so that one bias serves every head.
    parts = q.unflatten(2, (len(windows), -1)), visible(text_k, k), visible(text_v, v)
    blocks, keys, values = (x.flatten(0, 1) for x in parts)
    return F.scaled_dot_product_attention(blocks, keys, values, bias).reshape(q.shape)
