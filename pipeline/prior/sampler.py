"""Draw image codes from the prior (section 2.6). All randomness is the caller's uniform numbers."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass

import torch

from pipeline.prior.cache import LayerCache
from pipeline.prior.model import Prior
from pipeline.prior.resblocks import AttentionBlock
from pipeline.prior.shape import PAD


@dataclass(frozen=True)
class Sampling:
    """The defaults are the paper's: the prior's own distribution. Guidance 1 is none."""

    temperature: float = 1.0
    top_k: int | None = None
    top_p: float | None = None
    guidance: float = 1.0


def draw(logits: torch.Tensor, uniforms: torch.Tensor, sampling: Sampling) -> torch.Tensor:
    """By the inverse of the cumulative distribution, many times faster than torch.multinomial."""
    if sampling.temperature == 0:
        return logits.argmax(-1)
    if sampling.temperature != 1:
        logits = logits / sampling.temperature
    codes = None
    nucleus = sampling.top_p is not None and sampling.top_p < 1
    if sampling.top_k or nucleus:
        logits, codes = logits.topk(min(sampling.top_k or logits.shape[-1], logits.shape[-1]))
    probabilities = logits.softmax(-1)
    cumulative = probabilities.cumsum(-1)
    total = cumulative[..., -1:]
    if nucleus:
        assert sampling.top_p is not None
        last = (cumulative[..., :-1] < sampling.top_p).sum(-1, keepdim=True)
        total = cumulative.gather(-1, last)
    # Searching from the left for a point in (0, total] never lands on a code of probability zero.
    point = (uniforms[..., None] * total).clamp_(min=torch.finfo(total.dtype).tiny)
    chosen = torch.searchsorted(cumulative, point).clamp_(max=cumulative.shape[-1] - 1)
    return (chosen if codes is None else codes.gather(-1, chosen))[..., 0]


def prefill(prior: Prior, text: torch.Tensor, candidates: int) -> list[LayerCache | None]:
    """Run the captions once. Returns each resblock's cache."""
    pads = prior.hidden_pads(text)
    caches = [
        LayerCache(block.mask, candidates, pads) if isinstance(block, AttentionBlock) else None
        for block in prior.resblocks
    ]
    advance(prior, caches, prior.embedding.of_text(text))
    return caches


def advance(prior: Prior, caches: list[LayerCache | None], x: torch.Tensor) -> torch.Tensor:
    for block, cache in zip(prior.resblocks, caches, strict=True):
        x = block(x, cache)
    return x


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
    embedding, guided = prior.embedding, sampling.guidance != 1
    text, uniforms = text.to(embedding.codes.device), uniforms.to(embedding.codes.device)
    codes = torch.empty_like(uniforms, dtype=torch.long)
    primed = 0 if primer is None else primer.shape[1]
    if primer is not None:
        codes[..., :primed] = primer[:, None]
    if guided:
        text = torch.cat([text, torch.full_like(text, PAD)])
    with _ready_to_sample(prior, dtype):
        caches = prefill(prior, text, codes.shape[1])
        x = embedding.start_of_image.expand(len(text), codes.shape[1], -1)
        for index, position in enumerate(embedding.image_positions()):
            states = advance(prior, caches, x + position)
            if index >= primed:
                logits = prior.image_head.logits(prior.norm(states))
                if guided:
                    conditional, unconditional = logits.chunk(2)
                    logits = torch.lerp(unconditional, conditional, sampling.guidance)
                codes[..., index] = draw(logits, uniforms[..., index], sampling)
            x = embedding.codes[codes[..., index]]
            if guided:
                x = x.repeat(2, 1, 1)
    return codes.clone()


@contextmanager
def _ready_to_sample(prior: Prior, dtype: torch.dtype) -> Iterator[None]:
    """Cast the matrices once, not at every position, and leave the model as it was found."""
    training, computed_in = prior.training, prior.resblocks[0].dtype
    prior.eval().compute_in(dtype)
    casts = [(weight, dtype) for weight in prior.matrices().values()]
    casts.append((prior.image_head.weight, prior.image_head.dtype))
    originals = [weight.data for weight, _ in casts]
    try:
        with torch.inference_mode(False):
            for weight, target in casts:
                weight.data = weight.data.to(target)
        yield
    finally:
        for (weight, _), original in zip(casts, originals, strict=True):
            weight.data = original
        prior.train(training).compute_in(computed_in)
