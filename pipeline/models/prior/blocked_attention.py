"""The image's queries a row at a time: a row meets the text, itself and the few rows before it."""

from functools import cache, partial
from itertools import repeat

import numpy as np
import torch
import torch.nn.functional as F
from torch import Tensor
from torch.utils.checkpoint import checkpoint

from pipeline.models.prior.biases import as_bias
from pipeline.models.prior.masks import Mask, in_attention_order

CHUNK_SCORES = 1 << 21


def transposed(image: Tensor, grid: int) -> Tensor:
    return image.unflatten(2, (grid, grid)).transpose(2, 3).flatten(2, 3)


@cache
@torch.inference_mode(False)
def row_bias(mask: Mask, device: torch.device) -> Tensor:
    """(rows, a row's queries, the keys of as many rows as any query reaches), read off the mask."""
    allowed, grid = in_attention_order(mask), mask.grid
    queries, keys = np.nonzero(allowed)
    depth = int((queries // grid - keys // grid).max()) + 1
    padded = np.pad(allowed, ((0, 0), ((depth - 1) * grid, 0))).reshape(grid, grid, -1)
    inside = np.stack([padded[row, :, row * grid : (row + depth) * grid] for row in range(grid)])
    return as_bias(torch.from_numpy(inside).to(device))


def blocked_attention(bias: Tensor, pads: Tensor | None, q: Tensor, *keys: Tensor) -> Tensor:
    """`keys` are the text's k and v, and then the image's.

    Uncompiled, many scores would take much of a step's memory, so they are computed again.
    """
    size = max(1, CHUNK_SCORES // (q[0, ..., 0].numel() * (keys[0].shape[2] + bias.shape[-1])))
    if size >= len(q) or torch.compiler.is_compiling():
        return _by_rows(bias, pads, q, *keys)
    chunks = (repeat(None) if x is None else x.split(size) for x in (pads, q, *keys))
    recomputed = partial(checkpoint, _by_rows, bias, use_reentrant=False, preserve_rng_state=False)
    return torch.cat(list(map(recomputed, *chunks)))


def _by_rows(bias: Tensor, pads: Tensor | None, q: Tensor, *keys: Tensor) -> Tensor:
    (text_k, text_v, k, v), grid, depth = keys, len(bias), bias.shape[-1] // len(bias)

    def windows(x: Tensor) -> Tensor:
        """Shifted copies, whose gradient needs no scatter and so always adds in one order."""
        rows = F.pad(x.unflatten(2, (grid, grid)), (0, 0, 0, 0, depth - 1, 0))
        return torch.cat([rows[:, :, start : start + grid] for start in range(depth)], 3)

    q = q * q.shape[-1] ** -0.5
    on_rows = (q.unflatten(2, (grid, grid)) @ windows(k).mT + bias).flatten(2, 3)
    on_text = (q @ text_k.mT).to(on_rows.dtype)  # which the bias has made float32
    if pads is not None:
        on_text += as_bias(~pads)[:, None, None]
    # One softmax over both, without joining them.
    most = torch.maximum(on_text.detach().amax(-1, True), on_rows.detach().amax(-1, True))
    on_text, on_rows = on_text.sub_(most).exp_(), (on_rows - most).exp_()
    from_rows = on_rows.to(v.dtype).unflatten(2, (grid, grid)) @ windows(v)
    image = on_text.to(v.dtype) @ text_v + from_rows.flatten(2, 3)
    return (image / (on_text.sum(-1, True) + on_rows.sum(-1, True))).to(v.dtype)
