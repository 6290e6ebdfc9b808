from dataclasses import replace

import numpy as np
import pytest
import torch

from benchmarks.sampling_speed import cache_bytes
from pipeline.config.shape import PriorShape
from pipeline.data.padding import PAD
from pipeline.models.prior import inference, sampler
from pipeline.models.prior.model import new_prior
from pipeline.models.prior.sampler import Sampling, draw, sample_codes
from pipeline.numerics import matmul
from tests.models.prior.random_masks import random_mask

SMALL = PriorShape(text_vocabulary=20, text_length=5, codes=24, grid=4, width=16, layers=3, heads=2)
SHAPES = {
    "ring window": replace(SMALL, kernel=3, grid=3),
    "window by columns": replace(SMALL, kernel=3, grid=6),
    "wider window by columns": replace(SMALL, kernel=5, grid=9),
    "kernel wider than the grid": replace(SMALL, kernel=11),
    "kernel of one": replace(SMALL, kernel=1),
    "one code": replace(SMALL, grid=1),
    "row last": replace(SMALL, last_mask="row"),
    "dense last": replace(SMALL, last_mask="dense"),
    "all dense": replace(SMALL, attention="dense"),
    "masked pads": replace(SMALL, pads="masked", kernel=3),
    "token shift": replace(SMALL, token_shift=True, kernel=3),
    "token shift of one code": replace(SMALL, token_shift=True, grid=1),
    "token shift of an odd width": replace(SMALL, token_shift=True, grid=2, width=18),
    "the paper's kernel": replace(SMALL, grid=16, kernel=11, layers=1),
}
TEXT = torch.tensor([[3, 7, PAD, PAD, PAD], [1, 2, 3, 4, 5], [PAD] * 5])


def lively_prior(shape):
    """Weights large enough that one wrong key changes the logits, and no bias or gain trivial."""
    prior, generator = new_prior(shape, 0), torch.Generator().manual_seed(1)
    for weight in prior.requires_grad_(False).parameters():
        weight += 0.3 * torch.randn(weight.shape, generator=generator)
    return prior.eval()


def uniforms_for(shape, candidates=3):
    generator = torch.Generator().manual_seed(2)
    return torch.rand(len(TEXT), candidates, shape.image_length, generator=generator)


def uncached_logits(prior, text, codes):
    text = text.repeat_interleave(codes.shape[1], 0)
    return prior.logits(text, codes.flatten(0, 1))[1].unflatten(0, codes.shape[:2])


@pytest.fixture
def seen_logits(monkeypatch):
    seen = []

    def recording(logits, *rest):
        seen.append(logits)
        return draw(logits, *rest)

    monkeypatch.setattr(sampler, "draw", recording)
    return seen


@pytest.mark.parametrize(("primed", "guidance"), [(0, 1.0), (0.6, 3.0)])
@pytest.mark.parametrize("shape", SHAPES.values(), ids=SHAPES)
def test_cached_sampling_equals_uncached(shape, primed, guidance, seen_logits):
    prior, uniforms = lively_prior(shape), uniforms_for(shape)
    primed = int(primed * shape.image_length)
    primer = (uniforms[:, 0, :primed] * shape.codes).long() if primed else None
    codes = sample_codes(prior, TEXT, uniforms, Sampling(guidance=guidance), primer)

    unconditional = uncached_logits(prior, torch.full_like(TEXT, PAD), codes)
    logits = unconditional + guidance * (uncached_logits(prior, TEXT, codes) - unconditional)
    logits, drawn = logits[:, :, primed:], codes[:, :, primed:, None]
    torch.testing.assert_close(torch.stack(seen_logits, 2), logits, atol=2e-4, rtol=0)
    probabilities = logits.double().softmax(-1)
    upper = probabilities.cumsum(-1).gather(-1, drawn)
    lower, given = upper - probabilities.gather(-1, drawn), uniforms[:, :, primed:, None]
    assert ((lower - 1e-4 <= given) & (given <= upper + 1e-4)).all()
    if primed:
        assert (codes[:, :, :primed] == primer[:, None]).all()


