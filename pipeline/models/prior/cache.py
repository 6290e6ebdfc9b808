"""Keys and values for sampling: each caption's once, and of the image only what the mask reads."""

from dataclasses import dataclass
from functools import cache

import numpy as np
import torch

from pipeline.models.prior.attention import as_bias, dense_attention
from pipeline.models.prior.masks import Mask


@dataclass(frozen=True)
class Step:
    """Where one image position stores its key, and the one run of slots that it reads."""

    writes: tuple[int, ...]
    reads: slice
    bias: torch.Tensor | None  # hides slots of the run that the mask does not allow


def _layout(mask: Mask) -> list[tuple[tuple[int, ...], slice]]:
    grid, positions = mask.grid, range(mask.grid**2)
    if mask.kind == "column":  # the paper's transpose
        slots = [(position % grid * grid, position // grid) for position in positions]
        return [((top + row,), slice(top, top + row + 1)) for top, row in slots]
    reach = int(np.flatnonzero(mask.allowed_distances())[-1]) + 1
    half = mask.kernel // 2
    depth, span = half + 1, 2 * half + 1
    if mask.kind != "convolutional" or span > grid or span * depth >= reach:
        return [((position % reach,), slice(0, min(position + 1, reach))) for position in positions]
    # A short ring for each column. Those at the edges are held twice, so a window never wraps.
    layout = []
    for position in positions:
        row, column = divmod(position, grid)
        copies = range((column + half) % grid, grid + 2 * half, grid)
        writes = tuple(copy * depth + row % depth for copy in copies)
        layout.append((writes, slice(column * depth, (column + span) * depth)))
    return layout


@cache
def _plan(mask: Mask, device: torch.device, dtype: torch.dtype) -> tuple[int, list[Step]]:
    """The number of slots, and the steps. Biases are read off the mask itself."""
    layout, allowed = _layout(mask), mask.allowed_distances()
    held = np.full(max(reads.stop for _, reads in layout), -1)
    steps = []
    for position, (writes, reads) in enumerate(layout):
        held[list(writes)] = position
        seen = (held[reads] >= 0) & allowed[position - held[reads].clip(min=0)]
        bias = None if seen.all() else as_bias(torch.from_numpy(seen).to(device), dtype)
        steps.append(Step(writes, reads, bias))
    return len(held), steps


class LayerCache:
    """Attends in place of an attention resblock: first over the text, then one position a call.

    A step's tensors are (captions, heads, candidates, head size), so a caption's candidates meet
    its text in one matrix product. There is one candidate until `fan_out`.
    """

    _image_k: torch.Tensor
    _image_v: torch.Tensor

    def __init__(self, mask: Mask, pads: torch.Tensor | None) -> None:
        self._mask, self._pads = mask, pads
        self._position: int | None = None

    @property
    def nbytes(self) -> int:
        return sum(x.nbytes for x in (self._text_k, self._text_v, self._image_k, self._image_v))

    def fan_out(self, candidates: int) -> None:
        """Give each candidate a copy of the image so far. The text stays shared."""
        self._image_k, self._image_v = (
            x.repeat_interleave(candidates, 0) for x in (self._image_k, self._image_v)
        )

    def __call__(self, q: torch.Tensor, k: torch.Tensor, v: torch.Tensor) -> torch.Tensor:
        # Processors have no fast 16-bit kernel for products of a single row.
        if q.device.type == "cpu" and q.dtype != torch.float32:
            return self(q.float(), k.float(), v.float()).to(q.dtype)
        return self._prefill(q, k, v) if self._position is None else self._step(q, k, v)

    def _prefill(self, q: torch.Tensor, k: torch.Tensor, v: torch.Tensor) -> torch.Tensor:
        captions, heads, _, size = k.shape
        slots, self._steps = _plan(self._mask, q.device, q.dtype)
        self._text_k, self._text_v = k.mT.flatten(0, 1).contiguous(), v.flatten(0, 1).contiguous()
        self._image_k, self._image_v = k.new_zeros(2, captions * heads, slots, size)
        self._no_bias = self._pad_bias = q.new_zeros(())
        if self._pads is not None:
            self._pad_bias = as_bias(~self._pads, q.dtype).repeat_interleave(heads, 0)[:, None]
        self._position = 0
        return dense_attention(q, k, v, self._mask, self._pads)

    def _step(self, q: torch.Tensor, k: torch.Tensor, v: torch.Tensor) -> torch.Tensor:
        """Written in few operations, since at small widths their overhead is much of the cost."""
        assert self._position is not None
        step, shape = self._steps[self._position], q.shape
        self._position += 1
        for slot in step.writes:
            self._image_k.select(1, slot).view(shape).copy_(k)
            self._image_v.select(1, slot).view(shape).copy_(v)
        keys, values = self._image_k[:, step.reads], self._image_v[:, step.reads]

        by_caption, by_candidate = (len(self._text_k), shape[2], -1), (len(keys), 1, -1)
        q, scale = q.contiguous(), shape[3] ** -0.5
        bias = self._no_bias if step.bias is None else step.bias
        text_scores = torch.baddbmm(self._pad_bias, q.view(by_caption), self._text_k, alpha=scale)
        image_scores = torch.baddbmm(bias, q.view(by_candidate), keys.mT, alpha=scale)
        weights = torch.cat([text_scores, image_scores.view(by_caption)], -1).softmax(-1)
        on_text, on_image = weights.split_with_sizes([text_scores.shape[2], keys.shape[1]], -1)
        from_image = torch.bmm(on_image.view(by_candidate), values).view(by_caption)
        return from_image.baddbmm_(on_text, self._text_v).view(shape)
