"""Sparse attention, with one softmax over text and image (section 2.2 and appendix B.1).

`plain_attention` is the definition. The two fast paths take the image's queries in blocks: a block
meets all of the text, and only the window of image keys that its queries may see. Column layers
first transpose the grid, as the paper does, which makes a column a block.

Tensors are (batch, heads, positions, head size). `pads` is (batch, text length), and true at
positions that only they themselves may see.
"""

from collections.abc import Callable
from functools import cache
from typing import Any

import numpy as np
import torch
import torch.nn.functional as F

from pipeline.core.devices import is_cpu
from pipeline.models.prior.masks import Mask
from pipeline.numerics.precision import mixed_precision

GPU_BLOCK_QUERIES = 128  # the fused kernel needs the text keys copied for each block
MIN_BLOCKED_POSITIONS = 256  # below this, rearranging costs more than the masked scores

Attention = Callable[[torch.Tensor, torch.Tensor, torch.Tensor], torch.Tensor]  # of q, k and v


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
    """Blocks in plain matmuls, which on a processor match the fused kernel or beat it."""
    # The fused kernel stores no scores, but is slower on short sequences, and far so in bfloat16.
    plain = q.dtype == torch.bfloat16 or q.shape[2] < MIN_BLOCKED_POSITIONS
    unblocked = plain_attention if plain else _fused
    if not blocks_pay(mask):
        return unblocked(q, k, v, mask, pads)
    (text_q, q), (text_k, k), (text_v, v) = (_split(x, mask) for x in (q, k, v))
    scaled = (transposed(q, mask) * q.shape[-1] ** -0.5).contiguous()
    pad_bias = None if pads is None else as_bias(~pads, q.dtype)
    windows = _windows(mask, 1, q.device, q.dtype)
    image = _ImageAttention.apply(*windows, pad_bias, scaled, text_k, k, text_v, v)
    return _join(unblocked(text_q, text_k, text_v, mask, pads), transposed(image, mask))


