"""Draw image codes from the prior (section 2.6). All randomness is the caller's uniform numbers.

It runs the prior's own resblocks, so an edit to them reaches sampling too.
"""

import math
from dataclasses import dataclass
from functools import partial

import torch
import torch.nn.functional as F

from pipeline.core.devices import is_cpu, is_cuda
from pipeline.data.padding import PAD
from pipeline.models.prior.inference import InferencePrior
from pipeline.models.prior.kv_cache import KVCache
from pipeline.models.prior.model import AttentionBlock, MlpBlock, Prior, Resblock
from pipeline.models.prior.token_shift import ShiftCache
from pipeline.numerics.compilation import Compiled, report_failure
from pipeline.numerics.cuda_graph import Step, run_and_capture

COLDEST = 1e-10  # a lower temperature would overflow float32, and is argmax all the same
SEARCH_BLOCK = 64
NUCLEUS_GUESS = 128
KEY = "sample.compile"

Cache = KVCache | ShiftCache | None


@dataclass(frozen=True)
class Sampling:
    """The defaults are the paper's: the prior's own distribution. Guidance 1 is none."""

    temperature: float = 1.0
    top_k: int | None = None
    top_p: float | None = None
    guidance: float = 1.0


class Acceleration:
    """What `sample.compile` asks for, and what of it has failed so far."""

    def __init__(self, compiles: bool, required: bool = False) -> None:
        self._required, self.captures = required, True
        compiled = Compiled(decode_one_token, KEY, required, size_asserts=False)
        self.compiled = compiled if compiles else None

    def capture_failed(self, error: Exception) -> None:
        self.captures = False
        report_failure("capturing a CUDA graph", error, KEY, self._required)


@torch.inference_mode()
def sample_codes(
    prior: Prior,
    text: torch.Tensor,
    uniforms: torch.Tensor,
    sampling: Sampling,
    primer: torch.Tensor | None = None,
    dtype: torch.dtype = torch.float32,
    acceleration: Acceleration | None = None,
) -> torch.Tensor:
    """`text` is a caption reader's; `uniforms` and the result are (captions, candidates, codes).

    `primer` is (captions, any length): the codes that every candidate starts with.
    """
    device = prior.start_of_text.device
    text, uniforms = text.to(device), uniforms.to(device)
    codes = torch.empty_like(uniforms, dtype=torch.long)
    primer = codes[:, 0, :0] if primer is None else primer.to(device)
    (_, candidates, length), primed = codes.shape, primer.shape[1]
    codes[..., :primed] = primer[:, None]
    if primed == length:
        return codes
    if guided := sampling.guidance != 1:  # each caption is run beside an empty one
        text, primer = torch.cat([text, torch.full_like(text, PAD)]), primer.repeat(2, 1)

    compiled = acceleration.compiled if acceleration else None
    compiles = compiled is not None and not compiled.failed
    model = InferencePrior(prior, dtype, len(text) * candidates, compiles)
    caches, logits = prefill(model, text, primer, candidates)
    position, previous = codes.new_full((1,), primed), codes.new_empty(len(text), candidates)

    def draw_and_advance(logits: torch.Tensor) -> None:
        if guided:
            conditional, unconditional = logits.chunk(2)
            logits = torch.lerp(unconditional, conditional, sampling.guidance)
        drawn = draw(logits, uniforms.index_select(2, position)[..., 0], sampling)
        codes.index_copy_(2, position, drawn[..., None])
        previous.view(-1, *drawn.shape).copy_(drawn)
        position.add_(1)

    def decode_step() -> None:
        """Its shapes are fixed, its state is in tensors, and a GPU never waits for the host."""
        logits = compiled.attempt(model, caches, previous, position) if compiled else None
        if logits is None:
            logits = decode_one_token(model, caches, previous, position)
        draw_and_advance(logits)

    draw_and_advance(logits)
    step: Step = decode_step
    steps = length - primed - 1
    if steps > 1 and is_cuda(device) and acceleration and acceleration.captures:
        step, steps = run_and_capture(step, acceleration.capture_failed), steps - 1
    for _ in range(steps):
        step()
    return codes


def prefill(
    model: InferencePrior, text: torch.Tensor, primer: torch.Tensor, candidates: int
) -> tuple[list[Cache], torch.Tensor]:
    """Run each caption and its primer once. Returns each resblock's cache, and the next logits."""
    pads, x = model.prior.hidden_pads(text), model.prior.embedding.of_text(text)
    caches = [_new_cache(block, pads) for block in model.prior.resblocks]
    for block, cache in zip(model.prior.resblocks, caches, strict=True):
        x = block(x, cache.mix_text if cache else None)
    for position, previous in enumerate(F.pad(primer, (1, 0)).split(1, 1)):
        logits = decode_one_token(model, caches, previous, primer.new_full((1,), position))
    for cache in filter(None, caches):
        cache.fan_out(candidates)
    return caches, logits.expand(-1, candidates, -1)


def _new_cache(block: Resblock, pads: torch.Tensor | None) -> Cache:
    if isinstance(block, AttentionBlock):
        return KVCache(block.mask, pads)
    shifts = isinstance(block, MlpBlock) and block.shifted_grid
    return ShiftCache(shifts) if shifts else None


def decode_one_token(
    model: InferencePrior,
    caches: list[Cache],
    previous: torch.Tensor,
    position: torch.Tensor,
) -> torch.Tensor:
    """The logits at an image position, from the (captions, candidates) codes just before it."""
    embedding = model.prior.embedding
    x = torch.where(position > 0, F.embedding(previous, embedding.codes), embedding.start_of_image)
    x = x + model.image_positions.index_select(0, position)
    for block, cache in zip(model.prior.resblocks, caches, strict=True):
        x = block(x, partial(cache.mix, position) if cache else None)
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
    """A nucleus is usually small, and on a processor a full sort costs more than the model's step.

    A GPU sorts every code, since to check a guess the host would have to wait.
    """
    codes = probabilities.shape[-1]
    count = NUCLEUS_GUESS if is_cpu(probabilities.device) else codes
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
