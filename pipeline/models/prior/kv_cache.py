"""Attention a position at a time, in fixed shapes, from only the keys that a mask can read."""

from dataclasses import dataclass
from functools import cache

import numpy as np
import torch

from pipeline.core.devices import is_cpu
from pipeline.models.prior.attention import plain_attention
from pipeline.models.prior.biases import as_bias, dense_bias
from pipeline.models.prior.masks import Mask, extent


class KVCache:
    """One layer's keys and values: each caption's once, and of the image only what the mask reads.

    A position's tensors are (captions, heads, candidates, head size), so a caption's candidates
    meet its text in one matmul. There is one candidate until `fan_out`.
    """

    def __init__(self, mask: Mask, pads: torch.Tensor | None) -> None:
        self._mask, self._pads = mask, pads

    @property
    def nbytes(self) -> int:
        return sum(x.nbytes for x in (self._text_k, self._text_v, self._image_k, self._image_v))

    def mix_text(self, q: torch.Tensor, k: torch.Tensor, v: torch.Tensor) -> torch.Tensor:
        # Processors have no fast 16-bit kernel for matmuls of a single row.
        given, dtype = q.dtype, torch.float32 if is_cpu(q.device) else q.dtype
        q, k, v = q.to(dtype), k.to(dtype), v.to(dtype)
        captions, heads, _, size = k.shape
        self._slots = _slots_by_position(self._mask, q.device, dtype)
        self._text_k, self._text_v = k.mT.flatten(0, 1).contiguous(), v.flatten(0, 1).contiguous()
        self._image_k = k.new_zeros(captions * heads, self._slots.count, size)
        self._image_v, self._pad_bias = torch.zeros_like(self._image_k), q.new_zeros(())
        if self._pads is not None:
            self._pad_bias = as_bias(~self._pads, dtype).repeat_interleave(heads, 0)[:, None]
        return plain_attention(q, k, v, dense_bias(self._mask, q.device), self._pads).to(given)

    def fan_out(self, candidates: int) -> None:
        """Give each candidate a copy of the image so far. The text stays shared."""
        self._image_k = self._image_k.repeat_interleave(candidates, 0)
        self._image_v = self._image_v.repeat_interleave(candidates, 0)

    def mix(
        self, position: torch.Tensor, q: torch.Tensor, k: torch.Tensor, v: torch.Tensor
    ) -> torch.Tensor:
        """Written in few operations, since uncompiled their overhead is much of the cost."""
        slots, shape, given, dtype = self._slots, q.shape, q.dtype, self._image_k.dtype
        by_caption, by_candidate = (len(self._text_k), shape[2], -1), (len(self._image_k), 1, -1)
        writes = slots.writes.index_select(0, position)[0]
        for held, new in ((self._image_k, k), (self._image_v, v)):
            copies = new.to(dtype).reshape(by_candidate).expand(-1, len(writes), -1)
            held.index_copy_(1, writes, copies)
        keys, values = slots.windows(position, self._image_k, self._image_v)

        q = (q.to(dtype) * shape[3] ** -0.5).reshape(by_caption)
        text_scores = torch.baddbmm(self._pad_bias, q, self._text_k)
        image_scores = _row_times(q.reshape(by_candidate), keys.mT).view(by_caption)
        image_scores += slots.biases.index_select(0, position)
        weights = torch.cat([text_scores, image_scores], -1).softmax(-1)
        on_text, on_image = weights.split_with_sizes([text_scores.shape[2], keys.shape[1]], -1)
        from_image = _row_times(on_image.view(by_candidate), values).view(by_caption)
        return from_image.baddbmm_(on_text, self._text_v).view(shape).to(given)


def _row_times(rows: torch.Tensor, matrices: torch.Tensor) -> torch.Tensor:
    """As a sum, the compiler reads a window of the cache where it lies, and copies nothing."""
    if torch.compiler.is_compiling():
        return (rows.mT * matrices).sum(1, keepdim=True)
    return torch.bmm(rows, matrices)


@dataclass(frozen=True)
class Slots:
    """A row for each image position: where it stores its key, and which slots it reads."""

    count: int
    writes: torch.Tensor
    starts: torch.Tensor
    biases: torch.Tensor  # hide the slots of the run that the mask does not allow

    def windows(self, position: torch.Tensor, *held: torch.Tensor) -> list[torch.Tensor]:
        length = self.biases.shape[1]
        if length == self.count:
            return list(held)
        start = self.starts.index_select(0, position)
        if is_cpu(start.device) and not torch.compiler.is_compiling():  # a view, with no wait
            return [x.narrow(1, int(start), length) for x in held]
        run = start + torch.arange(length, device=start.device)
        return [x.index_select(1, run) for x in held]


def _place_slots(mask: Mask) -> tuple[list[list[int]], list[int], int]:
    """Each position's slots to write and first slot to read, and how many are read."""
    grid, positions, half = mask.grid, range(mask.grid**2), extent(mask).aside
    reach = extent(mask).back + 1
    depth, span = -(-reach // grid), 2 * half + 1
    if span * depth >= reach:  # one ring of the latest positions
        return [[position % reach] for position in positions], [0] * len(positions), reach
    # A short ring for each column. Those at the edges are held twice, so a window never wraps.
    writes = []
    for position in positions:
        row, column = divmod(position, grid)
        copies = range((column + half) % grid, grid + 2 * half, grid)
        writes.append([copy * depth + row % depth for copy in (copies[0], copies[-1])[:span]])
    return writes, [position % grid * depth for position in positions], span * depth


@cache
def _slots_by_position(mask: Mask, device: torch.device, dtype: torch.dtype) -> Slots:
    """Biases are read off the mask itself."""
    (writes, starts, length), allowed = _place_slots(mask), mask.among_image()
    held, seen = np.full(cache_slots(mask), -1), []
    for position, start in enumerate(starts):
        held[writes[position]] = position
        read = held[start : start + length]
        seen.append((read >= 0) & allowed[position, read])
    tables = [torch.from_numpy(np.array(rows)).to(device) for rows in (writes, starts, seen)]
    return Slots(len(held), tables[0], tables[1], as_bias(tables[2], dtype))


@cache
def cache_slots(mask: Mask) -> int:
    """How many of the image's keys a candidate holds under this mask."""
    _, starts, length = _place_slots(mask)
    return max(starts) + length