def gpu_attention(
    q: torch.Tensor, k: torch.Tensor, v: torch.Tensor, mask: Mask, pads: torch.Tensor | None = None
) -> torch.Tensor:
    """Blocks in PyTorch's fused kernel."""
    if not blocks_pay(mask):
        return _fused(q, k, v, mask, pads)
    most = max(1, GPU_BLOCK_QUERIES // mask.grid)
    rows = max(count for count in range(1, most + 1) if mask.grid % count == 0)
    windows, window_bias = _windows(mask, rows, q.device, q.dtype)
    (text_q, q), (text_k, k), (text_v, v) = (_split(x, mask) for x in (q, k, v))
    text = _fused(text_q, text_k, text_v, mask, pads)

    def visible(text: torch.Tensor, image: torch.Tensor) -> torch.Tensor:
        own = image.index_select(2, windows.flatten()).unflatten(2, windows.shape)
        return torch.cat([text[:, :, None].expand(-1, -1, len(windows), -1, -1), own], 3)

    bias = F.pad(window_bias, (mask.text_length, 0))[None]
    if pads is not None:
        pad_bias = F.pad(as_bias(~pads, q.dtype), (0, windows.shape[1]))
        bias = bias + pad_bias.repeat_interleave(q.shape[1], 0)[:, None, None]
    # Blocks stand where the kernel expects heads, so that one bias serves every head.
    blocks = transposed(q, mask).unflatten(2, (len(windows), -1))
    blocks, keys, values = (
        x.flatten(0, 1) for x in (blocks, visible(text_k, k), visible(text_v, v))
    )
    image = F.scaled_dot_product_attention(blocks, keys, values, bias).reshape(q.shape)
    return _join(text, transposed(image, mask))


class _ImageAttention(torch.autograd.Function):
    """The image's queries, an example at a time so as to stay in the processor's cache.

    To save memory, the backward pass gathers the windows again, and recomputes the attention
    weights unless they are bfloat16.
    """

    @staticmethod
    def forward(
        ctx: Any,
        windows: torch.Tensor,
        window_bias: torch.Tensor,
        pad_bias: torch.Tensor | None,
        *inputs: torch.Tensor,
    ) -> torch.Tensor:
        q, text_k, k, text_v, v = inputs
        output, kept = torch.empty_like(q), []
        for n in range(len(q)):
            keys = _Visible(text_k[n], k[n], windows)
            weights = keys.weights(q[n], window_bias, None if pad_bias is None else pad_bias[n])
            _Visible(text_v[n], v[n], windows).mix(weights, out=output[n])
            kept.append(weights if q.dtype == torch.bfloat16 else None)
        ctx.save_for_backward(windows, window_bias, pad_bias, *inputs, *kept)
        return output

    @staticmethod
    def backward(ctx: Any, grad_output: torch.Tensor) -> tuple[torch.Tensor | None, ...]:
        windows, window_bias, pad_bias, q, text_k, k, text_v, v, *kept = ctx.saved_tensors
        grads = [x.new_empty(x.shape) for x in (q, text_k, k, text_v, v)]
        for n, (own, grad) in enumerate(zip(kept, grad_output.contiguous(), strict=True)):
            keys, values = _Visible(text_k[n], k[n], windows), _Visible(text_v[n], v[n], windows)
            if own is None:
                own = keys.weights(q[n], window_bias, None if pad_bias is None else pad_bias[n])
            grad_q, grad_text_k, grad_k, grad_text_v, grad_v = (x[n] for x in grads)
            grad_scores = torch._softmax_backward_data(values.dot(grad), own, -1, own.dtype)
            keys.mix(grad_scores, out=grad_q)
            keys.scatter(grad_scores, q[n], grad_text_k, grad_k)
            values.scatter(own, grad, grad_text_v, grad_v)
        return None, None, None, *grads


class _Visible:
    """One example's keys or values as its blocks see them: the text, and then a window."""

    def __init__(self, text: torch.Tensor, image: torch.Tensor, windows: torch.Tensor) -> None:
        self._text, self._positions, self._blocks = text, windows.flatten(), (len(windows), -1)
        self._windows = image.index_select(1, self._positions).unflatten(1, self._blocks)

    def dot(self, rows: torch.Tensor) -> torch.Tensor:
        on_window = rows.unflatten(1, self._blocks) @ self._windows.mT
        return torch.cat([rows @ self._text.mT, on_window.flatten(1, 2)], -1)

    def weights(
        self, q: torch.Tensor, window_bias: torch.Tensor, pad_bias: torch.Tensor | None
    ) -> torch.Tensor:
        scores = self.dot(q)
        on_text, on_window = self._split(scores)
        on_window += window_bias
        if pad_bias is not None:
            on_text += pad_bias
        return torch.softmax(scores, -1, out=scores)

    def mix(self, weights: torch.Tensor, out: torch.Tensor) -> None:
        on_text, on_window = self._split(weights)
        torch.add(on_text @ self._text, (on_window @ self._windows).flatten(1, 2), out=out)

    def scatter(
        self, weights: torch.Tensor, rows: torch.Tensor, text: torch.Tensor, image: torch.Tensor
    ) -> None:
        """Fill each position with the weighted sum of the rows of the queries that see it."""
        on_text, on_window = self._split(weights)
        torch.bmm(on_text.mT, rows, out=text)
        to_windows = on_window.mT @ rows.unflatten(1, self._blocks)
        image.zero_().index_add_(1, self._positions, to_windows.flatten(1, 2))

    def _split(self, weights: torch.Tensor) -> tuple[torch.Tensor, torch.Tensor]:
        on_text, on_window = weights.tensor_split([self._text.shape[1]], -1)
        return on_text, on_window.unflatten(1, self._blocks)


def _fused(
    q: torch.Tensor, k: torch.Tensor, v: torch.Tensor, mask: Mask, pads: torch.Tensor | None
) -> torch.Tensor:
    if pads is None and (mask.kind == "dense" or q.shape[2] <= mask.text_length):
        return F.scaled_dot_product_attention(q, k, v, is_causal=True)
    return F.scaled_dot_product_attention(q, k, v, _bias(q, mask, pads))


def blocks_pay(mask: Mask) -> bool:
    return mask.kind != "dense" and mask.grid**2 >= MIN_BLOCKED_POSITIONS


def _bias(q: torch.Tensor, mask: Mask, pads: torch.Tensor | None) -> torch.Tensor:
    length = q.shape[2]
    return hide_pads(dense_bias(mask, q.device, q.dtype)[:length, :length], pads)


def hide_pads(bias: torch.Tensor, pads: torch.Tensor | None) -> torch.Tensor:
    if pads is None:
        return bias
    others = ~torch.eye(len(bias), dtype=torch.bool, device=bias.device)
    hidden = F.pad(pads, (0, len(bias) - pads.shape[1]))[:, None, None] & others
    return bias + as_bias(~hidden, bias.dtype)


def _split(x: torch.Tensor, mask: Mask) -> list[torch.Tensor]:
    return list(x.split([mask.text_length, mask.grid**2], 2))


def _join(text: torch.Tensor, image: torch.Tensor) -> torch.Tensor:
    """With a position's heads side by side in memory, as the next matmul wants them."""
    return torch.cat([text.transpose(1, 2), image.transpose(1, 2)], 1).transpose(1, 2)


def transposed(x: torch.Tensor, mask: Mask) -> torch.Tensor:
    if mask.kind != "column":
        return x
    return x.unflatten(2, (mask.grid, mask.grid)).transpose(2, 3).flatten(2, 3)


def as_bias(allowed: torch.Tensor, dtype: torch.dtype) -> torch.Tensor:
    return torch.zeros_like(allowed, dtype=dtype).masked_fill_(~allowed, -torch.inf)


@cache
def dense_bias(mask: Mask, device: torch.device, dtype: torch.dtype) -> torch.Tensor:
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
