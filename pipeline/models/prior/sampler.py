"""Draw image codes from the prior (section 2.6). All randomness is the caller's uniform numbers."""

import math
from dataclasses import dataclass

import torch
import torch.nn.functional as F

from pipeline.config.shape import PAD
from pipeline.models.prior.cache import LayerCache
from pipeline.models.prior.model import Prior
from pipeline.models.prior.packing import for_sampling
from pipeline.models.prior.resblocks import AttentionBlock, Resblock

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


class Decoder:
    """The prior run a position at a time, for (captions, candidates) at once. It is not changed."""

    def __init__(
        self, prior: Prior, text: torch.Tensor, candidates: int, dtype: torch.dtype
    ) -> None:
        self._prior = for_sampling(prior, dtype, len(text) * candidates)
        pads = prior.hidden_pads(text)
        self.caches: dict[Resblock, LayerCache] = {
            block: LayerCache(block.mask, pads)
            for block in self._prior.resblocks
            if isinstance(block, AttentionBlock)
        }
        self.advance(prior.embedding.of_text(text))

    def advance(self, x: torch.Tensor) -> torch.Tensor:
        for block in self._prior.resblocks:
            x = block(x, self.caches.get(block))
        return x

    def fan_out(self, candidates: int) -> None:
        for cache in self.caches.values():
            cache.fan_out(candidates)

    def logits(self, states: torch.Tensor) -> torch.Tensor:
        return self._prior.image_head.logits(self._prior.norm(states))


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

    `primer` is (captions, any length): the codes that every candidate starts with. Like the
    caption, it is run once for all of them.
    """
    embedding, guided = prior.embedding, sampling.guidance != 1
    text, uniforms = text.to(embedding.codes.device), uniforms.to(embedding.codes.device)
    codes = torch.empty_like(uniforms, dtype=torch.long)
    candidates, primed = codes.shape[1], 0 if primer is None else primer.shape[1]
    if primer is not None:
        codes[..., :primed] = primer[:, None]
    if guided:
        text = torch.cat([text, torch.full_like(text, PAD)])
    decoder = Decoder(prior, text, candidates, dtype)
    x = embedding.start_of_image.expand(len(text), 1, -1)
    for index, position in enumerate(embedding.image_positions()):
        states = decoder.advance(x + position)
        if index == primed:
            decoder.fan_out(candidates)
            states = states.expand(-1, candidates, -1)
        if index >= primed:
            logits = decoder.logits(states)
            if guided:
                conditional, unconditional = logits.chunk(2)
                logits = torch.lerp(unconditional, conditional, sampling.guidance)
            codes[..., index] = draw(logits, uniforms[..., index], sampling)
        x = F.embedding(codes[:, : states.shape[1], index], embedding.codes)
        if guided:
            x = x.repeat(2, 1, 1)
    return codes
