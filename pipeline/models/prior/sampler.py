"""Draw image codes from the prior (section 2.6). All randomness is the caller's uniform numbers.

It runs the prior's own resblocks, so an edit to them reaches sampling too.
"""

import copy
import math
from dataclasses import dataclass
from functools import cache, partial

import numpy as np
import torch
import torch.nn.functional as F
from torch import nn

from pipeline.config.shape import PAD
from pipeline.core.devices import is_cpu
from pipeline.models.prior.attention import as_bias, plain_attention
from pipeline.models.prior.masks import Mask
from pipeline.models.prior.model import AttentionBlock, Linear, Prior
from pipeline.numerics.matmul import PackedLinear, can_pack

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


@torch.inference_mode()
def sample_codes(
    prior: Prior,
    text: torch.Tensor,
    uniforms: torch.Tensor,
    sampling: Sampling,
    primer: torch.Tensor | None = None,
    dtype: torch.dtype = torch.float32,
) -> torch.Tensor:
    """`text` is (captions, text length); `uniforms` and the result (captions, candidates, codes).

    `primer` is (captions, any length): the codes that every candidate starts with.
    """
    device = prior.start_of_text.device
    text, uniforms = text.to(device), uniforms.to(device)
    primer = text[:, :0] if primer is None else primer.to(device)
    codes = torch.empty_like(uniforms, dtype=torch.long)
    (_, candidates, length), primed = codes.shape, primer.shape[1]
    codes[..., :primed] = primer[:, None]
    if primed == length:
        return codes
    if guided := sampling.guidance != 1:  # each caption is run beside an empty one
        text, primer = torch.cat([text, torch.full_like(text, PAD)]), primer.repeat(2, 1)

    model = InferencePrior(prior, dtype, len(text) * candidates)
    caches, logits = prefill(model, text, primer, candidates)
    for position in range(primed, length):
        if guided:
            conditional, unconditional = logits.chunk(2)
            logits = torch.lerp(unconditional, conditional, sampling.guidance)
        codes[..., position] = drawn = draw(logits, uniforms[..., position], sampling)
        if position + 1 < length:
            previous = drawn.repeat(2, 1) if guided else drawn
            logits = decode_one_token(model, caches, previous, position + 1)
    return codes


def prefill(
    model: "InferencePrior", text: torch.Tensor, primer: torch.Tensor, candidates: int
) -> tuple[list["KVCache | None"], torch.Tensor]:
    """Run each caption and its primer once. Returns each resblock's cache, and the next logits."""
    pads, x = model.prior.hidden_pads(text), model.prior.embedding.of_text(text)
    caches = [
        KVCache(block.mask, pads) if isinstance(block, AttentionBlock) else None
        for block in model.prior.resblocks
    ]
    for block, kv in zip(model.prior.resblocks, caches, strict=True):
        x = block(x, None, kv.attend_to_text if kv else None)
    logits = decode_one_token(model, caches, text.new_zeros(len(text), 1), 0)
    for position in range(primer.shape[1]):
        logits = decode_one_token(model, caches, primer[:, position, None], position + 1)
    for kv in filter(None, caches):
        kv.fan_out(candidates)
    return caches, logits.expand(-1, candidates, -1)


def decode_one_token(
    model: "InferencePrior", caches: list["KVCache | None"], previous: torch.Tensor, position: int
) -> torch.Tensor:
    """The logits at an image position, from the (captions, candidates) codes just before it."""
    embedding = model.prior.embedding
    x = F.embedding(previous, embedding.codes if position else embedding.start_of_image)
    x = x + model.image_positions[position]
    for block, kv in zip(model.prior.resblocks, caches, strict=True):
        x = block(x, None, partial(kv.attend, position) if kv else None)
    return model.logits(model.prior.norm(x))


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
    """A nucleus is usually small, and sorting every code costs more than the model's step."""
    codes, count = probabilities.shape[-1], NUCLEUS_GUESS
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


