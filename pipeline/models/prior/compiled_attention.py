"""The attention of attention.py in forms for torch.compile: FlexAttention on CUDA, else formulas.

They are fast only when compiled. Their tables are made beforehand, outside the graph.
"""

from collections.abc import Callable
from functools import cache, partial
from typing import TYPE_CHECKING

import numpy as np
import torch
import torch.nn.functional as F

from pipeline.core.devices import is_cuda
from pipeline.models.prior.attention import (
    Attention,
    as_bias,
    blocks_pay,
    dense_bias,
    hide_pads,
    transposed,
)
from pipeline.models.prior.masks import Mask
from pipeline.numerics.precision import mixed_precision

if TYPE_CHECKING:
    from torch.nn.attention.flex_attention import BlockMask

LEAST_FLEX_HEAD_SIZE = 16  # its kernel takes no smaller heads, so those get zeros


def attention_to_compile(mask: Mask, pads: torch.Tensor | None, device: torch.device) -> Attention:
    if is_cuda(device):
        return partial(flex, mask=mask, blocks=block_mask(mask, device), pads=pads)
    if mask.kind == "dense" and pads is None:
        return partial(mixed_precision, F.scaled_dot_product_attention, is_causal=True)
    bias = dense_bias(mask, device, torch.float32)
    if not blocks_pay(mask):
        return partial(mixed_precision, _dense, bias=bias, pads=pads)
    biases = {"bias": bias, "row_bias": _row_bias(mask, device)}
    return partial(mixed_precision, _by_rows, mask=mask, pads=pads, **biases)


def flex(
    q: torch.Tensor,
    k: torch.Tensor,
    v: torch.Tensor,
    mask: Mask,
    blocks: "BlockMask",
    pads: torch.Tensor | None,
) -> torch.Tensor:
    """A column layer's grid is transposed, so that its keys lie in a few blocks."""
    from torch.nn.attention.flex_attention import flex_attention

    def reordered(x: torch.Tensor) -> torch.Tensor:
        if mask.kind != "column":
            return x
        text, image = x.split([mask.text_length, mask.grid**2], 2)
        return torch.cat([text, transposed(image, mask)], 2)

    hide: Callable[..., torch.Tensor] | None = None
    if pads is not None:
        hidden = F.pad(pads, (0, mask.grid**2))

        def hide(score: torch.Tensor, *at: torch.Tensor) -> torch.Tensor:
            example, _, query, key = at
            return torch.where(hidden[example, key] & (query != key), -torch.inf, score)

    size = q.shape[-1]
    q, k, v = (F.pad(reordered(x), (0, max(0, LEAST_FLEX_HEAD_SIZE - size))) for x in (q, k, v))
    mixed = flex_attention(q, k, v, hide, blocks, size**-0.5)
    assert isinstance(mixed, torch.Tensor)
    return reordered(mixed[..., :size])


@cache
def block_mask(mask: Mask, device: torch.device) -> "BlockMask":
    """Read off the mask itself, in the order that `flex` gives the positions."""
    from torch.nn.attention.flex_attention import create_block_mask

    order = np.concatenate([np.arange(mask.text_length), mask.text_length + _image_order(mask)])
    allowed = torch.from_numpy(mask.dense()[order][:, order].copy()).to(device)
    size = len(order)
    return create_block_mask(
        lambda example, head, query, key: allowed[query, key], None, None, size, size, device
    )


def _dense(
    q: torch.Tensor, k: torch.Tensor, v: torch.Tensor, bias: torch.Tensor, pads: torch.Tensor | None
) -> torch.Tensor:
    scores = (q * q.shape[-1] ** -0.5) @ k.mT + hide_pads(bias, pads)
    return scores.softmax(-1).to(v.dtype) @ v


def _by_rows(
    q: torch.Tensor,
    k: torch.Tensor,
    v: torch.Tensor,
    mask: Mask,
    pads: torch.Tensor | None,
    bias: torch.Tensor,
    row_bias: torch.Tensor,
) -> torch.Tensor:
    """A row of the grid meets all of the text, itself, and the few rows before it.

    Those are shifted copies, whose gradient needs no scatter and so always adds in one order.
    """
    length, grid = mask.text_length, mask.grid
    depth = row_bias.shape[-1] // grid
    (text_q, q), (text_k, k), (text_v, v) = (x.split([length, grid**2], 2) for x in (q, k, v))

    def windows(x: torch.Tensor) -> torch.Tensor:
        rows = F.pad(transposed(x, mask).unflatten(2, (grid, grid)), (0, 0, 0, 0, depth - 1, 0))
        return torch.cat([rows[:, :, start : start + grid] for start in range(depth)], 3)

    q = transposed(q, mask) * q.shape[-1] ** -0.5
    on_text = (q @ text_k.mT).float()
    if pads is not None:
        on_text = on_text + as_bias(~pads, torch.float32)[:, None, None]
    on_rows = (q.unflatten(2, (grid, grid)) @ windows(k).mT + row_bias).flatten(2, 3)
    # One softmax over both, without joining them.
    most = torch.maximum(on_text.amax(-1, True), on_rows.amax(-1, True)).detach()
    on_text, on_rows = (on_text - most).exp(), (on_rows - most).exp()
    from_rows = on_rows.to(v.dtype).unflatten(2, (grid, grid)) @ windows(v)
    image = on_text.to(v.dtype) @ text_v + from_rows.flatten(2, 3)
    image = (image / (on_text.sum(-1, True) + on_rows.sum(-1, True))).to(v.dtype)
    text = _dense(text_q, text_k, text_v, bias[:length, :length], pads)
    return torch.cat([text, transposed(image, mask)], 2)


def _image_order(mask: Mask) -> np.ndarray:
    order = np.arange(mask.grid**2).reshape(mask.grid, mask.grid)
    return (order.T if mask.kind == "column" else order).flatten()


@cache
def _row_bias(mask: Mask, device: torch.device) -> torch.Tensor:
    """(rows, a row's queries, the keys of as many rows as any query reaches), read off the mask."""
    order, grid = _image_order(mask), mask.grid
    allowed = mask.among_image()[order][:, order]
    queries, keys = np.nonzero(allowed)
    depth = int((queries // grid - keys // grid).max()) + 1
    padded = np.pad(allowed, ((0, 0), ((depth - 1) * grid, 0))).reshape(grid, grid, -1)
    inside = np.stack([padded[row, :, row * grid : (row + depth) * grid] for row in range(grid)])
    return as_bias(torch.from_numpy(inside).to(device), torch.float32)