@pytest.mark.parametrize("seed", range(24))
def test_the_cache_is_derived_rightly_from_any_mask(seed, seen_logits, monkeypatch):
    name, grid = random_mask(seed, monkeypatch)
    shape = replace(SMALL, attention=name, grid=grid, layers=1, pads="masked")
    prior = lively_prior(shape)
    codes = sample_codes(prior, TEXT, uniforms_for(shape), Sampling())
    expected = uncached_logits(prior, TEXT, codes)
    torch.testing.assert_close(torch.stack(seen_logits, 2), expected, atol=2e-4, rtol=0)


@pytest.mark.parametrize(
    ("dtype", "error"), [(torch.float32, 1e-4), (torch.float16, 0.03), (torch.bfloat16, 0.3)]
)
@pytest.mark.parametrize("library", ["MKL", "oneDNN", None])
def test_every_precision_packed_or_not(dtype, error, library, seen_logits, monkeypatch):
    mkl = library == "MKL" and torch.backends.mkl.is_available()
    monkeypatch.setattr(matmul, "MKL_IS_AT_HOME", mkl)
    if library is None:  # as on a GPU
        monkeypatch.setattr(inference, "can_pack", lambda *_: False)
    prior = lively_prior(SMALL)
    codes = sample_codes(prior, TEXT, uniforms_for(SMALL), Sampling(), dtype=dtype)
    expected = uncached_logits(prior, TEXT, codes)
    torch.testing.assert_close(torch.stack(seen_logits, 2), expected, atol=error, rtol=0)


def test_a_model_in_training_is_sampled_without_dropout_and_left_as_it_was():
    prior, uniforms = lively_prior(SMALL), uniforms_for(SMALL)
    expected = sample_codes(prior, TEXT, uniforms, Sampling())
    prior.train().requires_grad_(True).compute_in(torch.bfloat16)
    for block in prior.resblocks:
        block.dropout = 0.5
    before = {name: weight.clone() for name, weight in prior.state_dict().items()}
    assert torch.equal(sample_codes(prior, TEXT, uniforms, Sampling()), expected)
    assert all(block.training and block.dtype == torch.bfloat16 for block in prior.resblocks)
    torch.testing.assert_close(prior.state_dict(), before, atol=0, rtol=0)


def plain_distribution(logits, sampling):
    probabilities = (logits.double() / sampling.temperature).softmax(-1).numpy()
    order = np.argsort(-probabilities)[: sampling.top_k or None]
    shares = probabilities[order] / probabilities[order].sum()
    order = order[np.cumsum(shares) - shares < (sampling.top_p or 2)]
    kept = np.zeros_like(probabilities)
    kept[order] = probabilities[order]
    return kept / kept.sum()


@pytest.mark.parametrize("codes", [7, 96, 2048])
@pytest.mark.parametrize(
    "sampling",
    [
        Sampling(),
        Sampling(temperature=0.5),
        Sampling(top_k=5),
        Sampling(top_k=10_000),
        Sampling(top_p=0.9),
        Sampling(top_p=1e-9),
        Sampling(temperature=2, top_k=50, top_p=0.7),
    ],
)
def test_draws_follow_the_distribution(codes, sampling):
    logits = 2 * torch.randn(codes, generator=torch.Generator().manual_seed(codes))
    count, expected = 500, plain_distribution(logits, sampling)
    evenly = (torch.arange(count) + 0.5) / count
    drawn = np.bincount(draw(logits.expand(count, -1), evenly, sampling), minlength=codes)
    assert np.abs(np.cumsum(drawn / count - expected)).max() <= 0.501 / count
    assert not drawn[expected == 0].any()


def test_the_ends_of_the_unit_interval_never_draw_an_excluded_code():
    logits = torch.randn(200, 256, generator=torch.Generator().manual_seed(0))
    for end in (0.0, 1 - 2.0**-24):
        drawn = draw(logits, torch.full((200,), end), Sampling(top_k=3))
        assert (logits.topk(3).indices == drawn[:, None]).any(1).all()


@pytest.mark.parametrize("temperature", [0, 1e-300, 1e-9])
def test_a_cold_draw_is_the_likeliest_code(temperature):
    logits = 50 * torch.randn(20, 64, generator=torch.Generator().manual_seed(0))
    drawn = draw(logits, torch.linspace(0, 0.99, 20), Sampling(temperature))
    assert torch.equal(drawn, logits.argmax(-1))


def test_the_papers_cache_is_under_a_quarter_of_a_dense_one():
    cache, dense = cache_bytes()
    assert dense / 5 < cache < dense / 4