class InferencePrior:
    """A copy of the prior in `dtype`, which shares every tensor that needs no cast.

    On a processor its linear layers are swapped for ones packed for matmuls of `rows` rows.
    """

    def __init__(self, prior: Prior, dtype: torch.dtype, rows: int) -> None:
        self.prior = copy.deepcopy(prior, {id(p): p for p in prior.parameters()}).eval()
        self.prior.compute_in(dtype)
        self.image_positions = self.prior.embedding.image_positions()
        self._head: PackedLinear | None = None
        head = self.prior.image_head
        head.weight = nn.Parameter(head.weight.to(head.dtype), requires_grad=False)
        for layer in self.prior.modules():
            if isinstance(layer, Linear):
                layer.weight = nn.Parameter(layer.weight.to(dtype), requires_grad=False)
        if can_pack(head.weight.device, dtype):
            self._head = PackedLinear(head.weight, None, rows)
            self._pack_resblocks(rows)

    def _pack_resblocks(self, rows: int) -> None:
        for block in self.prior.resblocks:
            if isinstance(block, AttentionBlock):
                three = (block.query, block.key, block.value)
                weight, bias = (
                    torch.cat([m.matrix for m in three]),
                    torch.cat([m.bias for m in three]),
                )
                block.qkv = PackedLinear(weight, bias, rows)
                del block.query, block.key, block.value
            for name, layer in list(block.named_modules()):
                if isinstance(layer, Linear):
                    block.set_submodule(name, PackedLinear(layer.matrix, layer.bias, rows))

    def logits(self, states: torch.Tensor) -> torch.Tensor:
        head = self.prior.image_head
        return self._head(states.to(head.dtype)).float() if self._head else head.logits(states)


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

    def attend_to_text(self, q: torch.Tensor, k: torch.Tensor, v: torch.Tensor) -> torch.Tensor:
        # Processors have no fast 16-bit kernel for matmuls of a single row.
        given, dtype = q.dtype, torch.float32 if is_cpu(q.device) else q.dtype
        q, k, v = q.to(dtype), k.to(dtype), v.to(dtype)
        captions, heads, _, size = k.shape
        count, self._slots = _slots_by_position(self._mask, q.device, dtype)
        self._text_k, self._text_v = k.mT.flatten(0, 1).contiguous(), v.flatten(0, 1).contiguous()
        self._image_k, self._image_v = k.new_zeros(2, captions * heads, count, size).unbind()
        self._no_bias = self._pad_bias = q.new_zeros(())
        if self._pads is not None:
            self._pad_bias = as_bias(~self._pads, dtype).repeat_interleave(heads, 0)[:, None]
        return plain_attention(q, k, v, self._mask, self._pads).to(given)

    def fan_out(self, candidates: int) -> None:
        """Give each candidate a copy of the image so far. The text stays shared."""
        self._image_k = self._image_k.repeat_interleave(candidates, 0)
        self._image_v = self._image_v.repeat_interleave(candidates, 0)

    def attend(
        self, position: int, q: torch.Tensor, k: torch.Tensor, v: torch.Tensor
    ) -> torch.Tensor:
        """Written in few operations, since at small widths their overhead is much of the cost."""
        slots, shape, given = self._slots[position], q.shape, q.dtype
        for slot in slots.writes:
            self._image_k.select(1, slot).view(shape).copy_(k)
            self._image_v.select(1, slot).view(shape).copy_(v)
        keys, values = self._image_k[:, slots.reads], self._image_v[:, slots.reads]

        by_caption, by_candidate = (len(self._text_k), shape[2], -1), (len(keys), 1, -1)
        q, scale = keys.new_empty(shape).copy_(q), shape[3] ** -0.5
        bias = self._no_bias if slots.bias is None else slots.bias
        text_scores = torch.baddbmm(self._pad_bias, q.view(by_caption), self._text_k, alpha=scale)
        image_scores = torch.baddbmm(bias, q.view(by_candidate), keys.mT, alpha=scale)
        weights = torch.cat([text_scores, image_scores.view(by_caption)], -1).softmax(-1)
        on_text, on_image = weights.split_with_sizes([text_scores.shape[2], keys.shape[1]], -1)
        from_image = torch.bmm(on_image.view(by_candidate), values).view(by_caption)
        return from_image.baddbmm_(on_text, self._text_v).view(shape).to(given)


@dataclass(frozen=True)
class Slots:
    """Where one image position stores its key, and the one run of slots that it reads."""

    writes: tuple[int, ...]
    reads: slice
    bias: torch.Tensor | None  # hides slots of the run that the mask does not allow


def _place_slots(mask: Mask) -> list[tuple[tuple[int, ...], slice]]:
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
    places = []
    for position in positions:
        row, column = divmod(position, grid)
        copies = range((column + half) % grid, grid + 2 * half, grid)
        writes = tuple(copy * depth + row % depth for copy in copies)
        places.append((writes, slice(column * depth, (column + span) * depth)))
    return places


@cache
def _slots_by_position(
    mask: Mask, device: torch.device, dtype: torch.dtype
) -> tuple[int, list[Slots]]:
    """The number of slots, and each position's. Biases are read off the mask itself."""
    places, allowed = _place_slots(mask), mask.allowed_distances()
    held = np.full(cache_slots(mask), -1)
    slots = []
    for position, (writes, reads) in enumerate(places):
        held[list(writes)] = position
        seen = (held[reads] >= 0) & allowed[position - held[reads].clip(min=0)]
        bias = None if seen.all() else as_bias(torch.from_numpy(seen).to(device), dtype)
        slots.append(Slots(writes, reads, bias))
    return len(held), slots


def cache_slots(mask: Mask) -> int:
    """How many of the image's keys a candidate holds under this mask."""
    return max(reads.stop for _, reads in _place_slots(mask))
